"""The staging folder, in which files wait under numbers to trade places with the folder's own."""

import errno
import os
import stat
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from typing import NamedTuple

from fusefs.fs.tree.entry import Entry
from fusefs.storage import Progress
from fusefs.transfer.folder_writer import write_folder
from fusefs.transfer.notes import Notes
from fusefs.transfer.tar_reader import read_tar
from fusefs.trial.folder.folder import Folder, try_link
from fusefs.trial.state.state import Warn

Export = Callable[[list[bytes]], Generator[bytes, None, None]]
Report = Callable[[Progress], object]

_ODD_TIME_NS = 10**18 + 1_999_999_999  # Rounding it down to any tick takes off all but 1 ns of one.
_COARSEST_TICK_NS = 2 * 10**9


class Clock(NamedTuple):
    """The host's own, which stamps its files."""

    now_ns: int
    tick_ns: int


class Staging(Folder):
    def __init__(self, folder: Folder, name: bytes, warn: Warn, made_in: bytes = b"") -> None:
        """It is made in `made_in`, to inherit that folder's group, and then lies at the top."""
        folder.open_up(b"")
        with folder.naming(made_in):
            if not folder.status(name):
                above, _ = folder.reach(os.path.join(made_in, name))
                os.mkdir(name, stat.S_IRWXU, dir_fd=above)
                if made_in:
                    os.rename(name, name, src_dir_fd=above, dst_dir_fd=folder.top)
        folder.open_up(name)
        super().__init__(os.path.join(folder.path, os.fsdecode(name)))
        with suppress(OSError):  # Each file comes with its own ACL, and must inherit none.
            os.removexattr(self.top, "system.posix_acl_default")
        self._warn = warn
        self.is_native = True  # If not, as over SFTP, changing a symlink may change its target.
        self.inexact: set[bytes] = set()  # The paths whose attributes the host did not take.

    def touch(self, name: bytes) -> os.stat_result:
        os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=self.top))
        return os.lstat(name, dir_fd=self.top)

    def has_numbers(self, name: bytes) -> bool:
        """Whether inode numbers tell files apart. Hosts that make them up fail to link a file."""
        if not try_link(self.top, name, self.top, b"link"):
            return False
        return len({os.lstat(it, dir_fd=self.top).st_ino for it in (name, b"link")}) == 1

    def clock(self) -> Clock:
        now_ns = self.touch(b"clock").st_mtime_ns
        self.set_time(b"clock", _ODD_TIME_NS)
        lost_ns = abs(_ODD_TIME_NS - os.lstat(b"clock", dir_fd=self.top).st_mtime_ns)
        return Clock(now_ns, min(lost_ns + 1, _COARSEST_TICK_NS))

    def set_time(self, slot: bytes, mtime_ns: int) -> None:
        status = os.lstat(slot, dir_fd=self.top)
        if self.is_native or not stat.S_ISLNK(status.st_mode):
            times_ns = status.st_atime_ns, mtime_ns
            with suppress(PermissionError):  # Then it has the time of its writing.
                os.utime(slot, ns=times_ns, dir_fd=self.top, follow_symlinks=False)

    def fill(self, paths: dict[bytes, bytes], export: Export, progress: Report) -> None:
        """Give each slot the file at its path. Nothing is synced."""
        if not paths:
            return

        def chunks() -> Generator[bytes, None, None]:
            done_bytes = 0
            with closing(export(list(paths.values()))) as source:
                for chunk in source:
                    done_bytes += len(chunk)
                    progress(Progress(done_bytes, 0))
                    yield chunk

        def entries(stream: Iterator[bytes]) -> Iterator[Entry]:
            for entry, slot in zip(read_tar(stream), paths, strict=True):
                if self.is_native or not stat.S_ISLNK(entry.mode):
                    yield self._as_ours(entry)._replace(path=slot)
                else:
                    os.symlink(entry.target, slot, dir_fd=self.top)
                self._compare(entry, slot, paths[slot])

        notes = _Notes(paths, self._warn, self.inexact)
        with closing(chunks()) as stream:
            try:
                write_folder(entries(stream), self.top, b"", None, notes, force=False, is_new=False)
            except OSError as error:
                error.filename = paths.get(error.filename2 or error.filename, error.filename)
                raise

    def _as_ours(self, entry: Entry) -> Entry:
        """Only root can give a file away, and trying to would lose its group too."""
        owner = os.fstat(self.top).st_uid
        if entry.uid == owner or not os.geteuid():
            return entry
        return entry._replace(uid=owner, mode=entry.mode & ~stat.S_ISUID)

    def _compare(self, entry: Entry, slot: bytes, path: bytes) -> None:
        made = self.status(slot)
        if made and (made.st_mode, made.st_uid, made.st_gid) != (entry.mode, entry.uid, entry.gid):
            self.inexact.add(path)
            if made.st_uid != entry.uid and entry.uid != os.geteuid():
                self._warn(f"{os.fsdecode(path)}: it is now yours, as only root can give it away")
            if made.st_gid != entry.gid and entry.gid != os.getegid():
                self._warn(f"{os.fsdecode(path)}: its group cannot be set here")


class _Notes(Notes):
    """An export only warns of an attribute that finds no room. A keep must fail."""

    def __init__(self, paths: dict[bytes, bytes], warn: Warn, inexact: set[bytes]) -> None:
        super().__init__()
        self._paths, self._warn, self._inexact = paths, warn, inexact

    def add(self, path: bytes, message: str) -> None:
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
            if os.strerror(code) in message:
                raise OSError(code, os.strerror(code))
        self._inexact.add(self._paths[path])
        self._warn(f"{os.fsdecode(self._paths[path])}: {message}")
