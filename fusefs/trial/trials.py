"""A folder's trials, from start to end. This is the way in for the commands."""

import errno
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from functools import partial
from typing import TYPE_CHECKING

from fusefs.commands.areas import has_live_changes
from fusefs.commands.command import Request
from fusefs.commands.trees import create_branch, create_snapshot
from fusefs.commands.trial import has_changes, summarize_changes
from fusefs.host.locks import Lock
from fusefs.host.portable import O_PATH
from fusefs.jobs import Result
from fusefs.quoting import listed
from fusefs.trial.folder import surroundings
from fusefs.trial.folder.folder import Folder
from fusefs.trial.image import live
from fusefs.trial.image.image import USERS, TrialImage
from fusefs.trial.image.live import Area, LiveTrial
from fusefs.trial.image.refresh import Refresh, is_refreshed_by_git
from fusefs.trial.keeping.journal import settle
from fusefs.trial.running import command
from fusefs.trial.state import places, spare, unfinished
from fusefs.trial.state.ledger import TrialLedger, key_of
from fusefs.trial.state.record import Trial, new_tree_name
from fusefs.trial.state.state import FolderState, Warn

if TYPE_CHECKING:
    from fusefs.trial.keeping.keeper import Keeper, ProgressBar
    from fusefs.trial.running.guard import Guard

_MAX_NAMED = 10
_IN_VAULT = os.fsencode(places.IN_VAULT)
_LEAST_FOLDED = 5
_SPOOL_BYTES = 32 << 20
_RUNNING = b"running"
_KILLED = "its run was killed, or its disk filled"

Row = tuple[str, list[bytes], int]  # Of a summary: a status, its paths, and a count of files.


