"""Commands that meet each other, or a writer, between their steps. Each meeting is arranged."""

import contextlib
import os
import random

import pytest

from fusefs.control import target
from fusefs.control.images import opening
from fusefs.control.socket.wire import Frame
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.inode import ROOT
from fusefs.jobs import Input
from tests.cli.running import run_cli
from tests.commands.running import named
from tests.control import sample_requests

MIB = 1 << 20
FILE_BYTES = 200 << 10


@pytest.fixture
def mounted(image, mounts):
    return mounts.mount(image, **sample_requests.OPTIONS)


@contextlib.contextmanager
def paused(mounted, request, **arguments):
    with contextlib.closing(target.steps(str(mounted.path), named(request, arguments))) as steps:
        assert isinstance(next(steps), Input)
        yield
        with pytest.raises(StopIteration):
            steps.send(b"")


def ask(mounted, request, **arguments):
    daemon = target.find_daemon(str(mounted.path))
    daemon.send(Frame.REQUEST, {"name": request, "arguments": arguments})
    return daemon


def result_of(daemon):
    with daemon:
        while (frame := daemon.receive())[0] is not Frame.RESULT:
            continue
        return frame[1]


def open_volume(image):
    return FileSystem.open(opening.open_io(str(image), writable=True))


def scatter(image):
    """Leave 10 MiB of files spread over 17, too little waste for the image to tidy itself."""
    generator, files = random.Random(1), {}
    with open_volume(image) as volume:
        tree = volume.main
        for name in (b"%d" % number for number in range(85)):
            files[name] = generator.randbytes(FILE_BYTES)
            inode = namespace.create(tree, tree.inode(ROOT), name, 0o100644, 0, 0)
            content.write(tree, inode, 0, files[name])
        volume.checkpoint()
        for name in generator.sample(sorted(files), 35):
            namespace.unlink(tree, tree.inode(ROOT), name)
            del files[name]
    assert image.stat().st_size > 16 * MIB
    return files


@pytest.mark.parametrize("write_bytes", [4096, FILE_BYTES])
def test_a_shrink_ends_and_succeeds_with_a_write_between_any_two_steps(image, write_bytes):
    files, generator = scatter(image), random.Random(2)
    with open_volume(image) as volume:
        tree = volume.main
        for count, _ in enumerate(volume.resize(14 * MIB)):
            assert count < 500
            name, data = generator.choice(sorted(files)), generator.randbytes(write_bytes)
            content.write(tree, namespace.lookup(tree, tree.inode(ROOT), name), 0, data)
            files[name] = data + files[name][write_bytes:]
        assert volume.usage().image_bytes <= volume.usage().max_bytes == 14 * MIB
        for name, data in files.items():
            inode = namespace.lookup(tree, tree.inode(ROOT), name)
            assert bytes(content.read(tree, inode, 0, FILE_BYTES)) == data
    run_cli("fsck", image)


@pytest.mark.parametrize(
    ("shrink", "arguments"), [("compact", {}), ("resize", {"max_bytes": 13 * MIB})]
)
def test_a_scrub_does_not_keep_the_image_from_shrinking(image, mounts, shrink, arguments):
    scatter(image)
    mounted = mounts.mount(image, **sample_requests.OPTIONS)
    with paused(mounted, "hold_turn"):
        run_cli("resize", mounted.path, "1G")  # Raising the cap waits for nobody.
        ask(mounted, "compact").close()
        scrubbing = ask(mounted, "scrub")
        shrinking = ask(mounted, shrink, **arguments)
    result_of(shrinking)
    assert image.stat().st_size <= 13 * MIB
    assert result_of(scrubbing)["problems"] == []


@pytest.fixture
def swapped(mounted):
    """Since the snapshot, two files and two folders have swapped names, and a file has gone."""
    top = mounted.path
    for name in ("a", "b", "gone"):
        (top / name).write_text(name)
    for name in ("c", "d"):
        (top / name).mkdir()
    run_cli("snapshot", "create", top, "before")
    for one, other in ("ab", "cd"):
        for old, new in ((one, "spare"), (other, one), ("spare", other)):
            (top / old).rename(top / new)
    (top / "gone").unlink()
    assert not (top / "gone").exists()
    return top


@pytest.mark.both_ways
def test_opening_or_creating_a_name_that_a_rollback_has_just_restored(mounted, swapped):
    with paused(mounted, "roll_back_slowly", name=b"before"), open(swapped / "gone", "a") as file:
        file.write(" and back")
    assert (swapped / "gone").read_text() == "gone and back"


@pytest.mark.both_ways
def test_renaming_a_name_that_a_rollback_has_just_changed(mounted, swapped):
    with paused(mounted, "roll_back_slowly", name=b"before"):
        (swapped / "a").rename(swapped / "moved")
    assert [(swapped / name).read_text() for name in ("moved", "b")] == ["a", "b"]


def test_removing_a_name_that_a_rollback_has_just_changed(mounted, swapped):
    survivor = os.open(swapped / "c", os.O_RDONLY)
    try:
        with paused(mounted, "roll_back_slowly", name=b"before"):
            (swapped / "c").rmdir()
        os.mkdir("inner", dir_fd=survivor)
    finally:
        os.close(survivor)
    assert os.listdir(swapped / "d") == ["inner"]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("request_name", "arguments"),
    [
        ("read_file", {"path": b"/.snapshots/doomed/file", "from_mount_point": False}),
        (
            "export_tree",
            {"path": b"/", "from_mount_point": False, "snapshot": b"doomed", "taken": {}},
        ),
        ("send", {"snapshot": b"doomed", "since": None}),
    ],
)
def test_a_reader_of_a_snapshot_says_when_it_is_deleted(mounted, request_name, arguments):
    (mounted.path / "file").write_bytes(random.Random(3).randbytes(8 * MIB))
    run_cli("snapshot", "create", mounted.path, "doomed")
    with contextlib.closing(
        target.steps(str(mounted.path), named(request_name, arguments))
    ) as steps:
        next(steps)
        run_cli("snapshot", "delete", mounted.path, "doomed")
        with pytest.raises(OSError, match="deleted meanwhile"):
            list(steps)
