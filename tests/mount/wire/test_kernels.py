"""Other kernels, other versions of libfuse and pyfuse3, and a daemon that dies inside a notice."""

import contextlib
import errno
import os
import select
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests import linux
from tests.cli import running
from tests.cli.running import TIMEOUT_SECONDS, command_line, run_cli
from tests.mount.mounts import fails_with, need_root, wait_until


@pytest.fixture
def mount_after(image, mounts, monkeypatch):
    """Mounts with a daemon that has first run some Python."""

    def mount(code):
        head = "from fusefs.mount.wire import front, protocol; import pyfuse3"
        tail = "from fusefs.cli import main; raise SystemExit(main())"
        with monkeypatch.context() as patch:
            patch.setattr(running, "COMMAND", [sys.executable, "-c", f"{head}\n{code}\n{tail}"])
            return mounts.mount(image)

    return mount


@pytest.mark.both_ways
def test_libfuse_sees_no_request_that_pyfuse3_does_not_know(mount_after, tmp_path):
    mounted = mount_after(f"""
pass_on = front.Front._pass_on
def noting(self, opcode, end):
    print(opcode, file=open({str(tmp_path / "passed")!r}, "a"))
    pass_on(self, opcode, end)
front.Front._pass_on = noting""")
    path = mounted.path / "file"
    path.write_text("text")
    said = subprocess.run(["stat", "-c", "%s %w", path], capture_output=True, timeout=10).stdout
    assert said == b"4 -\n"
    with open(path) as file, fails_with(errno.ENOTTY):
        assert select.select([file], [], [])[0]
        os.get_terminal_size(file.fileno())
    flush, ioctl, poll, statx = "25", "39", "40", "52"
    assert not {flush, ioctl, poll, statx} & {*(tmp_path / "passed").read_text().split()}


@pytest.mark.both_ways
def test_an_unknown_pyfuse3_serves_behind_the_front(mount_after):
    path = mount_after("pyfuse3.__version__ = '9.0'").path / "file"
    path.write_bytes(data := os.urandom(3 << 20))
    os.setxattr(path, "user.name", b"value")
    assert (path.read_bytes(), os.listxattr(path)) == (data, ["user.name"])
    assert os.statvfs(path).f_namemax == 255


@pytest.mark.both_ways
def test_a_kernel_without_readdirplus_lists_and_holds_nothing(image, mount_after):
    mounted = mount_after("front._FLAGS &= ~protocol.DO_READDIRPLUS")
    names = {f"{number:0{1 + number % 40}}" for number in range(300)}
    for name in names:
        (mounted.path / name).touch()
    (mounted.path / "folder").mkdir()
    mounted.unmount()
    mounted = mount_after("front._FLAGS &= ~protocol.DO_READDIRPLUS")
    found = sorted((entry.name, entry.is_dir()) for entry in os.scandir(mounted.path))
    assert found == sorted([*((name, False) for name in names), ("folder", True)])
    assert mounted.info()["kernel_inodes"] == 1


def test_a_copy_past_4_gib_where_the_reply_has_32_bits(mount_after):
    root = mount_after("del front.Answers.copy_file_range_64").path
    size, done = 9 << 30, 0
    with open(root / "source", "w+b", 0) as source, open(root / "copy", "w+b", 0) as copy:
        os.pwrite(source.fileno(), b"end", size - 3)
        while count := linux.copy_file_range(source.fileno(), copy.fileno(), size, done, done):
            assert count < 1 << 32
            done += count
        assert (done, os.pread(copy.fileno(), 9, size - 4)) == (size, b"\0end")


def waits_for_a_page(process):
    with contextlib.suppress(OSError):
        for path in Path(f"/proc/{process.pid}/task").glob("*/stat"):
            if path.read_text().rpartition(")")[2].split()[0] == "D":
                return True
    return False


@pytest.mark.parametrize("is_notifier_killed", [False, True])
def test_a_daemon_that_is_killed_inside_a_notice_frees_everything(
    is_notifier_killed, image, mounts, mount_after
):
    if is_notifier_killed:
        need_root()
    first = mounts.mount(image)
    (first.path / "file").write_bytes(os.urandom(1 << 20))
    first.unmount()
    mounted = mount_after("front.Answers.read = lambda *_: None")  # The page stays locked.
    daemon = psutil.Process(mounted.pid)
    connection = os.minor(mounted.path.stat().st_dev)
    file = os.open(mounted.path / "file", os.O_RDWR)
    os.posix_fadvise(file, 0, 4096, os.POSIX_FADV_WILLNEED)
    with subprocess.Popen(command_line("snapshot", "create", mounted.path, "s")) as client:
        wait_until(lambda: any(map(waits_for_a_page, daemon.children())))
        (notifier,) = daemon.children()
        ended = linux.pidfd_open(notifier.pid)
        daemon.suspend()
        with subprocess.Popen(["cat", mounted.path / "file"]) as reader:
            if is_notifier_killed:
                notifier.kill()
            mounted.kill()
            run_cli("fsck", image)
            run_cli("unmount", mounted.path)
            assert not mounted.is_mounted()
            if is_notifier_killed:  # Without the kernel's control files it would stay for good.
                abort = f"mount -t fusectl none /sys; echo 1 >/sys/{connection}/abort"
                subprocess.run(["unshare", "--mount", "sh", "-c", abort], check=False)
        assert reader.returncode and client.wait(TIMEOUT_SECONDS)
    assert select.select([ended], [], [], TIMEOUT_SECONDS)[0]
    os.close(ended)
    with contextlib.suppress(OSError):
        os.close(file)


def test_a_rollback_of_many_names_leaves_none_stale(image, mounts):
    """They are told to the kernel in several steps."""
    root = mounts.mount(image).path
    for number in range(700):
        (root / f"old{number}").write_text("good")
    run_cli("snapshot", "create", root, "good")
    for number in range(700):
        (root / f"old{number}").write_text("bad, and longer")
        (root / f"{number:0200}").touch()
    assert {path.read_text() for path in root.iterdir()} == {"bad, and longer", ""}
    run_cli("rollback", root, "good")
    assert {(root / f"old{number}").read_text() for number in range(700)} == {"good"}
    assert not any((root / f"{number:0200}").exists() for number in range(700))
