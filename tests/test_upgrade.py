"""The package is replaced while its daemons run, and while its images are about."""

import json
import os
import shutil
import socket
import struct
import threading

import pytest

import fusefs
from fusefs.control import client, wire
from tests.cli.running import refusal, run_cli
from tests.releases import PROJECT, using


def use_every_request(root, scratch):
    (root / "file").write_text("first")
    run_cli("snapshot", "create", root, "first")
    run_cli("branch", "create", root, "trial")
    (root / "file").write_text("second")
    run_cli("clone", root / "file", root / "copy")
    assert run_cli("diff", root, "first").stdout == "A\tcopy\nM\tfile\n"
    assert run_cli("ls", root).stdout == "copy\nfile\n"
    assert run_cli("cat", root, "copy").stdout == "second"
    run_cli("export", root, scratch / "out.tar.gz")
    run_cli("import", root, scratch / "out.tar.gz", "again")
    stream = run_cli("send", root, "first", text=False).stdout
    run_cli("snapshot", "delete", root, "first")
    run_cli("receive", root, input=stream, text=False)
    for words in (["scrub"], ["compact"], ["info"], ["snapshot", "list"]):
        run_cli(*words, root)
    run_cli("resize", root, "1G")
    kept_as = run_cli("branch", "promote", root, "trial").stdout.strip()
    assert os.listdir(root) == ["file"]
    run_cli("rollback", root, kept_as)
    assert (root / "again/copy").read_text() == "second"
    run_cli("unmount", root)


def test_a_daemon_of_a_release_takes_every_command(release, mounts, tmp_path):
    run_cli("mkfs", tmp_path / "old.img", **release)
    mounted = mounts.mount(tmp_path / "old.img", **release)
    use_every_request(mounted.path, tmp_path)
    assert not mounted.is_mounted()
    assert run_cli("cat", mounted.image, "again/copy").stdout == "second"


def test_a_release_reads_its_image_after_this_version_has_worked_in_it(release, mounts, tmp_path):
    run_cli("mkfs", tmp_path / "old.img", **release)
    with fusefs.open(tmp_path / "old.img") as fs:
        (fs.root / "large").write_bytes(large := os.urandom(300_000))
        fs.snapshot("large")
        (fs.root / "large").unlink()
    mounted = mounts.mount(tmp_path / "old.img")
    use_every_request(mounted.path, tmp_path)
    path = ".snapshots/large/large"
    assert run_cli("cat", mounted.image, path, text=False, **release).stdout == large
    run_cli("fsck", mounted.image, **release)
    assert run_cli("cat", mounted.image, "again/copy", **release).stdout == "second"


def test_a_daemon_needs_no_file_of_its_package_once_it_has_mounted(image, mounts, tmp_path):
    copy = tmp_path / "package"
    shutil.copytree(PROJECT / "fusefs", copy / "fusefs")
    mounted = mounts.mount(image, check=False, **using(copy))
    for module in copy.rglob("*.py"):
        module.write_text("raise RuntimeError('this is a file of another version')\n")
    use_every_request(mounted.path, tmp_path)
    run_cli("fsck", image)
    with fusefs.open(image) as fs:
        assert (fs.root / "again/copy").read_text() == "second"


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
        for kind, value in ((wire.Kind.UNMOUNTING, None), (wire.Kind.UNMOUNTED, [b"/other"])):
            daemon.send(kind, value)
            assert daemon.receive() == (wire.Kind.RESULT, None)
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
