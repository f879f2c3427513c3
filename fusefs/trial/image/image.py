"""A folder's image: requests on it, and the one mount that all of its running trials share."""

import errno
import os
import re
import subprocess
import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fusefs.commands.command import Request
from fusefs.commands.lazy import give_folder
from fusefs.commands.trees import delete_trees, list_trees
from fusefs.commands.trial import count_refusals, export_files
from fusefs.control import target
from fusefs.host import mount_table, namespaces, proc
from fusefs.host.errors import ignoring
from fusefs.jobs import Job, Result, outputs
from fusefs.passphrase import VARIABLE
from fusefs.trial.state import files, places
from fusefs.trial.state.ledger import TrialLedger
from fusefs.trial.state.record import Record, Trial
from fusefs.trial.state.state import FolderState, Warn

# Each command that runs in a trial holds this lock, shared.
USERS = "users"


class TrialImage:
    """Use it only while the state is locked."""

    def __init__(self, state: FolderState) -> None:
        self._state = state

    @property
    def hidden(self) -> list[bytes]:
        """What no live trial shows of the host."""
        return sorted({os.fsencode(it) for it in self._state.own_folders})

    def ask(self, request: Request[Result], **options: Any) -> Result:
        try:
            return target.run(self._state.image, request, **options)
        except OSError as error:
            # A request with output only reads, so then it is the output that has no room.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or "write" in options:
                raise
            remedy = "free some space there, discard a trial, or set XDG_STATE_HOME"
            message = f"no room for the folder's copy: {remedy}"
            raise OSError(error.errno, message, self._state.path) from None

    def ask_new(self, request: Request[Result]) -> Result:
        """For a request that the daemon of an earlier release does not know."""
        with ignoring(errno.ENOSYS):
            return self.ask(request)
        problem = "an older fusefs is running a trial here, and cannot do this: end that first"
        raise OSError(errno.ENOSYS, problem)

    def count_refusals(self) -> int:
        """How many writes failed for want of space. An earlier release's daemon does not say."""
        with ignoring(errno.ENOSYS):
            return self.ask(count_refusals())
        return 0

    def prepare(self) -> None:
        """Remove what an interrupted first run left: an image counts only with its record."""
        state = self._state
        if not (
            self.live_mount() or (os.path.exists(state.record) and os.path.exists(state.image))
        ):
            for path in (state.record, state.index, state.ledger, state.image):
                files.remove(path)

    def top_of(self, trial: Trial) -> str:
        return os.path.join(self._state.mount_point, ".branches", trial.branch.decode())

    def path_of(self, trial: Trial) -> str:
        """Of the folder's copy."""
        return os.path.join(self.top_of(trial), os.fsdecode(trial.place)).rstrip("/")

    def live_mount(self) -> mount_table.MountEntry | None:
        entry = mount_table.at(self._state.mount_point)
        return entry if entry and not mount_table.is_dead(entry) else None

    @contextmanager
    def mounting(self) -> Iterator[None]:
        """The daemon starts while the block runs, and serves once it ends."""
        with self._starting():
            yield
        if not os.path.exists(self._state.record):
            self._state.save(Record())
        for top in {trial.top for trial in self._state.load().trials if trial.is_live}:
            self.ask_new(give_folder(os.fsencode(top), self.hidden))

    @contextmanager
    def _starting(self) -> Iterator[None]:
        if self.live_mount():
            yield
            return
        state = self._state
        # Root's command may turn into another user. The state's mode keeps others out.
        options = ["-o", "allow_other,suid,dev"] if namespaces.is_real_root() else []
        if state.own_folder != places.home():  # A log may name the files of the vault.
            options += [
                "-o",
                "log=" + re.sub(r"[\\,]", r"\\\g<0>", os.path.join(state.path, "log")),
            ]
        options += ["--create"] * (not os.path.exists(state.record))
        program = [sys.executable, "-P", "-m", "fusefs"]
        with subprocess.Popen(
            [*program, "mount", state.image, state.mount_point, *options],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env={name: value for name, value in os.environ.items() if name != VARIABLE},
            start_new_session=True,
        ) as launcher:
            try:
                yield
            finally:
                complaint = launcher.communicate()[1]
        if launcher.returncode:
            reason = os.fsdecode(complaint).strip().rpartition("\n")[2].removeprefix("fusefs: ")
            raise OSError(errno.EIO, f"the copy cannot be mounted, so nothing was run: {reason}")

    def unmount_if_idle(self, warn: Warn) -> None:
        state = self._state
        if not mount_table.at(state.mount_point) or state.is_locked(USERS):
            return
        if any(self.survivors(it) or self.links_to(it) for it in state.load().trials):
            return
        self.unmount(warn)

    def unmount(self, warn: Warn) -> None:
        from fusefs.control.unmount import unmount

        if mount_table.at(self._state.mount_point):
            for line in unmount(self._state.mount_point):
                warn(line)

    def links_to(self, trial: Trial) -> list[str]:
        """Where `trial mount` shows it."""
        return TrialLedger(self._state).links_to(self.path_of(trial)) if self.live_mount() else []

    def survivors(self, trial: Trial) -> list[int]:
        """The processes still in a trial whose `fusefs run` was killed."""
        entry = self.live_mount()
        # A run marks its lock file, and empties it once all of its processes have ended.
        if not (entry and files.read(self._state.lock_path(trial.branch.decode()))):
            return []
        from fusefs.host import processes

        found = set(processes.using([self.top_of(trial)], mappings=False))
        top = f"/.branches/{trial.branch.decode()}"
        for pid in proc.pids():
            with suppress(OSError):
                roots = (it.root for it in mount_table.entries(pid) if it.device == entry.device)
                if any(mount_table.is_within(root, top) for root in roots):
                    found.add(pid)
        return sorted(found)

    def sweep(self, record: Record) -> None:
        """Delete the trees that neither the record nor the ledger names."""
        wanted = record.trees() | TrialLedger(self._state).trees(record)
        for kind in ("branch", "snapshot"):
            names = [it["name"] for it in self.ask(list_trees(kind)) if it["name"] not in wanted]
            if names:
                self.ask(delete_trees(kind, names))
            for name in names:
                files.remove(self._state.lock_path(os.fsdecode(name)))
                files.remove(self._state.cut_short_path(name))

    def export(self, snapshot: bytes, paths: list[bytes]) -> Generator[bytes, None, None]:
        with Job(target.steps(self._state.image, export_files(snapshot, paths))) as job:
            yield from outputs(job)
