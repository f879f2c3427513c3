"""The calls that only the front answers, and the duties that come with its flags."""

import ctypes
import errno
import mmap
import os
import stat
import subprocess
from contextlib import suppress

import pytest

from tests import linux
from tests.cli.running import run_cli
from tests.mount.helpers import AT_FDCWD, WHITEOUT, acl, libc, rename_with
from tests.mount.mounts import fails_with, need_root, wait_until

MIB = 1 << 20
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
USER = 1000
CAPABILITY = "security.capability", bytes.fromhex("01000002") + b"\1" + bytes(15)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "a call to libc failed")
    return result


def fallocate(file, mode, offset, length):
    checked(libc.fallocate(file.fileno(), mode, ctypes.c_long(offset), ctypes.c_long(length)))


def used_bytes(mounted):
    return mounted.info()["used_bytes"]


def test_fallocate_extends_zeroes_punches_and_refuses_as_ext4_does(tmp_path, mounts):
    run_cli("mkfs", tmp_path / "capped.img", "--size", "32M")
    mounted = mounts.mount(tmp_path / "capped.img")
    path, expected = mounted.path / "file", bytearray(os.urandom(20 * MIB))
    path.write_bytes(expected)
    with open(path, "r+b", buffering=0) as file:
        fallocate(file, 0, 0, 21 * MIB)  # What it holds already needs no more room.
        fallocate(file, KEEP_SIZE, 21 * MIB, MIB)
        fallocate(file, ZERO_RANGE, 20 * MIB - 5, MIB + 10)
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 1001, 16 * MIB)
        expected[-5:] = bytes(MIB + 10)
        expected[1001 : 1001 + 16 * MIB] = bytes(16 * MIB)
        for code, *arguments in [
            (errno.ENOSPC, 0, 0, 1 << 30),
            (errno.ENOSPC, ZERO_RANGE, 0, 1 << 30),
            (errno.EINVAL, 0, -1, 1),
            (errno.EINVAL, 0, 0, 0),
            (errno.EFBIG, 0, 1 << 62, 1 << 62),
            (errno.EOPNOTSUPP, PUNCH_HOLE, 0, 1),
            (errno.EOPNOTSUPP, COLLAPSE_RANGE, 0, 4096),
        ]:
            with fails_with(code):
                fallocate(file, *arguments)
        assert file.read() == expected
    wait_until(lambda: used_bytes(mounted) < 6 * MIB)
    mounted.remount()
    assert path.read_bytes() == expected


def test_seeking_finds_holes_but_none_where_a_mapping_has_stored(mounted):
    with open(mounted.path / "file", "w+b", buffering=0) as file:
        file.truncate(64 * MIB)
        os.pwrite(file.fileno(), b"x" * 100, MIB + 50)
        assert file.seek(0, os.SEEK_DATA) == MIB
        assert file.seek(MIB, os.SEEK_HOLE) == MIB + 4096
        for offset, whence in ((2 * MIB, os.SEEK_DATA), (64 * MIB, os.SEEK_HOLE)):
            with fails_with(errno.ENXIO):
                file.seek(offset, whence)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[32 * MIB] = 1
            assert 2 * MIB < file.seek(2 * MIB, os.SEEK_DATA) <= 32 * MIB
            mapping[MIB + 4096] = 1
            assert file.seek(MIB, os.SEEK_HOLE) > MIB + 4096


def test_tar_takes_a_mappings_stores_and_sees_no_change_though_the_time_moves_later(mounted):
    path = mounted.path / "file"
    with open(path, "w+b") as file:
        file.truncate(MIB)
        os.utime(path, (1e9, 1e9))
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[500_000:500_006] = b"stored"
            assert b"stored" in subprocess.check_output(["tar", "-cS", "file"], cwd=mounted.path)
            wait_until(lambda: path.stat().st_mtime > 1e9)


def test_a_sparse_file_is_copied_as_its_data(mounted):
    with open(mounted.path / "disk", "wb") as file:
        file.seek(1 << 40)
        file.write(b"x")
    subprocess.run(["cp", "disk", "copy"], cwd=mounted.path, check=True)
    with open(mounted.path / "copy", "rb") as file:
        assert file.seek(0, os.SEEK_DATA) > (1 << 40) - MIB
        assert (file.read().lstrip(b"\0"), file.tell()) == (b"x", (1 << 40) + 1)


