"""The power-cut test can fail: it catches each missing sync, early reuse and a broken order."""

import inspect
import random

import pytest

from fusefs.storage.counts.page_allocator import PageAllocator
from fusefs.storage.file_block.extent_map import ExtentMap
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.pages.page_cache import PageCache
from tests.crash import passwd, recording, workloads
from tests.crash.judging import CrashError
from tests.crash.recording import Recording
from tests.model.determinism import deterministic
from tests.model.driver import Data, Options

WRITE = workloads.SMALL_SET["write"]
OPERATIONS = [WRITE, ("sync",), ("unlink", b"", b"file"), ("reopen", "new")]

SYNCS = [
    "Checkpointer._switching",
    "SuperblockSlots.replacing_older",
    "TransactionManager._logging",
    "Journal.appending",
    "Checkpointer.replay",
]


def cut(operations, **keywords):
    with deterministic(0):
        recorded = Recording(workloads.starting_image(Options(encrypt=True)))
        for operation in operations:
            recorded.apply(operation)
        recorded.cut_everywhere(random.Random(0), **keywords)


def skip_syncs(monkeypatch, is_skipped):
    workloads.starting_image(Options(encrypt=True))  # It is cached, so it must be sound.
    real_sync = PageCache.sync

    def sync(self):
        frame = inspect.currentframe().f_back
        while frame.f_code.co_name == "sync":
            frame = frame.f_back
        code, commit = frame.f_code, frame.f_locals.get("commit")
        while commit:  # The sync is for whatever has yielded.
            code, commit = commit.gi_code, commit.gi_yieldfrom
        if is_skipped(code.co_qualname):
            self.flush()
        else:
            real_sync(self)

    monkeypatch.setattr(PageCache, "sync", sync)


def test_the_workload_passes_unchanged_and_reaches_exactly_the_listed_syncs(monkeypatch):
    callers = set()
    skip_syncs(monkeypatch, callers.add)
    cut(OPERATIONS, may_crash_again=False)
    # Mending only restores a second copy of the superblock, so no cut depends on its sync.
    assert callers - {"SuperblockSlots.mend"} == {*SYNCS, "store_header"}


@pytest.mark.parametrize("caller", SYNCS)
def test_leaving_out_a_sync_is_caught(caller, monkeypatch):
    skip_syncs(monkeypatch, lambda name: name == caller)
    operations = OPERATIONS
    if caller == "Checkpointer.replay":  # It matters only when the writer before was killed.
        monkeypatch.setattr(recording, "_CUTS_PER_SECOND_CRASH", 1)
        monkeypatch.setattr(recording, "_fates", keep_an_unsynced_superblock)
        operations = [("chmod", b"", b"file", 0o600), ("checkpoint",)]
    with pytest.raises(CrashError):
        cut(operations)


def test_leaving_out_the_sync_of_the_header_is_caught(monkeypatch):
    skip_syncs(monkeypatch, lambda name: name == "store_header")
    with pytest.raises(AssertionError):
        passwd.cut_passwd_everywhere()


def keep_an_unsynced_superblock(cut, more_is_promised, fates=recording._fates):
    has_superblock = any(event.data.startswith(b"fusefsSB") for event in cut.pending)
    return fates(cut, more_is_promised) if has_superblock else []


def test_reusing_freed_space_before_the_checkpoint_is_caught(monkeypatch):
    workloads.starting_image(Options(encrypt=True))
    real_apply_frees = FileBlock.apply_frees

    def apply_frees(self):
        real_apply_frees(self)
        self.extent_map.seal_quarantine()
        self.extent_map.end_quarantine()
        self.pool.reset()

    operations = [
        ("write", b"", b"file", 0, Data("noise", 300_000)),
        ("reopen",),
        ("unlink", b"", b"file"),
        ("flush",),
        ("maintain", 1),
        ("write", b"", b"folder/large", 0, Data("noise", 300_000, 1)),
        ("checkpoint",),
    ]
    cut(operations, may_crash_again=False)
    monkeypatch.setattr(FileBlock, "apply_frees", apply_frees)
    with pytest.raises(CrashError):
        cut(operations, may_crash_again=False)


def free_at_the_seal(real):
    return lambda self: (real(self), self.end_quarantine())


def free_what_came_after_the_seal(real):
    return lambda self: (self.seal_quarantine(), real(self))[1]


def call_later_work_durable(real):
    return lambda self, _: real(self, self.log_slot)


def write_on_before_the_sync_has_ended(real):
    """A sync is still made, but only as the next one begins."""

    def finish_sync(self):
        if inspect.currentframe().f_back.f_code.co_name != "_advance":
            real(self)

    return finish_sync


UNLINK = [("unlink", b"", b"file"), ("flush",), ("maintain", 1)]
OVERWRITE = [("write", b"", b"folder/large", 0, Data("noise", 300_000, 2)), ("scatter",)]
SEAL, RESUME = ("seal", "checkpoint"), [("resume",)] * 2
BROKEN_ORDERS = {
    free_at_the_seal: (
        (ExtentMap, "seal_quarantine"),
        [WRITE, ("checkpoint",), *UNLINK, SEAL, *OVERWRITE, *RESUME],
    ),
    free_what_came_after_the_seal: (
        (ExtentMap, "end_quarantine"),
        [WRITE, SEAL, *UNLINK, *RESUME, *OVERWRITE],
    ),
    call_later_work_durable: (
        (PageAllocator, "mark_durable"),
        [WRITE, ("seal", "record"), *UNLINK, *RESUME, ("sync",), *OVERWRITE],
    ),
    write_on_before_the_sync_has_ended: (
        (PageCache, "finish_sync"),
        [WRITE, SEAL, *UNLINK, *RESUME, *OVERWRITE],
    ),
}


@pytest.mark.parametrize("mutate", BROKEN_ORDERS)
def test_a_broken_order_beside_a_commit_in_flight_is_caught(mutate, monkeypatch):
    place, operations = BROKEN_ORDERS[mutate]
    cut(operations, may_crash_again=False)
    monkeypatch.setattr(*place, mutate(getattr(*place)))
    with pytest.raises(CrashError):
        cut(operations, may_crash_again=False)
