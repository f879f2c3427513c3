"""Archives and folders as other programs make them."""

import gzip
import os
import random
import struct
import subprocess
import sys
import threading
import zipfile

import ncompress
import pytest

import fusefs as library
from fusefs.transfer import tar_header
from fusefs.transfer.chunks import ArchiveError
from fusefs.transfer.compression import decompress
from fusefs.transfer.notes import Notes
from fusefs.transfer.tar_reader import read_tar
from tests.cli.running import refusal, run_cli
from tests.transfer.trees import fusefs, member, symlink, tar_of, zip_member, zip_of

DATA = random.Random(0).randbytes(300_000) + b"text\n" * 400_000
SMALL = tar_of(member("a", b"one"), member("b", b"two"))
NO_WHEELS = pytest.mark.skipif(sys.version_info >= (3, 15), reason="its library has no wheel")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def imported(image, tmp_path, capsys):
    """Imports these bytes, and gives the image's files and what was said."""

    def run(data, *options, name="source.zip"):
        (tmp_path / name).write_bytes(data)
        fusefs("import", image, name, *options)
        return files_of(image), capsys.readouterr().err

    return run


def files_of(image):
    with library.open(image, readonly=True) as fs:
        found = (path for path in fs.root.rglob("*") if path.is_file())
        return {str(path)[1:]: path.read_bytes() for path in found}


def read(data, **options):
    notes = Notes()
    entries = read_tar(decompress([data], ahead=True), notes, **options)
    return {each.path: b"".join(x for _, x in each.pieces()) for each in entries}, notes.lines()