def test_copies_share_blocks_from_a_snapshot_at_any_offset_and_within_a_file(mounted):
    path, data = mounted.path / "file", os.urandom(16 * MIB)
    path.write_bytes(data)
    run_cli("snapshot", "create", mounted.path, "old")
    before = used_bytes(mounted)
    path.write_bytes(b"head")
    with open(mounted.path / ".snapshots/old/file", "rb") as old, open(path, "r+b") as file:
        assert linux.copy_file_range(old.fileno(), file.fileno(), 1 << 40, 7, 2) == len(data) - 7
        expected = b"he" + data[7:]
        size = len(expected)
        assert linux.copy_file_range(file.fileno(), file.fileno(), size, 0, size) == size
        with fails_with(errno.EINVAL):
            linux.copy_file_range(file.fileno(), file.fileno(), MIB, 0, 10)
    assert used_bytes(mounted) - before < len(data) // 100
    mounted.remount()
    assert path.read_bytes() == expected * 2


def test_an_unnamed_file_lasts_only_if_it_is_linked(mounted):
    kept, dropped = (os.open(mounted.path, os.O_TMPFILE | os.O_RDWR, 0o640) for _ in range(2))
    os.write(kept, b"kept")
    os.write(dropped, os.urandom(MIB))
    assert (os.fstat(kept).st_nlink, os.listdir(mounted.path)) == (0, [])
    source, follow = b"/proc/self/fd/%d" % kept, 0x400
    checked(libc.linkat(AT_FDCWD, source, AT_FDCWD, bytes(mounted.path / "file"), follow))
    os.fsync(kept)
    os.close(kept)
    mounted.kill()
    with suppress(OSError):  # The daemon is gone.
        os.close(dropped)
    mounted.remount()
    assert (mounted.path / "file").read_bytes() == b"kept"
    assert mounted.info()["files"] == 2


@pytest.mark.both_ways
def test_a_rename_can_leave_a_whiteout_so_overlayfs_takes_the_mount(mounted, tmp_path):
    (mounted.path / "old").write_text("text")
    rename_with(WHITEOUT, mounted.path / "old", mounted.path / "new")
    status = (mounted.path / "old").stat()
    assert (status.st_mode, status.st_rdev) == (stat.S_IFCHR, 0)
    need_root()
    script = """
        mkdir lower "$0/upper" "$0/work" merged; echo x > lower/f
        mount -t overlay overlay -o "lowerdir=lower,upperdir=$0/upper,workdir=$0/work" merged
        mv merged/f merged/g; ls merged; umount merged
    """
    command = ["unshare", "--mount", "sh", "-ec", script, mounted.path]
    assert subprocess.check_output(command, cwd=tmp_path) == b"g\n"


def test_a_default_acl_and_not_the_umask_decides_a_mode(mounted):
    (mounted.path / "team").mkdir()
    os.setxattr(mounted.path / "team", "system.posix_acl_default", acl(7, 7, 5, 7, 5))
    script = "umask 027; touch f team/f; mkdir d team/d; mkfifo p; stat -c %a f d p team/f team/d"
    modes = subprocess.check_output(["sh", "-ec", script], cwd=mounted.path, text=True)
    assert modes.split() == ["640", "750", "640", "664", "775"]


def test_a_time_that_is_set_after_stores_stays_and_later_stores_move_it(mounted):
    for name in ("before", "after"):
        with open(mounted.path / name, "w+b") as file:
            file.truncate(8192)
            with mmap.mmap(file.fileno(), 0) as mapping:
                mapping[0] = 1
                os.utime(mounted.path / name, (1e9, 1e9))
                if name == "after":
                    mapping[0] = 2
    mounted.remount()
    assert (mounted.path / "before").stat().st_mtime == 1e9
    assert (mounted.path / "after").stat().st_mtime > 1e9


@pytest.mark.both_ways
def test_remounting_read_only_commits_and_stops_calls_and_commands_alike(image, mounts):
    need_root()
    mounted = mounts.mount(image, "-o", "commit=1000")

    def remount(word, code=0):
        return run_cli("mount", image, mounted.path, "-o", f"remount,{word}", code=code).stderr

    with open(mounted.path / "file", "w") as file:
        file.write("text")
        assert "open for writing" in remount("ro", code=1)
    remount("ro")
    assert os.statvfs(mounted.path).f_flag & os.ST_NOATIME
    frozen = image.read_bytes()
    with fails_with(errno.EROFS):
        (mounted.path / "other").touch()
    assert "read-only" in run_cli("snapshot", "create", mounted.path, "no", code=1).stderr
    assert image.read_bytes() == frozen
    image.with_name("copy.img").write_bytes(frozen)
    assert run_cli("cat", image.with_name("copy.img"), "file").stdout == "text"
    remount("rw")
    (mounted.path / "other").write_text("more")
    remount("ro")
    mounted.unmount()
    mounted = mounts.mount(image, "-o", "ro")
    assert "opened read-only" in remount("rw", code=1)
    assert os.statvfs(mounted.path).f_flag & os.ST_RDONLY
    assert (mounted.path / "other").read_text() == "more"


