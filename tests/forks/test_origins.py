"""An origin that is gone, moved, another, encrypted, or named only by a stranger."""

import errno
import json
import os
import shutil

import pytest

import fusefs
from fusefs.fs import origin as origin_module
from fusefs.fs.records.inode import now_ns
from tests.forks.trees import FILES, contents, fill_origin, only_reading, run
from tests.mount.mounts import wait_until

DEEP = "top2/folder6/own"


def said(capsys):
    error = capsys.readouterr().err
    assert error.count("\n") == 1, error
    return error


def replace_by_another(origin):
    os.unlink(origin)
    with fusefs.open(origin, create=True) as fs:
        fill_origin(fs)


def detach(origin):
    from fusefs.commands.attachments import detach_fork
    from fusefs.control import target

    target.run(str(origin), detach_fork(b"mine", None))


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        (os.unlink, "cannot be opened (No such file"),
        (replace_by_another, "is another image"),
        (detach, "no longer has the attached fork 'mine'"),
    ],
)
def test_without_its_origin_only_its_own_data_is_read(origin, fork, capsys, trouble, words):
    data = os.urandom(100_000)
    with fusefs.open(fork) as fs:
        (fs.root / DEEP).write_bytes(data)
    trouble(origin)
    with fusefs.open(fork) as fs:
        assert (fs.root / DEEP).read_bytes() == data
        assert words in fs.info()["origin"]["problem"]
        with pytest.raises(OSError) as raised:
            (fs.root / "large").read_bytes()
        assert raised.value.errno == errno.EIO
        assert words in raised.value.strerror
        (fs.root / DEEP).write_bytes(data * 2)
        fs.snapshot("one")
    before = fork.read_bytes()
    capsys.readouterr()
    run("fsck", "-y", fork, code=8)
    assert "its own blocks are sound" in said(capsys)
    assert fork.read_bytes() == before
    out = fork.with_name("out.tar")
    for line, code in (
        (["scrub", fork], 8),
        (["export", fork, out], 1),
        (["fork", "fill", fork], 1),
    ):
        run(*line, code=code)
        assert words in said(capsys)
    assert not out.exists()


def test_a_strangers_fork_opens_nothing_until_its_origin_is_named(
    origin, fork, tmp_path, monkeypatch, capsys
):
    opened, open_page_io = [], origin_module.open_page_io
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "somebody else"))
    monkeypatch.setattr(
        origin_module,
        "open_page_io",
        lambda location, **how: opened.append(location) or open_page_io(location, **how),
    )
    for line, code in (
        (["cat", fork, "large"], 1),
        (["fsck", fork], 8),
        (["fork", "fill", fork], 1),
    ):
        run(*line, code=code)
        assert f"a fork of {origin}, which is opened only once you have named it" in said(capsys)
    run("info", fork, "--json")
    assert "--origin" in json.loads(capsys.readouterr().out)["origin"]["problem"]
    assert opened == []
    run("fsck", fork, "--origin", origin)
    assert "shares with its origin was not read" in capsys.readouterr().out
    run("fsck", fork)
    assert set(opened) == {str(origin)}


def test_an_origin_that_has_moved(origin, fork, image, tmp_path, monkeypatch, capsys):
    shutil.move(origin, tmp_path / "moved.img")
    monkeypatch.chdir(tmp_path)
    run("ls", fork, "--origin", image, code=1)
    assert "is another image" in said(capsys)
    fusefs.open(fork, origin="moved.img").close()
    monkeypatch.chdir("/")
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == FILES
    run("ls", image, "--origin", origin)
    assert "not a fork" in said(capsys)


def test_a_fork_of_an_encrypted_origin_is_encrypted(tmp_path, monkeypatch):
    origin, fork = tmp_path / "secret.img", tmp_path / "fork.img"
    with fusefs.open(origin, create=True, passphrase="first", compress=False) as fs:
        (fs.root / "theirs").write_bytes(b"their secret " * 1000)
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "first")
    monkeypatch.setenv("FUSEFS_NEW_PASSPHRASE", "second")
    run("fork", "create", origin, fork)
    run("passwd", origin)
    with fusefs.open(fork) as fs:
        (fs.root / "mine").write_bytes(b"my secret " * 1000)
    run("fork", "fill", fork)
    assert not any(word in fork.read_bytes() for word in (b"secret", b"theirs"))
    monkeypatch.delenv("FUSEFS_PASSPHRASE")
    with pytest.raises(fusefs.PassphraseError):
        fusefs.open(fork)
    with fusefs.open(fork, passphrase="first") as fs:
        assert contents(fs.root) == {
            "theirs": b"their secret " * 1000,
            "mine": b"my secret " * 1000,
        }


