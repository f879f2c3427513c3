"""The journal of a change to the real folder, and finishing or undoing what it describes.

New files wait in a staging folder at the top, each in a numbered slot. A move trades a path for its
slot, so what it displaces is deleted only once the record says that the change stands. Inode
numbers tell which moves were made, and every step here can be repeated.
"""

import errno
import os
import stat
from contextlib import closing, suppress
from typing import Any, NamedTuple

from fusefs.host import linux
from fusefs.trial import files
from fusefs.trial.folder import Attributes, Folder
from fusefs.trial.state import State, Warn

Identity = list[int]  # An inode number, and for all but a folder a size and an mtime.

# Where the host cannot trade two names, the old file is linked to its slot's name with this added.
SPARE = b".old"


class Move(NamedTuple):
    path: bytes
    slot: bytes
    old: Identity | None
    new: Identity | None


class Setting(NamedTuple):
    """A change of attributes, in place. A folder that is new has no old ones."""

    path: bytes
    number: int
    old: Attributes
    new: Attributes


class Journal(NamedTuple):
    id: str
    verb: str  # "keep" or "undo"
    folders: list[Setting]  # From the top down.
    moves: list[Move]
    files: list[Setting]

    @property
    def staging(self) -> bytes:
        return b".fusefs-keep-" + self.id.encode()

    def save(self, state: State) -> None:
        files.write_json(state.journal, self)


def identity_of(status: os.stat_result | None) -> Identity | None:
    if status is None or stat.S_ISDIR(status.st_mode):
        return status and [status.st_ino]
    return [status.st_ino, status.st_size, status.st_mtime_ns]


def move_to_free_name(folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
    if linux.rename(folder, name, new_folder, new_name, linux.RENAME_NOREPLACE):
        return
    try:
        os.lstat(new_name, dir_fd=new_folder)
    except FileNotFoundError:
        os.rename(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder)
    else:
        raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))


def settle(state: State, warn: Warn) -> str | None:
    """Finish the journal's change if it stands, or else undo it. Returns a sentence on which."""
    stored: Any = files.read_json(state.journal)
    if not stored:
        return None
    name, verb, folders, moves, settings = stored
    journal = Journal(
        name,
        verb,
        [Setting(*row) for row in folders],
        [Move(*row) for row in moves],
        [Setting(*row) for row in settings],
    )
    stands = state.load().committed == journal.id
    with closing(Folder(state.folder)) as folder:
        settler = _Settler(folder, journal, warn)
        if stands:
            settler.finish()
        else:
            settler.undo()
    files.remove(state.journal)
    return f"an interrupted {journal.verb} was {'finished' if stands else 'taken back'}"


class _Settler:
    def __init__(self, folder: Folder, journal: Journal, warn: Warn) -> None:
        self._folder, self._journal, self._warn = folder, journal, warn
        self._spared: set[bytes] = set()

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
        if folder.status(journal.staging):
            with closing(Folder(os.path.join(folder.path, os.fsdecode(journal.staging)))) as slots:
                for move in reversed(journal.moves):
                    with folder.naming(move.path):
                        self._take_back(move, slots)
            folder.sync(setting.path for setting in journal.folders)
        self._clear_staging()
        for setting in reversed(journal.folders):
            if self._status_of(setting, stat.S_IFDIR):
                folder.set_attributes(setting.path, setting.old)
        folder.sync(setting.path for setting in (*journal.folders, *journal.files))

    def _status_of(self, setting: Setting, kind: int) -> os.stat_result | None:
        """What took the place of a deleted file may have its number too."""
        status = self._folder.status(setting.path)
        is_same = status and (status.st_ino, stat.S_IFMT(status.st_mode)) == (setting.number, kind)
        return status if is_same else None

    def _take_back(self, move: Move, slots: Folder) -> None:
        present = identity_of(self._folder.status(move.path))
        if move.old is None:
            if present and not slots.status(move.slot):
                self._remove_added(move, present)
            return
        for slot in (move.slot, move.slot + SPARE):
            saved = identity_of(slots.status(slot))
            is_displaced = saved and not (move.new and saved[0] == move.new[0])
            if is_displaced and saved != present and not self._put_back(move, present, slots, slot):
                self._spared.add(slot)
                place = os.fsdecode(os.path.join(self._journal.staging, slot))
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

    def _remove_added(self, move: Move, present: Identity) -> None:
        above, name = self._folder.reach(move.path)
        if present == move.new and _remove(above, name):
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
    try:
        with suppress(IsADirectoryError):
            os.unlink(name, dir_fd=folder)
            return True
        os.rmdir(name, dir_fd=folder)
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:
            raise
        return False
    return True
