"""The files that are stored for one folder: where they lie, and their locks."""

import errno
import os
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from fusefs.host import guarded, mount_table, this_process
from fusefs.host.locks import Lock
from fusefs.host.mount_table import is_within
from fusefs.host.paths import nearest, remove_if_empty, sync, sync_name
from fusefs.trial.state import files, places
from fusefs.trial.state.mark import FolderMark
from fusefs.trial.state.record import Record, Trial

Warn = Callable[[str], None]

_STATE = re.compile(r"/(trials|\.fusefs-trials-\d+)/[0-9a-f]{32}\Z")
_MOUNT_OF_TRIALS = re.compile(r"/trials/[0-9a-f]{32}/mount\Z")

GIT_SCRATCH = "git"  # The one folder in a state, but for its mount point and a ".git".


class FolderState:
    """Given a folder, it finds the state. Given a state's path, the folder counts as gone."""

    def __init__(self, folder: str) -> None:
        self.folder = path = os.path.realpath(folder)
        if _STATE.search(path) and (mark := FolderMark.read(path)):
            self.folder, self.is_gone, self.state_roots = mark.path, True, [os.path.dirname(path)]
        else:
            self.is_gone, self.state_roots = not os.path.isdir(path), places.state_roots(path)
            path = places.find(self.folder, self.state_roots)
        self._use(path)

    def _use(self, path: str) -> None:
        self.path = path
        self.image = os.path.join(self.path, "image")
        self.mount_point = places.mount_point(path)
        self.index = os.path.join(self.path, "index")
        self.journal = os.path.join(self.path, "journal")
        self.ledger = os.path.join(self.path, "ledger")
        self.record = os.path.join(self.path, "record")

    @property
    def own_folder(self) -> str:
        """The outermost folder around the state that holds only files of fusefs."""
        state_root = os.path.dirname(self.path)
        return places.home() if is_within(state_root, places.home()) else state_root

    @property
    def own_folders(self) -> tuple[str, ...]:
        """Those that no trial copies."""
        return places.home(), self.own_folder

    def follow(self, folder: int) -> None:
        """Note where the open folder is now, and what it is like. Hold the lock for this."""
        path = os.readlink(this_process.path_of(folder))
        self.is_gone = not _is_at(folder, path)
        if not self.is_gone and os.path.isdir(self.path):
            self.folder = path
            with suppress(OSError):  # A full disk must not stop what would make room.
                FolderMark.of(path).write(self.path)

    def refuse_if_gone(self) -> None:
        if self.is_gone:
            remedy = f"`{self.hint('trial diff', '--patch')}` shows the changes"
            raise OSError(errno.ENOENT, f"the folder is gone: {remedy}", self.folder)

    def move_into_vault(self, warn: Warn) -> None:
        """Version 1.1 stored a vault's state in the clear."""
        import shutil

        old, state_root = self.path, self.state_roots[0]
        if os.path.dirname(old) == state_root:
            return
        with self.locked(warn, create=False) as exists:
            if exists and mount_table.at(self.mount_point):
                raise OSError(errno.EBUSY, "a trial is running with its copy in the clear: end it")
            if exists:
                self._make(state_root)
                new = places.free_path(self.folder, state_root)
                shutil.copytree(
                    old, draft := f"{new}.new", ignore=lambda *_: ["mount"], dirs_exist_ok=True
                )
                for name in os.listdir(draft):
                    sync(os.path.join(draft, name))
                sync(draft)
                os.rename(draft, new)
                sync(state_root)
                self.remove()
        self._use(places.find(self.folder, self.state_roots))

    def remove(self) -> None:
        """The record goes first and the index next, so that what a crash leaves is still sound."""
        import shutil

        for name in (GIT_SCRATCH, ".git"):
            shutil.rmtree(os.path.join(self.path, name), ignore_errors=True)
        for name in ("record", "index", *set(os.listdir(self.path)) - {"mount", "mark"}, "mark"):
            files.remove(os.path.join(self.path, name))
        with suppress(FileNotFoundError):
            os.rmdir(self.mount_point)
        os.rmdir(self.path)
        if self.own_folder != places.home():
            remove_if_empty(self.own_folder)
            remove_if_empty(os.path.dirname(self.mount_point))

    def refuse_inside_trial(self) -> None:
        """There the folder's path leads to the copy, and a keep would go into that."""
        if guarded.is_guarded():
            raise OSError(errno.EACCES, "a guarded run cannot reach trials: leave the trial first")
        entry = mount_table.containing(self.folder)
        mounts = mount_table.of_device(entry.device) if entry else []
        if entry and (
            entry.root.startswith("/.branches/trial.")
            or any(_MOUNT_OF_TRIALS.search(other.path) for other in mounts)
        ):
            raise OSError(errno.EBUSY, "this is a trial's copy: leave the trial first", self.folder)

    def create(self) -> None:
        if self.is_gone or self.folder == "/" or is_within(self.folder, self.own_folder):
            raise OSError(errno.EINVAL, "it cannot be tried: give a project's folder", self.folder)
        self._make(self.path)
        self._make(self.mount_point)

    def hide_from_git(self) -> bool:
        """A vault may itself be a checkout. Returns whether this is the first time."""
        if is_new := not os.path.exists(path := os.path.join(self.path, ".gitignore")):
            files.write(path, b"*\n")
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):  # No checkout.
            self._pass_for_repository()
        return is_new

    def _pass_for_repository(self) -> None:
        """Make the state look like a nested repository, which `git clean -x` spares.

        git ignores such a folder only if the checkout's `info/exclude` lists it.
        """
        line = f"/{places.IN_VAULT}-*".encode()
        info = os.path.join(os.path.dirname(self.own_folder), ".git", "info")
        with suppress(FileExistsError):
            os.mkdir(info)
        if line not in (files.read(exclude := os.path.join(info, "exclude")) or b"").splitlines():
            with open(exclude, "ab") as file:
                file.write(b"\n%s\n" % line)
        if not os.path.exists(head := os.path.join(self.path, ".git", "HEAD")):
            for name in ("objects", "refs"):
                os.makedirs(os.path.join(self.path, ".git", name), exist_ok=True)
            files.write(head, b"ref: refs/heads/main\n")

    def _make(self, path: str) -> None:
        path, missing = nearest(path, lambda it: os.path.lexists(it) or mount_table.at(it))
        if not missing:
            return
        if is_within(missing[-1], places.home()):
            owner, is_shared = os.stat(path).st_uid, os.stat(path).st_mode & 0o002
            if owner != os.geteuid() and (is_within(path, places.home()) or not is_shared):
                remedy = "set XDG_STATE_HOME to a folder of your own"
                raise OSError(errno.EACCES, f"it is another user's: {remedy}", path)
        elif not os.access(path, os.W_OK):
            raise places.no_room_in_vault(self.state_roots[0])
        for path in missing:
            os.makedirs(path, 0o700, exist_ok=True)
            sync_name(path)

    @contextmanager
    def locked(self, warn: Warn, *, create: bool) -> Iterator[bool]:
        """One command at a time works on the state. Gives whether there is any."""
        while True:
            if create:
                self.create()
            try:
                folder = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            except FileNotFoundError:
                if create:
                    continue
                break
            with closing(Lock(folder, self.path, across_machines=True)) as lock:
                if os.fstat(folder).st_uid != os.geteuid():
                    remedy = "run this as that user, or set XDG_STATE_HOME"
                    raise OSError(errno.EACCES, f"it is another user's: {remedy}", self.path)
                if not lock.take():
                    warn("waiting for another fusefs command on this folder")
                    lock.take(wait=True)
                if _is_at(folder, self.path):  # Else it was cleaned away meanwhile.
                    yield True
                    return
        yield False

    def load(self) -> Record:
        stored = files.read_json(self.record)
        return Record.parsed(stored) if stored else Record()

    def save(self, record: Record) -> None:
        files.write_json(self.record, {"folder": self.folder, **record.stored()})

    def find(self, name: str | None) -> Trial:
        record = self.load()
        if not record.trials:
            remedy = "start one with `fusefs run`, or give its folder with -C"
            if above := self._above_with_trials():
                remedy = f"one above it has, see `{above.hint('trial list')}`"
            elif (earlier := self.earlier()) and earlier.load().trials:
                remedy = f"an earlier one of this name has, see `{earlier.hint('trial list')}`"
            raise OSError(errno.ENOENT, f"this folder has no trial: {remedy}", self.folder)
        trial = record.trials[-1] if name is None else record.named(name)
        if trial is None:
            raise OSError(errno.ENOENT, f"there is no trial '{name}': see `fusefs trial list`")
        return trial

    def earlier(self) -> "FolderState | None":
        """The state of a folder that had this one's path, and is gone."""
        path = places.find_earlier(self.folder, self.state_roots)
        return FolderState(path) if path else None

    def _above_with_trials(self) -> "FolderState | None":
        state = self
        while state.folder != "/":
            state = FolderState(os.path.dirname(state.folder))
            with suppress(OSError):
                if state.load().trials:
                    return state
        return None

    def hint(self, action: str, *words: str) -> str:
        """A command to paste, which works from where the user stands."""
        is_here = False
        with suppress(OSError):
            is_here = os.getcwd() == self.folder and not self.is_gone
        place = [] if is_here else ["-C", self.path if self.is_gone else self.folder]
        return shlex.join(["fusefs", *action.split(), *words, *place])

    def lock_file(self, name: str, *, shared: bool = False) -> Lock | None:
        """None if somebody else has it."""
        path = self.lock_path(name)
        lock = Lock(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), path, across_machines=True)
        with ExitStack() as stack:
            stack.callback(lock.close)
            if lock.take(shared=shared):
                stack.pop_all()
                return lock
        return None

    def lock_path(self, name: str) -> str:
        return os.path.join(self.path, f"{name}.lock")

    def cut_short_path(self, branch: bytes) -> str:
        """Where a trial's unfinished commands are listed, each with the reason."""
        return os.path.join(self.path, f"{os.fsdecode(branch)}.cut")

    def is_locked(self, name: str) -> bool:
        if not os.path.exists(self.lock_path(name)):
            return False
        if lock := self.lock_file(name):
            lock.close()
        return lock is None

    def size_bytes(self) -> int:
        return _size_bytes(self.path)

    def others(self) -> Iterator[tuple[str, FolderMark, int]]:
        """Every other state, with its folder's mark and its size."""
        for path, mark in places.states(self.state_roots):
            if path != self.path:
                yield path, mark, _size_bytes(path)


def _size_bytes(path: str) -> int:
    total_bytes = 0
    with suppress(FileNotFoundError):
        for name in set(os.listdir(path)) - {"mount", "spare"}:
            with suppress(FileNotFoundError):
                total_bytes += os.lstat(os.path.join(path, name)).st_blocks * 512
    return total_bytes


def _is_at(file: int, path: str) -> bool:
    with suppress(OSError):
        return os.path.samestat(os.stat(path), os.fstat(file))
    return False
