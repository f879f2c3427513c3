"""POSIX behaviour, by ordinary calls on a real mount."""

import ctypes
import errno
import mmap
import os
import random
import socket
import sqlite3
import stat
import subprocess
from contextlib import closing, contextmanager

import pytest

import fusefs
from tests.mount.helpers import EXCHANGE, NOREPLACE, WHITEOUT, acl, libc, rename_with
from tests.mount.mounts import fails_with, need_root

pytestmark = pytest.mark.both_ways


def test_writes_appends_and_truncates_match_a_host_file_across_a_remount(mounted, tmp_path):
    for path in (mounted.path / "file", tmp_path / "file"):
        generator = random.Random(7)
        with open(path, "wb", buffering=0) as file:
            for _ in range(150):
                offset = generator.randrange(1 << 20)
                if generator.random() < 0.1:
                    file.truncate(offset)
                else:
                    size = generator.choice([1, 100, 4096, 300_000])
                    os.pwrite(file.fileno(), generator.randbytes(size), offset)
        with open(path, "ab") as file:
            file.write(b"the end")
    expected = (tmp_path / "file").read_bytes()
    assert (mounted.path / "file").read_bytes() == expected
    mounted.remount()
    assert (mounted.path / "file").read_bytes() == expected
    os.utime(mounted.path / "file", (1, 1))
    os.close(os.open(mounted.path / "file", os.O_WRONLY | os.O_TRUNC))
    status = (mounted.path / "file").stat()
    assert (status.st_size, status.st_blocks) == (0, 0)
    assert status.st_mtime > 1


def test_every_kind_of_file_and_any_name_survives_a_remount(mounted, monkeypatch):
    root = mounted.path
    names = [b"x" * 255, b"\xff\xfe\n\x1b", "名前 , ' \"".encode()]
    for name in names:
        (root / os.fsdecode(name)).write_bytes(name)
    with fails_with(errno.ENAMETOOLONG):
        (root / ("x" * 256)).touch()
    with fails_with(errno.ENAMETOOLONG):
        (root / ("x" * 256)).stat()
    (root / "folder").mkdir()
    (root / "folder/link").hardlink_to(root / ("x" * 255))
    (root / "symlink").symlink_to("t" * 4000)
    os.mkfifo(root / "fifo")
    with monkeypatch.context() as patch, socket.socket(socket.AF_UNIX) as listener:
        patch.chdir(root)
        listener.bind("socket")
    with fails_with(errno.ENOTEMPTY):
        (root / "folder").rmdir()
    mounted.remount()
    assert set(os.listdir(bytes(root))) == {*names, b"folder", b"symlink", b"fifo", b"socket"}
    assert all((root / os.fsdecode(name)).read_bytes() == name for name in names)
    assert (root / "folder/link").samefile(root / ("x" * 255))
    assert (root / "folder/link").stat().st_nlink == 2
    assert (root.stat().st_nlink, os.readlink(root / "symlink")) == (3, "t" * 4000)
    assert (root / "fifo").is_fifo()
    assert (root / "socket").is_socket()


def test_owners_devices_and_special_bits_are_kept(mounted):
    need_root()
    root = mounted.path
    os.mknod(root / "device", stat.S_IFBLK | 0o600, os.makedev(259, 70_000))
    (root / "shared").mkdir()
    os.chown(root / "shared", 12, 4_000_000_000)
    (root / "shared").chmod(0o3775)
    (root / "shared/inner").mkdir(0o700)
    (root / "program").touch()
    (root / "program").chmod(0o6755)
    os.chown(root / "program", 5, 5)
    mounted.remount()
    assert (root / "device").stat().st_rdev == os.makedev(259, 70_000)
    shared, inner = (root / "shared").stat(), (root / "shared/inner").stat()
    assert (shared.st_uid, stat.S_IMODE(shared.st_mode)) == (12, 0o3775)
    assert (inner.st_gid, stat.S_IMODE(inner.st_mode)) == (4_000_000_000, 0o2700)
    assert stat.S_IMODE((root / "program").stat().st_mode) == 0o755


def test_times_keep_their_nanoseconds_before_1970_and_after_2262(mounted):
    times = (-(10**19) - 123_456_789, 10**20 + 987_654_321)
    (mounted.path / "file").write_text("text")
    os.utime(mounted.path / "file", ns=times)
    mounted.remount()
    assert (mounted.path / "file").read_text() == "text"
    status = (mounted.path / "file").stat()
    assert (status.st_atime_ns, status.st_mtime_ns) == times