class Trials:
    """Apart from `run_in` and `read`, call its methods within `working`."""

    def __init__(
        self,
        folder: str,
        warn: Warn,
        progress_bar: "ProgressBar",
        holding_output: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        if sys.platform != "linux":
            raise OSError(errno.ENOSYS, "trials need Linux: move there")
        if not folder:
            raise OSError(errno.ENOENT, "the folder's name is empty: give a folder with -C")
        self.state = FolderState(folder)
        self.state.refuse_inside_trial()
        self.image = TrialImage(self.state)
        # It may be renamed while a command runs, or a question waits.
        self._folder = None if self.state.is_gone else os.open(self.state.folder, O_PATH)
        self._warn, self._progress_bar = warn, progress_bar
        self._holding_output = holding_output
        self._is_about_to_run = False
        self._claims: dict[bytes, Lock] = {}
        self._use = ExitStack()
        self._is_claim_shared = False
        self.has_joined = False  # Whether `begin` found its trial running.

    @contextmanager
    def working(self, *, create: bool = False, giving_up: bool = False) -> Iterator[None]:
        """Lock the state and settle what was interrupted. Afterwards, unmount if nobody runs."""
        if create:
            self.state.move_into_vault(self._warn)
        with ExitStack() as output, self.state.locked(self._warn, create=create) as exists:
            output.enter_context(self._holding_output())
            output.callback(self._release_claims)
            if exists and self._folder is not None:
                self.state.follow(self._folder)
            if exists and not self.state.is_gone:
                self._settle(giving_up)
            try:
                yield
            except BaseException:
                with suppress(OSError):  # The first failure is the one to report.
                    self.image.unmount_if_idle(self._warn)
                raise
            finally:
                if exists and self._folder is not None:
                    self.state.follow(self._folder)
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
        self._is_about_to_run = False
        self._release_claims()
        if self._folder is not None:
            os.close(self._folder)
            self._folder = None

    def _release_claims(self) -> None:
        while self._claims and not self._is_about_to_run:
            self._claims.popitem()[1].close()

    def is_running(self, trial: Trial) -> bool:
        return self.state.is_locked(trial.branch.decode()) or bool(self.image.survivors(trial))

    def claim(self, trial: Trial, *, to_run: bool = False) -> None:
        """Until `working` or its run ends, no other command keeps or discards the trial.

        Runs share it. Any other claim needs them all to have ended.
        """
        if trial.branch in self._claims:
            if not self._is_claim_shared:
                return
            self._claims.pop(trial.branch).close()
        self._is_claim_shared = to_run
        self.has_joined = to_run and self.state.is_locked(trial.branch.decode())
        lock = self.state.lock_file(trial.branch.decode(), shared=to_run)
        if lock is None:
            raise OSError(
                errno.EBUSY, f"trial '{trial.name}' is still running: end its `fusefs run` first"
            )
        self._claims[trial.branch] = lock
        for link in () if to_run else self.image.links_to(trial):
            remedy = f"run `{shlex.join(['fusefs', 'unmount', link])}` first"
            raise OSError(errno.EBUSY, f"trial '{trial.name}' is mounted: {remedy}")
        if not self.has_joined and (pids := self.image.survivors(trial)):
            from fusefs.host.processes import describe

            raise OSError(
                errno.EBUSY, f"trial '{trial.name}' is in use by {describe(pids)}: end that first"
            )

    def begin(
        self, name: str | None, words: list[str], *, lazy: bool = False, staged: Sequence[str] = ()
    ) -> tuple[Trial, bool]:
        """Make a trial or go back into one, mounted and claimed. Says whether it is new.

        `staged` are real paths. A trial that exists stays as lazy, and as wide, as it began.
        """
        state, image = self.state, self.image
        state.refuse_if_gone()
        if state.own_folder != places.home() and state.hide_from_git():
            self._warn(f"the folder is encrypted, so its trials are stored in {state.own_folder}")
        staged = live.to_stage(state, staged)
        image.prepare()
        record = state.load()
        trial = record.named(name) if name else None
        if trial:
            self.claim(trial, to_run=True)
            if lacking := live.not_staged(trial, staged):
                if self.has_joined or self._is_worth_keeping(trial):
                    problem = f"trial '{trial.name}' began without {lacking[0]} staged"
                    raise OSError(errno.EINVAL, f"{problem}: give the new run another name")
                record, trial = record.without(trial), None
        if trial and self.has_joined:
            return self._join(trial, words), False
        if trial and trial.is_live:
            LiveTrial(state, trial).refuse_if_moved()
        if trial:
            lazy, staged = trial.is_lazy, trial.staged
        base = self._prepare_folder(is_lazy=lazy, is_guarded=bool(staged))
        if trial and (newer := self._unseen(trial, base)):
            if self._is_worth_keeping(trial):
                self._warn(_staleness(trial, newer, state.hint("trial update", trial.name)))
            else:  # It has nothing to lose by starting again from the folder as it is now.
                record, trial = record.without(trial), None
        is_new = trial is None
        if trial is None:
            branch = new_tree_name("trial")
            trial = Trial(name or record.free_name(), branch, base, time.time_ns(), words)
            if lazy or staged:
                trial = live.made_live(trial, state.folder, is_lazy=lazy, staged=staged)
                LiveTrial(state, trial).start(base)
            else:
                image.ask(create_branch(name=branch, snapshot=base))
            self.claim(trial, to_run=True)
        state.save(record.with_newest(trial._replace(command=words)))
        if name:
            image.sweep(state.load())
        self._get_ready()
        return trial._replace(command=words), is_new

    def _unseen(self, trial: Trial, now: bytes) -> list[bytes]:
        """The folder's changes that the trial does not see. `now` is its snapshot, or empty."""
        rows = self.summarize(self.areas(trial)[0].old, now) if now else []
        copies = LiveTrial(self.state, trial).stale() if trial.is_live else []
        return [row[1][-1] for row in rows] + [it for it in copies if not is_refreshed_by_git(it)]

    def _join(self, trial: Trial, words: list[str]) -> Trial:
        """The record keeps the first run's command."""
        if not self.image.live_mount():
            problem = f"the daemon of trial '{trial.name}' has stopped: end its `fusefs run` first"
            raise OSError(errno.EBUSY, problem)
        self._get_ready()
        return trial._replace(command=words)

    def _get_ready(self) -> None:
        if use := self.state.lock_file(USERS, shared=True):
            self._use.callback(use.close)
        self._is_about_to_run = True

    def _is_worth_keeping(self, trial: Trial) -> bool:
        return self.has_work(trial) or bool(self.image.links_to(trial))

    def _prepare_folder(self, *, is_lazy: bool, is_guarded: bool) -> bytes:
        """Mount, and unless the trial is lazy return a snapshot of the folder as it is now."""
        if not is_guarded and (unguarded := surroundings.unguarded(self.state.folder)):
            self._warn(unguarded)
        if is_lazy:
            with self.image.mounting():
                return b""
        self._copy_folder()
        self.image.ask(create_snapshot(name=(base := new_tree_name("base")), branch=None))
        return base

    def _copy_folder(self) -> None:
        with closing(Folder(self.state.folder)) as folder:
            with self.image.mounting():
                refresh = Refresh(self.state, folder.top)
            with self._progress_bar("copying") as progress:
                refresh.copy(self.image, progress)
        left_out = sorted(
            it for it in refresh.scan.left_out.items() if not it[0].startswith(_IN_VAULT)
        )
        for path, reason in left_out[:_MAX_NAMED]:
            self._warn(f"{os.fsdecode(path)} is left out of the trial, since {reason}")
        if len(left_out) > _MAX_NAMED:
            self._warn(f"and so are {len(left_out) - _MAX_NAMED:,} more")

    def note_guard(self, trial: Trial, guard: "Guard") -> Trial:
        """Record what the guard hides, so that later runs in the trial hide it too."""
        record = self.state.load()
        stored = record.named(trial.name) or trial
        if stored.hidden != guard.hidden:
            self.state.save(record.replacing(stored, stored._replace(hidden=guard.hidden)))
        return trial._replace(hidden=guard.hidden)

    def run_in(self, trial: Trial, *, elsewhere: bool, guard: "Guard | None" = None) -> int:
        """Return the command's exit code, or minus its signal."""
        if guard:
            guard = guard._replace(copies=tuple(self.copies(trial).items()))
        claim, mount = self._claims[trial.branch].descriptor, self.image.live_mount()
        copy, folder = self.image.path_of(trial), self.state.folder
        refusals, earlier = self.image.count_refusals(), unfinished.read(self.state, trial)
        note = partial(unfinished.note, self.state, trial, warn=self._warn)
        if self.has_joined:  # The note that the other run was killed is not true yet.
            earlier = {line: why for line, why in earlier.items() if why != _KILLED}
        note(_KILLED)
        # A longer mark says that two runs have shared the trial, and then neither empties it.
        os.pwrite(claim, _RUNNING + b"+" * self.has_joined, 0)
        try:
            with spare.held(self.state.path):
                words = trial.command, copy, folder, trial.name
                code, cut_short = command.run(*words, self._warn, elsewhere=elsewhere, guard=guard)
            is_whole = self.image.live_mount() == mount
            if is_whole and self.image.count_refusals() > refusals:
                cut_short = f"a write failed, since the disk of {self.state.path} was full"
            if is_whole:
                # Only running it again to a good end makes up for a command that was cut short.
                before = earlier.get(shlex.join(trial.command)) if code else None
                note(cut_short or before)
        except command.NotRunError:
            note(earlier.get(shlex.join(trial.command)))
            raise
        finally:
            if os.fstat(claim).st_size == len(_RUNNING):
                os.ftruncate(claim, 0)
            self._is_about_to_run = False
            self._use.close()
        if not is_whole:
            raise OSError(
                errno.EIO,
                f"the daemon stopped, so trial '{trial.name}' may lack the last changes: look "
                f"with `{self.state.hint('trial diff', trial.name)}`",
            )
        return code

    def why_cut_short(self, trial: Trial) -> str | None:
        """The reasons for which a trial's changes may be half done."""
        return unfinished.describe(self.state, trial)

    def note_end(self, trial: Trial, code: int | None) -> Trial:
        """Record the exit code, or None while it runs. Returns the trial as it is stored."""
        record, ledger = self.state.load(), TrialLedger(self.state)
        ledger.codes[key_of(trial)] = code
        with suppress(OSError):  # A full disk must not stop what would make room.
            ledger.save(record)
        return record.named(trial.name) or trial

    def note_use(self, trial: Trial) -> None:
        """The trial may change now, so a pending answer to a question about it must not count."""
        with open(self.state.lock_path(trial.branch.decode()), "ab") as file:
            os.utime(file.fileno(), ns=(time.time_ns(),) * 2)

    def last_run_ns(self, trial: Trial) -> int | None:
        """When the trial was last entered or used, or None once it is gone."""
        if trial not in self.state.load().trials:
            return None
        return os.stat(self.state.lock_path(trial.branch.decode())).st_mtime_ns

    def copies(self, trial: Trial) -> dict[str, str]:
        """Where in the mount each staged folder's copy is."""
        top = self.image.top_of(trial)
        return {
            it: os.path.normpath(os.path.join(top, os.path.relpath(it, trial.top)))
            for it in trial.staged
        }

    def areas(
        self, trial: Trial, since: bytes | None = None, *, with_data: bool = False
    ) -> list[Area]:
        """The folder, and then each staged one. `since` is a snapshot of the trial's branch."""
        if trial.is_live:
            return LiveTrial(self.state, trial).areas(since, with_data=with_data)
        return [Area(self.state.folder, b"", since or trial.base, trial.branch)]

    def summarize(self, old: bytes, new: bytes) -> list[Row]:
        return self.image.ask(summarize_changes(old, new, _LEAST_FOLDED))

    def read(
        self,
        request: Request[Result],
        /,
        *,
        write: Callable[[bytes], object] | None = None,
        prepare: Callable[[], object] = tuple,
    ) -> Result:
        """Ask outside `working`. Output is passed on only afterwards, since a pager may stall.

        `prepare` runs first, under the same lock.
        """
        from tempfile import SpooledTemporaryFile

        with SpooledTemporaryFile(_SPOOL_BYTES, dir=self.state.path) as spool:
            sizes_bytes: list[int] = []
            with self.working():
                prepare()
                result = self.image.ask(
                    request, write=lambda data: sizes_bytes.append(spool.write(data))
                )
            spool.seek(0)
            for size_bytes in sizes_bytes:
                if write:
                    write(spool.read(size_bytes))
        return result

    def has_changes(self, trial: Trial) -> bool:
        if trial.is_live:
            return self.image.ask(has_live_changes(trial.branch))
        return self.image.ask(has_changes(trial.base, trial.branch))

    def has_work_only_in_steps(self, trial: Trial) -> bool:
        has_steps = bool(TrialLedger(self.state).steps(trial))
        return has_steps and not self.has_changes(trial) and self.has_work(trial)

    def has_work(self, trial: Trial) -> bool:
        """Whether it has changes, or had any at one of its steps."""
        steps = reversed(TrialLedger(self.state).steps(trial))
        earlier = (trial._replace(branch=step.snapshot, base=step.base) for step in steps)
        return self.has_changes(trial) or any(map(self.has_changes, earlier))

    def keeper(self, trial: Trial | None) -> "Keeper":
        """For one keep, undo or update of the trial, which is claimed."""
        from fusefs.trial.keeping.keeper import Keeper

        self.state.refuse_if_gone()
        if trial:
            self.claim(trial)
        return Keeper(self.state, self._warn, self._progress_bar)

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
        state.remove()


def _staleness(trial: Trial, newer: list[bytes], update: str) -> str:
    return (
        f"trial '{trial.name}' is stale, and does not see what has changed in the folder since it "
        f"began ({listed(newer, 1)}): `{update}` brings that in"
    )
