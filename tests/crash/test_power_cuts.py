"""A share of what scripts/powercut runs, and cuts that need a setting of their own."""

import errno
import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from fusefs.storage.pages.layout import HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.crash import workloads
from tests.crash.faulty_io import FaultyPageIO
from tests.crash.judging import CrashError, Judge, State
from tests.crash.passwd import cut_passwd_everywhere
from tests.crash.recording import Recording
from tests.model.determinism import deterministic
from tests.model.driver import PASSPHRASE, Data, Options, open_volume

ROOT = Path(__file__).parents[2]
SHARES = 4


def powercut(*arguments):
    command = [sys.executable, "-m", "tests.crash", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def judged(counts):
    return counts["cuts"] + counts["repeats"]


@pytest.mark.sweep
@pytest.mark.parametrize("share", range(SHARES))
def test_short_sequences_survive_a_cut_at_every_io(share):
    names = workloads.short_names(0)
    pairs = [name for name in names if name.count("+") < 2]
    chosen = pairs[::4] + random.Random(0).sample(names[len(pairs) :], 112)
    counts = sum(map(workloads.run, chosen[share::SHARES]), Counter())
    assert judged(counts) >= 2000 // SHARES


@pytest.mark.sweep(sample=0)
@pytest.mark.timeout(900)
def test_a_long_workload_survives_a_cut_at_every_io_and_during_recovery():
    counts = sum((workloads.run(f"long:0:{n}") for n in range(2)), Counter())
    assert counts["cuts"] >= 1000
    assert counts["during recovery"] >= 100


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["long:2:40", "long:3:1"])
def test_a_long_workload_outgrows_a_journal_that_its_random_operations_half_filled(name):
    with deterministic(name):
        recording, _ = workloads.record(name, random.Random(name))
    zeroed = [e for e in recording.io.events if e.kind == "write" and not any(e.data)]
    assert any(len(event.data) > HOME_JOURNAL[1] * PAGE_SIZE for event in zeroed)


@pytest.mark.sweep(sample=0)
def test_an_upgrade_mending_a_restore_pruning_and_a_long_clone_survive_a_cut_at_every_io():
    assert workloads.run("history:0:1")["cuts"] > 100


def test_a_purge_survives_a_cut_at_every_io():
    assert workloads.run("purge:0:0")["cuts"] > 30


def test_work_beside_commits_in_flight_survives_a_cut_at_every_io():
    assert workloads.run("aside:0:0")["cuts"] > 200


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize("name", ["sync:0:3", "origin:0:7", "fork:0:2", "merge:0:5", "lazy:0:1"])
def test_syncs_pushes_pulls_merges_and_lazy_trees_survive_a_cut_at_every_io(name):
    counts = workloads.run(name)
    assert counts["cuts"] > 50
    assert bool(counts["page sums"]) == (name != "fork:0:2")  # That one is encrypted.


def test_a_verdict_is_reused_only_where_nothing_that_was_read_differs():
    image = workloads.starting_image(Options())
    allowed = [State.of(open_volume(FaultyPageIO(image)), PASSPHRASE)]
    judge, refused = Judge(), 0
    first = judge(image, allowed)
    with pytest.raises(CrashError, match="no allowed prefix"):
        judge(image, [allowed[0]._replace(trees={})])
    for offset in range(0, len(image), PAGE_SIZE):
        damaged = bytearray(image)
        damaged[offset + 20] ^= 1
        if first.holds_for(damaged, first.passphrases):
            assert Judge()(damaged, allowed) == first
        else:
            refused += 1
    assert 20 < refused < len(image) // PAGE_SIZE


def test_a_change_of_how_blocks_are_stored_is_durable_by_itself():
    io = FaultyPageIO(workloads.starting_image(Options()))
    open_volume(io).change_settings({"compress": "none"})
    assert open_volume(FaultyPageIO(io.cut_now())).settings()["compress"] == "none"


def test_a_name_replays_the_same_bytes_in_another_process():
    script = (
        "import hashlib, random; from tests.crash import workloads as w\n"
        "with w.deterministic(0): recording, _ = w.record('long:0:0', random.Random(0))\n"
        "print(hashlib.sha256(b''.join(e.data for e in recording.io.events)).hexdigest())"
    )
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], cwd=ROOT) for _ in range(2)
    )
    assert first == second


def test_the_command_replays_a_workload_and_prints_its_total():
    name = "short:0:rename"
    total = workloads.run(name)["cuts"]
    assert powercut("--replay", name, "--jobs", "1").startswith(f"{total:,} cuts, no failure")


def test_a_full_image_recovers_from_every_cut():
    with deterministic(0):
        recording = Recording(workloads.starting_image(Options()))
        recording.apply(("resize", 2 << 20))
        with pytest.raises(OSError) as caught:
            for number in range(100):
                recording.apply(("write", b"", b"file", number << 16, Data("noise", 60_000)))
                recording.apply(("sync",))
        assert caught.value.errno == errno.ENOSPC
        for operation in (("unlink", b"", b"file"), ("delete_tree", b"@old"), ("reopen",)):
            recording.apply(operation)
        assert recording.cut_everywhere(random.Random(0), may_crash_again=False)["cuts"] > 100


def test_two_copies_survive_every_cut_in_a_split_journal_and_a_rewrite():
    with deterministic(0):
        recording = Recording(workloads.starting_image(Options(encrypt=True, twice=True)))
        for line in range(12):
            data = Data("noise", 140_000 if line == 11 else 3000, line)
            recording.apply(("write", b"", b"file", 3000 * line, data))
            recording.apply(("sync",))
        assert recording.driver.volume.store.statistics()["journal"]["records"] > 2
        for operation in (("set", {"copies": "1", "compress": "none"}), ("rewrite",)):
            recording.apply(operation)
        assert recording.cut_everywhere(random.Random(0), 20, may_crash_again=False)["cuts"] > 50


def test_a_cut_passwd_leaves_one_passphrase_and_then_no_trace_of_the_other():
    cut_passwd_everywhere()