def test_slips_make_nothing_and_leave_nothing_attached(origin, fork, tmp_path, capsys):
    new = tmp_path / "new.img"
    for words, problem in (
        ([origin, fork], "it exists"),
        ([new, origin], "it exists"),
        ([tmp_path / "typo.img", new], "no such image"),
        ([tmp_path, new], "this is a folder"),
        ([fork, new], "it is a fork itself"),
        ([origin, new, "--from", "typo"], "no such snapshot"),
        ([origin, new, "--name", "mine"], "has a fork named 'mine'"),
        ([origin, tmp_path / "typo/new.img", "--name", "next"], "folder does not exist"),
    ):
        run("fork", "create", *words, code=1)
        assert problem in said(capsys)
        assert not new.exists()
    run("fork", "fill", origin, code=1)
    assert "not a fork" in said(capsys)
    run("fork", "create", origin, new, "--name", "next")


def test_who_may_only_read_rests_on_a_named_snapshot(origin, tmp_path, monkeypatch, capsys):
    fork = tmp_path / "fork.img"
    with fusefs.open(origin) as fs:
        fs.snapshot(pruned := "hourly", automatic=True)
    with only_reading(monkeypatch):
        for more, problem in (([], "has none"), (["--from", pruned], "will be pruned")):
            run("fork", "create", origin, fork, *more, code=1)
            assert problem in said(capsys)
        with fusefs.open(origin) as fs:
            fs.snapshot("v1")
            (fs.root / "later").touch()
        before = origin.read_bytes()
        run("fork", "create", origin, fork)
    warnings = capsys.readouterr().err
    assert "has changed since snapshot 'v1'" in warnings
    assert "not attached" in warnings
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == FILES
    assert origin.read_bytes() == before
    with fusefs.open(origin) as fs:
        fs.delete_snapshot("v1")
        fs.snapshot("v1")
    run("cat", fork, "large", code=1)
    assert "no longer has the snapshot 'v1'" in said(capsys)


def test_its_own_files_are_listed_and_read_with_no_origin(origin, tmp_path, capsys):
    fork = tmp_path / "fork.img"
    with fusefs.open(origin) as fs:
        for number in range(600):
            (fs.root / f"top1/{number:0100}").touch()
        last_ns = fs.root.joinpath("top1").stat().st_ctime_ns
    wait_until(lambda: now_ns() > last_ns)
    run("fork", "create", origin, fork)
    own = {"top1/folder1/file1": b"changed", "top1/new": b"new", DEEP: b"deep"}
    with fusefs.open(fork) as fs:
        for path, data in own.items():
            (fs.root / path).write_bytes(data)
    os.unlink(origin)
    capsys.readouterr()
    run("fork", "changes", fork)
    assert capsys.readouterr().out.split() == [*own]
    with fusefs.open(fork) as fs:
        assert {path: (fs.root / path).read_bytes() for path in own} == own
        with pytest.raises(OSError, match="origin"):
            list((fs.root / "top1").iterdir())


def test_who_forks_the_files_of_another_is_told_how_to_write_them(origin, capsys, monkeypatch):
    uid = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: uid)
    run("fork", "create", origin, origin.with_name("theirs.img"))
    assert f"-o uid={uid}," in capsys.readouterr().err


def test_an_origin_is_not_made_anew_under_its_forks(origin, fork, capsys):
    run("mkfs", origin, "--force", code=1)
    assert "origin of fork 'mine'" in said(capsys)
    run("fork", "fill", fork)
    run("mkfs", origin, "--force")
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == FILES


def test_only_the_command_is_told_of_wait(origin, capsys):
    with fusefs.open(origin):
        run("snapshot", "create", origin, code=1)
        assert "--wait" in said(capsys)
        with pytest.raises(OSError) as raised:
            fusefs.open(origin)
        assert "--wait" not in raised.value.strerror


def test_an_image_that_cannot_be_read_is_not_said_to_have_had_forks(tmp_path, capsys):
    fusefs.open(image := tmp_path / "locked.img", create=True, passphrase="forgotten").close()
    run("mkfs", image, "--force")
    assert "if it had forks" in said(capsys)
