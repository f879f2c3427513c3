"""History on a real mount: the timer, `log`, `restore`, `mkfs --from` and `fusefs.mounted`."""

import errno
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
import warnings
from contextlib import closing, suppress
from pathlib import Path

import pytest

import fusefs
from fusefs.control import target
from fusefs.fs.records import roots
from tests.cli.running import refusal, run_cli
from tests.commands.running import named
from tests.mount.mounts import wait_until


def snapshots_of(root):
    listed = target.run(str(root), named("list_trees", {"kind": "snapshot"}))
    return [os.fsdecode(record["name"]) for record in listed]


def is_kept(root, text):
    """An older snapshot may be pruned at any moment, and opening its file would spare it."""
    written_ns = (root / "file").stat().st_mtime_ns
    for name in snapshots_of(root)[-1:]:
        file = root / ".snapshots" / name / "file"
        with suppress(FileNotFoundError):
            return file.stat().st_mtime_ns == written_ns and file.read_text() == text
    return False


def test_the_timer_keeps_changes_and_prunes_only_what_it_may(mounted, mounts):
    root = mounted.path
    run_cli("snapshot", "create", root, "mine")
    (root / "file").write_text("0")
    run_cli("set", root, "auto_snapshot=1s", "keep=last:1")
    wait_until(lambda: is_kept(root, "0"))
    in_use = snapshots_of(root)[-1]
    with (root / ".snapshots" / in_use / "file").open():
        for text in "12":
            (root / "file").write_text(text)
            wait_until(lambda text=text: is_kept(root, text))
        names = snapshots_of(root)
        assert names[:-1] == ["mine", in_use]
        assert sorted(os.listdir(root / ".snapshots")) == sorted(names)
        time.sleep(1.5)
        assert snapshots_of(root) == names
    assert "deleted 1 automatic snapshot" in run_cli("set", root, "keep=last:1").stderr
    assert not (root / ".snapshots" / in_use).exists()
    run_cli("snapshot", "rename", root, names[-1], "good")
    assert (root / ".snapshots/good/file").read_text() == "2"
    assert not (root / ".snapshots" / names[-1]).exists()
    run_cli("unmount", root)
    root = mounts.mount(mounted.image).path
    (root / "file").write_text("3")
    wait_until(lambda: is_kept(root, "3"))
    listed = json.loads(run_cli("snapshot", "list", root, "--json").stdout)
    assert [record["automatic"] for record in listed[:3]] == [False, False, True]
    assert "ERROR" not in mounts.log_text()


def test_a_mounted_backup_keeps_what_it_received(image, mounts, tmp_path):
    backup = tmp_path / "backup.img"

    def back_up():
        stream = run_cli("send", image, "--all", text=False).stdout
        assert not run_cli("receive", backup, input=stream, text=False).stderr

    with fusefs.open(image) as fs:
        fs.set(auto_snapshot="1s", keep="last:1")
        for name in "abc":
            fs.snapshot(name, automatic=True)
            (fs.root / "file").write_text(name)
    back_up()
    root = mounts.mount(backup).path
    assert (root / "file").read_text() == "c"
    back_up()
    time.sleep(1.2)
    assert snapshots_of(root) == [*"abc"]
    for text in "12":
        (root / "file").write_text(text)
        wait_until(lambda text=text: is_kept(root, text))
    assert snapshots_of(root)[:-1] == [*"abc"]


