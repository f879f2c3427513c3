"""Zip files, single files, joined tar files and exclusions, with the image mounted and not."""

import gzip
import lzma
import os
import random
import stat
import zipfile

import pytest
import zstandard

import fusefs as library
from fusefs.transfer.chunks import ArchiveError
from fusefs.transfer.zip_reader import read_zip
from tests.cli.running import refusal, run_cli
from tests.transfer.trees import fusefs, hard_link, member, tar_of, zip_member, zip_of


@pytest.fixture(params=["unmounted", "mounted"])
def files(request, image, tmp_path, monkeypatch):
    """A function that gives the files of the image, which is mounted or not."""
    monkeypatch.chdir(tmp_path)
    mounted = request.param == "mounted" and request.getfixturevalue("mounts").mount(image)

    def of(top):
        found = (path for path in top.rglob("*") if path.is_file())
        return {str(path.relative_to(top)): path.read_bytes() for path in found}

    def read():
        if mounted:
            return of(mounted.path)
        with library.open(image, readonly=True) as fs:
            return of(fs.root)

    read.mounted = mounted
    yield read
    if mounted:
        mounted.unmount()


def test_a_zip_file_by_name_and_through_a_pipe(image, files, tmp_path):
    members = {"a/é": random.Random(0).randbytes(2_500_000), "empty": b"", "/top": b"top"}
    (tmp_path / "a.ZIP").write_bytes(zip_of(members))
    fusefs("import", image, "a.ZIP", "one")
    run_cli("import", image, "-", "two", input=zip_of(members), text=False)
    assert files() == {
        f"{top}/{name.lstrip('/')}": data
        for top in ("one", "two")
        for name, data in members.items()
    }


def test_a_zip_file_keeps_modes_links_times_and_the_names_of_windows(image, tmp_path):
    time = b"UT\5\0\1" + (1_600_000_001).to_bytes(4, "little")
    members = {
        zip_member("bin/", mode=0o40700): b"",
        zip_member("bin/run", mode=0o104755, extra=time): b"#!",
        zip_member("link", mode=0o120777): b"bin/run",
        zip_member("docs\\caf#", system=0): b"code page",
        zip_member("utf##", system=0): b"unmarked",
        zip_member("back\\slash"): b"unix",
    }
    data = zip_of(members).replace(b"caf#", b"caf\x82").replace(b"utf##", "utfé".encode())
    (tmp_path / "a.zip").write_bytes(data)
    fusefs("import", image, tmp_path / "a.zip")
    with library.open(image) as fs:
        names = ("bin", "link", "docs/café", "utfé", "back\\slash")
        modes = [stat.S_IMODE((fs.root / name).stat().st_mode) for name in names]
        assert modes == [0o700, 0o755, 0o644, 0o644, 0o644]
        assert (fs.root / "link").is_symlink()
        assert (fs.root / "link").stat().st_mtime == 1_600_000_001


SOUND = zip_of({"a": b"text" * 99, "b": b"more"}, zipfile.ZIP_STORED)
BAD_ZIPS = {
    "cut short": SOUND[:-30],
    "CRC": SOUND.replace(b"more", b"mole"),
    "joined": SOUND + SOUND,
    "holds '..'": zip_of({"a": b"", "../b": b""}),
    "beyond a symlink": zip_of({zip_member("a", mode=0o120777): b"/", "a/b": b""}),
    "Implode": SOUND.replace(b"PK\1\2\x14\3\x14\0\0\0\0", b"PK\1\2\x14\3\x14\0\0\0\6"),
    "omits its start": b"#!/bin/sh\n" + zip_of({"inner.zip": SOUND}, zipfile.ZIP_STORED)[:-70],
    "7z archives": b"7z\xbc\xaf\x27\x1c" + SOUND,
    "not a tar file or a zip": b"<html>Not found</html>",
}


@pytest.mark.parametrize("cause", BAD_ZIPS)
def test_a_bad_zip_file_changes_nothing(image, refused, tmp_path, cause):
    (tmp_path / "a.zip").write_bytes(BAD_ZIPS[cause])
    assert cause in refused("import", image, tmp_path / "a.zip")
    with library.open(image) as fs:
        assert not list(fs.root.iterdir())


def test_a_zip_file_with_any_byte_changed_gives_the_same_files_or_a_clear_error(tmp_path):
    members = {"a": b"text" * 99, "b": b"more"}
    sound, refused_count = zip_of(members), 0
    with open(tmp_path / "a.zip", "wb+", buffering=0) as file:
        for at in range(len(sound)):
            for value in (0, 0xFF, sound[at] ^ 1, sound[at] ^ 0x40):
                os.pwrite(file.fileno(), sound[:at] + bytes([value]) + sound[at + 1 :], 0)
                try:
                    found = {
                        entry.path.decode(): b"".join(piece for _, piece in entry.pieces())
                        for entry in read_zip(file.fileno(), 0, 0)
                    }
                except ArchiveError as error:
                    assert error.strerror.isprintable()
                    refused_count += 1
                else:
                    assert found == members, (at, value)
    assert refused_count > len(sound)


