"""`import --sync`, from folders and archives, into images and mounts."""

import mmap
import os
import random
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

import fusefs as library
from fusefs.host.folder import HostFolder, tick_ns
from tests.cli.running import run_cli
from tests.mount.mounts import wait_until
from tests.transfer import trees
from tests.transfer.trees import describe, fusefs, member

MIB = 1 << 20


@pytest.fixture(params=["image", "mount"])
def place(request, image):
    return image if request.param == "image" else request.getfixturevalue("mounted").path


@pytest.fixture
def folder(tmp_path):
    top = tmp_path / "folder"
    (top / "sub").mkdir(parents=True)
    for name in ("a", "b", "c", "sub/d"):
        (top / name).write_text(name)
    return top


@pytest.fixture
def sync(capsys):
    def run(*arguments):
        capsys.readouterr()
        fusefs("import", *arguments, "--sync")
        return capsys.readouterr().out

    return run


@pytest.fixture
def reads(monkeypatch):
    """The names of the host's files that this process has read."""
    names, read = set(), HostFolder.read

    def noting(tree, node, *rest):
        names.add(node.name.decode())
        return read(tree, node, *rest)

    monkeypatch.setattr(HostFolder, "read", noting)
    return names


def settle(top):
    last = max(path.lstat().st_ctime_ns for path in (top, *top.rglob("*")))
    wait_until(lambda: time.time_ns() > last + tick_ns(last))


def shown(place, tmp_path, path="/"):
    shutil.rmtree(tmp_path / "out", ignore_errors=True)
    fusefs("export", place, tmp_path / "out", path)
    return describe(tmp_path / "out")


def change_at_random(rng, top):
    folders = [top, *(it for it in sorted(top.rglob("*")) if it.is_dir() and not it.is_symlink())]
    files = [it for it in sorted(top.rglob("*")) if it.is_file() and not it.is_symlink()]
    path, file = rng.choice(folders) / rng.choice("abcde"), rng.choice(files or [None])
    kind = rng.choice(["file"] * 3 + ["folder"] * 2 + ["symlink", "link", "remove", "move"])
    if file and rng.random() < 0.5:
        return edit_at_random(rng, file)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
    moved = rng.choice(folders)
    if kind == "file":
        path.write_bytes(rng.randbytes(rng.choice([0, 10, 5000, 300_000])))
    elif kind == "folder":
        path.mkdir()
    elif kind == "symlink":
        path.symlink_to(rng.choice("xy"))
    elif kind == "link" and file and file.exists():
        path.hardlink_to(file)
    elif kind == "move" and moved.exists() and not path.is_relative_to(moved):
        moved.rename(path)
    return None


