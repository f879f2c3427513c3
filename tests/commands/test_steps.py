"""No step of a command grows with the tree, and a busy writer neither fails one nor is lost."""

import io
import os
import stat
import tarfile
from contextlib import contextmanager
from cProfile import Profile
from itertools import count

import pytest

from fusefs.fs.records.catalog import Kind
from fusefs.jobs import Job, Output
from tests.commands.running import named, steps_on
from tests.model.driver import problems_of
from tests.model.state import tree_state
from tests.stream.streams import new_driver, receive, send

FOLDER = stat.S_IFDIR | 0o755
HERE, OWNER = {"from_mount_point": False}, {"uid": 0, "gid": 0}
REQUESTS = {
    "clone": {"source": b"/d", "destination": b"/copy", **HERE, **OWNER},
    "import_tree": {"path": b"/d", "label": b"in", "image": None, **HERE, **OWNER},
    "restore": {"paths": [b"d"], "snapshot": b"old", **HERE},
    "rollback": {"name": b"old"},
    "plan_promotion": {"name": b"b"},
    "promote": {"name": b"b"},
    "diff": {"old": b"old", "new": None},
}


def filled(files):
    """Every file of a folder has changed since a snapshot and a branch."""
    driver = new_driver()
    driver.make(b"", b"d", FOLDER)
    for data in (b"old", b"new"):
        for path in (b"d/%d" % number for number in range(files)):
            if data == b"old":
                driver.create(b"", path)
            driver.write(b"", path, 0, data)
        for tree in (b"@old", b"b") * (data == b"old"):
            driver.fork(b"", tree)
    return driver


@contextmanager
def started(driver, name, files, folder):
    with tarfile.open(folder / "in.tar", "w") as archive:
        for number in range(files * (name == "import_tree")):
            member = tarfile.TarInfo(str(number))
            member.size = 3
            archive.addfile(member, io.BytesIO(b"tar"))
    with open(folder / "in.tar", "rb") as file:
        yield Job(steps_on(driver.volume, named(name, REQUESTS[name]), [file.fileno()]))


class Meter:
    """Counts each step's calls. Waiting changes, which have their own bound, are written apart."""

    def __init__(self, fs):
        self.most, self._fs, self._profile = 0, fs, Profile()

    def __enter__(self):
        self._fs.checkpoint()
        self._profile.enable()
        return self

    def __exit__(self, *_):
        self._profile.disable()
        self.most = max(self.most, sum(entry.callcount for entry in self._profile.getstats()))
        self._profile.clear()

    def pause(self):
        self.__exit__()
        self.__enter__()


def assert_flat(longest):
    small, large = longest(520), longest(1300)
    assert 0 < large < 1.5 * small


@pytest.mark.sweep
@pytest.mark.parametrize("name", REQUESTS)
def test_the_longest_step_does_not_grow(name, tmp_path):
    def longest(files):
        driver = filled(files)
        with started(driver, name, files, tmp_path) as job, Meter(driver.volume) as meter:
            for _ in job:
                meter.pause()
        return meter.most

    assert_flat(longest)


def test_nor_does_that_of_a_receive_after_a_rollback():
    def longest(files):
        source, replica = filled(files), new_driver()
        source.fork(b"b", b"@new")
        first, second = send(source.volume, b"old"), send(source.volume, b"new", b"old")
        receive(replica.volume, first)
        for number in range(files):
            replica.chmod(b"", b"d/%d" % number, 0o400)
        replica.restore(b"@old")
        with Meter(replica.volume) as meter:
            assert receive(replica.volume, second, between=meter.pause)["moved_main"]
        return meter.most

    assert_flat(longest)


@pytest.mark.parametrize("name", ["clone", "import_tree", "restore", "rollback", "promote"])
def test_a_writer_at_every_pause_is_outrun_and_loses_nothing(name, tmp_path):
    driver, turns = filled(300), count()
    driver.create(b"", b"log")
    first = driver.inode(b"", b"d/0")[1].number
    with started(driver, name, 300, tmp_path) as job:
        for _ in job:
            if driver.inode(b"", b"d")[1].size and driver.volume.main.find(first):
                turn = next(turns)
                driver.write(b"", b"log", turn, b"x")
                driver.write(b"", b"d/0", 3 + turn, b"x")
                driver.create(b"", b"d/new")
                driver.rename(b"", b"d/new", b"d/1")
                driver.create(b"", b"d/beside %d" % turn)
                driver.chmod(b"", b"d", 0o700 + turn % 64)
                last = tree_state(driver.volume.main)
                assert turn < 100
    kept = [it.name for it in driver.volume.batch.catalog.records(Kind.SNAPSHOT)]
    kept.remove(b"old")
    now = tree_state(driver.volume.main)
    if name == "clone":
        assert not kept and driver.inode(b"", b"copy")[1].size >= 300
        assert all(now[path] == last[path] for path in last if path != b".")
    else:
        assert tree_state(driver.tree(b"@" + kept[0])) == last
        data = b"tar" if name == "import_tree" else b"old"
        assert {driver.inode(b"", b"d/%d" % number)[1].inline for number in range(300)} == {data}
    if name in ("import_tree", "restore"):
        assert now[b"log"] == last[b"log"] and os.fsencode(f"d/beside {turn}") in now
    assert not problems_of(driver.volume)


@pytest.mark.parametrize("pause", range(4))
def test_a_branch_that_is_written_as_it_is_promoted_arrives_whole(pause, tmp_path):
    """The first inode to mark comes late, so the draft forks after some pauses."""
    driver = new_driver()
    driver.create(b"", b"log")
    names = [b"%d" % number for number in range(300)]
    for name in names:
        driver.create(b"", name)
    driver.make(b"", b"late", FOLDER)
    for name in names:
        driver.rename(b"", name, b"late/" + name)
    driver.fork(b"", b"b")
    for name in names:
        driver.unlink(b"b", b"late/" + name)
    with started(driver, "promote", 0, tmp_path) as job:
        for turn, step in enumerate(job):
            assert not isinstance(step, Output), "it warned"
            if turn == pause:
                driver.write(b"b", b"log", 0, b"meanwhile")
                driver.volume.sync()
    assert driver.inode(b"", b"log")[1].inline == b"meanwhile"
    assert not problems_of(driver.volume)