def test_one_file_lands_as_with_cp(image, files, tmp_path):
    given = {
        "notes.txt": b"notes",
        "report.docx": zip_of({"a": b"a"}),
        "table.csv.gz": gzip.compress(b"1,2\n"),
        "blank": bytes(1 << 20),
        "empty": b"",
    }
    for name, data in given.items():
        (tmp_path / name).write_bytes(data)
        fusefs("import", image, tmp_path / name)
    (tmp_path / "a.tar").write_bytes(archive := tar_of(member("a")))
    fusefs("import", image, "a.tar", "--no-unpack")
    for path in ("/new/name", "/new", "/other/"):
        fusefs("import", image, "notes.txt", path)
    copies = dict.fromkeys(("new/name", "new/notes.txt", "other/notes.txt"), b"notes")
    assert "only one SOURCE" in refusal("import", image, "notes.txt", "blank", code=2)
    if files.mounted:
        fusefs("import", image, files.mounted.path / "notes.txt", "/from-the-mount")
        copies["from-the-mount"] = b"notes"
    assert files() == {**given, **copies, "a.tar": archive}


@pytest.mark.parametrize("name", ["rootfs", "a.gz", "a.7z", "a.tar.lz4"])
def test_an_archive_that_cannot_be_read_is_not_taken_for_one_file(image, refused, tmp_path, name):
    data = b"!" + tar_of(member("name"))[1:]
    (tmp_path / name).write_bytes(gzip.compress(data)[:30] if name == "a.gz" else data)
    assert name in refused("import", image, tmp_path / name)


@pytest.mark.parametrize("form", ["folder", "tar", "zip"])
def test_exclusions(image, files, tmp_path, capsys, form):
    kept = {"src/a.py": b"a", "src/build": b"a file", "keep.pyc": b"kept", "src/.env": b"deep"}
    given = {**kept, "src/a.pyc": b"", "build/x/y": b"", ".env": b"secret"}
    source = tmp_path / f"source.{form}"
    if form == "folder":
        for name, data in given.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes(data)
    else:
        members = (member(f"./{name}", data) for name, data in given.items())
        source.write_bytes(zip_of(given) if form == "zip" else tar_of(*members))
    patterns = ("*.pyc", "!keep.pyc", "build/", "./.env", "biuld")
    fusefs("import", image, source, *(f"--exclude={pattern}" for pattern in patterns))
    assert files() == kept
    (warning,) = capsys.readouterr().err.splitlines()
    assert "'biuld' left nothing out" in warning


def test_a_hard_link_to_an_excluded_file(image, import_tar, refused, tmp_path):
    import_tar(member("a", b"old"))
    (tmp_path / "a.tar").write_bytes(tar_of(member("a", b"new"), hard_link("b", "a")))
    assert "both or neither" in refused("import", image, tmp_path / "a.tar", "--exclude", "a")
    (top := tmp_path / "top").mkdir()
    (top / "a").write_text("new")
    (top / "b").hardlink_to(top / "a")
    fusefs("mkfs", tmp_path / "new.img", "--from", top, "--exclude", "a")
    with library.open(tmp_path / "new.img") as fs:
        assert [(path.name, path.read_text()) for path in fs.root.iterdir()] == [("b", "new")]


def test_joined_tar_files(image, files, refused, capsys, tmp_path):
    first, second = tar_of(member("a", bytes(9000)), member("b", b"1")), tar_of(member("b", b"2"))
    for name, pack in (("plain", bytes), ("gzip", gzip.compress)):
        (tmp_path / name).write_bytes(pack(first) + pack(second))
        fusefs("import", image, name, f"/{name}")
        assert "2 joined" in capsys.readouterr().err
    (tmp_path / "tight").write_bytes(first[: 512 * 23] + second)
    assert "--ignore-zeros" in refused("import", image, "tight")
    fusefs("import", image, "tight", "/tight", "--ignore-zeros")
    assert files() == {
        f"{top}/{name}": data
        for top in ("plain", "gzip", "tight")
        for name, data in (("a", bytes(9000)), ("b", b"2"))
    }


def test_the_longest_windows(image, tmp_path):
    data = tar_of(member("a", b"text"))
    longest = zstandard.ZstdCompressionParameters(window_log=31, write_content_size=False)
    stream = zstandard.ZstdCompressor(compression_params=longest).compressobj()
    (tmp_path / "zstd").write_bytes(stream.compress(data) + stream.flush())
    assert zstandard.get_frame_parameters((tmp_path / "zstd").read_bytes()).window_size == 1 << 31
    wide = {"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 256 << 20}
    (tmp_path / "xz").write_bytes(lzma.compress(data, filters=[wide]))
    for name in ("zstd", "xz"):
        fusefs("import", image, tmp_path / name, f"/{name}")
        with library.open(image) as fs:
            assert (fs.root / name / "a").read_text() == "text"


def test_an_unknown_name_is_left_out_of_its_acl(image, import_tar, capsys):
    known = "user::rw-,user:7:r--,group::---,mask::rw-,other::---"
    import_tar(
        member("a", pax_headers={"SCHILY.acl.access": f"{known},user:no-such:rw-,g:no-such:r--"}),
        member("b", pax_headers={"SCHILY.acl.access": known}),
    )
    assert capsys.readouterr().err.count("a: 'no-such' is unknown here") == 2
    with library.open(image) as fs:
        first, second = ((fs.root / name).getxattr("system.posix_acl_access") for name in "ab")
        assert first == second
