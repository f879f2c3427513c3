"""Settings that change, and bringing old data into line with them."""

import errno
import itertools
import random

import pytest

from fusefs.fs.history import snapshots
from fusefs.fs.posix import content
from fusefs.fs.records.catalog import Kind
from fusefs.fs.rewriting import rewrite
from fusefs.jobs import finish
from fusefs.storage.dedup import DEDUP_ROOT
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.space import deduplicator
from tests.commands.running import named, steps_on
from tests.fs.check.images import (
    at,
    contents,
    editing,
    entries_of,
    interleaved,
    noise,
    problems,
    put,
    repaired,
    ruined,
    sample,
)
from tests.fs.contents import prose
from tests.model.driver import Options, open_volume

MIB = 1 << 20


def used(volume):
    volume.checkpoint()
    return volume.usage().used_bytes


def rewritten(volume, **values):
    volume.change_settings(values)
    return finish(rewrite(volume))


def test_settings_apply_from_then_on_and_outlast_a_reopening_and_a_repair():
    io, costs = MemoryPageIO(), []
    Options().create(io).close()
    changes = [{"compress": "none"}, {"compress": "zstd"}, {"compress": "zstd:9"}, {"copies": "2"}]
    for number, values in enumerate(changes):
        with editing(io) as volume:
            volume.change_settings(values)
            put(volume.main, f"/{number}", prose(MIB))
        data = [entry for (kind, _), entry in entries_of(io.data).items() if kind == "data"]
        costs.append(sum(entry.stored_bytes * len(entry.places) for entry in data) - sum(costs))
    assert costs[0] >= MIB > 2 * costs[1] > 2 * costs[2]
    assert costs[3] == 2 * costs[2]
    image, _ = repaired(ruined(io.data, entries_of(io.data)["anchor", 0]))
    info = finish(steps_on(open_volume(MemoryPageIO(image)), named("info", {})))
    assert (info["compress"], info["dedup"], info["copies"]) == ("zstd:9", False, 2)


@pytest.mark.parametrize(
    ("name", "value", "choices"),
    [
        ("compress", "lz4", "none, zstd"),
        ("compress", "zstd:0", "zstd:1 to zstd:22"),
        ("compress", "zstd:23", "zstd:1 to zstd:22"),
        ("dedup", "maybe", "on or off"),
        ("copies", "3", "1 or 2"),
        ("colour", "red", "compress, dedup, copies"),
    ],
)
def test_a_bad_value_is_refused_with_the_choices_and_changes_nothing(name, value, choices):
    io = MemoryPageIO(sample())
    with editing(io) as volume, pytest.raises(OSError, match=choices):
        volume.change_settings({"auto_snapshot": "1h", "dedup": "on", name: value})
    assert io.data == sample()


@pytest.mark.parametrize("encrypt", [False, True])
def test_any_change_of_settings_keeps_every_tree_and_a_second_run_does_nothing(encrypt):
    io, rng = MemoryPageIO(sample(Options(encrypt=encrypt))), random.Random(encrypt)
    expected = contents(io.data)
    choices = list(itertools.product(["none", "zstd", "zstd:12"], ["on", "off"], "12"))
    for compress, dedup, copies in rng.sample(choices, len(choices)):
        with editing(io) as volume:
            rewritten(volume, compress=compress, dedup=dedup, copies=copies)
            again = finish(rewrite(volume))
            assert (again["blocks"], again["merged"]) == (0, 0)
            assert bool(volume.store.root(DEDUP_ROOT)) == (dedup == "on")
        data = [entry for (kind, _), entry in entries_of(io.data).items() if kind == "data"]
        assert {len(entry.places) for entry in data} == {int(copies)}
        assert any(entry.stored_bytes < entry.raw_bytes for entry in data) == (compress != "none")
        assert not problems(io.data)
        assert contents(io.data) == expected


def test_snapshots_share_as_before_and_duplicates_merge_while_files_change():
    io = MemoryPageIO()
    with Options(compress=False).create(io) as volume:
        for name in "abc":
            put(volume.main, f"/{name}", prose(MIB))
            snapshots.create(volume, Kind.SNAPSHOT, name.encode(), volume.main)
        put(volume.main, "/log", b"")
        volume.change_settings({"compress": "zstd:3", "dedup": "on"})
        lines = []

        def append():
            lines.append(noise(3000, len(lines)))
            content.write(volume.main, at(volume.main, "/log"), 3000 * len(lines) - 3000, lines[-1])

        done = interleaved(rewrite(volume), append)
        assert done["before_bytes"] > 3 * MIB
        assert used(volume) - 3000 * len(lines) < 0.7 * MIB
    seen = contents(io.data)
    assert {seen[path][0] for path in ("/c", "/.snapshots/a/a", "/.snapshots/c/b")} == {prose(MIB)}
    assert seen["/log"][0] == b"".join(lines)
    assert not problems(io.data)


def test_nothing_is_merged_under_a_paused_reader(monkeypatch):
    monkeypatch.setattr(deduplicator, "_PATIENCE_SECONDS", 0)
    with Options().create(MemoryPageIO()) as volume:
        for name in "ab":
            put(volume.main, f"/{name}", noise(100_000))
        with volume.using(volume.main):
            done = rewritten(volume, dedup="on")
        assert (done["merged"], done["was_held_up"]) == (0, True)
        assert finish(rewrite(volume))["merged"] == 2


def test_a_full_image_is_recompressed_and_one_that_cannot_grow_is_refused_at_once():
    io, text = MemoryPageIO(), prose(200_000)
    with Options(compress=False).create(io, max_bytes=12 * MIB) as volume:
        with pytest.raises(OSError) as caught:
            for number in range(99):
                put(volume.main, f"/{number}", text)
        assert caught.value.errno == errno.ENOSPC
        with pytest.raises(OSError, match="No space"):
            volume.change_settings({"copies": "2", "compress": "zstd"})
        assert volume.settings()["compress"] == "none"
        assert rewritten(volume, compress="zstd")["after_bytes"] < 5 * MIB
        before = used(volume)
        with pytest.raises(OSError, match="bytes more"):
            rewritten(volume, compress="none", copies="2")
        assert used(volume) < before + 100_000
    assert not problems(io.data)


def test_a_run_that_is_cut_off_is_taken_up_where_it_was_in_bounded_space():
    io, text = MemoryPageIO(), prose(MIB)
    volume = Options(compress=False).create(io)
    for number in range(40):
        put(volume.main, f"/{number}", text)
    volume.change_settings({"compress": "zstd"})
    before_bytes = len(io.data)
    for done, total in rewrite(volume):
        assert len(io.data) < before_bytes + 20 * MIB
        if done > 0.9 * total > 0:
            break
    with editing(MemoryPageIO(io.data)) as volume:
        assert 0 < finish(rewrite(volume))["blocks"] < 40 * 16 // 4


def test_damage_is_counted_and_left_as_it_is():
    image = sample()
    lost = next(entry for (kind, _), entry in entries_of(image).items() if kind == "data")
    io = MemoryPageIO(ruined(image, lost))
    expected = contents(io.data)
    with editing(io) as volume:
        assert rewritten(volume, compress="zstd:5", dedup="on", copies="2")["damaged"] == 1
    assert contents(io.data) == expected
