"""Import and export through a running daemon."""

import os
import random
import subprocess
from contextlib import suppress

import pytest

from fusefs.control import target
from fusefs.transfer.tar_reader import read_tar
from tests.cli.running import TIMEOUT_SECONDS, command_line, run_cli
from tests.commands.running import named
from tests.library.images import contents
from tests.transfer.trees import describe, fusefs, member, tar_of


def test_a_tree_goes_in_and_out_and_the_mount_shows_it(mounted, source, tmp_path):
    fusefs("import", mounted.path, source, "tree")
    assert describe(mounted.path / "tree") == describe(source)
    fusefs("export", mounted.image, tmp_path / "out", "tree")
    assert describe(tmp_path / "out") == describe(source)


def test_the_kernel_forgets_what_an_import_replaces(mounted, import_tar, refused, tmp_path):
    (mounted.path / "file").write_bytes(b"old")
    assert not (mounted.path / "new").exists()
    (tmp_path / "bad.tar").write_bytes(tar_of(member("file", b"bad"))[:1024])
    with open(mounted.path / "file", "rb") as held:
        assert "cut short" in refused("import", mounted.path, tmp_path / "bad.tar")
        assert contents(mounted.path) == {"file": b"old"}
        import_tar(member("file", b"newer"), member("new", b"new"))
        assert held.read() == b"old"
    assert contents(mounted.path) == {"file": b"newer", "new": b"new"}


def test_a_slow_pipe_does_not_stall_the_mount(mounted):
    data = tar_of(member("file", b"x" * (1 << 20)))
    command = command_line("import", mounted.path, "-")
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(data[:-100_000])  # More than a pipe holds, so it has begun to read.
        process.stdin.flush()
        subprocess.run(["touch", mounted.path / "meanwhile"], check=True, timeout=TIMEOUT_SECONDS)
        process.stdin.write(data[-100_000:])
    assert process.returncode == 0
    assert sorted(os.listdir(mounted.path)) == ["file", "meanwhile"]


def test_source_and_destination_may_lie_in_the_mount(mounted):
    top, data = mounted.path, random.Random(0).randbytes(2 << 20)
    (top / "a").mkdir()
    (top / "a/file").write_bytes(data)
    inside = {"env": {"TMPDIR": str(top)}}
    run_cli("export", top, top / "z.tar", "a", **inside)
    run_cli("import", top, top / "z.tar", "b", **inside)
    run_cli("import", top / "b", top / "a", "c", **inside)
    before = contents(top)
    assert before["b/file"] == before["b/c/file"] == data
    run_cli("export", top, top / "zz", **inside)
    assert contents(top / "zz") == before


def test_the_source_may_hold_the_image_and_the_mount_point(mounted, tmp_path):
    (mounted.path / "file").write_bytes(b"x")
    done = run_cli("import", mounted.path, tmp_path, "copy")
    assert done.stderr == f"fusefs: {mounted.image.name}: left out, since it is the image itself\n"
    assert (mounted.path / "copy" / mounted.path.name / "file").read_bytes() == b"x"


def test_the_mount_itself_is_copied_once(mounted):
    (mounted.path / "file").write_bytes(b"x")
    fusefs("snapshot", "create", mounted.path, "one")
    run_cli("import", mounted.path, mounted.path, "copy")
    assert contents(mounted.path) == {"file": b"x", "copy": None, "copy/file": b"x"}
    assert os.listdir(mounted.path / "copy") == ["file"]


def test_an_export_does_not_overwrite_the_mounted_image(mounted, refused, tmp_path):
    (mounted.path / mounted.image.name).write_bytes(b"x")
    (tmp_path / "alias.tar").symlink_to(mounted.image)
    for destination in (tmp_path, tmp_path / "alias.tar"):
        assert "image itself" in refused("export", mounted.path, destination, "--force")
    with open(mounted.image, "r+b") as output:
        assert "image itself" in run_cli("export", mounted.path, "-", stdout=output, code=1).stderr


def test_a_file_that_changes_under_an_export_is_reported(mounted):
    (mounted.path / "a").write_bytes(b"x" * (16 << 20))
    (mounted.path / "b").write_bytes(b"b")
    chunks = []

    def write(chunk):
        if not chunks:
            (mounted.path / "a").unlink()
        chunks.append(chunk)

    values = {"path": b"/", "from_mount_point": True, "snapshot": None, "taken": {}}
    result = target.run(str(mounted.path), named("export_tree", values), write=write)
    assert result == {"changed": True, "warnings": [b"a: it changed while it was read"]}
    assert [entry.path for entry in read_tar(chunks)] == [b"", b"a", b"b"]


def test_ls_and_cat_go_through_the_daemon(mounted):
    (mounted.path / "file").write_text("unsynced")
    assert run_cli("ls", mounted.image).stdout == "file\n"
    assert run_cli("cat", mounted.path, "file").stdout == "unsynced"


DATABASE = b"SQLite format 3\0"


def test_a_replaced_database_takes_its_old_side_files_along(mounted, import_tar, capsys):
    old = {"a": DATABASE, "a-wal": b"1", "b": DATABASE, "b-wal": b"1", "c": b"", "c-journal": b"1"}
    for name, data in old.items():
        (mounted.path / name).write_bytes(data)
    new = {"a": DATABASE + b"2", "b": DATABASE + b"2", "b-wal": b"2", "c": b"2"}
    import_tar(*(member(name, data) for name, data in new.items()))
    assert contents(mounted.path) == {**new, "c-journal": b"1"}
    (kept,) = (mounted.path / ".snapshots").iterdir()
    assert contents(kept) == old
    said = capsys.readouterr().err
    assert "/a-wal is deleted" in said and kept.name in said


def test_no_writer_goes_on_unawares_after_an_import(mounted, import_tar, refused, capsys, tmp_path):
    (mounted.path / "base").write_bytes(DATABASE)
    (tmp_path / "base").write_bytes(DATABASE + b"new")
    with open(mounted.path / "base", "ab"), open(mounted.path / "log", "ab", buffering=0) as log:
        assert "database open" in refused("import", mounted.path, tmp_path / "base")
        import_tar(member("log", b"new"))
        assert "/log was open for writing" in capsys.readouterr().err
        with pytest.raises(OSError, match="Stale"):
            log.write(b"lost")
        with suppress(OSError):
            log.close()
    assert contents(mounted.path) == {"base": DATABASE, "log": b"new"}


def test_an_export_names_the_side_files_that_it_strands(image, import_tar, capsys, tmp_path):
    (tmp_path / "out/d").mkdir(parents=True)
    for name in ("a.db", "a.db-wal", "b.db", "b.db-wal"):
        (tmp_path / "out/d" / name).touch()
    import_tar(*(member(name, b"new") for name in ("d/a.db", "d/b.db", "d/b.db-wal")))
    fusefs("export", image, tmp_path / "out", "--force")
    (line,) = capsys.readouterr().err.splitlines()
    assert "d/a.db-wal: it is left from the old database" in line


def test_a_database_that_is_copied_alone_names_the_log_that_it_leaves(mounted, capsys, tmp_path):
    for folder in (mounted.path, tmp_path):
        for name, data in {"db": DATABASE, "db-wal": b"1", "db-shm": b"1"}.items():
            (folder / name).write_bytes(data)
    for words in (
        ("import", mounted.path, tmp_path / "db", "/imported"),
        ("export", mounted.path, tmp_path / "out", "/db"),
        ("clone", mounted.path / "db", mounted.path / "cloned"),
    ):
        fusefs(*words)
        (line,) = capsys.readouterr().err.splitlines()
        assert "db-wal: it is not copied" in line
