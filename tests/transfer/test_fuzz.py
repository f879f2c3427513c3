"""Whatever a tar file holds, an import works or gives one line, at a bounded cost."""

import contextlib
import random
import signal
import tracemalloc

import pytest

import fusefs as library
from fusefs.fs.file_system import FileSystem
from fusefs.fs.tree.entry import NO_ID
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.storage.location import open_page_io
from fusefs.transfer import pax
from fusefs.transfer.chunks import ArchiveError
from fusefs.transfer.compression import decompress
from fusefs.transfer.notes import Notes
from fusefs.transfer.tar_header import with_checksum
from fusefs.transfer.tar_reader import read_tar
from fusefs.transfer.tar_writer import write_tar
from fusefs.transfer.tree_reader import TreeReader
from fusefs.transfer.tree_writer import TreeWriter
from tests.transfer.mutations import seeds, spoiled_pax, spoiled_tar, tar_with_records
from tests.transfer.trees import folder, member, tar_of

HANG_SECONDS = 20  # Of processor time, where a case needs a millisecond or two.
MEMORY_BYTES = 8 << 20

each_fuzzer = pytest.mark.parametrize("spoil", [spoiled_tar, spoiled_pax])


@contextlib.contextmanager
def replayable(seed):
    def stop(*_):
        raise AssertionError("it does not end")

    handler = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
    try:
        yield random.Random(seed)
    except Exception as error:
        error.add_note(f"replay it with FUZZ_SEEDS={seed}")
        raise
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)


def entries_of(data):
    return read_tar(decompress([data], ahead=False))


def described(tree, path):
    """Everything at a path, as an export has it and an import would read it again."""
    top = resolve(ImageTree(tree), path)
    data = b"".join(write_tar(TreeReader(ImageTree(tree), Notes()).entries(top, b"")))
    assert all(NO_ID not in (entry.uid, entry.gid) for entry in entries_of(data))
    return data


@each_fuzzer
def test_the_parser_gives_entries_or_a_clear_error(spoil):
    outcomes, cases = set(), seeds(1500)
    for seed in cases:
        with replayable(seed) as rng:
            data = spoil(rng)
            tracemalloc.start()
            try:
                for entry in entries_of(data):
                    assert not {b"", b".", b".."} & set((entry.path or b"top").split(b"/"))
                    assert all(at + len(piece) <= entry.size for at, piece in entry.pieces())
                outcomes.add("accepted")
            except ArchiveError as error:
                assert error.strerror.isprintable() and ": " in error.strerror
                outcomes.add(error.strerror)
            finally:
                peak_bytes = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            assert peak_bytes < MEMORY_BYTES
    assert len(cases) < 1000 or ("accepted" in outcomes and len(outcomes) > 8)


@each_fuzzer
def test_an_import_is_whole_or_leaves_no_trace(image, import_tar, spoil):
    import_tar(member("outside/kept", b"kept"))
    with FileSystem.open(open_page_io(str(image), writable=True)) as volume:

        def write(data, path):
            with volume.transaction():
                writer = TreeWriter(volume.main, 0, 0, Notes())
                for _ in writer.write(entries_of(data), path):
                    pass

        outside = described(volume.main, b"/outside")
        for seed in seeds(300):
            with replayable(seed) as rng:
                path = b"/%d" % seed
                write(tar_of(member("kept", b"kept")), path)
                before = described(volume.main, path)
                try:
                    write(spoil(rng), path)
                except OSError as error:
                    assert error.strerror.isprintable()
                    assert described(volume.main, path) == before
                else:
                    assert described(volume.main, path)
                assert not volume.failure
                assert described(volume.main, b"/outside") == outside


LARGE = {
    "too many pax records": lambda: {b"%x" % number: b"" for number in range(140_000)},
    "record is malformed": lambda: {b"LIBARCHIVE.xattr." + b"%" * 100_000: b""},
    "ACL is too large": lambda: {b"SCHILY.acl.access": b"," * (2 << 20)},
    "ACL is malformed": lambda: {b"SCHILY.acl.access": b"u:" + b"9" * 5000 + b":r"},
    "malformed time": lambda: {b"mtime": b"1." + b"0" * 100_000},
    "over 1 MiB": lambda: {b"path": b"a/" * (1 << 20)},
}


@pytest.mark.parametrize("message", LARGE)
def test_a_record_that_would_cost_far_more_than_its_size_is_refused(message):
    with pytest.raises(ArchiveError, match=message):
        list(entries_of(tar_with_records(pax.encode(LARGE[message]()), member("a"))))


def test_a_zero_among_records_does_not_hide_the_rest():
    data = pax.encode({b"uid": b"1"}) + b"\0" + pax.encode({b"path": b"real name"})[1:]
    with pytest.raises(ArchiveError, match="malformed"):
        list(entries_of(tar_with_records(data, member("a"))))
    assert pax.decode(pax.encode({b"uid": b"1"}) + bytes(9)) == {b"uid": b"1"}


def test_a_negative_mode_does_not_grant_everything(image, refused, tmp_path):
    data = tar_of(folder("a"))
    (tmp_path / "a.tar").write_bytes(with_checksum(data[:100] + b"\xff" * 8 + data[108:512]) + data)
    assert "negative number" in refused("import", image, tmp_path / "a.tar")
    with library.open(image) as volume:
        assert not list(volume.root.iterdir())
