"""The journal of a change to the real folder, and finishing or undoing what it describes.

New files wait in a staging folder at the top, each in a numbered slot. A move trades a path for its
slot, so what it displaces is deleted only once the record says that the change stands. Inode
numbers tell which moves were made. Where the host has none to trust, the old file is moved aside
first, so that the slots' names tell. Every step here can be repeated.

A change that reaches outside the folder has one part for each staged folder, which may lie on
another file system. The parts share an id, so one write of the record makes them all stand.
"""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from fusefs.fs.tree.relative_paths import ancestors
from fusefs.host import linux
from fusefs.host.errors import ignoring
from fusefs.trial.folder.folder import Attributes, Folder
from fusefs.trial.image.image import TrialImage
from fusefs.trial.keeping.signals import HeldSignals
from fusefs.trial.state import files
from fusefs.trial.state.record import Trial
from fusefs.trial.state.state import FolderState, Warn

if TYPE_CHECKING:
    from fusefs.trial.keeping.staging import Export

Identity = list[int]  # An inode number, and for all but a folder a size and an mtime.

# Where the host cannot trade two names, the old file is linked to its slot's name with this added.
SPARE = b".old"
# A staging folder that lacks this file has been cleaned out, as by `git clean`.
INTACT = b".intact"


class Move(NamedTuple):
    path: bytes
    slot: bytes
    old: Identity | None
    new: Identity | None


class AttributeChange(NamedTuple):
    """A change of attributes, in place. A folder that is new has no old ones."""

    path: bytes
    number: int
    old: Attributes
    new: Attributes


class KeepJournal(NamedTuple):
    id: str
    verb: str  # "keep" or "undo"
    folders: list[AttributeChange]  # From the top down.
    moves: list[Move]
    files: list[AttributeChange]
    before: bytes = b""  # A snapshot of what the moves displace. Version 1.1 names none.
    source: bytes = b""  # And one of what they bring.
    has_numbers: bool = True
    root: str = ""  # The folder that this part changes, if the change reaches outside.
    prefix: bytes = b""  # What its paths start with in the snapshots.
    like: Sequence[Any] = ()  # For a live trial, `KeepReach.like` as it is stored.

    @property
    def staging(self) -> bytes:
        return b".fusefs-keep-" + self.id.encode()

    def identity(self, number: int, mode: int, size: int, mtime_ns: int) -> Identity:
        return [number * self.has_numbers, *([] if stat.S_ISDIR(mode) else [size, mtime_ns])]

    def identity_of(self, it: os.stat_result | None) -> Identity | None:
        return it and self.identity(it.st_ino, it.st_mode, it.st_size, it.st_mtime_ns)


def save(state: FolderState, parts: Sequence[KeepJournal]) -> None:
    """A plain trial's is stored as it was before there were parts."""
    files.write_json(state.journal, {"parts": parts} if parts[0].like else parts[0][:-3])


def exporter(state: FolderState, snapshot: bytes, prefix: bytes) -> "Export":
    return lambda paths: TrialImage(state).export(snapshot, [prefix + path for path in paths])


def move_to_free_name(folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
    if linux.rename(folder, name, new_folder, new_name, linux.RENAME_NOREPLACE):
        return
    try:
        os.lstat(new_name, dir_fd=new_folder)
    except FileNotFoundError:
        os.rename(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder)
    else:
        raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))


def settle(state: FolderState, warn: Warn) -> str | None:
    """Finish the journal's change if it stands, or else undo it. Returns a sentence on which."""
    stored: Any = files.read_json(state.journal)
    if not stored:
        return None
    parts = [_parsed(*it) for it in (stored["parts"] if isinstance(stored, dict) else [stored])]
    stands = state.load().committed == parts[0].id
    with HeldSignals():
        for journal in reversed(parts):
            with closing(Folder(journal.root or state.folder)) as folder:
                _refuse_another_folder(folder, journal)
                settler = _Settler(state, folder, journal, warn)
                if stands:
                    settler.finish()
                else:
                    settler.undo()
        files.remove(state.journal)
    return f"an interrupted {parts[0].verb} was {'finished' if stands else 'taken back'}"


