"""Many forks of one bucket, with kills, lost replies and expired holds, against a model.

FUSEFS_WRITER_SEEDS=0:500 runs more seeds.
"""

import os
import random
import stat
import threading
from collections import Counter
from itertools import count

import pytest

import fusefs
import fusefs.cli
from fusefs.commands.attachments import list_forks
from fusefs.control import target
from fusefs.control.forking import create_fork
from fusefs.control.pushing import Exchange
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.history import pulling
from fusefs.jobs import Job
from fusefs.storage.pages.backends.s3 import bucket as bucket_module
from tests.commands.running import steps_on
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.tree.merge.workbench import Editor, state_of
from tests.model.driver import Driver, open_volume, problems_of
from tests.storage.pages.backends.s3.memory_store import LEASE_SECONDS, Connection, MemoryBucket

SEEDS = range(*map(int, os.environ.get("FUSEFS_WRITER_SEEDS", "0:2").split(":")))
URL = "s3://bucket/image"
PATHS = [f"{folder}{name}" for folder in ("", "shared/") for name in "abcdefgh"]


class Killed(BaseException):
    """Nothing that the process does afterwards has any effect."""


class Line(Connection):
    """A connection whose every request the world may meddle with."""

    def __init__(self, world):
        super().__init__(world.bucket)
        self.world, self.process = world, world.process

    def test_conditions(self):
        """This store is known to honour them."""

    def _request(self, method, key, action):
        if threading.current_thread() is threading.main_thread():
            self.process.tick(is_head=(method, key) == ("PUT", "head"))
        if self.process.is_dead:
            self.requests_left, self.lands_last = 0, self.process.take_last_word()
        return super()._request(method, key, action)


class Process:
    """It meets its fate at one of its steps, or at one of its writes of the head."""

    def __init__(self, steps=-1, heads=-1, fate=None, lands=False):
        self.left, self.fate, self.lands = {False: steps, True: heads}, fate, lands
        self.is_dead = False

    def tick(self, *, is_head):
        self.left[is_head] -= 1
        if self.left[is_head] == 0:
            self.fate()

    def take_last_word(self):
        lands, self.lands = self.lands, False
        return lands


def files_of(tree):
    found = state_of(tree).items()
    return {path: data for path, (mode, data, *_) in found if stat.S_ISREG(mode)}


def merged(base, ours, theirs):
    """The files, and the conflicts."""
    changed = {it for it in base.keys() | theirs.keys() if base.get(it) != theirs.get(it)}
    conflicts = {it for it in changed if ours.get(it) not in (base.get(it), theirs.get(it))}
    files = ours | {path: theirs.get(path) for path in changed}
    return {path: data for path, data in files.items() if data}, conflicts


class Fork:
    def __init__(self, world, name):
        self.world, self.name = world, name
        create_fork(URL, str(world.folder / name), name=name.encode())
        self.start((world.folder / name).read_bytes())
        self.base, self.files = dict(world.files), dict(world.files)

    def start(self, image):
        self.io = FaultyPageIO(image)
        self.fs = open_volume(self.io)

    def runner(self, request):
        process = self.world.process
        with Job(steps_on(self.fs, request)) as job:
            while not job.is_done:
                process.tick(is_head=False)
                if process.is_dead:
                    raise Killed
                job.answer((yield next(job, None)))
        return job.result

    def attempt(self, process, action):
        """Its result, or None if it was killed. The fork then has what a power cut left."""
        outer, self.world.process, cuts = self.world.process, process, []
        self.fs.sync()
        self.fs.origin.release()

        def die():
            process.is_dead = True
            cuts.append(self.io.cut_now(self.world.rng, Fate.MIX))

        process.fate = process.fate or die
        try:
            result = action(Exchange(self.runner, wait=60))
        except (Killed, OSError):
            if not process.is_dead:
                raise
        finally:
            self.fs.origin.release()
            self.world.process = outer
        if not process.is_dead:
            return result
        self.world.bucket.now += LEASE_SECONDS + 1
        self.start(cuts[0])
        return None


