"""Starting, stopping and losing the daemon."""

import errno
import json
import mmap
import os
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest

import fusefs
from fusefs.control.unmount import unmount
from tests.cli.running import TIMEOUT_SECONDS, command_line, refusal, run_cli
from tests.mount.mounts import need_root, wait_until, write_durably


def test_one_write_moves_the_counters_of_every_layer(image, mounts):
    mounted = mounts.mount(image, "-o", "commit=0.05")
    # The write replaces older data, which gives the recycler something to free.
    write_durably(mounted.path / "file", os.urandom(300_000))
    mounted.remount()

    def layers():
        return json.loads(run_cli("info", mounted.path, "--json").stdout)["layers"]

    before = layers()
    write_durably(mounted.path / "file", os.urandom(300_000))
    wait_until(lambda: all(mounted.info()["layers"][name] != before[name] for name in before))
    after = layers()
    assert len(after) >= 8
    assert [name for name in after if after[name] == before[name]] == []


@pytest.mark.both_ways
def test_a_killed_daemon_keeps_what_was_synced_and_its_mount_clears(mounted):
    write_durably(mounted.path / "first", b"one")
    with open(mounted.path / "orphan", "wb") as orphan:
        (mounted.path / "orphan").unlink()
        write_durably(mounted.path / "second", b"two" * 100_000)
        mounted.kill()
        assert "fusefs unmount" in refusal("info", mounted.path)
        run_cli("unmount", mounted.path)
        assert not mounted.is_mounted()
        with pytest.raises(OSError):
            os.write(orphan.fileno(), b"too late")
    run_cli("fsck", mounted.image)
    mounted.mount()
    mounted.kill()
    mounted.mount()
    assert sorted(os.listdir(mounted.path)) == ["first", "second"]
    assert (mounted.path / "second").read_bytes() == b"two" * 100_000


def test_the_timer_commits_and_then_the_daemon_sleeps(image, mounts):
    mounted = mounts.mount(image, "-o", "commit=0.05")
    before = image.read_bytes()
    (mounted.path / "file").write_text("never synced")
    wait_until(lambda: image.read_bytes() != before)
    daemon = psutil.Process(mounted.pid)

    def sleeps_for_a_while():
        before = daemon.num_ctx_switches(), daemon.cpu_times(), image.stat().st_mtime_ns
        time.sleep(1.2)
        return before == (daemon.num_ctx_switches(), daemon.cpu_times(), image.stat().st_mtime_ns)

    wait_until(sleeps_for_a_while)
    mounted.kill()
    mounted.mount()
    assert (mounted.path / "file").read_text() == "never synced"


@pytest.mark.both_ways
def test_dirsync_makes_a_new_name_durable_at_once(image, mounts):
    mounted = mounts.mount(image, "-o", "sync,commit=1000,nopoll")
    (mounted.path / "file").write_text("text")
    (mounted.path / "folder").mkdir()
    mounted.kill()
    mounted.mount()
    assert (mounted.path / "file").read_text() == "text"
    assert (mounted.path / "folder").is_dir()


@pytest.mark.both_ways
def test_sigterm_commits_everything_even_a_dirty_mapping(image, mounts):
    mounted = mounts.mount(image, "-o", "commit=1000")
    (mounted.path / "file").write_bytes(b"before")
    with open(mounted.path / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"mapped"
        mounted.kill(signal.SIGTERM)
    assert not mounted.is_mounted()
    mounted.mount()
    assert (mounted.path / "file").read_bytes() == b"mapped"


def test_ctrl_c_in_the_foreground_commits_everything(mounted):
    mounted.unmount()
    command = command_line("mount", "-f", mounted.image, mounted.path)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            assert "mounted" in daemon.stderr.readline()
            (mounted.path / "file").write_text("text")
            assert mounted.info()["pid"] == daemon.pid
        finally:
            daemon.send_signal(signal.SIGINT)
        assert daemon.wait(TIMEOUT_SECONDS) == 0
    mounted.mount()
    assert (mounted.path / "file").read_text() == "text"


@pytest.mark.both_ways
def test_tools_wait_for_a_daemon_that_is_closing(mounted):
    (mounted.path / "file").write_text("text")
    os.kill(mounted.pid, signal.SIGSTOP)
    try:
        subprocess.run(["fusermount3", "-u", mounted.path], check=True)
        checker = subprocess.Popen(command_line("fsck", mounted.image), stdout=subprocess.PIPE)
        # Its connection shows as a second socket with the daemon's address.
        key = f".{mounted.image.stat().st_ino:x}/"
        wait_until(lambda: Path("/proc/net/unix").read_text(errors="replace").count(key) > 1)
    finally:
        os.kill(mounted.pid, signal.SIGCONT)
    assert b"clean" in checker.communicate(timeout=TIMEOUT_SECONDS)[0]


def test_the_disk_of_the_image_and_the_log_is_free_as_soon_as_unmount_returns(mounts, tmp_path):
    need_root()
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], check=True)
    try:
        run_cli("mount", "--create", disk / "image", tmp_path / "work", "-o", f"log={disk}/log")
        unmount(str(tmp_path / "work"))
        assert subprocess.run(["umount", disk]).returncode == 0
    finally:
        subprocess.run(["umount", "--lazy", "--quiet", disk])


def test_unmount_names_who_keeps_it_busy(mounted):
    with subprocess.Popen(["cat"], cwd=mounted.path, stdin=subprocess.PIPE) as user:
        assert f"cat (pid {user.pid})" in refusal("unmount", mounted.path)
    (mounted.path / "file").write_text("still mounted")
    run_cli("umount", f"{mounted.path}/")
    assert "no image is mounted" in refusal("unmount", mounted.path)