def test_a_restore_spares_an_open_database_and_loses_no_write_silently(mounted):
    root = mounted.path
    with closing(sqlite3.connect(root / "db", isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; create table t (x)")
        (root / "log").write_text("1")
        run_cli("snapshot", "create", root, "s")
        database.execute("insert into t values (1)")
        assert "has this database open" in refusal("restore", root / "db")
    with (root / "log").open("ab", buffering=0) as log:
        log.write(b"2")
        assert "/log was open for writing" in run_cli("restore", "db", "log", cwd=root).stderr
        with pytest.raises(OSError) as raised:
            log.write(b"3")
    assert raised.value.errno == errno.ESTALE and (root / "log").read_text() == "1"
    with closing(sqlite3.connect(root / "db")) as database:
        assert database.execute("select * from t").fetchall() == []


def test_a_full_image_says_what_its_snapshots_hold_and_prunes_when_asked(mounts, tmp_path):
    run_cli("mkfs", tmp_path / "small.img", "--size", "32M")
    root = mounts.mount(tmp_path / "small.img").path
    for _ in range(3):
        (root / "file").write_bytes(os.urandom(4 << 20))
        run_cli("snapshot", "create", root, "--automatic")
    with pytest.raises(OSError) as raised:
        (root / "runaway").write_bytes(os.urandom(32 << 20))
    assert raised.value.errno == errno.ENOSPC
    wait_until(lambda: "its snapshots hold 8.0 MiB" in mounts.log_text())
    names = snapshots_of(root)
    assert run_cli("snapshot", "prune", root, "--free", "5M").stdout.split() == names[:2]
    (root / "more").write_bytes(os.urandom(5 << 20))


def test_a_snapshot_that_is_being_sent_is_not_pruned(mounted):
    root = str(mounted.path)
    (mounted.path / "file").write_bytes(os.urandom(8 << 20))
    for name in ("sent", "newest"):
        run_cli("snapshot", "create", root, name, "--automatic")
    sending = target.steps(root, named("send", {"snapshot": b"sent", "since": None}))
    next(sending)
    assert run_cli("snapshot", "prune", root, "--keep", "last:1").stdout == ""
    list(sending)
    assert run_cli("snapshot", "prune", root, "--keep", "last:1").stdout == "sent\n"


@pytest.mark.parametrize("has_writer", [False, True])
def test_a_restore_is_seen_at_once_and_can_be_undone_as_it_says(mounted, has_writer):
    root = mounted.path
    (root / "src").mkdir()
    for name in ("src/a b", "src/same", "gone", "other"):
        (root / name).write_text("old")
    name = run_cli("snapshot", "create", root).stdout.strip()
    assert run_cli("snapshot", "create", root, "--if-changed").stdout.strip() == name
    for path in ("src/a b", "src/new", "other"):
        (root / path).write_text("newer")
    (root / "gone").unlink()
    before = {path: (root / path).stat() for path in ("src/a b", "src/same")}
    assert run_cli("log", "gone", cwd=root).stdout.split("\t")[::2] == [name, "3 B\n"]
    with (root / "other").open("a" if has_writer else "r") as other:
        done = run_cli("restore", "src/", "gone", cwd=root)
        if has_writer:
            other.write("!")
    assert sorted(os.listdir(root / "src")) == ["a b", "same"] and not (root / "src/new").exists()
    texts = [(root / path).read_text() for path in ("src/a b", "gone", "other")]
    assert texts == ["old", "old", "newer" + "!" * has_writer]
    assert (root / "src/same").stat() == before["src/same"]
    assert (root / "src/a b").stat().st_ctime_ns > before["src/a b"].st_ctime_ns
    undo = done.stderr.partition("to undo it: ")[2].replace("fusefs", '"$0" -m fusefs', 1)
    subprocess.run(["sh", "-c", undo, sys.executable], cwd=root, check=True)
    assert (root / "src/new").read_text() == "newer" and not (root / "gone").exists()


def test_a_restore_warns_of_a_writer_and_refuses_honest_mistakes(mounted, tmp_path):
    root = mounted.path
    (root / "file").write_text("old")
    run_cli("snapshot", "create", root, "good")
    assert "as it is now" in refusal("restore", "file", cwd=root)
    assert " fiel: snapshot 'good' lacks" in refusal("restore", "fiel", "--from=good", cwd=root)
    assert "god: there is no such" in refusal("restore", root / "file", "--from", "god")
    assert "not in a fusefs mount" in refusal("log", tmp_path)
    assert "check the path" in refusal("log", root / "no/such")
    with (root / "file").open("w"):
        done = run_cli("restore", root / ".snapshots/good/file")
    assert f"process {os.getpid()} is writing" in done.stderr
    assert (root / "file").read_text() == "old"


def test_an_image_of_format_1_is_upgraded_only_by_what_needs_it(tmp_path):
    image = shutil.copy(Path(__file__).parents[2] / "samples/format-1/snapshots.img", tmp_path)
    run_cli("set", image, "auto_snapshot=off")
    with fusefs.open(image) as fs, warnings.catch_warnings(action="error"):
        fs.branch("side")
        fs.rename_snapshot(fs.snapshot(branch="side").name, "renamed")
        fs.restore("/", snapshot=next(iter(fs.snapshots())), touch=True)
        core, names = fs._session.fs, list(fs.snapshots())
        values = core.store.tree(core.batch.catalog.root, roots.CATALOG).items(b"\1")
        assert {len(value) for _, value in values} == {49} and fs.info()["format_version"] == 1
    assert "upgraded" in run_cli("set", image, "keep=last:1").stderr
    settings = "compress=zstd\ndedup=on\ncopies=1\nauto_snapshot=off\nkeep=last:1\n"
    assert run_cli("set", image).stdout == settings
    with fusefs.open(image) as fs:
        assert (fs.info()["format_version"], list(fs.snapshots())) == (2, names)
    run_cli("fsck", image)


def test_mkfs_from_a_source_makes_a_whole_image_or_none(tmp_path):
    (tmp_path / "project").mkdir()
    (tmp_path / "project/file").write_text("text")
    image, secret = tmp_path / "project/work.img", {"FUSEFS_PASSPHRASE": "secret"}
    (tmp_path / "bad.tar").write_text("not an archive, " * 99)
    refusal("mkfs", image, "--from", tmp_path / "bad.tar")
    assert not image.exists()
    run_cli("mkfs", image, "--from", tmp_path / "project", "--encrypt", env=secret)
    for source in (tmp_path / "typo", image):
        refusal("mkfs", image, "--force", "--from", source)
    assert run_cli("ls", image, env=secret).stdout == "file\n"


def test_mounted_lasts_for_its_block(mounts, tmp_path):
    image = tmp_path / "new.img"
    with fusefs.mounted(image, create=True, passphrase="secret") as path:
        (path / "file").write_text("main")
    assert not path.exists()
    with fusefs.open(image, passphrase="secret") as fs:
        fs.branch("a,b\\")
    options = {"dir": tmp_path / "here", "create": True, "passphrase": "secret"}
    with pytest.raises(KeyError), fusefs.mounted(image, branch="a,b\\", **options) as path:
        (path / "file").write_text("branch")
        with pytest.raises(fusefs.ImageBusyError), fusefs.mounted(image):
            pass
        raise KeyError
    assert os.listdir(tmp_path / "here") == []
    with pytest.raises(FileNotFoundError), fusefs.mounted(image, branch="typo", **options):
        pass
    with fusefs.open(image, passphrase="secret") as fs:
        assert [(top / "file").read_text() for top in (fs.root, *fs.branches().values())] == [
            "main",
            "branch",
        ]


def test_the_timer_rests_while_read_only_and_then_goes_on(mounted, mounts):
    root = str(mounted.path)
    target.run(root, named("change_settings", {"values": {"auto_snapshot": "1s"}}))
    (mounted.path / "file").write_text("before")
    target.run(root, named("remount", {"read_only": True, "sync": None}))
    before = mounted.image.read_bytes()
    time.sleep(1.5)
    assert mounted.image.read_bytes() == before
    target.run(root, named("remount", {"read_only": False, "sync": None}))
    (mounted.path / "file").write_text("after")
    wait_until(lambda: is_kept(mounted.path, "after"))
    assert "ERROR" not in mounts.log_text()