def edit_at_random(rng, file):
    """Half of the edits keep the time."""
    status, kind = file.stat(), rng.randrange(5)
    with open(file, "r+b") as opened:
        if kind == 0:
            opened.truncate(rng.randrange(400_000))
        elif kind == 1:
            os.fchmod(opened.fileno(), rng.choice([0o600, 0o755]))
        elif kind == 2:
            os.setxattr(opened.fileno(), "user.note", rng.randbytes(2))
        else:
            opened.seek(rng.randrange(max(1, status.st_size)))
            opened.write(rng.randbytes(rng.choice([1, 1, 140_000])))
    if rng.random() < 0.5:
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("seed", range(2))
def test_the_image_follows_a_folder_that_changes_at_random(place, folder, tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(8):
        for _ in range(7):
            change_at_random(rng, folder)
        (folder / "never empty").touch()
        settle(folder)
        fusefs("import", place, folder, "/copy", "--sync", "--delete")
        assert shown(place, tmp_path, "/copy") == describe(folder)


def test_one_of_everything_is_the_same_the_second_time(place, source, sync, tmp_path):
    fusefs("import", place, source)
    fusefs("export", place, tmp_path / "all.tar")
    assert not sync(place, source, "--delete")
    assert not sync(place, tmp_path / "all.tar", "--delete")
    assert shown(place, tmp_path) == describe(source)


def test_only_what_has_changed_on_either_side_is_read(place, folder, sync, reads, tmp_path):
    (folder / "link").hardlink_to(folder / "c")
    settle(folder)
    fusefs("import", place, folder)
    fusefs("snapshot", "create", place, "first")
    reads.clear()
    assert not sync(place, folder) and not reads
    assert run_cli("snapshot", "create", place, "--if-changed").stdout == "first\n"
    status = (folder / "a").stat()
    (folder / "a").write_text("A")
    os.utime(folder / "a", ns=(status.st_atime_ns, status.st_mtime_ns))
    (tmp_path / "b").write_text("B")
    shutil.copystat(folder / "b", tmp_path / "b")
    fusefs("import", place, tmp_path / "b")
    settle(folder)
    reads.clear()
    assert sync(place, folder) == "2 changed\n" and reads == {"a", "b"}
    assert shown(place, tmp_path) == describe(folder)
    reads.clear()
    assert not sync(place, folder, "-L") and not reads


def test_another_folder_with_the_same_sizes_and_times_is_not_taken_for_it(image, folder, tmp_path):
    other = shutil.copytree(folder, tmp_path / "other")
    (other / "a").write_text("!")
    shutil.copystat(folder / "a", other / "a")
    settle(other)
    for each in (folder, other):
        fusefs("import", image, each, "--sync")
        assert shown(image, tmp_path) == describe(each)


@pytest.mark.parametrize("as_archive", [False, True])
def test_a_changed_file_keeps_its_other_blocks_and_its_stream_is_small(image, tmp_path, as_archive):
    data, source = bytearray(random.Random(0).randbytes(4 * MIB)), tmp_path / "source"
    for name in ("one", "two"):
        if as_archive:
            source = tmp_path / "source.tar"
            source.write_bytes(trees.tar_of(member("deep/large", bytes(data))))
        else:
            (source / "deep").mkdir(parents=True, exist_ok=True)
            (source / "deep/large").write_bytes(data)
        fusefs("import", image, source, "--sync", "--delete")
        fusefs("snapshot", "create", image, name)
        with library.open(image, readonly=True) as volume:
            assert (volume.root / "deep/large").read_bytes() == data
        data[2 * MIB] ^= 1
    assert image.stat().st_blocks * 512 < 6 * MIB
    assert len(run_cli("send", image, "two", "--since", "one", text=False).stdout) < MIB // 4


def test_delete_spares_what_is_excluded_and_says_what_went(place, folder, sync, tmp_path):
    sync(place, folder)
    shutil.rmtree(folder / "sub")
    (folder / "a").unlink()
    assert not sync(place, folder)
    dry = sync(place, folder, "--delete", "-n")
    assert dry == "D\ta\nD\tsub/d\nD\tsub\n3 deleted (a dry run: the image is as it was)\n"
    assert sync(place, folder, "--delete", "--exclude", "d") == "1 deleted\n"
    assert list(shown(place, tmp_path)) == [".", "b", "c", "sub", "sub/d"]


def test_a_file_does_not_replace_a_folder_that_is_to_stay(place, folder, refused, tmp_path):
    fusefs("import", place, folder)
    before = shown(place, tmp_path)
    shutil.rmtree(folder / "sub")
    (folder / "sub").touch()
    assert "add --delete" in refused("import", place, folder, "--sync")
    for pattern in ("d", "sub/"):
        words = folder, "--sync", "--delete", "--exclude", pattern
        assert "sub: it would replace a folder" in refused("import", place, *words)
    assert shown(place, tmp_path) == before


def test_a_file_becomes_a_folder_that_an_archive_has_no_entry_for(image, folder, sync, tmp_path):
    (folder / "link").symlink_to("sub")
    fusefs("import", image, folder)
    (tmp_path / "new.tar").write_bytes(trees.tar_of(member("a/x/y", b""), member("link/z", b"")))
    sync(image, tmp_path / "new.tar", "--delete")
    assert list(shown(image, tmp_path)) == [".", "a", "a/x", "a/x/y", "link", "link/z"]


def test_the_wrong_folder_can_be_undone(place, folder, tmp_path, capsys):
    fusefs("import", place, folder)
    fusefs("import", place, folder / "sub", "--sync", "--delete")
    name = capsys.readouterr().err.split("'")[1]
    assert shown(place, tmp_path, f"/.snapshots/{name}") == describe(folder)


def test_delete_refuses_a_source_that_is_empty_or_not_whole(place, folder, refused, tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "disk/file").touch()
    (folder / "link").symlink_to(tmp_path / "disk")
    fusefs("import", place, folder, "-L")
    before, whole = shown(place, tmp_path), trees.tar_of(member("a", bytes(5000)))
    (tmp_path / "disk").rename(tmp_path / "away")
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty.tar").write_bytes(trees.tar_of(trees.folder(".")))
    (tmp_path / "short.tar").write_bytes(whole[:5632])
    for words, reason in {
        (tmp_path / "empty",): "it is empty",
        (tmp_path / "empty.tar",): "it is empty",
        (folder, "--exclude", "*"): "it is empty",
        (tmp_path / "short.tar",): "cut short",
        (folder, "-L"): "leads nowhere",
    }.items():
        assert reason in refused("import", place, *words, "--sync", "--delete")
    for flags in (["--delete"], ["-n"], ["--sync", "--delete", "--no-end-mark"]):
        assert trees.main(["import", str(place), str(folder), *flags]) == 2
    assert trees.main(["import", str(place), str(folder / "a"), "--sync", "--delete"]) == 2
    assert shown(place, tmp_path) == before


def test_a_database_keeps_just_the_side_files_that_the_source_has(place, folder, tmp_path):
    for name in ("data.db", "data.db-wal", "data.db-shm"):
        (folder / name).write_text("old")
    settle(folder)
    fusefs("import", place, folder)
    (folder / "data.db").write_text("new")
    (folder / "data.db-wal").unlink()
    fusefs("import", place, folder, "--sync")
    assert shown(place, tmp_path).keys() == describe(folder).keys()


def test_an_open_database_is_not_deleted(mounted, folder, refused):
    with closing(sqlite3.connect(mounted.path / "open.db")) as database:
        database.execute("CREATE TABLE rows (x)")
        assert "database open" in refused("import", mounted.path, folder, "--sync", "--delete")
    assert os.listdir(mounted.path) == ["open.db"]


def test_a_store_through_a_mapping_is_not_missed(place, folder, sync, tmp_path):
    with open(folder / "a", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        file.close()
        mapping[:] = b"1"
        settle(folder)
        sync(place, folder)
        mapping[:] = b"2"  # The page is dirty already, so no time moves.
    assert sync(place, folder) == "1 changed\n"
    assert shown(place, tmp_path) == describe(folder)


@pytest.mark.parametrize(("read", "words"), [("a", "changed while"), ("a-wal", "may not fit")])
def test_a_copy_that_may_be_torn_is_named(image, folder, capsys, monkeypatch, read, words):
    (folder / "a-wal").write_text("log")
    settle(folder)
    original = HostFolder.read

    def writing(tree, node, *rest):
        if node.name.decode() == read:
            last = time.time_ns()
            wait_until(lambda: time.time_ns() > last + tick_ns(last))
            (folder / "a").write_text("A")
        return original(tree, node, *rest)

    monkeypatch.setattr(HostFolder, "read", writing)
    fusefs("import", image, folder, "--sync")
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a", "new"])
def test_work_that_was_done_in_the_image_is_kept(image, folder, sync, name):
    sync(image, folder)
    for text in ("one", "two"):
        (folder / "b").write_text(text)
        sync(image, folder, "--delete")
    with library.open(image) as fs:
        assert not fs.snapshots()
        (fs.root / name).write_text("mine")
    sync(image, folder, "--delete")
    kept = run_cli("snapshot", "list", image).stdout.split()[0]
    assert run_cli("cat", image, f".snapshots/{kept}/{name}").stdout == "mine"


def test_an_empty_path_is_not_taken_for_the_top(image, folder):
    assert (
        "PATH is empty" in run_cli("import", image, folder, "", "--sync", "--delete", code=2).stderr
    )


def test_a_deep_path_is_made_unless_no_program_could_open_it(image, folder, refused):
    fusefs("import", image, folder, "d/" * 2000)
    assert "too long for a path" in refused("import", image, folder, "e/" * 3000)
