"""Who may use an image while fsspec does: other readers, writers, and a transaction's threads."""

import errno
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import fsspec
import pytest

import fusefs
from fusefs.library import transactions
from tests.library.images import contents, contents_after_a_kill


@pytest.fixture
def fs(image):
    return fsspec.filesystem("fusefs", fo=image)


def assert_free(image):
    fusefs.open(image).close()


@pytest.mark.parametrize("compression", [None, "gzip", "bz2", "xz", "zip", "zstd"])
def test_a_closed_wrapper_has_committed_and_holds_nothing(fs, image, compression):
    url = f"fusefs://a::{image}"
    for opener in (
        lambda mode: fs.open("/a", mode, compression=compression),
        lambda mode: fsspec.open(url, mode, compression).open(),
    ):
        for kind, data in (("b", b"one\ntwo\n"), ("t", "three\nfour\n")):
            with opener("w" + kind) as writer:
                writer.write(data)
            assert_free(image)
            with opener("r" + kind) as reader:
                assert reader.read(4) == data[:4]
            assert_free(image)


def test_a_dropped_or_refused_wrapper_holds_nothing(fs, image):
    with fs.open("/a", "wb", compression="gzip") as file:
        file.write(b"data")
    assert fs.open("/a", compression="gzip").read() == b"data"
    assert_free(image)
    with pytest.raises(Exception, match="not a zip file") as _kept:
        fs.open("/a", compression="zip")
    assert_free(image)


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
def test_a_cache_reads_and_holds_nothing(fs, image, tmp_path, cache):
    fs.pipe("/a", b"0123456789")
    options = {cache: {"cache_storage": str(tmp_path / "cache")}}
    with fsspec.open(f"{cache}::fusefs://a::{image}", **options) as file:
        assert file.read() == b"0123456789"
    assert_free(image)


def test_reading_lets_a_writer_in_and_a_failed_write_leaves_it_reading(fs, image):
    fs.pipe("/a", bytes(200_000))
    with fs.open("/a") as file:
        file.read(1)
        with fusefs.open(image), pytest.raises(fusefs.ImageBusyError):
            fs.pipe("/b", b"refused")
        with pickle.loads(pickle.dumps(file)) as copy:
            assert len(copy.read()) == 199_999
        file.read(99_999)
        fs.rm("/a")
        assert file.read() == bytes(100_000)
    assert contents_after_a_kill(image) == {}


def test_a_pickle_names_the_same_image_from_another_folder(image, monkeypatch):
    monkeypatch.chdir(image.parent)
    fs = fsspec.filesystem("fusefs", fo=image.name)
    fs.pipe("/a", b"a")
    monkeypatch.chdir("/")
    copy = pickle.loads(pickle.dumps(fs))
    assert copy == fs and copy.cat("/a") == b"a"


@pytest.mark.parametrize("fails", [False, True])
def test_helper_threads_join_a_transaction(fs, image, fails):
    def write(name):
        with fsspec.open(f"fusefs://{name}.part::{image}", "wb") as file:
            file.write(b"new")
        fs.mv(f"/{name}.part", f"/{name}")

    with suppress(ZeroDivisionError), fs.transaction, ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abcdef"))
        assert contents_after_a_kill(image) == {}
        assert 1 / (not fails)
    assert contents_after_a_kill(image) == ({} if fails else dict.fromkeys("abcdef", b"new"))


def test_another_threads_transaction_is_not_undone(fs, image):
    started = threading.Event()

    def write():
        started.set()
        with fs.transaction:
            fs.pipe("/theirs", b"")

    with ThreadPoolExecutor() as pool:
        with suppress(ZeroDivisionError), fs.transaction:
            writing = pool.submit(write)
            started.wait()
            fs.pipe({f"/{number}": b"" for number in range(50)})
            raise ZeroDivisionError
        writing.result()
    assert contents_after_a_kill(image) == {"theirs": b""}


def test_a_thread_that_a_volumes_transaction_waits_for_is_refused(volume, monkeypatch):
    monkeypatch.setattr(transactions, "_STALL_SECONDS", 0.01)
    with ThreadPoolExecutor() as pool, volume.transaction():
        (volume.root / "ours").touch()
        assert pool.submit((volume.root / "theirs").touch).exception().errno == errno.EBUSY
    assert contents(volume.root) == {"ours": b""}


def test_a_thread_that_a_volumes_transaction_polls_for_is_refused(volume, monkeypatch):
    monkeypatch.setattr(transactions, "_STALL_SECONDS", 0.01)
    with ThreadPoolExecutor() as pool, volume.transaction():
        touching = pool.submit((volume.root / "theirs").touch)
        while not touching.done():
            time.sleep(0.01)
    assert touching.exception().errno == errno.EBUSY
