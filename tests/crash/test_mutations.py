"""The power-cut test can fail: it catches each missing sync, and early reuse of freed space."""

import inspect
import random

import pytest

from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.pages.page_cache import PageCache
from tests.crash import recording, test_power_cuts, workloads
from tests.crash.recording import CrashError, Recording
from tests.model.determinism import deterministic
from tests.model.driver import Data, Options

WRITE = workloads.SMALL_SET["write"]
OPERATIONS = [WRITE, ("sync",), ("unlink", b"", b"file"), ("reopen", "new")]

SYNCS = [
    "Checkpointer.checkpoint",
    "SuperblockSlots.store",
    "TransactionManager.write_record",
    "Journal.append",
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
        if is_skipped(frame.f_code.co_qualname):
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
        test_power_cuts.test_a_cut_passwd_leaves_one_passphrase_and_then_no_trace_of_the_other()


def keep_an_unsynced_superblock(cut, more_is_promised, fates=recording._fates):
    has_superblock = any(event.data.startswith(b"fusefsSB") for event in cut.pending)
    return fates(cut, more_is_promised) if has_superblock else []


def test_reusing_freed_space_before_the_checkpoint_is_caught(monkeypatch):
    workloads.starting_image(Options(encrypt=True))
    real_apply_frees = FileBlock.apply_frees

    def apply_frees(self):
        real_apply_frees(self)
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
