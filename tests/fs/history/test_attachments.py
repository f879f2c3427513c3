"""Forks as their origin sees them: attached, counted, capped and detached."""

import errno
import os
import random

import pytest

from fusefs.commands.attachments import attach_fork, detach_fork, list_forks
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import Kind
from fusefs.fs.tree.image import ImageTree
from fusefs.jobs import finish
from fusefs.storage import Settings
from tests.commands.running import steps_on
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.check.images import entries_of, repaired, ruined
from tests.fs.tree.merge.workbench import Editor
from tests.model.driver import Driver, open_volume, problems_in

DATA = random.Random(0).randbytes(300_000).replace(b"^", b"x")
ONE, OTHER = b"1" * 16, b"2" * 16


def ask(fs, request):
    return finish(steps_on(fs, request))


def names(fs):
    return [facts["name"] for facts in ask(fs, list_forks())]


def after_power_cut(io):
    return open_volume(FaultyPageIO(io.cut_now(fate=Fate.DROP_ALL)))


@pytest.fixture
def io():
    return FaultyPageIO()


@pytest.fixture
def fs(io):
    with FileSystem.create(io, Settings(guest_cap=2)) as fs:
        Editor(Driver(fs), b"").put(b"big", DATA)
        yield fs
    assert not problems_in(io.data)


def test_attaching_and_detaching_are_durable_and_may_be_repeated(fs, io):
    first = ask(fs, attach_fork(b"a", ONE, None))
    assert names(after_power_cut(io)) == [b"a"]
    Editor(Driver(fs), b"").put(b"later")
    assert ask(fs, attach_fork(b"a", ONE, None))["root"] == first["root"]
    with pytest.raises(FileExistsError):
        ask(fs, attach_fork(b"a", OTHER, None))
    ask(fs, detach_fork(b"a", OTHER))
    assert names(fs) == [b"a"]
    for _ in range(2):
        ask(fs, detach_fork(b"a", ONE))
    assert names(after_power_cut(io)) == []
    with pytest.raises(FileNotFoundError, match="fork list"):
        ask(fs, detach_fork(b"a", None))


def test_the_cap_is_kept_and_detaching_makes_room(fs, io):
    for name in (b"a", b"b"):
        ask(fs, attach_fork(name, os.urandom(16), None))
    again = after_power_cut(io)
    with pytest.raises(OSError, match="abandoned") as raised:
        ask(again, attach_fork(b"c", ONE, None))
    assert raised.value.errno == errno.EUSERS
    ask(again, detach_fork(b"a", None))
    ask(again, attach_fork(b"c", ONE, None))
    assert names(again) == [b"b", b"c"]


def test_what_a_fork_rests_on_stays_until_it_is_detached(fs):
    ask(fs, attach_fork(b"a", ONE, None))
    Editor(Driver(fs), b"").rm(b"big")
    finish(fs.compact())
    tree = ImageTree(FileTree(fs.batch, fs.batch.catalog.get(Kind.FORK, b"a")))
    assert tree.read(tree.lookup(tree.top(), b"big"), 0, len(DATA)) == DATA
    assert ask(fs, list_forks())[0]["held_bytes"] >= len(DATA)
    used_bytes = fs.usage().used_bytes
    ask(fs, detach_fork(b"a", None))
    finish(fs.compact())
    assert fs.usage().used_bytes < used_bytes - len(DATA) // 2


def test_a_repair_keeps_the_forks(fs, io):
    ask(fs, attach_fork(b"a", ONE, None))
    fs.checkpoint()
    image, _ = repaired(ruined(io.data, entries_of(io.data)["anchor", 0]))
    again = open_volume(FaultyPageIO(image))
    assert names(again) == [b"a"]
    ask(again, detach_fork(b"a", ONE))