class World:
    def __init__(self, seed, folder):
        self.rng, self.folder, self.serials = random.Random(seed), folder, count()
        self.bucket, self.process = MemoryBucket(), Process()
        self.files, self.forks, self.seen = {}, [], Counter()

    def origin(self):
        with fusefs.open(URL, readonly=True) as volume:
            return files_of(volume._session.fs.main)

    def slot_of(self, fork):
        return {it["name"]: it["slot"] for it in target.run(URL, list_forks())}[fork.name.encode()]

    def change(self, editor, files, paths):
        for path in paths:
            editor("mkdir shared")
            editor(f"rm {path}")
            if files.pop(path, None) is None or self.rng.random() < 0.7:
                files[path] = b"%d;" % next(self.serials) * self.rng.choice((1, 2000))
                editor.put(path.encode(), files[path])

    def edit(self, fork):
        self.change(Editor(Driver(fork.fs), b""), fork.files, self.rng.sample(PATHS, 2))

    def edit_origin(self, paths):
        with fusefs.open(URL) as volume:
            self.change(Editor(Driver(volume._session.fs), b""), self.files, paths)

    def unlucky(self):
        rng = self.rng
        when = (
            {"steps": rng.randint(1, 45)}
            if rng.random() < 0.4
            else {"heads": rng.choice((1, 2, 2))}
        )
        return Process(**when, lands=rng.random() < 0.5)

    def push(self, fork, process=None):
        slot = self.slot_of(fork)
        done = fork.attempt(process or Process(), Exchange.push)
        files, conflicts = merged(fork.base, self.files, fork.files)
        has_landed = self.slot_of(fork) > slot
        if done:
            assert {it["path"].decode() for it in done["conflicts"]} == conflicts
            assert has_landed or conflicts or fork.files == fork.base
        changed = [it for it in PATHS if files.get(it) != self.files.get(it)]
        if has_landed:
            assert not conflicts
            self.files, fork.base = files, dict(fork.files)
        assert self.origin() == self.files
        self.seen["pushed" if done else "killed", has_landed] += 1
        if has_landed and not done:
            self.edit_origin(changed[:1])  # A second application would undo this, or conflict.

    def overtake(self, fork):
        """Its hold runs out in mid-push, and another writer comes and goes."""

        def expire():
            self.bucket.now += LEASE_SECONDS + 1
            outer, self.process = self.process, Process()
            with fusefs.open(URL) as volume:
                path = f"overtaken-{next(self.serials)}"
                self.files[path] = path.encode()
                (volume.root / path).write_text(path)
            self.process = outer
            self.seen["overtaken"] += 1

        self.push(fork, Process(heads=self.rng.choice((1, 2, 2)), fate=expire))

    def pull(self, fork, process=None):
        done = fork.attempt(process or Process(), Exchange.pull)
        files, conflicts = merged(fork.base, fork.files, self.files)
        if done:
            assert {it["path"].decode() for it in done["conflicts"]} == conflicts
        if done or files_of(FileTree(fork.fs.batch, pulling.twin(fork.fs))) == self.files:
            fork.base, fork.files, editor = dict(self.files), files, Editor(Driver(fork.fs), b"")
            for path in editor.state() if conflicts else ():
                if ".fusefs-conflict" in path:
                    editor.rm(path.encode())
            self.change(editor, fork.files, sorted(conflicts))
            self.seen["pulled", bool(conflicts)] += 1
        fork.fs.flush()
        assert files_of(fork.fs.main) == fork.files

    def tidy(self):
        with fusefs.open(URL) as volume:
            volume.compact()
        self.bucket.now += 25 * 3600
        fusefs.open(URL).close()

    def run(self, steps):
        fusefs.open(URL, create=True).close()
        self.edit_origin(PATHS[:4])
        for _ in range(steps):
            if len(self.forks) < 2 or self.rng.random() < 0.05:
                self.forks.append(Fork(self, f"fork-{len(self.forks)}"))
            fork, luck = self.rng.choice(self.forks), self.rng.random()
            self.edit(fork)
            if luck < 0.2:
                self.pull(fork, self.unlucky() if luck < 0.1 else None)
            elif luck < 0.35:
                self.overtake(fork)
            elif luck < 0.4:
                self.tidy()
            else:
                self.push(fork, self.unlucky() if luck < 0.85 else None)
            if merged(fork.base, self.files, fork.files)[1] and self.rng.random() < 0.7:
                self.pull(fork)
        for fork in self.forks:
            self.pull(fork)
            self.push(fork)
            assert fork.files == self.files
            assert not problems_of(fork.fs)
            fork.fs.close()
        with fusefs.open(URL) as volume:
            assert not problems_of(volume._session.fs)


def test_every_push_lands_whole_and_once(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("FUSEFS_S3_LEASE_SECONDS", str(LEASE_SECONDS))
    seen = Counter()
    for seed in SEEDS:
        (tmp_path / str(seed)).mkdir()
        world = World(seed, tmp_path / str(seed))
        monkeypatch.setattr(bucket_module, "Bucket", lambda *_, world=world: Line(world))
        try:
            world.run(25)
        except BaseException as error:
            error.add_note(f"to replay it: FUSEFS_WRITER_SEEDS={seed}:{seed + 1}")
            raise
        seen += world.seen
    if len(SEEDS) > 1:
        wanted = {("killed", True), ("killed", False), ("pulled", True), "overtaken"}
        assert seen.keys() >= wanted, seen


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_temporary_fork_writes_the_head_five_times(tmp_path, monkeypatch):
    """It takes the hold and attaches; and takes it again, pushes and detaches."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    world = World(0, tmp_path)
    monkeypatch.setattr(bucket_module, "Bucket", lambda *_: Line(world))
    fusefs.open(URL, create=True).close()
    world.process = Process(heads=0)
    with fusefs.fork(URL) as fs:
        for number in range(100):
            (fs.root / str(number)).write_bytes(os.urandom(10_000))
    assert world.process.left[True] == -5
    assert (len(world.origin()), target.run(URL, list_forks())) == (100, [])
    world.bucket.now += 25 * 3600
    for _ in range(2):  # Nobody else ever writes, so the forks must collect the garbage.
        with fusefs.fork(URL) as fs:
            for path in list(fs.root.iterdir()):
                path.unlink()
        world.bucket.now += 25 * 3600
    assert sum(key.startswith("garbage/") for key in world.bucket.objects) <= 3


def test_an_open_fork_outlives_the_objects_that_it_was_reading(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    world = World(0, tmp_path)
    monkeypatch.setattr(bucket_module, "Bucket", lambda *_: Line(world))
    files = {str(number): world.rng.randbytes(1 << 20) for number in range(12)}
    with fusefs.open(URL, create=True) as fs:
        for name, data in files.items():
            (fs.root / name).write_bytes(data)
    with fusefs.fork(URL) as fork:
        assert (fork.root / "0").read_bytes() == files["0"]
        before = {key for key in world.bucket.objects if key.startswith("data/")}
        with fusefs.open(URL) as fs:
            fs.set(compress="off")
        assert fusefs.cli.main(["rewrite", URL]) == 0
        with fusefs.open(URL) as fs:
            for name in files:
                (fs.root / name).unlink()
        for _ in range(2):
            world.tidy()
        assert before - world.bucket.objects.keys()
        assert {name: (fork.root / name).read_bytes() for name in files} == files
        (fork.root / "new").write_text("new")
    assert world.origin() == {"new": b"new"}