def test_a_sparse_terabyte_takes_only_its_data(mounted):
    with open(mounted.path / "sparse", "wb") as file:
        file.seek(1 << 40)
        file.write(b"x" * 8192)
    mounted.remount()
    status = (mounted.path / "sparse").stat()
    assert status.st_size == (1 << 40) + 8192
    assert 16 <= status.st_blocks <= 512
    with open(mounted.path / "sparse", "rb") as file:
        file.seek((1 << 40) - 2)
        assert file.read(4) == b"\0\0xx"


def test_a_shared_mapping_reaches_the_image(mounted):
    (mounted.path / "file").write_bytes(bytes(20_000))
    with open(mounted.path / "file", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    with mapping:
        mapping[4090:4100] = b"0123456789"
    mounted.remount()
    assert (mounted.path / "file").read_bytes() == bytes(4090) + b"0123456789" + bytes(15_900)


@pytest.mark.sweep
def test_rename_honours_its_flags(mounted):
    one, two = mounted.path / "one", mounted.path / "two"
    one.write_text("1")
    (two / "inner").mkdir(parents=True)
    with fails_with(errno.EEXIST):
        rename_with(NOREPLACE, one, two)
    with fails_with(errno.EINVAL):
        rename_with(WHITEOUT | EXCHANGE, one, two)
    (mounted.path / "empty").mkdir()
    with fails_with(errno.ENOTEMPTY):
        (mounted.path / "empty").rename(two)
    rename_with(EXCHANGE, one, two)
    mounted.remount()
    assert (two.read_text(), os.listdir(one)) == ("1", ["inner"])


def test_an_unlinked_or_replaced_file_stays_usable_while_open(mounted):
    root = mounted.path
    with open(root / "gone", "w+b") as gone, open(root / "old", "w+b") as replaced:
        (root / "gone").unlink()
        (root / "new").write_text("new")
        (root / "new").rename(root / "old")
        for file in (gone, replaced):
            os.write(file.fileno(), b"kept" * 100_000)
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(file.fileno(), 1 << 20, 0) == b"kept" * 100_000
            assert os.fstat(file.fileno()).st_nlink == 0
    assert os.listdir(root) == ["old"]


def test_a_listing_shows_each_lasting_entry_once_while_the_folder_changes(mounted):
    lasting = {f"lasting-{index:04}" for index in range(1200)}
    for name in lasting:
        os.mknod(mounted.path / name)
    seen = []
    with os.scandir(mounted.path) as entries:
        for index, entry in enumerate(entries):
            seen.append(entry.name)
            if entry.name in lasting:
                os.rename(entry.path, mounted.path / f"{'az'[index % 2]}-{index}")
    assert len(seen) == len(set(seen))
    assert lasting <= set(seen)


def test_a_place_in_a_listing_outlives_the_entry_before_it(mounted):
    for index in range(300):
        os.mknod(mounted.path / f"{index:03}")
    libc.opendir.restype = libc.readdir64.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long
    stream = ctypes.c_void_p(libc.opendir(bytes(mounted.path)))

    def next_names(count):
        name_offset = 19
        return [ctypes.string_at(libc.readdir64(stream) + name_offset) for _ in range(count)]

    try:
        assert next_names(102)[:3] == [b".", b"..", b"000"]
        place = ctypes.c_long(libc.telldir(stream))
        for index in range(50, 101):
            os.unlink(mounted.path / f"{index:03}")
        libc.rewinddir(stream)
        assert next_names(60)[-1] == b"108"
        libc.seekdir(stream, place)
        assert next_names(2) == [b"101", b"102"]
    finally:
        libc.closedir(stream)


def test_xattrs_and_acls_are_kept_and_inherited(mounted):
    folder, file = mounted.path / "folder", mounted.path / "folder/file"
    folder.mkdir()
    os.setxattr(folder, "system.posix_acl_default", acl(7, 6, 5, 7, 0))
    file.touch(0o640)
    assert os.getxattr(file, "system.posix_acl_access") == acl(6, 6, 5, 4, 0)
    os.setxattr(file, "system.posix_acl_access", acl(7, 6, 5, 6, 4))
    assert stat.S_IMODE(file.stat().st_mode) == 0o764
    file.chmod(0o610)
    os.setxattr(file, "user.large", b"v" * 60_000, os.XATTR_CREATE)
    os.setxattr(file, "user.empty", b"")
    with fails_with(errno.EEXIST):
        os.setxattr(file, "user.empty", b"x", os.XATTR_CREATE)
    with fails_with(errno.ENODATA):
        os.setxattr(file, "user.missing", b"x", os.XATTR_REPLACE)
    mounted.remount()
    assert os.getxattr(file, "system.posix_acl_access") == acl(6, 6, 5, 1, 0)
    assert [os.getxattr(file, name) for name in ("user.large", "user.empty")] == [
        b"v" * 60_000,
        b"",
    ]
    os.removexattr(file, "user.large")
    with fails_with(errno.ENODATA):
        os.removexattr(file, "user.large")
    assert sorted(os.listxattr(file)) == ["system.posix_acl_access", "user.empty"]


def test_another_user_is_held_to_the_rules(image, mounts):
    need_root()
    root = mounts.mount(image, "-o", "allow_other,suid").path
    for name in ("written", "truncated", "listed", "private", "granted", "owned"):
        (root / name).write_text("text")
        (root / name).chmod(0o600 if name in ("private", "granted") else 0o6777)
    os.setxattr(root / "granted", "system.posix_acl_access", acl(6, 4, 0, 4, 0))
    os.setxattr(root / "listed", "trusted.secret", b"1")
    os.setxattr(root / "listed", "user.plain", b"1")
    os.chown(root / "owned", 1000, 0)
    (root / "owned").chmod(0o2755)

    @contextmanager
    def as_user_1000():
        """From inside the mount, since the folders above it are private."""
        start = os.open(root, os.O_PATH)
        groups = os.getgroups()
        os.setgroups([])
        os.setegid(1000)
        os.seteuid(1000)
        try:
            yield f"/proc/self/fd/{start}"
        finally:
            os.seteuid(0)
            os.setegid(0)
            os.setgroups(groups)
            os.close(start)

    with as_user_1000() as inside:
        with open(f"{inside}/written", "a") as file:
            file.write("more")
        os.close(os.open(f"{inside}/truncated", os.O_WRONLY | os.O_TRUNC))
        os.setxattr(f"{inside}/owned", "system.posix_acl_access", acl(7, 7, 5, 7, 5))
        assert os.listxattr(f"{inside}/listed") == ["user.plain"]
        assert os.access(f"{inside}/granted", os.R_OK, effective_ids=True)
        with fails_with(errno.EACCES):
            os.open(f"{inside}/private", os.O_RDONLY)
    modes = [(root / name).stat().st_mode & 0o7777 for name in ("written", "truncated", "owned")]
    assert modes == [0o777, 0o777, 0o775]


@pytest.mark.sweep
def test_git_and_sqlite_work(mounted):
    def git(*arguments):
        identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
        isolated = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
        command = ["git", *identity, *arguments]
        return subprocess.check_output(command, cwd=mounted.path, env=isolated, text=True)

    subprocess.run(["cp", "-a", os.path.dirname(sqlite3.__file__), mounted.path], check=True)
    with closing(sqlite3.connect(mounted.path / "data.db", isolation_level=None)) as database:
        assert database.execute("pragma journal_mode=wal").fetchone() == ("wal",)
        database.execute("create table numbers (value)")
        database.executemany("insert into numbers values (?)", [(n,) for n in range(50)])
    git("init", "-q")
    git("add", ".")
    git("commit", "-qm", "First")
    git("gc", "-q")
    mounted.remount()
    assert git("fsck", "--full") == git("status", "--porcelain") == ""
    with closing(sqlite3.connect(mounted.path / "data.db")) as database:
        assert database.execute("pragma integrity_check").fetchone() == ("ok",)
        assert database.execute("select sum(value) from numbers").fetchone() == (1225,)


def test_a_file_with_an_impossible_owner_can_be_deleted(image, mounts):
    with fusefs.open(image) as fs:
        (fs.root / "file").touch()
        (fs.root / "file").chown((1 << 32) - 1, (1 << 32) - 1)
    root = mounts.mount(image).path
    assert (root / "file").stat()[4:6] == (65534, 65534)
    (root / "file").unlink()
