"""`-o uid=,gid=`."""

import os

import pytest

from tests.mount.mounts import need_root


def owners(path):
    status = os.lstat(path)
    return status.st_uid, status.st_gid


@pytest.mark.both_ways
def test_every_file_is_shown_as_the_given_owners_and_none_is_stored_so(image, mounts):
    me = os.geteuid(), os.getegid()
    writer = mounts.mount(image)
    (writer.path / "folder").mkdir()
    (writer.path / "folder/file").write_text("data")
    (writer.path / "link").symlink_to("folder")
    writer.unmount()
    shown = mounts.mount(image, "-o", "uid=4321,gid=8765")
    paths = [shown.path, shown.path / ".snapshots", *shown.path.rglob("*")]
    assert [owners(path) for path in paths] == [(4321, 8765)] * 5
    shown.unmount()
    only_group = mounts.mount(image, "-o", "gid=7")
    assert owners(only_group.path / "folder/file") == (me[0], 7)


def test_a_change_of_owner_is_stored_beneath_the_owner_that_is_shown(image, mounts):
    need_root()
    shown = mounts.mount(image, "-o", "uid=0")
    (shown.path / "file").touch()
    os.chown(shown.path / "file", 5, 6)
    assert owners(shown.path / "file") == (0, 6)
    shown.unmount()
    assert owners(mounts.mount(image).path / "file") == (5, 6)
