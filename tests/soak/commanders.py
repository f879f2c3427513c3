"""The users of a soak who run commands, and sometimes kill them."""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
import stat
import subprocess
import time
from typing import NamedTuple

import fusefs
from tests.cli.running import command_line
from tests.soak.users import User, content, sync

MAIN, OTHER = 0, 1
_PATIENCE_SECONDS = 600


class Killed(Exception):
    """The user has killed its own command."""


class Commander(User):
    """A step is one of its `jobs`. Nobody else runs a command while a purge has the door shut."""

    def __init__(self, site, name=None):
        super().__init__(site, name)
        self._seconds = {}

    def step(self):
        job = self.rng.choice(self.jobs())
        with self.site.door.passed():
            if not self.site.killed.is_set():  # A purge that was cut short has left its secret.
                self.do(job)

    def do(self, job):
        job()

    def command(self, *words, is_killable=False, may_say=None):
        """Return what it printed. It may be refused with the words `may_say`, and with no others.

        A kill comes at any moment of its usual time.
        """
        is_doomed = is_killable and self.rng.random() < 0.3
        usual_seconds, started_at = self._seconds.get(words[0], 1), time.monotonic()
        limit = self.rng.uniform(0.3, 1) * usual_seconds if is_doomed else _PATIENCE_SECONDS
        try:
            done = subprocess.run(
                command_line(*words),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            if not is_doomed:
                raise
            self.site.counts[f"kills of {words[0]}"] += 1
            raise Killed from None
        if may_say and done.returncode == 1 and may_say in done.stderr:
            return None
        assert done.returncode == 0, (words, done.returncode, done.stdout, done.stderr)
        self._seconds[words[0]] = time.monotonic() - started_at
        self.site.counts[" ".join(words[: 1 + (words[0] in ("branch", "fork", "snapshot"))])] += 1
        return done.stdout


class Keeper(Commander):
    """Makes snapshots, branches and clones, and checks that a snapshot never changes."""

    _SETTINGS = (
        *("compress=zstd", "compress=zstd:3", "compress=none"),
        *("dedup=on", "dedup=off", "copies=1", "copies=2"),
    )

    def __init__(self, site):
        super().__init__(site)
        self.digests, self.count = site.digests, 0

    def jobs(self):
        return self._snapshot, self._snapshot, self._branch, self._clone, self._set, self._upkeep

    def verify(self):
        for name, digest in self.digests.items():
            assert _digest(self.root / ".snapshots" / name) == digest, f"{name} has changed"
        names = set(os.listdir(self.root / ".snapshots")) - set(self.digests)
        if unwanted := [name for name in names if not name.startswith(("auto-", "backup-"))]:
            self.command("snapshot", "delete", self.root, *unwanted)
        for path in (self.root / ".branches").glob("kept*"):
            self.command("branch", "delete", self.root, path.name)

    def _new_name(self):
        self.count += 1
        return f"kept{self.count}"

    def _snapshot(self):
        self.command("snapshot", "create", self.root, name := self._new_name())
        self.digests[name] = _digest(self.root / ".snapshots" / name)
        if len(self.digests) > 3:
            del self.digests[old := self.rng.choice(list(self.digests)[:-1])]
            self.command("diff", self.root, old, name)
            self.command("snapshot", "delete", self.root, old)

    def _branch(self):
        self.command("branch", "create", self.root, name := self._new_name())
        shutil.rmtree(self.root / ".branches" / name / "Builder")
        self.command("branch", "delete", self.root, name)

    def _clone(self):
        for path in self.folder.iterdir():
            shutil.rmtree(path)
        if self.digests:
            source = self.root / ".snapshots" / self.rng.choice(list(self.digests)) / "Builder"
            self.command("clone", source, clone := self.folder / self._new_name())
            assert _digest(clone) == _digest(source)

    def _set(self):
        self.command("set", self.root, self.rng.choice(self._SETTINGS), may_say="readers hold")

    def _upkeep(self):
        word = self.rng.choice(("scrub", "compact", "rewrite"))
        self.command(word, self.root, may_say="duplicates remain, since a send")  # A backup's.


class Edit(NamedTuple):
    number: int
    side: int
    kind: str  # "line", "add" or "delete"
    name: str


class Exchanger(Commander):
    """Edits one folder in the main tree and in another, and carries the edits each way.

    A side's files follow from the set of edits that have reached it. An edit that came twice
    would double its line in the text that both sides write, or bring a deleted file back.
    """

    def __init__(self, site, name=None):
        super().__init__(site, name)
        (self.folder / "text").write_bytes(self._files_after(set())["text"])
        self.allowed, self.count, self.has_other = [[set()], [set()]], 0, False

    def jobs(self):
        return self._renew, *(self._edit, self._bring_in, self._bring_out) * 6

    def do(self, job):
        if not self.has_other:
            self._make_other()
            self.allowed[OTHER], self.has_other = self.allowed[MAIN][:], True
        super().do(job)

    def verify(self):
        for side in (MAIN, OTHER) if self.has_other else (MAIN,):
            with self._opened(side) as folder:
                (folder / "new").unlink(missing_ok=True)
            self._check(side)

    def _check(self, side):
        with self._opened(side) as folder:
            found = _files(folder)
        fitting = [edits for edits in self.allowed[side] if self._files_after(edits) == found]
        assert fitting, (self.folder, side, sorted(found), found.get("text"), self.allowed[side])
        self.allowed[side] = fitting[-1:]

    @staticmethod
    def _files_after(edits):
        lines, files = ([], []), {}
        for edit in sorted(edits):
            if edit.kind == "line":
                lines[edit.side].append(f"{edit.name}\n")
            elif edit.kind == "add":
                files[edit.name] = content(edit.name, edit.number * 7919 % 90_000)
            else:
                files.pop(edit.name, None)
        return {**files, "text": "".join([*lines[MAIN], "a\nb\nc\n", *lines[OTHER]]).encode()}

    @contextlib.contextmanager
    def _gaining(self, side, edits):
        """They may have reached it once the block has begun, and must have once it has ended."""
        self.allowed[side].append(self.allowed[side][0] | edits)
        yield self.allowed[side][-1]
        del self.allowed[side][:-1]

    def _edit(self):
        for side in (MAIN, OTHER):
            with self._opened(side) as folder:
                for _ in range(self.rng.randrange(4)):
                    self._edit_once(side, folder)

    def _edit_once(self, side, folder):
        self.count += 1
        names = sorted(self._files_after(self.allowed[side][0]).keys() - {"text"})
        kind = self.rng.choice(["line", "add" if len(names) < 8 else "delete"])
        name = self.rng.choice(names) if kind == "delete" else f"{self.folder.name}-{self.count}"
        with self._gaining(side, {Edit(self.count, side, kind, name)}) as edits:
            if kind == "delete":
                (folder / name).unlink()
            else:
                name = "text" if kind == "line" else name
                (folder / "new").write_bytes(self._files_after(edits)[name])
                (folder / "new").rename(folder / name)
            self._sync(side)

    def _carry(self, to, *words, **how):
        """Return the snapshot of the old state, if it took one."""
        self._edit()
        with self._gaining(to, self.allowed[1 - to][0]):
            snapshot = json.loads(self.command(*words, "--json", **how))["snapshot"]
        self._check(to)
        return snapshot

    def _renew(self):
        self._bring_in()
        self.has_other = False

    def _sync(self, _side):
        sync(self.root)


class Merger(Exchanger):
    """The other side is a branch."""

    def _opened(self, side):
        top = self.root if side == MAIN else self.root / ".branches/merged"
        return contextlib.nullcontext(top / self.folder.name)

    def _make_other(self):
        if (self.root / ".branches/merged").exists():
            self.command("branch", "delete", self.root, "merged")
        self.command("branch", "create", self.root, "merged")

    def _bring_in(self):
        self._merge(MAIN, "merge")

    def _bring_out(self):
        self._merge(OTHER, "update")

    def _merge(self, to, action):
        if snapshot := self._carry(to, "branch", action, self.root, "merged"):
            self.command("snapshot", "delete", self.root, snapshot)


class Pusher(Exchanger):
    """The other side is a fork, which reads the image beside its daemon."""

    def __init__(self, site, name):
        super().__init__(site, name)
        self.fork = site.scratch / f"{name}.img"

    def verify(self):
        super().verify()
        if self.has_other:
            self.command("fsck", self.fork)

    @contextlib.contextmanager
    def _opened(self, side):
        if side == MAIN:
            yield self.folder
        else:
            with fusefs.open(self.fork) as self._fs:
                yield self._fs.root / self.folder.name

    def _sync(self, side):
        sync(self.root) if side == MAIN else self._fs.sync()

    def _make_other(self):
        name, image = self.folder.name, self.site.image
        if name in [
            fork["name"] for fork in json.loads(self.command("fork", "list", image, "--json"))
        ]:
            self.command("fork", "delete", image, name)
        self.fork.unlink(missing_ok=True)
        self.command("fork", "create", image, self.fork, "--name", name)

    def _bring_in(self):
        try:
            self._carry(MAIN, "push", self.fork, "--merge", is_killable=True)
        except Killed:
            # If it has landed, work goes on before the fork knows. If not, it may yet land.
            with contextlib.suppress(FileNotFoundError):
                if _files(self.folder) == self._files_after(self.allowed[MAIN][-1]):
                    return self._check(MAIN)
            self.command("push", self.fork, "--merge")
            del self.allowed[MAIN][:-1]
            self._check(MAIN)
        return None

    def _bring_out(self):
        try:
            if snapshot := self._carry(OTHER, "pull", self.fork, is_killable=True):
                self.command("snapshot", "delete", self.fork, snapshot)
        except Killed:
            self._check(OTHER)


class Syncer(Commander):
    """Keeps its folder in step with one of the host. A sync arrives whole or not at all."""

    def __init__(self, site):
        super().__init__(site)
        self.source, self.allowed = site.scratch / "synced", [{}]
        self.source.mkdir()
        (self.source / "stays").touch()

    def jobs(self):
        return (self._sync,)

    def verify(self):
        found = _files(self.folder)
        assert found in self.allowed, f"{self.folder} is no synced state"
        self.allowed = [found]

    def _sync(self):
        for _ in range(self.rng.randrange(12)):
            path, other = (self.source / str(self.rng.randrange(40)) for _ in range(2))
            if not path.exists():
                path.write_bytes(content(self.rng.random(), int(2 ** self.rng.uniform(0, 20))))
            elif (choice := self.rng.random()) < 0.3:
                path.unlink()
            elif choice < 0.6:
                path.rename(other)
            else:  # With the size and the time that it had.
                old = path.stat()
                path.write_bytes(content(self.rng.random(), old.st_size))
                os.utime(path, ns=(old.st_atime_ns, old.st_mtime_ns))
        self.allowed.append(_files(self.source))
        self.command("import", self.root, self.source, self.folder.name, "--sync", "--delete")
        del self.allowed[:-1]
        self.verify()


class Archivist(Commander):
    """Backs the image up, and purges a secret from both. No backup loses what it once had."""

    def __init__(self, site):
        super().__init__(site)
        self.copy, self.notes, self.secret = site.scratch / "backup.img", {}, None
        self._jobs = itertools.cycle([self._backup, self._purge, self._backup, self._backup])

    def step(self):
        job = next(self._jobs)
        with self.site.door.shut() if job == self._purge else self.site.door.passed():
            self.do(job)

    def verify(self):
        self._finish_purge()
        self._check_copy()

    def _backup(self):
        if len(self.notes) > 5:
            self.notes.clear()
            self.copy.unlink()
            old = [path.name for path in (self.root / ".snapshots").glob("backup-*")]
            self.command("snapshot", "delete", self.root, *old)
        (self.folder / "note").write_bytes(note := content(self.rng.random(), 20_000))
        digests, flags = dict(self.site.digests), ["--verify"] * (self.rng.random() < 0.2)
        with contextlib.suppress(Killed):
            self.command("backup", self.root, self.copy, *flags, is_killable=True)
            with fusefs.open(self.copy, readonly=True) as fs:
                assert (fs.root / self.folder.name / "note").read_bytes() == note
                snapshots = fs.snapshots()
                path = f"{self.folder.name}/note"
                marks = [name for name in snapshots if name.startswith("backup-")]
                holders = [name for name in marks if _read(snapshots[name] / path) == note]
                self.notes[holders[0]] = note
                for name in sorted(digests.keys() & self.site.digests.keys())[:1]:
                    assert _digest(snapshots[name]) == digests[name], f"{name} differs"
        self._check_copy()

    def _check_copy(self):
        if self.notes:
            self.command("fsck", self.copy)
            with fusefs.open(self.copy, readonly=True) as fs:
                for name, note in self.notes.items():
                    assert (fs.snapshots()[name] / self.folder.name / "note").read_bytes() == note

    def _purge(self):
        """With the door shut, no fork pulls the secret, which would forbid the purge."""
        self.secret = self.rng.randbytes(self.rng.choice((100, 30_000)))
        (self.folder / "secret").write_bytes(self.secret)
        self.command("snapshot", "create", self.root)
        if self.rng.random() < 0.5:
            self._backup()
        self._finish_purge()

    def _finish_purge(self):
        if self.secret is None:
            return
        path = f"{self.folder.name}/secret"
        for image in (self.site.image, *[self.copy] * self.copy.exists()):
            self.command("purge", path, "--image", image, "--ignore-missing", "-y")
            assert not _holds(image, self.secret[40:72]), f"{image} still holds the secret"
        tops = [self.root, *self.root.glob(".snapshots/*"), *self.root.glob(".branches/*")]
        assert not [top for top in tops if (top / path).exists()]
        self.secret = None


def _files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def _read(path):
    return path.read_bytes() if path.exists() else None


def _holds(image, wanted):
    with open(image, "rb") as file:
        last = b""
        while piece := file.read(1 << 22):
            if wanted in last[-len(wanted) :] + piece:
                return True
            last = piece
    return False


def _digest(top):
    """Any error is raised, since a listing that is cut short would pass for a change."""
    digest = hashlib.sha256()
    for path in sorted(top.iterdir()):
        is_folder = stat.S_ISDIR(path.stat().st_mode)
        digest.update(os.fsencode(path.name) + (_digest(path) if is_folder else path.read_bytes()))
    return digest.digest()
