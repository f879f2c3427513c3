"""Each read, write, sync and resize of a workload fails in turn: once, or from then on."""

import errno
import functools
import random
from contextlib import suppress

import pytest

from tests.crash import workloads
from tests.crash.aside import AsideDriver
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.crash.judging import Judge, State
from tests.crash.recording import CACHE_BYTES, Recording
from tests.model.determinism import deterministic
from tests.model.driver import PASSPHRASE, Data, Options, attempt, open_volume
from tests.model.state import comparable, differences, volume_state

OPERATIONS = [
    ("write", b"", b"file", 4000, Data("noise", 140_000, 1)),
    ("sync",),
    ("write", b"", b"folder/large", 70_000, Data("text", 10)),
    ("fork", b"", b"branch"),
    ("checkpoint",),
    ("clone", b"", b"folder", b"branch", b"copy"),
    ("truncate", b"", b"folder/large", 3000),
    ("delete_tree", b"@old"),
    ("maintain",),
    ("rename", b"", b"folder/large", b"file"),
    ("compact",),
    ("restore", b"branch"),
    ("checkpoint",),
]
# Each kind of commit has work beside each of its syncs, and is once taken over by another.
BESIDE_COMMITS = [
    ("write", b"", b"file", 4000, Data("noise", 140_000, 1)),
    ("seal", "record"),
    ("write", b"", b"folder/large", 70_000, Data("text", 10)),
    ("resume",),
    ("truncate", b"", b"folder/large", 3000),
    ("flush",),
    ("resume",),
    ("seal", "checkpoint"),
    ("write", b"", b"file", 0, Data("noise", 140_000, 2)),
    ("scatter",),
    ("resume",),
    ("create", b"", b"new"),
    ("flush",),
    ("resume",),
    ("seal", "record"),
    ("unlink", b"", b"new"),
    ("checkpoint",),
    ("resume",),
    ("rename", b"", b"folder/large", b"file"),
    ("seal", "checkpoint"),
    ("create", b"", b"last"),
    ("sync",),
    ("resume",),
]
WORKLOADS = {"in line": OPERATIONS, "beside commits": BESIDE_COMMITS}
OPTIONS = [Options(), Options(compress=False, dedup=True, encrypt=True)]

judge = Judge()


@functools.cache
def clean_steps(workload, options):
    with deterministic(0):
        recording = Recording(workloads.starting_image(options))
        for operation in WORKLOADS[workload]:
            recording.apply(operation)
    return recording.steps


def run_until_failure(io, steps):
    """The driver, the step in which a call failed, and whether that step reported it."""
    driver = None
    for step, operation in enumerate(done.operation for done in steps):
        try:
            if not step:
                driver = AsideDriver(open_volume(io, cache_bytes=CACHE_BYTES))
            else:
                assert not isinstance(attempt(driver, operation), str)
        except OSError as error:
            assert error.errno == errno.EIO and io.failures, error
            return driver, step, True
        if io.failures:
            return driver, step, False
    return driver, None, False


def assert_nothing_acknowledged_is_lost(io, steps, step, was_reported):
    first = steps[max(0, step - was_reported)].promised
    allowed = [done.state for done in steps[first : step + 1]]
    for fate in (Fate.DROP_ALL, Fate.KEEP_ALL, Fate.MIX):
        judge(io.cut_now(random.Random(step), fate), allowed)


def assert_stays_read_only(driver, io):
    assert "could not be synced" in driver.volume.failure
    assert attempt(driver, ("create", b"", b"refused")) == "EROFS"
    for operation in [("resume",)] * bool(driver.commit) + [("seal", "record"), ("sync",)]:
        with pytest.raises(OSError, match="could not be synced"):
            attempt(driver, operation)
    with suppress(OSError):
        driver.volume.close()
    assert io.events[-1].kind == "failed sync"


def assert_carries_on(driver, io, steps, step, was_reported):
    """The step happened whole or not at all, and the rest of the workload works."""
    trees = volume_state(driver.volume)
    happened = trees == steps[step].state.trees
    assert happened or (was_reported and trees == steps[step - 1].state.trees)
    if driver.commit:  # If the failure was in the commit that it waits for, it must hear.
        with suppress(OSError):
            while driver.commit:
                driver.resume()
            sealed = max(at for at in range(step + 1) if steps[at].operation[0] == "seal")
            judge(io.cut_now(fate=Fate.DROP_ALL), [done.state for done in steps[sealed : step + 1]])
    for done in steps[step + happened :]:
        assert not isinstance(attempt(driver, done.operation), str)
    driver.checkpoint()
    trees = volume_state(driver.volume)
    assert not differences(comparable(steps[-1].state.trees), comparable(trees))
    judge(io.cut_now(fate=Fate.DROP_ALL), [State.of(driver.volume, PASSPHRASE)])


def sweep(workload, options, fails, then):
    steps, kinds = clean_steps(workload, options), set()
    for number in range(10_000):
        with deterministic(0):
            io = FaultyPageIO(
                workloads.starting_image(options), fail=functools.partial(fails, number)
            )
            driver, step, was_reported = run_until_failure(io, steps)
            if step is None:
                break
            try:
                assert_nothing_acknowledged_is_lost(io, steps, step, was_reported)
                if driver and io.failures[0] == "sync":
                    assert was_reported
                    assert_stays_read_only(driver, io)
                elif driver:
                    then(driver, io, steps, step, was_reported)
            except Exception as error:
                error.add_note(f"call {number}, a {io.failures[0]}, in {steps[step].operation}")
                raise
        kinds.add(io.failures[0])
    assert kinds >= {"read", "write", "sync", "resize", "reserve"}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("workload", "options"),
    [*(("in line", options) for options in OPTIONS), ("beside commits", OPTIONS[0])],
    ids=str,
)
def test_one_failed_call_loses_nothing_and_only_a_sync_stops_the_volume(workload, options):
    sweep(workload, options, lambda first, _, number: number == first, assert_carries_on)


@pytest.mark.sweep(sample=0)
@pytest.mark.parametrize("workload", WORKLOADS)
def test_a_disk_that_dies_loses_nothing_acknowledged(workload):
    def close(driver, io, steps, step, was_reported):
        with suppress(OSError):
            driver.volume.close()
        assert_nothing_acknowledged_is_lost(io, steps, step, was_reported)

    sweep(workload, OPTIONS[0], lambda first, _, number: number >= first, close)