def _refuse_another_folder(folder: Folder, journal: KeepJournal) -> None:
    """A staged folder may now be an empty mount point. The trial's own is checked elsewhere."""
    is_checked = journal.root and journal.moves and journal.has_numbers
    if is_checked and os.fstat(folder.top).st_ino != journal.folders[0].number:
        problem = f"it is not the folder that the {journal.verb} was changing"
        raise OSError(errno.ESTALE, f"{problem}: mount its disk, or move it back", journal.root)


def _parsed(
    name: str, verb: str, folders: Any, moves: Any, settings: Any, *rest: Any
) -> KeepJournal:
    return KeepJournal(
        name,
        verb,
        [AttributeChange(*row) for row in folders],
        [Move(*row) for row in moves],
        [AttributeChange(*row) for row in settings],
        *rest,
    )


class _Settler:
    def __init__(
        self, state: FolderState, folder: Folder, journal: KeepJournal, warn: Warn
    ) -> None:
        self._state, self._folder, self._journal, self._warn = state, folder, journal, warn
        self._spared: set[bytes] = set()
        self._not_put_back: set[bytes] = set()
        self._remade: set[bytes] = set()

    def finish(self) -> None:
        self._folder.open_up(b"")
        self._clear_staging()
        self._folder.set_attributes(b"", self._journal.folders[0].new)
        self._folder.sync([b""])

    def undo(self) -> None:
        """What the user has changed since stays as it is."""
        folder, journal = self._folder, self._journal
        for setting in journal.folders:
            folder.open_up(setting.path)
        for setting in journal.files:
            status = self._status_of(setting, stat.S_IFREG)
            if status and status.st_mtime_ns in (setting.old["mtime_ns"], setting.new["mtime_ns"]):
                folder.set_attributes(setting.path, setting.old)
        if journal.moves:
            self._take_back_moves()
            folder.sync(setting.path for setting in journal.folders)
            self._set_aside()
        self._clear_staging()
        for setting in reversed(journal.folders):
            if setting.path in self._remade or self._status_of(setting, stat.S_IFDIR):
                folder.set_attributes(setting.path, setting.old)
        folder.sync(setting.path for setting in (*journal.folders, *journal.files))

    def _status_of(self, setting: AttributeChange, kind: int) -> os.stat_result | None:
        """None unless it is still the same file. A new one may have a deleted one's number."""
        status = self._folder.status(setting.path)
        is_same = status and (status.st_ino == setting.number or not self._journal.has_numbers)
        return status if status and is_same and stat.S_IFMT(status.st_mode) == kind else None

    def _present(self, move: Move) -> Identity | None:
        return self._journal.identity_of(self._folder.status(move.path))

    def _take_back_moves(self) -> None:
        from fusefs.trial.keeping.staging import Staging

        folder, journal = self._folder, self._journal
        with closing(Staging(folder, journal.staging, self._warn)) as slots:
            for move in reversed(journal.moves):
                with folder.naming(move.path):
                    self._take_back(move, slots)
            if slots.status(INTACT) or not journal.before:
                return
            lost = {move.slot + b".again": move for move in self._lost_originals()}
            paths, slots.is_native = {}, journal.has_numbers
            for slot, move in lost.items():
                with suppress(FileNotFoundError):
                    _remove(slots.top, slot)
                if len(move.old or ()) == 1:
                    os.mkdir(slot, stat.S_IRWXU, dir_fd=slots.top)
                else:
                    paths[slot] = move.path
            slots.fill(paths, exporter(self._state, journal.before, journal.prefix), lambda _: None)
            slots.sync(paths)
            for slot, move in lost.items():
                with folder.naming(move.path):
                    if self._put_back(move, self._present(move), slots, slot):
                        self._remade.add(move.path)
                    else:
                        self._not_put_back.add(move.path)

    def _lost_originals(self) -> Iterator[Move]:
        for move in reversed(self._journal.moves):
            if move.old and move.path not in self._not_put_back:
                present = self._present(move)
                if present in (None, move.new):
                    yield move
                elif present and present[1:] != move.old[1:]:
                    self._not_put_back.add(move.path)

    def _set_aside(self) -> None:
        state, journal = self._state, self._journal
        if not (self._not_put_back and journal.before):
            return
        from fusefs.trial.keeping.set_aside import set_aside

        lost = [journal.prefix + path for path in self._not_put_back]
        paths = sorted({it for path in lost for it in (path, *ancestors(path))})
        like = Trial.parsed(journal.like or ["", b"", b"", 0, []])
        like = like._replace(created_ns=os.stat(state.journal).st_mtime_ns)
        trees = journal.before, journal.source
        record = set_aside(state, state.load(), *trees, paths, like)
        state.save(record)
        name = record.trials[0].name
        self._warn(
            f"what could not be put back is in trial '{name}': see "
            f"`{state.hint('trial diff', name)}`"
        )

    def _take_back(self, move: Move, slots: Folder) -> None:
        journal, present = self._journal, self._present(move)
        if move.old is None:
            if present and not slots.status(move.slot):
                self._withdraw(move, present, slots)
            return
        for slot in (move.slot, move.slot + SPARE):
            saved = journal.identity_of(slots.status(slot))
            if saved and journal.has_numbers:
                is_displaced = saved != present and not (move.new and saved[0] == move.new[0])
            else:
                is_displaced = bool(saved) and (slot != move.slot or not move.new)
            if is_displaced and not self._put_back(move, present, slots, slot):
                self._spared.add(slot)
                self._not_put_back.add(move.path)
                place = os.fsdecode(os.path.join(journal.staging, slot))
                self._note(move.path, f"it has changed since, and stays: what it was is in {place}")

    def _put_back(self, move: Move, present: Identity | None, slots: Folder, slot: bytes) -> bool:
        try:
            above, name = self._folder.reach(move.path)
            if present is None:
                move_to_free_name(slots.top, slot, above, name)
            elif present == move.new:
                os.rename(slot, name, src_dir_fd=slots.top, dst_dir_fd=above)
            else:
                return False
        except (FileNotFoundError, NotADirectoryError, FileExistsError):
            return False
        return True

    def _withdraw(self, move: Move, present: Identity, slots: Folder) -> None:
        """Move an added file back to its slot, so that a repeated undo leaves its name alone."""
        if present == move.new and not (len(present) == 1 and self._folder.names(move.path)):
            above, name = self._folder.reach(move.path)
            os.rename(name, move.slot, src_dir_fd=above, dst_dir_fd=slots.top)
            return
        # A file that became a folder has two moves, and an earlier undo may have made both.
        if not any(it.path == move.path and it.old == present for it in self._journal.moves):
            self._note(move.path, "it has changed since, and stays")

    def _clear_staging(self) -> None:
        folder, staging = self._folder, self._journal.staging
        if not folder.status(staging):
            return
        with closing(Folder(os.path.join(folder.path, os.fsdecode(staging)))) as slots:
            for name in set(map(os.fsencode, os.listdir(slots.top))) - self._spared:
                _remove(slots.top, name)
        if not _remove(folder.top, staging):
            self._note(staging, "it holds files that may be yours: look, and then delete it")

    def _note(self, path: bytes, message: str) -> None:
        self._warn(f"{os.path.join(self._folder.path, os.fsdecode(path))}: {message}")


def _remove(folder: int, name: bytes) -> bool:
    """A folder that is not empty stays."""
    with ignoring(errno.ENOTEMPTY):
        with suppress(IsADirectoryError):
            os.unlink(name, dir_fd=folder)
            return True
        os.rmdir(name, dir_fd=folder)
        return True
    return False
