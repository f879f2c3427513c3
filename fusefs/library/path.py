"""Path: a place in an image, with the methods of `pathlib.Path`."""

import errno
import grp
import io
import operator
import os
import pwd
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import PurePosixPath
from typing import IO, TYPE_CHECKING, Any, Self

from fusefs.fs.posix import attributes, holes, xattrs
from fusefs.fs.records.inode import now_ns
from fusefs.fs.records.limits import MAX_FILE_BYTES
from fusefs.library import calls, files, interpreter, searching
from fusefs.library.performing import run_steps
from fusefs.library.pure_path import PurePath, Segment, as_text, encode
from fusefs.library.raw_file import PIECE_BYTES

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class Path(PurePath):
    """Get one from `Volume.root`. It is always absolute, and no symlink leads it out."""

    __slots__ = ()

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        status: os.stat_result = self._read(calls.status, follow_symlinks)
        return status

    def lstat(self) -> os.stat_result:
        return self.stat(follow_symlinks=False)

    def exists(self, *, follow_symlinks: bool = True) -> bool:
        return bool(self._mode(follow_symlinks))

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISDIR(self._mode(follow_symlinks))

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISREG(self._mode(follow_symlinks))

    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self._mode(False))

    def is_fifo(self) -> bool:
        return stat.S_ISFIFO(self._mode(True))

    def is_socket(self) -> bool:
        return stat.S_ISSOCK(self._mode(True))

    def is_block_device(self) -> bool:
        return stat.S_ISBLK(self._mode(True))

    def is_char_device(self) -> bool:
        return stat.S_ISCHR(self._mode(True))

    def samefile(self, other_path: Segment) -> bool:
        return os.path.samestat(self.stat(), self._sibling(other_path).stat())

    def owner(self) -> str:
        return pwd.getpwuid(self.stat().st_uid).pw_name

    def group(self) -> str:
        return grp.getgrgid(self.stat().st_gid).gr_name

    def resolve(self, strict: bool = False) -> Self:
        return self.joinpath(os.fsdecode(self._read(calls.real_path, strict)))

    def readlink(self) -> PurePosixPath:
        return PurePosixPath(os.fsdecode(self._read(calls.read_link)))

    def iterdir(self) -> Iterator[Self]:
        """In order of the names' bytes."""
        return (self / name for name, _ in self._listing())

    def walk(
        self,
        top_down: bool = True,
        on_error: Callable[[OSError], object] | None = None,
        follow_symlinks: bool = False,
    ) -> Iterator[tuple["Path", list[str], list[str]]]:
        return searching.walk(Path._listing, self, top_down, on_error, follow_symlinks)

    def glob(self, pattern: str, *, case_sensitive: bool | None = None) -> Iterator["Path"]:
        return searching.glob(Path._listing, self, pattern, case_sensitive in (None, True))

    def rglob(self, pattern: str, *, case_sensitive: bool | None = None) -> Iterator["Path"]:
        pattern = pattern if pattern.startswith("/") else f"**/{pattern}"
        return self.glob(pattern, case_sensitive=case_sensitive)

    def open(
        self,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        if "b" not in mode:
            encoding = io.text_encoding(encoding)
        return files.open_file(
            self._session, bytes(self), mode, buffering, encoding, errors, newline
        )

    def read_bytes(self) -> bytes:
        session = self._session
        return session.run(calls.read_file, session, bytes(self), names=(self._text,))

    def read_text(
        self, encoding: str | None = None, errors: str | None = None, newline: str | None = None
    ) -> str:
        data = io.BytesIO(self.read_bytes())
        with io.TextIOWrapper(data, io.text_encoding(encoding), errors, newline) as text:
            return text.read()

    def write_bytes(self, data: "ReadableBuffer") -> int:
        view = memoryview(data)
        with self._session.lock, _whole_if_short(view.nbytes), self.open("wb") as file:
            return file.write(view)

    def write_text(
        self,
        data: str,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> int:
        if not isinstance(data, str):
            raise TypeError(f"data must be str, not {type(data).__name__}")
        with (
            self._session.lock,
            _whole_if_short(len(data)),
            self.open("w", -1, encoding, errors, newline) as file,
        ):
            return file.write(data)

    def touch(self, mode: int = 0o666, exist_ok: bool = True) -> None:
        self._call(calls.touch, mode, exist_ok)

    def mkdir(self, mode: int = 0o777, parents: bool = False, exist_ok: bool = False) -> None:
        with self._session.lock:
            waiting = [(self, mode, exist_ok, parents)]
            while waiting:
                path, mode, exist_ok, parents = waiting.pop()
                try:
                    path._call(calls.make, stat.S_IFDIR | mode & 0o1777)
                except FileNotFoundError:
                    if not parents or path.parent == path:
                        raise
                    waiting += [(path, mode, exist_ok, False), (path.parent, 0o777, True, True)]
                except OSError:
                    if not exist_ok or not path.is_dir():
                        raise

    def symlink_to(self, target: Segment, target_is_directory: bool = False) -> None:
        text = as_text(target)
        arguments = (bytes(self), encode(text), isinstance(target, Path))
        self._session.call(calls.symlink, self._session, *arguments, names=(text, str(self)))

    def hardlink_to(self, target: Segment) -> None:
        self._sibling(target)._call_towards(calls.link, self)

    def rename(self, target: Segment) -> Self:
        self._call_towards(calls.rename, target)
        return self._sibling(target)

    def replace(self, target: Segment) -> Self:
        return self.rename(target)

    def clone(self, target: Segment) -> Self:
        """Copy a file or folder to a new name, sharing its data. All of it or none."""
        with self._session.lock:
            self._session.flush_files()
            self._call_towards(calls.clone, target)
        return self._sibling(target)

    def copy_range(
        self, target: Segment, length: int | None = None, *, offset: int = 0, target_offset: int = 0
    ) -> int:
        """Copy bytes into a file that exists, sharing their blocks, and return how many."""
        length = MAX_FILE_BYTES if length is None else length
        numbers = map(operator.index, (offset, target_offset, length))
        with self._session.lock:
            self._session.flush_files()
            copied_bytes: int = self._call_towards(calls.copy_range, target, *numbers)
        return copied_bytes

    def fallocate(self, offset: int, length: int) -> None:
        """As `os.posix_fallocate`, but it only checks that there is room, and sets none aside."""
        self._fallocate(0, offset, length)

    def punch_hole(self, offset: int, length: int) -> None:
        """Make a range read as zeros, and free its space. The size stays."""
        self._fallocate(holes.PUNCH_HOLE | holes.KEEP_SIZE, offset, length)

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            self._call(calls.unlink)
        except OSError as error:
            if not missing_ok or error.errno != errno.ENOENT:
                raise

    def rmdir(self) -> None:
        self._call(calls.remove_folder)

    def rmtree(self) -> None:
        """As `shutil.rmtree`."""
        run_steps(self._session, calls.remove_tree(self._session, bytes(self)), (str(self),))

    def chmod(self, mode: int, *, follow_symlinks: bool = True) -> None:
        self._call(calls.change, follow_symlinks, {"mode": mode})

    def chown(self, uid: int, gid: int, *, follow_symlinks: bool = True) -> None:
        """As `os.chown`, where -1 changes nothing."""
        values = {key: value for key, value in (("uid", uid), ("gid", gid)) if value != -1}
        self._call(calls.change, follow_symlinks, values)

    def utime(
        self,
        times: tuple[float, float] | None = None,
        *,
        ns: tuple[int, int] | None = None,
        follow_symlinks: bool = True,
    ) -> None:
        """As `os.utime`."""
        if times is not None and ns is not None:
            raise ValueError("give either 'times' or 'ns', not both")
        atime_ns, mtime_ns = map(_to_ns, times) if times else ns or (now_ns(),) * 2
        self._call(calls.change, follow_symlinks, {"atime_ns": atime_ns, "mtime_ns": mtime_ns})

    def getxattr(self, name: str | bytes, *, follow_symlinks: bool = True) -> bytes:
        value: bytes = self._read(calls.on_inode, follow_symlinks, calls.get_xattr, encode(name))
        return value

    def setxattr(
        self, name: str | bytes, value: "ReadableBuffer", *, follow_symlinks: bool = True
    ) -> None:
        arguments = (encode(name), bytes(memoryview(value)))
        self._call(calls.on_inode, follow_symlinks, attributes.set_xattr, *arguments)

    def removexattr(self, name: str | bytes, *, follow_symlinks: bool = True) -> None:
        self._call(calls.on_inode, follow_symlinks, attributes.remove_xattr, encode(name))

    def listxattr(self, *, follow_symlinks: bool = True) -> list[str]:
        return list(map(os.fsdecode, self._read(calls.on_inode, follow_symlinks, xattrs.names)))

    def _fallocate(self, mode: int, offset: int, length: int) -> None:
        with self._session.lock:
            self._session.flush_files()
            self._call(calls.fallocate, mode, operator.index(offset), operator.index(length))

    def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        session = self._session
        return session.call(function, session, bytes(self), *arguments, names=(str(self),))

    def _read(self, function: Callable[..., Any], *arguments: object) -> Any:
        session = self._session
        return session.run(function, session, bytes(self), *arguments, names=(str(self),))

    def _call_towards(self, function: Callable[..., Any], target: Segment, *more: object) -> Any:
        other, session = self._sibling(target), self._session
        names = str(self), str(other)
        return session.call(function, session, bytes(self), bytes(other), *more, names=names)

    def _listing(self) -> list[tuple[str, int]]:
        found: list[tuple[str, int]] = self._read(calls.list_folder)
        return found

    def _mode(self, follow_symlinks: bool) -> int:
        """Zero if nothing is there."""
        try:
            bytes(self)
        except ValueError:  # No file can have such a name.
            return 0
        try:
            return self.stat(follow_symlinks=follow_symlinks).st_mode
        except OSError as error:
            if error.errno not in searching.NOT_THERE:
                raise
            return 0


def _whole_if_short(length: int) -> AbstractContextManager[None]:
    """So that Ctrl-C does not leave a file emptied and not yet written."""
    return interpreter.signals_held if length <= PIECE_BYTES else nullcontext()


def _to_ns(seconds: float) -> int:
    whole, fraction = divmod(seconds, 1)
    return int(whole) * 10**9 + int(fraction * 10**9)
