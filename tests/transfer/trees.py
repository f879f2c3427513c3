"""Folders of the host that hold one of everything, and telling whether two are the same."""

import io
import os
import random
import stat
import struct
import tarfile
import zipfile

from fusefs.cli import main

IS_ROOT = os.geteuid() == 0
ODD_NAME = os.fsdecode(b"\xff \x1b[2J\n=%-\xc3\xa9")
NOBODY = 0xFFFFFFFF
ACL = struct.pack(
    "<I" + "HHI" * 5, 2, 1, 7, NOBODY, 2, 5, 4321, 4, 5, NOBODY, 16, 5, NOBODY, 32, 0, NOBODY
)


def fusefs(*arguments):
    assert main(list(map(str, arguments))) == 0


def fill(top):
    top.mkdir()
    long = top / ("l" * 200) / ("m" * 255)
    long.mkdir(parents=True)
    (long / ODD_NAME).write_bytes(random.Random(0).randbytes(1_300_001))
    (top / "empty").touch(0o400)
    (top / "small").write_text("small")
    (top / "linked").hardlink_to(long / ODD_NAME)
    (top / "symlink").symlink_to("/" + "t" * 250 + "/" + ODD_NAME)
    os.link(top / "symlink", top / "symlink2", follow_symlinks=False)
    os.mkfifo(top / "fifo")
    with open(top / "sparse", "wb") as file:
        for index in range(1, 30):
            file.seek(index * 300_000)
            file.write(b"data")
        file.truncate(12 << 20)
    (top / "shared").mkdir()
    (top / "shared/plain").touch()
    os.setxattr(top / "small", "user.a=b%3D", b"\0\n binary \xff")
    os.setxattr(top / "small", "system.posix_acl_access", ACL)
    os.setxattr(top / "shared", "system.posix_acl_default", ACL)
    if IS_ROOT:
        os.mknod(top / "device", stat.S_IFCHR | 0o620, os.makedev(300, 70000))
        os.chown(top / "small", 3_000_000, 77)
        os.chown(top / "shared", 5, 6)
        os.chown(top / "symlink", 8, 9, follow_symlinks=False)
        os.setxattr(top / "symlink", "trusted.label", b"x", follow_symlinks=False)
    (top / "shared").chmod(0o3775)
    (top / "small").chmod(0o4750)
    for index, path in enumerate([top, *top.rglob("*")]):
        time_ns = 1_600_000_000_123_456_789 + index * 10**9
        os.utime(path, ns=(time_ns, time_ns), follow_symlinks=False)
    os.utime(top / "empty", ns=(0, -1_500_000_000))
    return top


def describe(top, *, exact=True):
    """Without `exact`, what only pax can hold is left out."""
    found, names_of = {}, {}
    for path in sorted([top, *top.rglob("*")]):
        status, name = path.lstat(), str(path.relative_to(top))
        xattrs = os.listxattr(path, follow_symlinks=False) if exact else []
        found[name] = {
            "mode": status.st_mode,
            "owner": (status.st_uid, status.st_gid),
            "device": status.st_rdev,
            "mtime": status.st_mtime_ns if exact else status.st_mtime_ns // 10**9,
            "same as": names_of.setdefault(status.st_ino, name),
            "target": path.is_symlink() and os.readlink(path),
            "data": stat.S_ISREG(status.st_mode) and hash(path.read_bytes()),
            "sparse": status.st_size > 1 << 20 and status.st_blocks * 1024 < status.st_size,
            "xattrs": {key: os.getxattr(path, key, follow_symlinks=False) for key in xattrs},
        }
    return found


def member(name, data=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size = len(data)
    for key, value in fields.items():
        setattr(info, key, value)
    return info, data


def folder(name, **fields):
    return member(name, type=tarfile.DIRTYPE, **{"mode": 0o755, **fields})


def symlink(name, target):
    return member(name, type=tarfile.SYMTYPE, linkname=str(target))


def hard_link(name, target):
    return member(name, type=tarfile.LNKTYPE, linkname=target)


def tar_of(*members, **options):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", **options) as archive:
        for info, data in members:
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def zip_of(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def zip_member(name, system=3, mode=0, extra=b""):
    info = zipfile.ZipInfo(name, (2020, 1, 2, 3, 4, 6))
    info.create_system, info.external_attr, info.extra = system, mode << 16 | 32, extra
    return info