def test_unmount_does_not_claim_success_while_a_bind_mount_holds_the_image(mounted, tmp_path):
    need_root()
    (tmp_path / "bound").mkdir()
    subprocess.run(["mount", "--bind", mounted.path, tmp_path / "bound"], check=True)
    try:
        assert str(tmp_path / "bound") in refusal("unmount", mounted.path)
    finally:
        run_cli("unmount", tmp_path / "bound")


def test_an_image_has_one_writer_by_whatever_path(mounted, tmp_path):
    (tmp_path / "other").mkdir()
    alias = tmp_path / "alias.img"
    alias.hardlink_to(mounted.image)
    assert str(mounted.path) in refusal("mount", alias, tmp_path / "other")
    with fusefs.open(alias, readonly=True) as reader:
        assert reader.root.is_dir()
    assert "unmount" in refusal("mkfs", alias, "--force")
    assert "unmount" in refusal("fsck", alias, code=8)
    assert "mounted here" in refusal("mount", alias, mounted.path)


def test_read_only_mounts_share_an_image_and_change_no_byte_of_its_journal(mounted, mounts):
    write_durably(mounted.path / "file", b"only in the journal")
    mounted.kill()
    before = mounted.image.read_bytes()
    readers = [mounts.mount(mounted.image, "-o", "ro") for _ in range(2)]
    for reader in readers:
        with open(reader.path / "file", "rb") as file:
            assert file.read() == b"only in the journal"
            os.fsync(file.fileno())
        with pytest.raises(OSError) as raised:
            (reader.path / "new").touch()
        assert raised.value.errno == errno.EROFS
    assert readers[0].pid != readers[1].pid
    assert "read-only" in refusal("snapshot", "create", readers[0].path, "name")
    run_cli("scrub", readers[0].path)
    for reader in readers:
        reader.unmount()
    assert mounted.image.read_bytes() == before


def test_odd_paths_stay_text(tmp_path, mounts):
    odd = os.fsdecode("a b,ro,'\"\\054 é\n".encode() + b"\xff")
    image, folder = tmp_path / f"{odd}.img", tmp_path / odd / "made"
    mounted = mounts.mount(image, "--create", path=folder)
    (folder / "file").write_text("text")
    assert mounted.info()["mount_point"] == str(folder)
    assert "\\n\\377" in refusal("mkfs", image)
    table = Path("/proc/self/mounts").read_bytes()
    assert "a\\040b,ro,'\"\\134054\\040é\\012".encode() + b"\xff.img " in table
    run_cli("unmount", folder)
    mounted.mount()
    assert (folder / "file").read_text() == "text"


def test_the_log_is_where_info_says(mounted, mounts):
    assert Path(mounted.info()["log"]).read_text() == mounts.log_text()
    assert f"mounted {mounted.image} at {mounted.path}" in mounts.log_text()


@pytest.mark.both_ways
def test_damage_is_an_io_error_that_the_log_and_scrub_name(image, mounts):
    data = os.urandom(100_000)
    mounted = mounts.mount(image, check=False)
    (mounted.path / "victim").write_bytes(data)
    (mounted.path / "other").write_text("fine")
    mounted.unmount()
    raw = bytearray(image.read_bytes())
    raw[raw.rindex(data[50_000:50_032])] ^= 1
    image.write_bytes(raw)
    mounted.mount()
    with pytest.raises(OSError) as raised:
        (mounted.path / "victim").read_bytes()
    assert raised.value.errno == errno.EIO
    assert (mounted.path / "other").read_text() == "fine"
    assert "victim" in mounts.log_text()
    assert "victim" in run_cli("scrub", mounted.path, code=4).stdout
    mounted.unmount()
    assert "victim" in run_cli("fsck", image, code=4).stdout
    run_cli("fsck", "-y", image, code=1)
    run_cli("fsck", image)


@pytest.mark.both_ways
def test_auto_unmount_clears_the_mount_of_a_killed_daemon(image, mounts):
    need_root()  # Before 3.15, fusermount3 takes its EACCES on another user's mount for life.
    mounted = mounts.mount(image, "-o", "auto_unmount")
    write_durably(mounted.path / "file", b"kept")
    mounted.kill()
    wait_until(lambda: not mounted.is_mounted())
    mounted.mount()
    assert (mounted.path / "file").read_bytes() == b"kept"


@pytest.mark.parametrize("option", ["rw", "auto_unmount"])
def test_a_mount_keeps_no_pipe_of_its_caller(option, image, mounts):
    reader, writer = os.pipe2(os.O_NONBLOCK)
    mounts.mount(image, "-o", option, pass_fds=[writer], check=False)
    os.close(writer)
    assert os.read(reader, 1) == b""
    os.close(reader)


def test_a_failing_host_is_reported_and_keeps_what_was_synced(mounted, mounts):
    """The host is another mount, whose daemon dies."""
    inner = mounts.mount(mounted.path / "inner.img", "--create", check=False)
    write_durably(inner.path / "synced", b"kept")
    mounted.kill()
    with pytest.raises(OSError):
        write_durably(inner.path / "lost", b"lost")
    assert (inner.path / "synced").read_bytes() == b"kept"
    assert "fusefs fsck" in refusal("unmount", inner.path)
    inner.wait()
    mounted.mount()
    run_cli("fsck", inner.image)
    inner.mount()
    assert os.listdir(inner.path) == ["synced"]
