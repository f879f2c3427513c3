"""The package is replaced while its daemons run, and while its images are about."""

import functools
import inspect
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading

import pytest

import fusefs
from fusefs.control.socket import client, wire
from tests import every_command
from tests.cli.running import command_line, refusal, run_cli
from tests.commands.running import COMMANDS
from tests.every_command import DATA
from tests.releases import PROJECT, RELEASES, since, using, version_of

# Only a trial sends these.
TRIAL_REQUESTS = {
    *("mirror_folder", "copy_paths", "has_changes", "summarize_changes"),
    *("merge_scope", "plan_merge", "export_files"),
}
_LIST_REQUESTS = """
import importlib, inspect, json
from fusefs.control.registry import REQUESTS
print(json.dumps({
    name: {it.name: it.default is it.empty for it in list(parameters.values())[1:]}
    for name, request in REQUESTS.items()
    for module in [importlib.import_module(f"fusefs.control.requests.{request.module}")]
    for parameters in [inspect.signature(getattr(module, name)).parameters]
}))
"""
_WRITE_AND_DIE = """
import os, sys, fusefs
fs = fusefs.open(sys.argv[1])
for number in range(int(sys.argv[2]), int(sys.argv[3])):
    (fs.root / f"file{number}").write_text(str(number) * 600)
    if number % 3 == 2:
        (fs.root / f"file{number - 1}").unlink()
    if number % 10 == 9:
        fs.sync()
os._exit(0)
"""


def python(*arguments, cwd=None, env=None):
    """Run a program, with a release's `env` or with this version."""
    command, env = [sys.executable, *map(str, arguments)], {**os.environ, **(env or {})}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def give_every_command(mounted, scratch, version, env=None):
    """Return the names of the requests that were sent."""
    arguments = mounted.image, mounted.path, version
    sent = set(python(every_command.__file__, *arguments, cwd=scratch, env=env).split())
    assert (mounted.path / "again/copy").read_bytes() == DATA
    if version != "1.0":
        run_cli("mount", mounted.image, mounted.path, "-o", "remount,sync", cwd=scratch, env=env)
        sent.add("remount")
    run_cli("unmount", mounted.path, cwd=scratch, env=env)
    assert not mounted.is_mounted()
    return sent


def requests_of(release):
    """For each, its arguments, and whether they are required."""
    return json.loads(python("-c", _LIST_REQUESTS, **release))


def test_every_request_of_a_release_has_the_same_arguments_today(release):
    for name, old in requests_of(release).items():
        parameters = list(inspect.signature(COMMANDS[name].function).parameters.values())[1:]
        new = {it.name: it.default is it.empty for it in parameters}
        assert old.keys() <= new.keys(), name
        # Neither end may leave out what the other requires, and we never send a default.
        assert set(filter(old.get, old)) == set(filter(new.get, new)), name


@pytest.mark.sweep(sample=0)
def test_a_daemon_of_a_release_takes_every_command(release, mounts, tmp_path):
    run_cli("mkfs", tmp_path / "old.img", **release)
    mounted = mounts.mount(tmp_path / "old.img", **release)
    if version_of(release) == "1.0":
        assert "too old" in refusal("rewrite", mounted.path)
    give_every_command(mounted, tmp_path, version_of(release))
    assert run_cli("cat", mounted.image, "again/copy", text=False).stdout == DATA


def test_a_release_sends_every_request_to_our_daemon_and_then_reads_its_image(
    release, mounts, tmp_path
):
    run_cli("mkfs", tmp_path / "old.img", **release)
    mounted = mounts.mount(tmp_path / "old.img")
    sent = give_every_command(mounted, tmp_path, version_of(release), release["env"])
    unused = {"diff"} if "review" in sent else set()  # It is there for 1.0's clients.
    assert requests_of(release).keys() - sent <= {"warm", *TRIAL_REQUESTS, *unused}
    run_cli("fsck", mounted.image, **release)
    assert run_cli("cat", mounted.image, "again/copy", text=False, **release).stdout == DATA


