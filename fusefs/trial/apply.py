"""Carrying out a merge's actions on the real folder: all of them, or none."""

import errno
import os
import stat
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from typing import NamedTuple

from fusefs.host import linux
from fusefs.storage import Progress
from fusefs.transfer.entry import Notes
from fusefs.transfer.folder_writer import write_folder
from fusefs.transfer.tar_reader import read_tar
from fusefs.trial.folder import Attributes, Folder, changed_meanwhile
from fusefs.trial.journal import (
    SPARE,
    Journal,
    Move,
    Setting,
    identity_of,
    move_to_free_name,
    settle,
)
from fusefs.trial.scan import Status, signature_of
from fusefs.trial.state import Record, State, Warn

Export = Callable[[list[bytes]], Generator[bytes, None, None]]
Report = Callable[[Progress], object]


class Action(NamedTuple):
    path: bytes
    verb: str  # "folder", "remove", "copy" from the image, "link" to a host's file, or "stay"
    source: bytes
    attributes: Attributes


class Change:
    """`seen` has the signatures that the actions were planned against."""

    def __init__(
        self,
        state: State,
        folder: Folder,
        actions: list[Action],
        seen: dict[bytes, bytes],
        warn: Warn,
    ) -> None:
        self._state, self._folder, self._actions = state, folder, actions
        self._seen, self._warn = seen, warn
        self._slots: dict[bytes, bytes] = {}

    def make(self, verb: str, export: Export, record: Record, progress: Report) -> None:
        """Saving `record` is the instant at which the change stands."""
        state, folder = self._state, self._folder
        journal = Journal(os.urandom(6).hex(), verb, self._folder_settings(), [], [])
        journal.save(state)
        try:
            with closing(self._make_staging(journal.staging)) as slots:
                self._copy(self._with_verb("copy"), export, slots, progress)
                self._check_nothing_changed()
                self._copy(self._link(slots), export, slots, progress)
                self._prepare(journal, slots)
                slots.sync([b""])
                folder.sync([b""])
                journal.save(state)
                self._carry_out(journal, slots)
            state.save(record._replace(committed=journal.id))
        finally:
            settle(state, self._warn)

    def _was_folder(self, path: bytes) -> bool:
        return path in self._seen and stat.S_ISDIR(Status.of(self._seen[path]).mode)

    def _folder_settings(self) -> list[Setting]:
        settings = []
        for path, verb, _, attributes in self._actions:
            if self._was_folder(path):
                old = self._folder.attributes(path)
                new = {"mode": old["mode"], **attributes} if verb == "folder" else {}
                settings.append(Setting(path, Status.of(self._seen[path]).number, old, new))
            elif verb == "folder":
                settings.append(Setting(path, 0, {}, attributes))
        return settings

    def _make_staging(self, name: bytes) -> Folder:
        folder = self._folder
        folder.open_up(b"")
        with folder.naming(b""):
            os.mkdir(name, stat.S_IRWXU, dir_fd=folder.top)
        folder.open_up(name)
        slots = Folder(os.path.join(folder.path, os.fsdecode(name)))
        with suppress(OSError):  # Each file comes with its own ACL, and must inherit none.
            os.removexattr(slots.top, "system.posix_acl_default")
        return slots

    def _copy(self, actions: list[Action], export: Export, slots: Folder, progress: Report) -> None:
        """Actions with one source get one file."""
        firsts: dict[bytes, bytes] = {}
        for action in actions:
            firsts.setdefault(action.source, action.path)
        paths = {self._slot_for(path): path for path in firsts.values()}
        if not paths:
            return

        def chunks() -> Generator[bytes, None, None]:
            done_bytes = 0
            with closing(export(list(paths.values()))) as source:
                for chunk in source:
                    done_bytes += len(chunk)
                    progress(Progress(done_bytes, 0))
                    yield chunk

        notes = _Notes(paths, self._warn)
        with closing(chunks()) as stream:
            pairs = zip(read_tar(stream), paths, strict=True)
            entries = (entry._replace(path=slot) for entry, slot in pairs)
            try:
                write_folder(entries, slots.top, b"", None, notes, force=False, is_new=False)
            except OSError as error:
                error.filename = paths.get(error.filename, error.filename)
                raise
        slots.sync(paths)
        for path, _, source, _ in actions:
            if path != firsts[source]:
                _link(slots.top, self._slots[firsts[source]], slots.top, self._slot_for(path))

    def _link(self, slots: Folder) -> list[Action]:
        """Return those to copy instead, such as another user's file, which may not be linked."""
        refused = []
        for action in self._with_verb("link"):
            with self._folder.naming(action.source):
                try:
                    above, name = self._folder.reach(action.source)
                    _link(above, name, slots.top, self._slot_for(action.path))
                except PermissionError:
                    refused.append(action._replace(verb="copy"))
        copies = {action.path: action for action in refused}
        self._actions = [copies.get(action.path, action) for action in self._actions]
        return refused

    def _with_verb(self, verb: str) -> list[Action]:
        return [action for action in self._actions if action.verb == verb]

    def _check_nothing_changed(self) -> None:
        """Copying may have taken long. From here on our own links move ctimes."""
        paths = {action.path for action in self._actions}
        paths.update(action.source for action in self._actions if action.verb == "link")
        for path in sorted(paths):
            with self._folder.naming(path):
                status = self._folder.status(path)
                if self._was_folder(path):
                    if not status or status.st_ino != Status.of(self._seen[path]).number:
                        raise changed_meanwhile()
                elif (status and signature_of(status)) != self._seen.get(path):
                    raise changed_meanwhile()

    def _prepare(self, journal: Journal, slots: Folder) -> None:
        """Make the new folders, and list the moves: removals upward, and the rest downward."""
        removals: list[Move] = []
        others = []
        for action in self._actions:
            path, verb = action.path, action.verb
            if verb == "folder" and self._was_folder(path):
                continue
            old = self._identity_seen(path)
            if old and (verb in ("remove", "folder") or self._was_folder(path)):
                removals.append(Move(path, b"gone%d" % len(removals), old, None))
                old = None
            if verb not in ("remove", "stay"):
                with self._folder.naming(path):
                    slot = self._slot_for(path)
                    if verb == "folder":
                        os.mkdir(slot, stat.S_IRWXU, dir_fd=slots.top)
                        slots.open_up(slot)
                    new = identity_of(os.lstat(slot, dir_fd=slots.top))
                if new != old:
                    others.append(Move(path, slot, old, new))
            if verb in ("link", "stay") and action.attributes:
                source = path if verb == "stay" else action.source
                number = Status.of(self._seen[source]).number
                before = self._folder.attributes(source)
                if before != action.attributes:
                    journal.files.append(Setting(path, number, before, action.attributes))
        journal.moves.extend([*reversed(removals), *others])

    def _identity_seen(self, path: bytes) -> list[int] | None:
        if path not in self._seen:
            return None
        status = Status.of(self._seen[path])
        rest = [] if stat.S_ISDIR(status.mode) else [status.size, status.mtime_ns]
        return [status.number, *rest]

    def _slot_for(self, path: bytes) -> bytes:
        """Where what is to stand at this path waits."""
        return self._slots.setdefault(path, b"%d" % len(self._slots))

    def _carry_out(self, journal: Journal, slots: Folder) -> None:
        folder = self._folder
        for setting in journal.folders:
            folder.open_up(setting.path)
        for move in journal.moves:
            with folder.naming(move.path):
                self._move(move, slots)
        # The top gets its attributes last of all, once the staging folder has left it.
        for setting in [*journal.files, *reversed(journal.folders[1:])]:
            for what in folder.set_attributes(setting.path, setting.new) if setting.new else ():
                self._warn(f"{os.fsdecode(setting.path)}: its {what} cannot be set here")
        slots.sync([b""])
        folder.sync(setting.path for setting in (*journal.folders, *journal.files))

    def _move(self, move: Move, slots: Folder) -> None:
        above, name = self._folder.reach(move.path)
        if move.old is None:
            try:
                return move_to_free_name(slots.top, move.slot, above, name)
            except FileExistsError:
                raise changed_meanwhile() from None
        saved = move.slot
        if move.new is None:
            os.rename(name, saved, src_dir_fd=above, dst_dir_fd=slots.top)
        elif not linux.rename(slots.top, move.slot, above, name, linux.RENAME_EXCHANGE):
            saved += SPARE
            try:
                _link(above, name, slots.top, saved)
            except PermissionError:  # With no hard links either, the name is missing for a moment.
                os.rename(name, saved, src_dir_fd=above, dst_dir_fd=slots.top)
            os.rename(move.slot, name, src_dir_fd=slots.top, dst_dir_fd=above)
        # Only now can nobody slip a change in by its name.
        status = os.lstat(saved, dir_fd=slots.top)
        is_filled = stat.S_ISDIR(status.st_mode) and os.listdir(
            b"/proc/self/fd/%d/%s" % (slots.top, saved)
        )
        if is_filled or identity_of(status) != move.old:
            raise changed_meanwhile()
        return None


def _link(folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
    os.link(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder, follow_symlinks=False)


class _Notes(Notes):
    """What an export may leave out for want of space, a keep may not."""

    def __init__(self, paths: dict[bytes, bytes], warn: Warn) -> None:
        super().__init__()
        self._paths, self._warn = paths, warn

    def add(self, path: bytes, message: str) -> None:
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
            if os.strerror(code) in message:
                raise OSError(code, os.strerror(code))
        self._warn(f"{os.fsdecode(self._paths[path])}: {message}")
