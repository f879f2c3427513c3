"""Transactions across exceptions, power cuts, open files and threads."""

import errno
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

import fusefs
from fusefs.library import source
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.library.images import assert_clean, contents, contents_after_a_kill


class Abort(Exception):
    pass


@contextmanager
def undone(volume):
    with pytest.raises(Abort), volume.transaction():
        yield
        raise Abort


@pytest.mark.parametrize("failure", [Abort, KeyboardInterrupt])
def test_an_exception_undoes_everything_and_the_volume_goes_on(volume, failure):
    (volume.root / "a").write_text("a")
    with pytest.raises(failure), volume.transaction():
        (volume.root / "a").rename("b")
        (volume.root / "large").write_bytes(random.Random(0).randbytes(3 << 20))
        volume.snapshot("within")
        raise failure
    (volume.root / "c").write_text("c")
    assert (contents(volume.root), volume.snapshots()) == ({"a": b"a", "c": b"c"}, {})


def test_transactions_nest_and_only_the_outermost_end_is_durable(volume, location):
    with volume.transaction():
        with volume.transaction():
            (volume.root / "kept").touch()
        with undone(volume):
            (volume.root / "dropped").touch()
        volume.sync()
        assert contents_after_a_kill(location) == {}
        with pytest.raises(OSError, match="transaction is open"):
            volume.close()
    assert contents_after_a_kill(location) == {"kept": b""}


def test_a_power_cut_leaves_all_or_nothing(location, monkeypatch):
    with fusefs.open(location, create=True) as volume:
        (volume.root / "a").write_text("a")
    rng, disk = random.Random(0), FaultyPageIO(location.read_bytes())
    with monkeypatch.context() as patch:
        patch.setattr(source, "open_page_io", lambda *_, **__: disk)
        with fusefs.open(location, cache="1M") as volume:
            with volume.transaction():
                (volume.root / "a").rename("b")
                volume.snapshot("within")
                (volume.root / "c").write_bytes(rng.randbytes(1500 << 10))
                volume.compact()
                file = (volume.root / "d").open("w")
                file.write("still in its buffer")
            committed_at, after = len(disk.events), contents(volume.root)
    assert after["d"]
    outcomes = set()
    chosen = {*rng.sample(range(len(disk.events)), 12), *range(committed_at - 8, committed_at + 2)}
    for cut in (cut for cut in disk.cuts() if cut.position in chosen):
        location.write_bytes(cut.image(rng, rng.choice(list(Fate))))
        with fusefs.open(location) as volume:
            found = contents(volume.root), list(volume.snapshots())
        is_whole = found == (after, ["within"])
        assert is_whole or (found == ({"a": b"a"}, []) and cut.position < committed_at)
        outcomes.add(is_whole)
        assert_clean(location)
    assert outcomes == {False, True}


def test_buffers_are_flushed_at_both_edges(volume):
    with (volume.root / "log").open("w") as log, (volume.root / "idle").open("w") as idle:
        log.write("before")
        idle.write("before")
        with undone(volume):
            log.write(" within")
        idle.write(" after")
        with pytest.raises(OSError) as caught:
            log.write(" after")
            log.close()
        assert caught.value.errno == errno.ESTALE
    assert contents(volume.root) == {"log": b"before", "idle": b"before after"}


@pytest.mark.parametrize("rolls_back", [False, True])
def test_an_orphan_closed_in_an_undone_transaction_is_deleted(volume, rolls_back):
    volume.snapshot("empty")
    file = (volume.root / "file").open("wb")
    file.write(b"x" * 200_000)
    (volume.root / "file").unlink()
    with undone(volume):
        if rolls_back:
            volume.rollback("empty")
        file.close()
    assert volume.info()["files"] == 1


def test_an_undone_unlink_of_an_open_file_keeps_the_file(volume):
    path = volume.root / "file"
    path.write_text("kept")
    with path.open() as file:
        with undone(volume):
            path.unlink()
            volume.sync()
        assert file.read() == "kept"
    assert path.read_text() == "kept"


def test_another_threads_change_is_not_undone(volume):
    started = threading.Event()
    with (volume.root / "log").open("w") as log, ThreadPoolExecutor() as pool:

        def write():
            started.set()
            log.write("theirs")

        with undone(volume):
            writing = pool.submit(write)
            started.wait()
            for number in range(200):
                (volume.root / str(number)).touch()
        writing.result()
    assert contents(volume.root) == {"log": b"theirs"}


def test_threads_share_a_volume_and_a_file(volume):
    (volume.root / "count").write_text("0")

    def work(number):
        for step in range(20):
            log.write(b"%d\n" % number)
            (volume.root / f"{number}-{step}").write_bytes(bytes([number]) * 5000)
            with suppress(Abort), volume.transaction():
                count = int((volume.root / "count").read_text())
                (volume.root / "count").write_text(str(count + 1))
                if step % 2:
                    raise Abort

    with (volume.root / "log").open("ab", buffering=8) as log, ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    found = contents(volume.root)
    assert found.pop("count") == b"60"
    assert sorted(found.pop("log").split()) == [b"%d" % n for n in range(6) for _ in range(20)]
    assert found == {f"{n}-{step}": bytes([n]) * 5000 for n in range(6) for step in range(20)}
