"""File objects, held against Python's own on the host."""

import ctypes
import errno
import gc
import io
import os
import random
import tracemalloc
import zipfile

import pytest

import fusefs
from fusefs.fs.posix import content


def attempt(file, name, *arguments):
    try:
        return getattr(file, name)(*arguments)
    except (OSError, ValueError) as error:
        return type(error)


@pytest.mark.parametrize("buffering", [0, 100, 8192])
@pytest.mark.parametrize("mode", ["rb", "wb", "ab", "r+b", "w+b", "a+b"])
def test_random_use_ends_as_it_does_on_the_host(volume, tmp_path, mode, buffering):
    rng = random.Random(f"{mode}{buffering}")
    paths = (volume.root / "file", tmp_path / "file")
    start = rng.randbytes(200_000)
    for path in paths:
        path.write_bytes(start)
    with paths[0].open(mode, buffering) as ours, paths[1].open(mode, buffering) as theirs:
        for _ in range(150):
            size = rng.choice((0, 1, 50, 5000, 140_000))
            call = rng.choice(
                [
                    ("read", size),
                    ("read",),
                    ("readline", 40),
                    ("write", rng.randbytes(size)),
                    ("seek", rng.randrange(-50_000, 300_000), rng.choice((0, 0, 1, 2))),
                    ("tell",),
                    ("truncate", rng.randrange(300_000)),
                    ("flush",),
                ]
            )
            assert attempt(ours, *call) == attempt(theirs, *call), call[0]
    assert paths[0].read_bytes() == paths[1].read_bytes()
    assert attempt(ours, "tell") is attempt(ours, "flush") is ValueError


def test_text_files_translate_and_seek(volume):
    path = volume.root / "text"
    with path.open("w", encoding="utf-16", newline="\r\n") as file:
        assert isinstance(file, io.TextIOWrapper)
        assert (file.name, file.mode) == ("/text", "w")
        print("é", "two", sep="\n", file=file)
    assert path.read_bytes() == "é\r\ntwo\r\n".encode("utf-16")
    with path.open(encoding="utf-16") as file:
        file.readline()
        place = file.tell()
        assert list(file) == ["two\n"]
        file.seek(place)
        assert file.read() == "two\n"


@pytest.mark.parametrize(
    "arguments",
    [
        ("ww",),
        ("wbt",),
        ("w", 0),
        ("wb", -1, "utf-8"),
        ("w", -1, "none"),
        ("w", -1, None, None, "x"),
    ],
)
def test_bad_arguments_cost_a_file_nothing(volume, arguments):
    path = volume.root / "file"
    path.write_text("kept")
    with pytest.raises((ValueError, LookupError)):
        path.open(*arguments)
    assert path.read_text() == "kept"


def test_other_libraries_take_the_files(volume):
    with (volume.root / "a.zip").open("w+b") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("inner", "text")
        assert zipfile.ZipFile(file).read("inner") == b"text"


def test_holes_can_be_found(volume):
    with (volume.root / "sparse").open("w+b", buffering=0) as file:
        file.seek(1 << 40)
        file.write(b"x" * 4096)
        file.truncate(1 << 41)
        assert file.seek(0, os.SEEK_DATA) == 1 << 40
        assert file.seek(1 << 40, os.SEEK_HOLE) == (1 << 40) + 4096
        with pytest.raises(OSError) as caught:
            file.seek(file.tell(), os.SEEK_DATA)
        assert caught.value.errno == errno.ENXIO


def test_a_large_file_streams(location):
    piece = random.Random(0).randbytes(1 << 20)
    with fusefs.open(location, create=True, cache="8M") as volume:
        tracemalloc.start()
        try:
            with (volume.root / "large").open("w+b") as file:
                file.writelines(piece for _ in range(64))
                file.seek(0)
                assert all(file.read(1 << 20) == piece for _ in range(64))
            assert tracemalloc.get_traced_memory()[1] < 24 << 20
        finally:
            tracemalloc.stop()


def test_an_unlinked_file_lasts_until_it_is_closed(volume):
    path = volume.root / "file"
    with path.open("w+b") as file:
        file.write(b"a" * 300_000)
        path.unlink()
        path.write_bytes(b"another")
        volume.sync()
        file.write(b"b")
        file.seek(0)
        assert file.read() == b"a" * 300_000 + b"b"
        assert volume.info()["files"] == 3
    assert volume.info()["files"] == 2
    assert path.read_bytes() == b"another"


@pytest.mark.parametrize("mode, buffering", [("w", -1), ("wb", -1), ("wb", 0)])
def test_a_file_collected_in_mid_operation_keeps_its_data(volume, monkeypatch, mode, buffering):
    gc.disable()
    try:
        file = (volume.root / "dropped").open(mode, buffering)
        file.write("kept" if mode == "w" else b"kept")
        file.cycle = file
        del file
        write, sizes = content.write, []

        def collecting(tree, inode, offset, data):
            sizes.append(len(data))
            gc.collect()
            write(tree, inode, offset, data)
            assert sizes.pop() == len(data) and not sizes

        monkeypatch.setattr(content, "write", collecting)
        (volume.root / "other").write_bytes(b"x")
    finally:
        gc.enable()
    assert (volume.root / "dropped").read_bytes() == b"kept"
    (volume.root / "dropped").unlink()
    assert volume.info()["files"] == 2


@pytest.mark.filterwarnings("error")
def test_a_detached_raw_file_carries_on_alone(volume):
    buffer = (volume.root / "file").open("wb")
    buffer.write(b"buffered, ")
    raw = buffer.detach()
    volume.sync()
    del buffer
    raw.write(b"raw")
    assert (volume.root / "file").read_bytes() == b"buffered, raw"
    volume.close()
    assert raw.closed


@pytest.mark.parametrize("mode", ["wb", "w+b", "ab", "a+b", "xb", "x+b", "w+"])
def test_a_file_names_its_mode_as_the_host_s_does(volume, tmp_path, mode):
    with (volume.root / "file").open(mode) as ours, open(tmp_path / "file", mode) as theirs:
        assert ours.mode == theirs.mode


def test_an_empty_array_is_no_bytes(volume):
    empty = (ctypes.c_int * 3 * 0)()
    with (volume.root / "file").open("w+b", buffering=0) as file:
        assert (file.write(empty), file.readinto(empty)) == (0, 0)
