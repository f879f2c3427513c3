"""A failed import changes nothing, and nothing lands outside a destination or over a file."""

import gzip
import os
import random
import socket
import tarfile

import pytest

import fusefs as library
from fusefs.fs.posix import content
from fusefs.storage.errors import DamageError
from tests.library.images import contents
from tests.transfer.trees import (
    IS_ROOT,
    folder,
    fusefs,
    hard_link,
    member,
    symlink,
    tar_of,
)

FIRST = [member("kept", b"replaced"), member("large", random.Random(0).randbytes(2 << 20))]
BAD = {
    "cut short": lambda: tar_of(*FIRST)[:-20_000],
    "does not decompress": lambda: gzip.compress(tar_of(*FIRST), 0)[:-8] + bytes(8),
    "not a tar file": lambda: b"some text",
    "holds '..'": lambda: tar_of(*FIRST, member("a/../../outside/\x1b[2J")),
    "holds '..', which": lambda: tar_of(*FIRST, hard_link("a", "../outside/file")),
    "beyond a symlink": lambda: tar_of(*FIRST, symlink("a", "/outside"), member("a/file")),
    "lies beyond": lambda: tar_of(*FIRST, symlink("a", "/outside"), hard_link("b", "a/file")),
    "is missing": lambda: tar_of(*FIRST, hard_link("a", "/outside/file")),
    "too long": lambda: tar_of(*FIRST, member("n" * 256)),
    "not empty": lambda: tar_of(*FIRST, member("a/b"), member("a")),
    "has no name": lambda: tar_of(*FIRST, symlink(".", "/outside")),
    "earlier volume": lambda: tar_of(*FIRST, member("a", type=b"M")),
    "No space": lambda: tar_of(*FIRST, member("a", random.Random(1).randbytes(8 << 20))),
}


def state(image):
    with library.open(image, readonly=True) as volume:
        paths = [volume.root, *volume.root.rglob("*")]
        return contents(volume.root), [(path.stat(), path.stat().st_ctime_ns) for path in paths]


@pytest.mark.parametrize("message", BAD)
def test_a_failed_import_changes_nothing(image, import_tar, refused, tmp_path, message):
    fusefs("resize", image, "8M")
    import_tar(member("inside/kept", b"kept"), member("outside/file", b"kept"))
    before = state(image)
    (tmp_path / "bad.tar").write_bytes(BAD[message]())
    assert message in refused("import", image, tmp_path / "bad.tar", "inside")
    assert state(image) == before


def test_absolute_names_and_replaced_links_stay_inside(image, import_tar):
    import_tar(member("outside/file", b"kept"))
    import_tar(
        member("/outside/file", b"absolute"),
        symlink("one", "/outside/file"),
        member("one", b"one"),
        symlink("two", "/outside"),
        folder("two"),
        member("two/file", b"two"),
        path="inside",
    )
    files = {name: data for name, data in state(image)[0].items() if data}
    assert files == {
        "outside/file": b"kept",
        "inside/outside/file": b"absolute",
        "inside/one": b"one",
        "inside/two/file": b"two",
    }


def test_export_overwrites_only_by_force(image, import_tar, refused, tmp_path):
    import_tar(member("a", b"new"), member("z", b"new"))
    out = tmp_path / "out"
    out.mkdir()
    for path in (out / "z", out / "other", tmp_path / "out.tar"):
        path.write_bytes(b"old")
    assert f"{out}/z: it exists" in refused("export", image, out)
    assert "--force" in refused("export", image, tmp_path / "out.tar")
    assert contents(out) == {"z": b"old", "other": b"old"}
    assert (tmp_path / "out.tar").read_bytes() == b"old"
    fusefs("export", image, out, "--force")
    fusefs("export", image, tmp_path / "out.tar", "--force")
    assert contents(out) == {"a": b"new", "z": b"new", "other": b"old"}
    assert tarfile.is_tarfile(tmp_path / "out.tar")


