"""Mending lost blocks from a replica or an old copy."""

import json
import random

import pytest

from fusefs.commands.mending import scrub_from
from fusefs.fs.history import snapshots
from fusefs.fs.posix import content, rename
from fusefs.fs.records.catalog import Kind
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.cli.running import refusal, run_cli
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.check.images import (
    UNREADABLE,
    at,
    contents,
    editing,
    entries_of,
    flipped,
    noise,
    problems,
    put,
    ruined,
    sample,
    starting,
)
from tests.fs.contents import prose
from tests.model.driver import PASSPHRASE, Options, open_volume
from tests.stream.streams import receive, send

SEALED = Options(encrypt=True)


def mend(io, source):
    with editing(io) as volume, open_volume(MemoryPageIO(source, writable=False)) as other:
        return scrub_from(starting(volume), starting(other), lambda _: None)["problems"]


def replica_of(image, options):
    """Of the main tree as it is."""
    io = MemoryPageIO()
    with editing(MemoryPageIO(image)) as volume, options.create(io) as replica:
        snapshots.create(volume, Kind.SNAPSHOT, b"sent", volume.main)
        receive(replica, send(volume, b"sent"))
    return bytes(io.data)


def data_of(image):
    return [entry for (kind, _), entry in entries_of(image).items() if kind == "data"]


def wiped(image, entries):
    damaged = bytearray(image)
    for entry in entries:
        for offset in entry.places:
            damaged[offset : offset + entry.stored_bytes] = bytes(entry.stored_bytes)
    return damaged


def holding(files, options, max_bytes=None, **settings):
    io = MemoryPageIO()
    with options.create(io, max_bytes=max_bytes) as volume:
        volume.change_settings(settings)
        for path, data in files.items():
            put(volume.main, path, data)
    return io


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Options(), SEALED),
        (SEALED, Options(compress=False)),
        (Options(False, True, True, True),) * 2,
    ],
    ids=str,
)
def test_a_replica_mends_every_tree_and_what_it_lacks_is_listed(ours, theirs):
    image = sample(ours)
    io = MemoryPageIO(wiped(image, data_of(image)))
    found = mend(io, replica_of(image, theirs))
    assert contents(io.data) == {**contents(image), "/.branches/work/draft": UNREADABLE}
    assert "/.branches/work/draft" in {item["path"] for item in found if not item["repaired"]}
    mended = {item["path"] for item in found if item["repaired"] and not item["lossy"]}
    assert {"/docs/big", "/.snapshots/before/docs/big", "/new"} <= mended


@pytest.mark.parametrize("options", [Options(), SEALED], ids=str)
def test_an_old_copy_mends_metadata_too(options):
    image = sample(options)
    entries = entries_of(image)
    leaves = [
        entry
        for (kind, key), entry in entries.items()
        if kind == "metadata" and key >> 24 and entry.raw_bytes > 3000
    ]
    io = MemoryPageIO(wiped(image, [*data_of(image), *leaves]))
    found = mend(io, image)
    assert leaves and found and all(item["repaired"] for item in found)
    assert not problems(io.data)
    assert contents(io.data) == contents(image)


def test_other_bytes_under_the_same_name_are_never_taken():
    image = holding({"/a": noise(70_000), "/b": prose(70_000)}, SEALED).data
    other = holding({"/a": noise(70_000, 1), "/b": prose(70_001)[1:]}, Options()).data
    io = MemoryPageIO(damaged := ruined(image, *data_of(image)))
    assert not any(item["repaired"] for item in mend(io, other))
    assert io.data == damaged


def test_a_file_that_was_renamed_overwritten_and_cut_since_is_found():
    io = holding({"/a": prose(200_000), "/b": noise(200_000)}, SEALED, compress="zstd:7")
    replica, old = replica_of(io.data, Options()), data_of(io.data)
    with editing(io) as volume:
        root = at(volume.main, "/")
        rename.rename(volume.main, root, b"b", root, b"c")
        content.write(volume.main, at(volume.main, "/a"), 70_000, noise(5000))
        content.truncate(volume.main, at(volume.main, "/a"), 150_000)
    checksums, expected = {entry.checksum for entry in old}, contents(io.data)
    lost = [entry for entry in data_of(io.data) if entry.checksum in checksums]
    io = MemoryPageIO(wiped(io.data, lost))
    mend(io, replica)
    assert len(lost) == 7 and contents(io.data) == expected


def test_what_the_replica_never_had_is_taken_from_the_ruins():
    io = holding({"/a": noise(65_536)}, Options())
    with editing(io) as volume:
        content.write(volume.main, at(volume.main, "/a"), 20_000, noise(5000, 1))
    start = max(data_of(io.data), key=lambda entry: entry.raw_bytes).offset
    damaged = MemoryPageIO(flipped(io.data, start + 100, start + 60_000))
    mend(damaged, replica_of(io.data, Options()))
    assert contents(damaged.data) == contents(io.data)


def test_a_full_image_is_mended():
    io = holding({}, Options(), max_bytes=8 << 20)
    with editing(io) as volume, pytest.raises(OSError, match="No space"):
        for number in range(99):
            put(volume.main, f"/{number}", noise(200_000, number))
    damaged = MemoryPageIO(wiped(io.data, data_of(io.data)))
    assert all(item["repaired"] for item in mend(damaged, io.data))
    assert contents(damaged.data) == contents(io.data)


def test_a_power_cut_loses_nothing_more_and_a_second_run_finishes():
    image, rng = sample(SEALED), random.Random(0)
    io, expected = FaultyPageIO(wiped(image, data_of(image))), contents(image)
    mend(io, image)
    for cut in io.cuts():
        again = MemoryPageIO(cut.image(rng, rng.choice(list(Fate))))
        seen = contents(again.data)
        assert all(seen[path] in (state, UNREADABLE) for path, state in expected.items())
        assert all(item["repaired"] for item in mend(again, image))
        assert contents(again.data) == expected


def test_the_command_on_mounts_and_on_images(tmp_path, mounts):
    image, path, backup = sample(), tmp_path / "work.img", tmp_path / "backup.img"
    path.write_bytes(wiped(image, data_of(image)))
    backup.write_bytes(replica_of(image, SEALED))
    (old := tmp_path / "old.img").write_bytes(image)
    (key := tmp_path / "key").write_text(PASSPHRASE)
    assert "itself" in refusal("scrub", path, "--from", path, code=16)
    assert "typo: no such image" in refusal("scrub", path, "--from", tmp_path / "typo", code=8)
    wrong = {"FUSEFS_PASSPHRASE": "wrong"}
    assert "--from-passfile" in refusal("scrub", path, "--from", backup, code=8, env=wrong)
    mounted = mounts.mount(path)
    with pytest.raises(OSError, match="Input/output"):
        (mounted.path / "docs/big").read_bytes()
    done = run_cli("scrub", mounted.path, "--from", backup, "--passfile", key, "--json", code=4)
    left = {item["path"] for item in json.loads(done.stdout)["problems"] if not item["repaired"]}
    assert "/.branches/work/draft" in left and "/docs/big" not in left and not done.stderr
    assert (mounted.path / "docs/big").read_bytes() == noise(140_000, 1)
    lent = mounts.mount(old)
    assert run_cli("scrub", path, "--from", lent.path, code=1).stdout.endswith(", repaired\n")
    run_cli("scrub", path, "--from", lent.path)
