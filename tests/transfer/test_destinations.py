"""An export is of the kind that its name asks for, and changes nobody's access to DEST."""

import errno
import os
import stat
import tarfile

import pytest

import fusefs as library
from fusefs.cli.arguments import places
from fusefs.fs.posix import content
from fusefs.fs.tree.entry import Entry
from fusefs.storage.errors import DamageError
from fusefs.transfer.folder_writer import write_folder
from fusefs.transfer.notes import Notes
from tests.transfer.trees import ACL, IS_ROOT, NOBODY, folder, fusefs, member

ACCESS = "system.posix_acl_access"


def access_to(path):
    status = path.stat()
    xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_mode, status.st_uid, status.st_gid, xattrs


@pytest.mark.parametrize("name", ["a.tbz2", "a.TBZ", "a.tb2", "v1.2.Tar.Bz2", "a.tar.tbz2"])
def test_each_name_for_bzip2_gets_it(image, import_tar, tmp_path, name):
    import_tar(member("file", b"data"))
    fusefs("export", image, tmp_path / name)
    with tarfile.open(tmp_path / name, "r:bz2") as archive:
        assert archive.extractfile("file").read() == b"data"


@pytest.mark.parametrize("name", ["a.zip", "a.ZIP", "a.7z", "a.gz", "a.tar.lz4", "a.tar.Z"])
def test_another_archive_is_refused_unless_it_is_plainly_a_folder(
    image, import_tar, refused, tmp_path, name
):
    import_tar(member("file", b"data"))
    assert "cannot be written" in refused("export", image, tmp_path / name)
    assert not (tmp_path / name).exists()
    fusefs("export", image, f"{tmp_path / name}/")
    (tmp_path / name / "file").unlink()
    fusefs("export", image, tmp_path / name)
    assert (tmp_path / name / "file").read_bytes() == b"data"


def test_a_pipe_with_the_name_of_another_archive_is_refused(image, refused, tmp_path):
    (tmp_path / "a.zip").symlink_to(os.devnull)
    assert "cannot be written" in refused("export", image, tmp_path / "a.zip")


@pytest.mark.parametrize("has_acl", [False, True])
@pytest.mark.parametrize("name", ["out", "out.tar"])
def test_a_destination_that_exists_keeps_its_access(image, import_tar, tmp_path, name, has_acl):
    import_tar(folder(".", mode=0o777, uid=5, gid=6), member("file", b"data"))
    path = tmp_path / "shared" / name
    path.parent.mkdir()
    path.mkdir(0o710) if name == "out" else path.touch(0o640)
    os.setxattr(path.parent, "system.posix_acl_default", ACL)
    if has_acl:
        os.setxattr(path, ACCESS, ACL)
    if IS_ROOT:
        os.chown(path, 7, 8)
    before = access_to(path)
    fusefs("export", image, path, "--force")
    assert access_to(path) == before
    assert (path / "file").exists() if name == "out" else tarfile.is_tarfile(path)


def test_an_archive_whose_group_cannot_be_kept_is_not_opened_to_another(
    image, tmp_path, monkeypatch, capsys
):
    def chown(*_):
        raise PermissionError

    if not IS_ROOT:
        pytest.skip("only root can make a file of another group")
    (tmp_path / "a.tar").touch(0o640)
    os.chown(tmp_path / "a.tar", 7, 8)
    monkeypatch.setattr(os, "chown", chown)
    fusefs("export", image, tmp_path / "a.tar", "--force")
    assert "owner and group" in capsys.readouterr().err
    assert (tmp_path / "a.tar").stat().st_mode == 0o100600


def test_an_archives_folder_is_synced_after_the_rename(image, tmp_path, monkeypatch):
    synced = []

    def fsync(file):
        synced.append((os.fstat(file).st_ino, (tmp_path / "a.tar").exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    fusefs("export", image, tmp_path / "a.tar")
    archive, parent = (tmp_path / "a.tar").stat().st_ino, tmp_path.stat().st_ino
    assert synced[-2:] == [(archive, False), (parent, True)]


def test_a_private_folder_is_private_while_it_fills(
    image, import_tar, refused, tmp_path, monkeypatch
):
    def read(tree, inode, offset, size):
        if offset:
            raise DamageError("a block fails its checksum")
        return bytes(size)

    import_tar(folder(".", mode=0o700), member("a", b"secret"), member("b", b"x" * (3 << 20)))
    with monkeypatch.context() as patch:
        patch.setattr(content, "read", read)
        refused("export", image, tmp_path / "out")
    assert (tmp_path / "out/a").exists()
    assert (tmp_path / "out").stat().st_mode == 0o40700


def test_a_host_without_acls_does_not_give_the_mask_to_the_group(
    image, import_tar, tmp_path, monkeypatch
):
    def setxattr(*_, **__):
        raise OSError(errno.ENOTSUP, "no ACLs here")

    text = "user::rw-,user:7:rw-,group::r--,mask::rw-,other::---"
    import_tar(member("file", pax_headers={"SCHILY.acl.access": text}))
    monkeypatch.setattr(os, "setxattr", setxattr)
    fusefs("export", image, tmp_path / "out")
    assert (tmp_path / "out/file").stat().st_mode == 0o100640


def test_a_tool_that_no_one_owns_does_not_run_as_its_exporter(tmp_path):
    top = os.open(tmp_path, os.O_RDONLY)
    entry = Entry(b"tool", 0o106755, NOBODY, NOBODY, 0, 0)
    write_folder([entry], top, b"", None, Notes(), force=False, is_new=False)
    os.close(top)
    assert (tmp_path / "tool").stat().st_mode == 0o100755


def test_an_image_on_a_device_is_known_through_any_node(tmp_path):
    if not IS_ROOT:
        pytest.skip("only root can make a device's node")
    for name, minor in (("image", 1), ("alias", 1), ("other", 2)):  # No driver has this number.
        os.mknod(tmp_path / name, stat.S_IFBLK | 0o600, os.makedev(4000, minor))
    site = places.site_of(str(tmp_path / "image"))
    assert site.is_image((tmp_path / "alias").stat())
    assert not site.is_image((tmp_path / "other").stat())


@pytest.mark.parametrize("kind", ["name", "target", "sparse"])
def test_a_record_with_a_name_that_is_not_utf8_is_marked_binary(image, tmp_path, kind):
    with library.open(image) as volume:
        (volume.root / ("é" * 60)).touch()
        if kind == "name":
            (volume.root / os.fsdecode(b"\xff" * 120)).touch()
        elif kind == "target":
            (volume.root / "link").symlink_to(os.fsdecode(b"\xff" * 120))
        else:
            with (volume.root / os.fsdecode(b"\xff")).open("wb") as file:
                file.truncate(1 << 20)
    fusefs("export", image, tmp_path / "a.tar")
    with tarfile.open(tmp_path / "a.tar") as archive:
        marks = {info.name: info.pax_headers.get("hdrcharset") for info in archive}
    assert (marks.pop("."), marks.pop("é" * 60), *marks.values()) == (None, None, "BINARY")
