"""Transactions that tasks, generators and threads enter and leave in any order."""

import asyncio
import errno
import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress

import pytest

import fusefs
from fusefs.fs import savepoints
from fusefs.fs.records.catalog import Kind, key_of
from tests.library.images import assert_clean, contents, contents_after_a_kill

ORDERS = sorted(set(itertools.permutations("aabb")))


class Abort(Exception):
    pass


@contextmanager
def refused():
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == errno.EBUSY


@pytest.mark.parametrize("failing", ["", "a", "b", "ab"])
@pytest.mark.parametrize("order", ORDERS, ids="".join)
@pytest.mark.parametrize("kind", ["task", "generator", "async generator"])
def test_just_the_transactions_that_succeeded_are_kept(volume, location, kind, order, failing):
    (volume.root / "old").write_text("old")
    volume.snapshot("s")
    succeeded = []

    @contextmanager
    def job(name):
        with suppress(Abort, OSError):
            with volume.transaction():
                (volume.root / name).write_text(name)
                yield
                if name in failing:
                    raise Abort
            succeeded.append(name)

    def generator(name):
        with suppress(RuntimeError), job(name):  # A job that is refused does not yield.
            yield

    async def async_generator(name):
        with suppress(RuntimeError), job(name):
            yield

    async def task(name, turns):
        await turns.get()
        with suppress(RuntimeError), job(name):
            await turns.get()

    async def run_tasks():
        turns = {name: asyncio.Queue() for name in "ab"}
        tasks = asyncio.gather(*(task(name, turns[name]) for name in "ab"))
        for name in order:
            turns[name].put_nowait(None)
            await asyncio.sleep(0)
        await tasks

    async def run_async_generators():
        jobs = {name: async_generator(name) for name in "ab"}
        for name in order:
            await anext(jobs[name], None)

    if kind == "generator":
        jobs = {name: generator(name) for name in "ab"}
        for name in order:
            next(jobs[name], None)
    else:
        asyncio.run(run_tasks() if kind == "task" else run_async_generators())
    admitted = "ab" if order[0] == order[1] else order[0]
    assert sorted(succeeded) == [name for name in admitted if name not in failing]
    assert contents_after_a_kill(location) == {"old": b"old"} | {n: n.encode() for n in succeeded}
    assert list(volume.snapshots()) == ["s"]


def test_another_task_may_read_but_not_join_a_transaction(volume):
    path = volume.root / "file"

    async def other(log, raw):
        assert path.read_text() == "within"
        changes = [path.unlink, lambda: path.open("w"), lambda: volume.snapshot("s")]
        for change in (*changes, lambda: log.write("x"), lambda: raw.write(b"x"), raw.truncate):
            with refused():
                change()

    async def run(log, raw):
        waiting = asyncio.create_task(other(log, raw))
        with volume.transaction():
            path.write_text("within")
            await waiting

    with (volume.root / "log").open("w") as log, (volume.root / "raw").open("wb", 0) as raw:
        asyncio.run(run(log, raw))
    assert contents(volume.root) == {"file": b"within", "log": b"", "raw": b""}


def test_tasks_started_inside_a_transaction_are_part_of_it(volume):
    @asynccontextmanager
    async def lent():
        with volume.transaction():
            yield

    async def write(name):
        with volume.transaction():
            (volume.root / name).touch()

    async def run():
        async with lent():
            await asyncio.gather(write("a"), write("b"))
            await write("c")

    asyncio.run(run())
    assert sorted(contents(volume.root)) == ["a", "b", "c"]


@pytest.fixture
def lent_volume(volume):
    with volume.transaction():
        yield volume


def test_a_fixture_lends_its_transaction(lent_volume):
    with lent_volume.transaction():
        (lent_volume.root / "a").touch()
    assert contents(lent_volume.root) == {"a": b""}


def test_a_dropped_generator_undoes_only_its_own_changes(volume):
    def generator():
        with volume.transaction():
            (volume.root / "its").touch()
            yield

    for _ in generator():
        with refused():
            (volume.root / "mine").touch()
        break
    (volume.root / "later").touch()
    assert contents(volume.root) == {"later": b""}


def test_leaving_out_of_order_undoes_both_and_says_so(volume):
    outer, inner = ExitStack(), ExitStack()
    for name, stack in (("outer", outer), ("inner", inner)):
        stack.enter_context(volume.transaction())
        (volume.root / name).touch()
    for step in (outer.close, (volume.root / "between").touch, inner.close):
        with refused():
            step()
    with ThreadPoolExecutor() as pool:
        pool.submit((volume.root / "later").touch).result()
    assert contents(volume.root) == {"later": b""}


def test_leaving_from_another_thread_undoes_it_and_says_so(volume):
    stack = ExitStack()
    stack.enter_context(volume.transaction())
    (volume.root / "a").touch()
    with ThreadPoolExecutor() as pool, refused():
        pool.submit(stack.close).result()
    assert contents(volume.root) == {}


def test_the_core_survives_transactions_that_end_out_of_order(volume):
    (volume.root / "old").touch()
    volume.sync()
    outer, inner = ExitStack(), ExitStack()
    with volume._session.lock:
        for name, stack in (("outer", outer), ("inner", inner)):
            stack.enter_context(volume._session.fs.transaction())
            (volume.root / name).touch()
        for stack in (outer, inner):
            with refused():
                stack.close()
    assert contents(volume.root) == {"old": b""}


def test_a_missing_savepoint_is_not_restored(volume):
    with pytest.raises(fusefs.DamageError, match="no main tree"):
        savepoints.end(volume._session.fs.store, 1, restore=True)


def test_a_catalog_with_no_main_tree_is_not_committed(location):
    with fusefs.open(location, create=True) as volume:
        (volume.root / "old").touch()
    volume = fusefs.open(location)
    with volume._session.fs.store.transaction() as transaction:
        volume._session.fs.batch.catalog.update(transaction, {key_of(Kind.MAIN, b""): None})
    with pytest.raises(fusefs.DamageError, match="main tree"):
        volume.close()
    assert contents_after_a_kill(location) == {"old": b""}
    assert_clean(location)