def test_force_writes_through_no_link(image, import_tar, tmp_path):
    import_tar(member("folder/file", b"new"), member("soft", b"new"), member("hard", b"new"))
    out, outside = tmp_path / "out", tmp_path / "outside"
    out.mkdir()
    outside.mkdir()
    (outside / "file").write_bytes(b"kept")
    (out / "folder").symlink_to(outside)
    (out / "soft").symlink_to(outside / "file")
    (out / "hard").hardlink_to(outside / "file")
    fusefs("export", image, out, "--force")
    assert contents(outside) == {"file": b"kept"}
    assert contents(out) == {"folder": None, "folder/file": b"new", "soft": b"new", "hard": b"new"}


@pytest.mark.parametrize("name", ["out", "out.tar"])
def test_a_failed_export_keeps_the_old_file(
    image, import_tar, refused, tmp_path, monkeypatch, name
):
    def read(tree, inode, offset, size):
        if offset:
            raise DamageError("a block fails its checksum")
        return bytes(size)

    import_tar(member("out.tar", b"x" * (3 << 20)))
    out = tmp_path / "out"
    out.mkdir()
    (out / "out.tar").write_bytes(b"old")
    with monkeypatch.context() as patch:
        patch.setattr(content, "read", read)
        line = refused("export", image, out if name == "out" else out / name, "--force")
    assert line == "fusefs: out.tar: a block fails its checksum\n"
    assert contents(out) == {"out.tar": b"old"}


def test_a_refused_export_makes_nothing(image, refused, tmp_path):
    assert "/none: No such file" in refused("export", image, tmp_path / "out", "/none")
    assert "no such snapshot" in refused("export", image, tmp_path / "a.tar", "--snapshot", "none")
    assert list(tmp_path.iterdir()) == [image]


def test_the_image_is_neither_imported_nor_replaced(image, import_tar, refused, tmp_path, capsys):
    with socket.socket(socket.AF_UNIX) as listener, pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        listener.bind("socket")
    fusefs("import", image, tmp_path)
    assert capsys.readouterr().err.count("left out") == 2
    assert state(image)[0] == {}
    import_tar(member(image.name, b"x"))
    (tmp_path / "alias.tar").hardlink_to(image)
    for destination in (tmp_path, tmp_path / "alias.tar"):
        assert "image itself" in refused("export", image, destination, "--force")


@pytest.fixture
def as_ordinary_user(tmp_path, monkeypatch):
    """Work in a folder of one's own, by relative paths, since those above it may be root's."""
    import fusefs.cli.commands.export
    import fusefs.cli.commands.import_
    import fusefs.cli.commands.mkfs
    import fusefs.control.socket.incoming

    fusefs.control.socket.incoming.load_commands()
    monkeypatch.chdir(tmp_path)
    if IS_ROOT:
        os.chown(tmp_path, 4321, 4321)
        os.seteuid(4321)
    yield
    if IS_ROOT:
        os.seteuid(0)


def test_an_ordinary_user_moves_roots_files(as_ordinary_user, capsys):
    members = [
        folder("shut", mode=0),
        member("shut/tool", b"tool", mode=0o4555, pax_headers={"SCHILY.xattr.user.a": "b"}),
        member("tty", type=tarfile.CHRTYPE, devmajor=5),
        hard_link("tty2", "tty"),
        hard_link("z", "shut/tool"),
    ]
    with open("in.tar", "wb") as file:
        file.write(tar_of(*members))
    fusefs("mkfs", "a.img")
    fusefs("import", "a.img", "in.tar")
    with library.open("a.img") as volume:
        assert (volume.root / "z").stat()[:5:4] == (0o104555, 0)
        assert (volume.root / "tty").is_char_device()
    for _ in range(2):
        fusefs("export", "a.img", "out", "--force")
        assert capsys.readouterr().err.count("a device cannot be made") == 2
        assert (os.stat("out/z").st_mode, os.stat("out/z").st_nlink) == (0o100555, 2)
        assert (os.getxattr("out/z", "user.a"), os.stat("out/shut").st_mode) == (b"b", 0o40000)
    os.chmod("out/shut", 0o700)
