"""A folder's trials, from start to end. This is the way in for the commands."""

import errno
import fcntl
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from fusefs.commands.trees import create_branch, create_snapshot
from fusefs.commands.trial import has_changes
from fusefs.host.mount_table import is_within
from fusefs.trial import command, files
from fusefs.trial.folder import Folder
from fusefs.trial.image import USERS, Image
from fusefs.trial.journal import settle
from fusefs.trial.refresh import Refresh
from fusefs.trial.state import State, Trial, Warn, new_tree_name

if TYPE_CHECKING:
    from fusefs.trial.keeping import ProgressBar

_MAX_NAMED = 10


class Trials:
    """Apart from `run_in`, call its methods within `working`."""

    def __init__(self, folder: str, warn: Warn, progress_bar: "ProgressBar") -> None:
        if sys.platform != "linux":
            raise OSError(errno.ENOSYS, "trials need Linux: move there")
        if not folder:
            raise OSError(errno.ENOENT, "the folder's name is empty: give a folder with -C")
        self.state = State(folder)
        self.state.refuse_inside_trial()
        self.image = Image(self.state)
        self._warn, self._progress_bar = warn, progress_bar
        self._claims: dict[bytes, int] = {}
        self._use = ExitStack()

    @contextmanager
    def working(self, *, create: bool = False, giving_up: bool = False) -> Iterator[None]:
        """Lock the state and settle what was interrupted. Afterwards, unmount if nobody runs."""
        with self.state.locked(self._warn, create=create) as exists:
            if exists and os.path.isdir(self.state.folder):
                self._settle(giving_up)
            try:
                yield
            except BaseException:
                with suppress(OSError):  # The first failure is the one to report.
                    self.image.unmount_if_idle(self._warn)
                raise
            self.image.unmount_if_idle(self._warn)

    def _settle(self, giving_up: bool) -> None:
        try:
            if outcome := settle(self.state, self._warn):
                self._warn(outcome)
        except OSError:
            self._warn("a keep or undo is half done, and what it replaced is in .fusefs-keep-*")
            if not giving_up:
                raise

    def close(self) -> None:
        self._use.close()
        while self._claims:
            os.close(self._claims.popitem()[1])

    def is_running(self, trial: Trial) -> bool:
        return self.state.is_locked(trial.branch.decode()) or bool(self.image.survivors(trial))

    def claim(self, trial: Trial) -> None:
        """Until `close`, no other command enters, keeps or discards the trial."""
        if trial.branch in self._claims:
            return
        lock = self.state.lock_file(trial.branch.decode(), fcntl.LOCK_EX)
        if lock is None:
            raise OSError(
                errno.EBUSY, f"trial '{trial.name}' is still running: end its `fusefs run` first"
            )
        self._claims[trial.branch] = lock
        if pids := self.image.survivors(trial):
            from fusefs.host.processes import describe

            raise OSError(
                errno.EBUSY, f"trial '{trial.name}' is in use by {describe(pids)}: end that first"
            )

    def begin(self, name: str | None, words: list[str]) -> tuple[Trial, bool]:
        """Make a trial or go back into one, mounted and claimed. Says whether it is new."""
        state, image = self.state, self.image
        image.create()
        record = state.load()
        trial = record.named(name) if name else None
        is_new = trial is None
        if trial is None:
            trees = new_tree_name("trial"), new_tree_name("base")
            trial = Trial(name or record.free_name(), *trees, time.time_ns(), words)
            self._copy_folder()
            image.ask(create_snapshot(name=trial.base, branch=None))
            image.ask(create_branch(name=trial.branch, snapshot=trial.base))
        self.claim(trial)
        with image.mounting():
            state.save(record.with_newest(trial._replace(command=words)))
        if (use := state.lock_file(USERS, fcntl.LOCK_SH)) is not None:
            self._use.callback(os.close, use)
        return trial._replace(command=words), is_new

    def _copy_folder(self) -> None:
        with closing(Folder(self.state.folder)) as folder:
            with self.image.mounting():
                refresh = Refresh(self.state, folder.top)
            with self._progress_bar("copying") as progress:
                refresh.copy(self.image, progress)
        if repository := _linked_repository(self.state.folder):
            self._warn(f"git's history is not guarded, since it lies outside, in {repository}")
        left_out = sorted(refresh.scan.left_out.items())
        for path, reason in left_out[:_MAX_NAMED]:
            self._warn(f"{os.fsdecode(path)} is left out of the trial, since {reason}")
        if len(left_out) > _MAX_NAMED:
            self._warn(f"and so are {len(left_out) - _MAX_NAMED:,} more")

    def run_in(self, trial: Trial, *, elsewhere: bool) -> int:
        """Return the command's exit code, or minus its signal."""
        claim, mount = self._claims[trial.branch], self.image.live_mount()
        folder = None if elsewhere else self.state.folder
        os.pwrite(claim, b"running", 0)
        try:
            code = command.run(
                trial.command, self.image.path_of(trial), folder, trial.name, self._warn
            )
        finally:
            os.ftruncate(claim, 0)
            is_whole = self.image.live_mount() == mount
            self._use.close()
        if not is_whole:
            raise OSError(
                errno.EIO,
                f"the daemon stopped, so trial '{trial.name}' may lack the last changes: look "
                f"with `{self.state.hint('trial diff', trial.name)}`",
            )
        return code

    def has_changes(self, trial: Trial) -> bool:
        return self.image.ask(has_changes(trial.base, trial.branch))

    def keep(self, trial: Trial, chosen: list[bytes], *, force: bool) -> dict[str, Any]:
        from fusefs.trial.keeping import Keeper

        self.claim(trial)
        return Keeper(self.state, self._warn, self._progress_bar).keep(trial, chosen, force)

    def undo(self, *, force: bool) -> Trial:
        from fusefs.trial.keeping import Keeper

        if keep := self.state.load().last_keep:
            self.claim(keep.trial)
        return Keeper(self.state, self._warn, self._progress_bar).undo(force)

    def discard(self, trial: Trial) -> None:
        self.claim(trial)
        record = self.state.load().without(trial)
        try:
            self.state.save(record)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            self.image.sweep(record)  # That makes the room.
            self.state.save(record)
        self.image.sweep(record)

    def clean(self, *, force: bool) -> None:
        """With `force`, a record that cannot be read is no obstacle."""
        state = self.state
        if not os.path.isdir(state.path):
            return
        if state.is_locked(USERS):
            raise OSError(errno.EBUSY, "a trial is still running: end its `fusefs run` first")
        trials: tuple[Trial, ...] = ()
        with suppress(*([OSError] if force else [])):
            trials = state.load().trials
        for trial in trials:
            self.claim(trial)
        self.image.unmount(self._warn)
        # The record goes first and the index next, so that what a crash leaves is still sound.
        for name in ("record", "index", *os.listdir(state.path)):
            if name != "mount":
                files.remove(os.path.join(state.path, name))
        with suppress(FileNotFoundError):
            os.rmdir(state.mount_point)
        os.rmdir(state.path)


def _linked_repository(folder: str) -> str | None:
    """Where the `.git` of a linked worktree or a submodule leads, if that is out of the folder."""
    place = os.path.join(folder, ".git")
    if os.path.isfile(place):
        with suppress(OSError), open(place, "rb") as file:
            word, _, target = file.readline(4096).rstrip(b"\r\n").partition(b" ")
            if word == b"gitdir:" and b"\0" not in target:
                place = os.path.join(folder, os.fsdecode(target))
    place = os.path.realpath(place)
    return None if is_within(place, folder) else place
