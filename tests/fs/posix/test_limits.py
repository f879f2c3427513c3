"""The limits are far above ordinary use, and going past one is refused with the right errno."""

import stat

import pytest

from fusefs.fs.posix import attributes, content, namespace, paths, xattrs
from fusefs.fs.records import limits
from fusefs.fs.records.inode import ROOT
from tests.model.driver import attempt
from tests.model.state import digest_of, volume_state

LINK, FOLDER = stat.S_IFLNK | 0o777, stat.S_IFDIR | 0o755

REFUSED = {
    "long name": (("create", b"", b"n" * 256), "ENAMETOOLONG"),
    "name with NUL": (("create", b"", b"a\0b"), "EINVAL"),
    "reserved name": (("make", b"", b".snapshots", FOLDER), "EEXIST"),
    "renamed to reserved": (("rename", b"", b"file", b".branches"), "EEXIST"),
    "long target": (("make", b"", b"link", LINK, b"t" * 4096), "ENAMETOOLONG"),
    "empty target": (("make", b"", b"link", LINK), "ENOENT"),
    "write past the end": (("write", b"", b"file", limits.MAX_FILE_BYTES, b"x"), "EFBIG"),
    "truncate past the end": (("truncate", b"", b"file", 1 << 63), "EFBIG"),
    "negative size": (("truncate", b"", b"file", -1), "EINVAL"),
    "large xattr": (("set_xattr", b"", b"file", b"user.a", bytes(65537)), "E2BIG"),
    "long xattr name": (("set_xattr", b"", b"file", b"u" * 256, b""), "ERANGE"),
    "both rename flags": (("rename", b"", b"file", b"other", 3), "EINVAL"),
    "write to a snapshot": (("write", b"@kept", b"file", 0, b"x"), "EROFS"),
    "unlink in a snapshot": (("unlink", b"@kept", b"file"), "EROFS"),
    "duplicate snapshot": (("fork", b"", b"@kept"), "EEXIST"),
    "empty snapshot name": (("fork", b"", b"@"), "EINVAL"),
    "snapshot name with slash": (("fork", b"", b"@a/b"), "EINVAL"),
    "long branch name": (("fork", b"", b"n" * 256), "ENAMETOOLONG"),
    "unknown snapshot": (("restore", b"@other"), "ENOENT"),
    "tiny cap": (("resize", 4096), "EINVAL"),
}


@pytest.fixture
def driver(driver):
    driver.create(b"", b"file")
    return driver


@pytest.mark.parametrize(("operation", "code"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_has_its_errno_and_changes_nothing(driver, operation, code):
    driver.fork(b"", b"@kept")
    before = volume_state(driver.volume)
    assert attempt(driver, operation) == code
    assert volume_state(driver.volume) == before


def test_the_largest_of_everything_survives_a_reopen(driver):
    value, times = bytes(range(256)) * 256, (-(10**27), 10**27)
    driver.make(b"", b"n" * 255, LINK, b"t" * 4095)
    driver.set_xattr(b"", b"file", b"u" * 255, value)
    driver.write(b"", b"file", limits.MAX_FILE_BYTES - 3, b"end")
    inode = driver.inode(b"", b"file")
    attributes.change(*inode, uid=(1 << 32) - 1, atime_ns=times[0], mtime_ns=times[1])
    driver.reopen()
    tree, inode = driver.inode(b"", b"file")
    assert driver.inode(b"", b"n" * 255, follow=False)[1].inline == b"t" * 4095
    assert xattrs.get(tree, inode, b"u" * 255) == value
    assert content.read(tree, inode, limits.MAX_FILE_BYTES - 4, 100) == b"\0end"
    assert (inode.uid, inode.atime_ns, inode.mtime_ns) == ((1 << 32) - 1, *times)


def test_the_list_of_xattr_names_stops_at_64_kib(driver):
    for number in range(256):
        driver.set_xattr(b"", b"file", b"%0255d" % number, b"")
    with pytest.raises(OSError, match="names of a file's xattrs"):
        driver.set_xattr(b"", b"file", b"x", b"")


def test_links_stop_at_the_limit(driver, monkeypatch):
    monkeypatch.setattr(namespace, "MAX_LINKS", 3)
    outcomes = [attempt(driver, ("link", b"", b"file", name)) for name in (b"a", b"b", b"c")]
    outcomes += [attempt(driver, ("make", b"", name, FOLDER)) for name in (b"d", b"e")]
    assert outcomes == [None, None, "EMLINK", None, "EMLINK"]


def test_a_sparse_file_of_1_tib_takes_only_what_was_written(driver):
    offsets = [0, 1 << 32, (1 << 40) - 4096]
    for offset in offsets:
        driver.write(b"", b"file", offset, b"x" * 4096)
    driver.write(b"", b"file", 1 << 36, bytes(4 << 20))
    driver.reopen()
    tree, inode = driver.inode(b"", b"file")
    assert (inode.size, inode.blocks) == (1 << 40, 24)
    assert list(content.data_ranges(tree, inode)) == [(offset, 4096) for offset in offsets]
    assert driver.read(b"", b"file", (1 << 32) - 2, 4) == digest_of(b"\0\0xx")
    assert driver.volume.usage().used_bytes < 1 << 20


def test_a_tree_5000_deep_can_be_walked_cloned_and_checked(driver):
    tree = driver.volume.main
    inode = tree.inode(ROOT)
    for _ in range(5000):
        inode = namespace.create(tree, inode, b"d", FOLDER, 0, 0)
    assert attempt(driver, ("rename", b"", b"d", b"d/" * 5000 + b"x")) == "EINVAL"
    driver.clone(b"", b"d", b"", b"copy")
    driver.reopen()
    assert paths.path_of(driver.volume.main, inode.number) == b"/d" * 5000
    assert driver.inode(b"", b"copy" + b"/d" * 4999)[1].is_directory


def test_a_rename_whose_paths_are_longer_than_the_cache_moves_the_name(new_driver):
    driver, path = new_driver(cache_bytes=64 << 10), b""
    for _ in range(driver.volume.batch.inodes.limit + 10):
        path += b"/d"
        driver.make(b"", path, FOLDER)
    driver.create(b"", path + b"/old")
    driver.flush()
    driver.rename(b"", path + b"/old", path + b"/new")
    assert [name for name, _ in namespace.entries(*driver.inode(b"", path))] == [b"new"]
