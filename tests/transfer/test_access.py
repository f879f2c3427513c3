"""An import gives each file the access that its archive meant, and an owner that Linux knows."""

import os
import struct

import pytest

import fusefs as library
from tests.transfer.trees import ACL, NOBODY, folder, member


@pytest.mark.parametrize("make", [member, folder])
@pytest.mark.parametrize(
    ("group", "mask", "header", "mode"),
    [("rw-", "---", 0o2660, 0o2600), ("---", "rw-", 0o2600, 0o2660)],
)
def test_an_acl_wins_over_the_headers_mode(image, import_tar, make, group, mask, header, mode):
    """As bsdtar has it, the header holds the owning group's bits and the mask comes last."""
    text = f"user::rw-,group::{group},other::---,user:someone:rw-:1234,mask::{mask}"
    import_tar(make("a", mode=header, mtime=5, pax_headers={"SCHILY.acl.access": text}))
    with library.open(image) as volume:
        status = (volume.root / "a").stat()
        value = (volume.root / "a").getxattr("system.posix_acl_access")
    assert (status.st_mode & 0o7777, status.st_mtime) == (mode, 5)
    bits = {tag: bits for tag, bits, _ in struct.iter_unpack("<HHI", value[4:])}
    assert bits == {1: 6, 2: 6, 4: header >> 3 & 7, 16: mode >> 3 & 7, 32: 0}


def test_an_nfs_acl_is_not_dropped_in_silence(import_tar, capsys):
    import_tar(member("a", pax_headers={"SCHILY.acl.ace": "user:7:r::deny"}))
    assert "a: its NFSv4 ACL is left out" in capsys.readouterr().err


def test_what_no_one_owns_goes_to_the_importer(image, import_tar, capsys):
    import_tar(
        folder(".", uid=NOBODY, gid=NOBODY),
        member("a", uid=NOBODY, gid=7, mode=0o4755),
        member("b", uid=7, gid=NOBODY, mode=0o2755),
    )
    assert capsys.readouterr().err.count("4294967295") == 3
    uid, gid = os.geteuid(), os.getegid()
    with library.open(image) as volume:
        found = [(volume.root / name).stat() for name in ".ab"]
    assert [(status.st_uid, status.st_gid) for status in found] == [(uid, gid), (uid, 7), (7, gid)]
    assert {status.st_mode & 0o7777 for status in found} == {0o755}


@pytest.mark.parametrize("kind", ["access", "default"])
@pytest.mark.parametrize("as_text", [False, True])
def test_an_acl_that_names_no_one_is_left_out(image, import_tar, capsys, kind, as_text):
    value = ACL.replace(struct.pack("<I", 4321), struct.pack("<I", NOBODY))
    records = {f"SCHILY.xattr.system.posix_acl_{kind}": os.fsdecode(value)}
    if as_text:
        records = {f"SCHILY.acl.{kind}": f"u::rw-,g::r--,g:{NOBODY}:r--,m::r--,o::---"}
    import_tar(folder("a", mode=0o755, pax_headers=records))
    assert f"posix_acl_{kind}' is left out, since it names 4294967295" in capsys.readouterr().err
    with library.open(image) as volume:
        assert not (volume.root / "a").listxattr()
        assert (volume.root / "a").stat().st_mode & 0o777 == (0o700 if kind == "access" else 0o755)