@since("1.1")
def test_either_version_warms_the_mount_of_the_other(release, mounts, tmp_path):
    image = tmp_path / "old.img"
    run_cli("mkfs", image, **release)
    for number, (daemon, client_) in enumerate([(release, {}), ({}, release)]):
        mounted = mounts.mount(image, "-o", f"ro,cache_dir={tmp_path}/cache{number}", **daemon)
        assert f"cache{number}" in run_cli("warm", mounted.path, **client_).stdout


@pytest.mark.sweep(sample=0)
@since("1.1")
@pytest.mark.parametrize("whose_daemon", ["ours", "theirs"])
def test_a_trial_is_kept_and_undone_through_the_daemon_of_the_other_version(
    release, whose_daemon, mounts, tmp_path
):
    folder, theirs = tmp_path / "project", release["env"]
    folder.mkdir()
    (folder / "old").write_text("old")
    run_cli("run", "--name", "first", "--", "touch", "first", cwd=folder, env=theirs)
    daemon_env, client_env = ({}, theirs) if whose_daemon == "ours" else (theirs, {})
    with subprocess.Popen(
        command_line("run", "--discard", "--", "sh", "-c", "echo; read line"),
        cwd=folder,
        env={**os.environ, **daemon_env},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as running:
        assert running.stdout.readline()
        give = functools.partial(run_cli, cwd=folder, env=client_env)
        give("run", "--name", "second", "--", "sh", "-c", "mv old moved; echo new > new")
        assert give("trial", "diff", "second").stdout == "R\told\tmoved\nA\tnew\n"
        give("trial", "keep", "second", "--path", "new")
        give("trial", "keep", "second")
        assert sorted(os.listdir(folder)) == ["moved", "new"]
        give("trial", "undo")
        assert sorted(os.listdir(folder)) == ["new", "old"]


def test_each_version_replays_the_journal_of_the_other(release, tmp_path):
    image = tmp_path / "old.img"
    run_cli("mkfs", image, **release)
    python("-c", _WRITE_AND_DIE, image, 0, 60, **release)
    with fusefs.open(image, readonly=True) as fs:
        assert fs.info()["layers"]["journal"]["replayed"]
        assert len(list(fs.root.iterdir())) == 40
    python("-c", _WRITE_AND_DIE, image, 60, 120)
    run_cli("fsck", image, **release)
    names = {f"file{number}" for number in range(120) if number % 3 != 1}
    assert set(run_cli("ls", image, **release).stdout.split()) == names


def test_each_version_receives_the_streams_of_the_other(release, tmp_path):
    image, there, back = (tmp_path / name for name in ("old.img", "there.img", "back.img"))
    run_cli("mkfs", image, **release)
    with fusefs.open(image) as fs:
        (fs.root / "large").write_bytes(DATA)
        fs.snapshot("first")
        (fs.root / "large").rename("moved")
        (fs.root / "moved").setxattr("user.note", b"kept")
        fs.snapshot("second")
    for source, target, sender, receiver in [
        (image, there, {}, release),
        (there, back, release, {}),
    ]:
        for words in (["first"], ["second", "--since", "first"]):
            stream = run_cli("send", source, *words, text=False, **sender).stdout
            run_cli("receive", target, input=stream, text=False, **receiver)
    with fusefs.open(back) as fs:
        moved = fs.root / ".snapshots/second/moved"
        assert (moved.read_bytes(), moved.getxattr("user.note")) == (DATA, b"kept")


def test_a_daemon_needs_no_file_of_its_package_once_it_has_mounted(image, mounts, tmp_path):
    copy = tmp_path / "package"
    shutil.copytree(PROJECT / "fusefs", copy / "fusefs")
    mounted = mounts.mount(image, check=False, **using(copy))
    for module in copy.rglob("*.py"):
        module.write_text("raise RuntimeError('this is a file of another version')\n")
    give_every_command(mounted, tmp_path, max(RELEASES))
    run_cli("fsck", image)


def test_the_frames_of_an_unmount_are_those_of_the_first_release():
    """It needs no history, so it holds in any copy of the project."""
    header = struct.Struct("<BQ")
    ours, theirs = socket.socketpair()
    heard = []

    def say(kind, value):
        payload = json.dumps(value).encode()
        theirs.sendall(header.pack(kind, len(payload)) + payload)

    def serve():
        place = {"\0bytes": "/work"}
        say(1, {"version": 1, "pid": 7, "writable": True, "device": "0:9", "mount_point": place})
        for _ in range(2):
            kind, size_bytes = header.unpack(theirs.recv(header.size, socket.MSG_WAITALL))
            heard.append((kind, json.loads(theirs.recv(size_bytes, socket.MSG_WAITALL))))
            say(6, None)

    server = threading.Thread(target=serve)
    server.start()
    with theirs, client.Daemon(ours) as daemon:
        for kind, value in ((wire.Frame.UNMOUNTING, None), (wire.Frame.UNMOUNTED, [b"/other"])):
            daemon.send(kind, value)
            assert daemon.receive() == (wire.Frame.RESULT, None)
        server.join()
    assert (daemon.pid, daemon.mount_point) == (7, "/work")
    assert heard == [(8, None), (9, [{"\0bytes": "/other"}])]


@pytest.mark.parametrize("release", ["1.0"], indirect=True)
@pytest.mark.parametrize("flags", [[], ["--encrypt"]])
def test_an_upgrade_keeps_everything_and_the_release_then_refuses_in_one_line(
    flags, release, mounts, tmp_path, monkeypatch
):
    if flags:
        monkeypatch.setenv("FUSEFS_PASSPHRASE", "secret")
    image, data = tmp_path / "old.img", os.urandom(300_000)
    run_cli("mkfs", image, *flags, **release)
    mounted = mounts.mount(image)
    (mounted.path / "old").write_bytes(data)
    mounted.remount()
    assert mounted.info()["format_version"] == 1
    assert run_cli("upgrade", mounted.path).stdout == "format 1 -> 2\n"
    (mounted.path / "new").write_bytes(data)
    mounted.remount()
    assert mounted.info()["format_version"] == 2
    assert (mounted.path / "old").read_bytes() == (mounted.path / "new").read_bytes() == data
    mounted.unmount()
    assert "newer fusefs" in refusal("ls", image, **release)


@since("1.1")
def test_an_image_gains_page_sums_only_by_an_upgrade(release, tmp_path):
    image, data = tmp_path / "old.img", os.urandom(300_000)
    run_cli("mkfs", image, **release)
    with fusefs.open(image) as fs:
        (fs.root / "old").write_bytes(data)
    assert run_cli("cat", image, "old", text=False, **release).stdout == data
    assert run_cli("upgrade", image).stdout.startswith("format 2, now with page sums")
    assert run_cli("upgrade", image).stdout == "format 2 already\n"
    with fusefs.open(image) as fs:
        (fs.root / "new").write_bytes(data)
    with fusefs.open(image) as fs:
        assert (fs.root / "old").read_bytes() == (fs.root / "new").read_bytes() == data
    assert "newer fusefs" in refusal("ls", image, **release)


def test_branches_of_an_old_image_merge_from_a_snapshot_until_an_update(release, tmp_path):
    image = tmp_path / "old.img"
    run_cli("mkfs", image, **release)
    with fusefs.open(image) as fs:
        fs.snapshot("start")
        (fs.branch("b") / "theirs").touch()
        (fs.root / "ours").touch()
        with pytest.raises(OSError, match="--base"):
            fs.merge("b")
        fs.merge("b", base="start")
    assert run_cli("ls", image, **release).stdout.split() == ["ours", "theirs"]
    with fusefs.open(image) as fs:
        with pytest.warns(UserWarning, match="upgraded"):
            fs.update_branch("b", base="start")
        assert fs.merge("b") is None
    assert "newer fusefs" in refusal("ls", image, **release)