@pytest.mark.parametrize(
    "command",
    [
        *("compress -f", "xz -0 --format=lzma", "lzip -0", "lzop", "lzop --crc32"),
        *(pytest.param(each, marks=NO_WHEELS) for each in ("lz4", "lz4 -BD -B4", "lz4 -l")),
    ],
)
def test_each_compression_is_read_whole_and_refused_when_cut(imported, command):
    tar = tar_of(member("a", DATA))
    data = subprocess.run([*command.split(), "-c"], input=tar, capture_output=True).stdout
    assert imported(data, name="nameless") == ({"a": DATA}, "")
    for size in (3, 20, len(data) // 2):
        with pytest.raises(ArchiveError):
            read(data[:size])
    if command != "compress -f":  # It has no end, so nothing can follow it.
        assert read(data + data + bytes(700))[0] == {b"a": DATA}


def test_lzw_that_is_given_up_or_damaged_leaves_no_thread():
    data, before = ncompress.compress(DATA * 3), set(threading.enumerate())
    chunks = decompress([data], ahead=False)
    assert DATA.startswith(next(chunks))
    chunks.close()
    with pytest.raises(ArchiveError, match="does not decompress"):
        list(decompress([data[:3] + b"\xff" * 99], ahead=False))
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


def test_a_missing_library_is_named_and_stops_only_its_own_archives(
    image, imported, refused, monkeypatch
):
    monkeypatch.setitem(sys.modules, "ncompress", None)
    data = ncompress.compress(SMALL)
    assert imported(data, name="table.Z")[0] == {"table.Z": data}
    os.rename("table.Z", "a.tar.Z")
    assert "pip install ncompress" in refused("import", image, "a.tar.Z")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_odd_endings(pack):
    whole = {b"a": b"one", b"b": b"two"}
    assert read(pack(SMALL[:2560])) == read(pack(SMALL[:2100])) == (whole, [])
    for size in (2048, 1539):
        with pytest.raises(ArchiveError, match="--no-end-mark"):
            read(pack(SMALL[:size]))
        assert read(pack(SMALL[:size]), no_end_mark=True)[0] == whole
    for size in (1100, 1538):
        with pytest.raises(ArchiveError, match="cut short"):
            read(pack(SMALL[:size]), no_end_mark=True)
    for data in (pack(SMALL + b"signed"), pack(SMALL) + b"signed"):
        assert read(data) == (whole, [b"the 6 bytes after the tar file's end are left out"])


def test_bytes_after_a_compressed_part_do_not_hide_that_it_is_cut():
    with pytest.raises(ArchiveError):
        read(gzip.compress(SMALL[:1024]) + b"junk", no_end_mark=True)


def test_attributes_that_do_not_fit_are_named_and_left_out(image, imported, monkeypatch):
    monkeypatch.setattr(tar_header, "MAX_EXTENSION_BYTES", 1 << 20)
    xattrs = {
        "user.large": "x" * 70_000,
        "user.huge": "x" * (2 << 20),
        "n" * 256: "",
        "user.a": "b",
    }
    records = {f"SCHILY.xattr.{name}": value for name, value in xattrs.items()}
    files, said = imported(
        tar_of(
            member("a", b"one", pax_headers=records),
            member("b", mode=0o664, pax_headers={"SCHILY.xattr.system.posix_acl_access": "?"}),
            member("c", uid=1 << 40, mode=0o4755, pax_headers={"mtime": "9" * 20}),
            member("d", b"odd", type=b"Q"),
        )
    )
    assert files == {"a": b"one", "b": b"", "c": b"", "d": b"odd"}
    for cause in ("user.large", "user.huge", "n" * 255, "POSIX ACL", str(1 << 40), "1970", "'Q'"):
        assert cause in said
    with library.open(image) as fs:
        assert (fs.root / "a").getxattr("user.a") == b"b"
        assert [(fs.root / name).stat().st_mode & 0o7777 for name in "bc"] == [0o600, 0o755]


@pytest.mark.parametrize("method", [pytest.param("Deflate64", marks=NO_WHEELS), "BZip2", "LZMA"])
def test_each_zip_method(image, imported, refused, tmp_path, method):
    (tmp_path / "a").write_bytes(DATA)
    subprocess.run(["7z", "a", "-tzip", "-mx1", f"-mm={method}", "a.zip", "a"], check=True)
    data = bytearray((tmp_path / "a.zip").read_bytes())
    assert imported(data) == ({"a": DATA}, "")
    data[200_000] ^= 1
    (tmp_path / "a.zip").write_bytes(data)
    assert "damaged" in refused("import", image, "a.zip")


def test_a_zip_file_between_a_program_and_other_bytes(image, imported):
    data = b"#!/bin/sh\nexit\n" + zip_of({"a": b"one"}, zipfile.ZIP_LZMA) + b"signed"
    files, said = imported(data)
    assert files == {"a": b"one"} and "15 bytes before" in said
    run_cli("import", image, "-", "/piped", input=data, text=False)
    assert files_of(image)["piped/a"] == b"one"


@pytest.mark.parametrize(
    "extra",
    [
        struct.pack("<HHIIHH", 0x5855, 12, 7, 8, 5, 6),
        struct.pack("<HHIIHH", 0x000D, 12, 7, 8, 5, 6),
        struct.pack("<HHBIIHHHH", 0x5455, 9, 3, 8, 7, 0x7855, 4, 5, 6),
        struct.pack("<HHBIIHHBBIBI", 0x5455, 9, 3, 8, 7, 0x7875, 11, 1, 4, 5, 4, 6),
    ],
)
def test_unix_times_and_owners_in_a_zip_file(image, imported, extra):
    for options, owner in (([], (os.geteuid(), os.getegid())), (["--same-owner"], (5, 6))):
        imported(zip_of({zip_member("a", extra=extra): b""}), *options)
        with library.open(image) as fs:
            status = (fs.root / "a").stat()
        assert (status.st_atime, status.st_mtime, status.st_uid, status.st_gid) == (7, 8, *owner)


def test_names_in_a_code_page(image, imported, refused):
    name = "表\\紙".encode("cp932")  # The first letter ends in the byte of a backslash.
    data = zip_of({zip_member("#####", system=0): b"", "é": b""}).replace(b"#####", name)
    assert imported(data, "--encoding", "cp932") == ({"表/紙": b"", "é": b""}, "")
    assert "cp932 gives '表" in imported(data)[1]
    assert "not in ascii" in refused("import", image, "source.zip", "--encoding", "ascii")
    assert "no encoding" in refusal("import", image, "source.zip", "--encoding=utf-16", code=2)
    latin = tar_of(member("caf\udce9"), member("naïve"))
    assert {"café", "naïve"} <= imported(latin, "--encoding", "latin-1")[0].keys()


def test_a_pattern_from_a_windows_file_or_with_other_accents(imported):
    data = tar_of(member("a"), member("b"), member("cafe\u0301"), member("kept"))
    patterns = (f"--exclude={each}" for each in ("\ufeffa", "b\r", "caf\xe9"))
    assert imported(data, *patterns) == ({"kept": b""}, "")


@pytest.mark.parametrize("is_mounted", [False, True])
def test_symlinks_that_lead_outside(image, tmp_path, capsys, request, is_mounted):
    for folder in ("top/sub", "blobs/deep"):
        os.makedirs(folder)
    (tmp_path / "blobs/deep/x").write_text("data")
    os.link("blobs/deep/x", "blobs/deep/y")
    links = {"file": "../blobs/deep/x", "folder": tmp_path / "blobs", "lost": "no", "sub/up": ".."}
    for name, target in {**links, "../blobs/back": "../top"}.items():
        os.symlink(target, f"top/{name}")
    mounted = is_mounted and request.getfixturevalue("mounts").mount(image)
    fusefs("import", image, "top", "/plain", "--exclude=/folder/deep/z", "--exclude=sub")
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if "symlink" in line)
    assert "(2, such as file -> ../blobs/deep/x)" in warning and "-L" in warning
    fusefs("import", image, "top", "/followed", "-L")
    stayed = [line.split(": ")[1] for line in capsys.readouterr().err.splitlines()]
    assert sorted(stayed) == ["folder/back", "lost", "sub/up"]
    if mounted:
        mounted.unmount()
    names = ("file", "folder/deep/x", "folder/deep/y")
    assert files_of(image) == {f"followed/{name}": b"data" for name in names}


def test_an_archive_of_a_whole_system_may_hold_absolute_symlinks(imported):
    assert not imported(tar_of(symlink("bin", "/usr/bin"), member("usr/bin/sh")))[1]
    assert "tar -h" in imported(tar_of(symlink("model", "../blobs/1")))[1]


def test_a_second_source_is_not_taken_for_the_place(image, tmp_path, capsys):
    for name in ("1", "2"):
        (tmp_path / f"{name}.tar").write_bytes(SMALL)
        os.mkdir(name)
    for folder in ("", f"{tmp_path}/"):
        assert "one SOURCE" in refusal("import", image, f"{folder}1.tar", f"{folder}2.tar", code=2)
    fusefs("import", image, "1/", "2/")
    assert "2/ is taken as the place" in capsys.readouterr().err
    fusefs("import", image, "1.tar", "/2.tar")
    assert files_of(image) == {"2.tar/a": b"one", "2.tar/b": b"two"}