@pytest.mark.both_ways
def test_file_handles_outlast_the_kernels_memory_but_not_their_files(mounted):
    need_root()
    (mounted.path / "a/b").mkdir(parents=True)
    for name in ("a/b/file", "gone"):
        (mounted.path / name).write_text(name)
    run_cli("snapshot", "create", mounted.path, "old")
    handles = {}
    for name in ("a/b", "a/b/file", "gone", ".snapshots/old/gone"):
        handles[name] = handle = (ctypes.c_uint * 34)(128)
        path, mount_id = bytes(mounted.path / name), ctypes.byref(ctypes.c_int())
        checked(libc.name_to_handle_at(AT_FDCWD, path, handle, mount_id, 0))
    (mounted.path / "gone").unlink()
    mounted.remount()
    root = os.open(mounted.path, os.O_RDONLY)
    try:
        with fails_with(errno.ESTALE):
            checked(libc.open_by_handle_at(root, handles.pop("gone"), os.O_RDONLY))
        for name, handle in handles.items():
            opened = checked(libc.open_by_handle_at(root, handle, os.O_RDONLY))
            status = os.fstat(opened)
            os.close(opened)
            assert os.path.samestat(status, (mounted.path / name).stat())
    finally:
        os.close(root)


def set_id_outcomes(folder):
    """The mode, and whether the capability is left, after each change by each user."""
    changes = {
        "write": lambda path: os.write(os.open(path, os.O_WRONLY), b"x"),
        "truncate": lambda path: os.truncate(path, 1),
        "empty": lambda path: os.open(path, os.O_WRONLY | os.O_TRUNC),
        "allocate": lambda path: os.posix_fallocate(os.open(path, os.O_WRONLY), 0, 9),
        "copy": lambda path: linux.copy_file_range(*[os.open(path, os.O_RDWR)] * 2, 1, 0, 2),
        "chown": lambda path: os.chown(path, -1, USER),
        "chown_nothing": lambda path: os.chown(path, -1, -1),
    }
    cases = [
        (f"{change}-{uid}-{owner}-{group}-{mode:o}", change, uid, owner, group, mode)
        for change in changes
        for uid in (0, USER)
        for owner, group in ((0, 0), (USER, USER), (USER, 0))
        for mode in (0o6777, 0o6766, 0o777)
    ]
    for name, _, _, owner, group, mode in cases:
        (folder / name).write_text("text")
        os.chown(folder / name, owner, group)
        os.chmod(folder / name, mode)
        if mode == 0o777:
            os.setxattr(folder / name, *CAPABILITY)
    for user in (0, USER):
        if not (pid := os.fork()):
            try:
                os.chdir(folder)
                os.setgroups([])
                os.setgid(user)
                os.setuid(user)
                for name, change, uid, *_ in cases:
                    with suppress(PermissionError):
                        if uid == user:
                            changes[change](name)
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
    return {
        name: (oct((folder / name).stat().st_mode), CAPABILITY[0] in os.listxattr(folder / name))
        for name, *_ in cases
    }


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_setuid_setgid_and_capabilities_go_as_on_the_host(image, mounts, tmp_path):
    need_root()
    mounted = mounts.mount(image, "-o", "allow_other,suid")
    (tmp_path / "host").mkdir()
    expected = set_id_outcomes(tmp_path / "host")
    assert expected[f"write-{USER}-0-0-6777"] == ("0o100777", False)
    assert set_id_outcomes(mounted.path) == expected
    mounted.remount()
    for name, (mode, _) in expected.items():
        assert oct((mounted.path / name).stat().st_mode) == mode


@pytest.mark.both_ways
def test_allow_root_keeps_other_users_out(image, mounts):
    need_root()
    mounted = mounts.mount(image, "-o", "allow_root")
    (mounted.path / "file").write_text("secret")
    command = ["setpriv", f"--reuid={USER}", "cat", "file"]
    done = subprocess.run(command, cwd=mounted.path, capture_output=True, text=True)
    assert not done.stdout and "Permission denied" in done.stderr


@pytest.mark.both_ways
def test_without_the_front_the_log_says_so_and_programs_fall_back(mounted, mounts, front):
    assert ("pyfuse3 alone" in mounts.log_text()) != front
    with open(mounted.path / "file", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 10_000)
    assert (mounted.path / "file").read_bytes() == bytes(10_000)
