"""FusefsFileSystem: an image behind fsspec's methods."""

import errno
import io
import os
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import UTC, datetime
from functools import partial, wraps
from typing import IO, Any, cast

from fsspec import AbstractFileSystem, FSMap
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import make_instance
from fsspec.utils import isfilelike, stringify_path

from fusefs.library.fsspec import get_put, move_copy, paths, storage_options, wrappers
from fusefs.library.fsspec.shared_volumes import shared_volume
from fusefs.library.path import Path
from fusefs.library.searching import NOT_THERE
from fusefs.library.transaction_block import transaction
from fusefs.library.volume import Volume

_WRITE_MODES = {"overwrite": "wb", "create": "xb"}
_NO_BUFFER = 2  # The least there is. Unlike 0, it never makes a write short.
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "link"}


def _in_one_opening(method: Callable[..., Any], *, to_change: bool = False) -> Callable[..., Any]:
    """For an inherited method that makes many calls."""

    @wraps(method)
    def call(self: "FusefsFileSystem", *arguments: Any, **options: Any) -> Any:
        with self._volume(to_change):
            return method(self, *arguments, **options)

    return call


class FusefsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """`fo` is an open Volume, or an image that is opened for each use with `fusefs.open`'s options.

    Writing a file makes the folders above it.
    """

    protocol = "fusefs"
    root_marker = "/"
    cachable = False

    def __init__(
        self,
        fo: str | os.PathLike[str] | Volume = "",
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._options = {
            key: options.pop(key) for key in storage_options.OPEN_OPTIONS if key in options
        }
        storage_options.refuse_unknown([*options, *(target_options or ())])
        super().__init__(**options)
        self._image: str | Volume
        if isinstance(fo, Volume):
            storage_options.check_for_open_file_system(fo, self._options)
            self._image = fo
        else:
            self._image = storage_options.location(os.fspath(fo), target_protocol)
        if isinstance(self._image, str) and os.path.exists(self._image):
            self._options.setdefault("readonly", not os.access(self._image, os.W_OK))
        self._started = ExitStack()

    def __reduce__(self) -> tuple[Any, ...]:
        """The copy names the same image in any working directory, and is equal to this one."""
        options = {**self.storage_options, "fo": self._image}
        if isinstance(self._image, Volume):
            options.pop("passphrase", None)  # The volume decides where that may go.
        return make_instance, (type(self), (), options), {"_fs_token_": self._fs_token}

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(one) for one in path]
        return "/" + stringify_path(path).removeprefix("fusefs://").strip("/")

    def _volume(self, to_change: bool = False) -> AbstractContextManager[Volume]:
        if isinstance(self._image, Volume):
            return nullcontext(self._image)
        return shared_volume(self._image, self._options, to_change=to_change)

    @contextmanager
    def _at(self, path: str, *, to_change: bool = False) -> Iterator[Path]:
        with self._volume(to_change) as volume:
            if to_change and self._options.get("readonly"):  # An open Volume may not know it.
                raise OSError(errno.EROFS, os.strerror(errno.EROFS), path)
            yield volume.root / self._strip_protocol(path)[1:]

    @property
    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Other threads join it, since pyarrow and its like write from threads of their own."""
        with self._volume(True) as volume, transaction(volume._session, is_shared=True):
            yield

    @contextmanager
    def _whole(self) -> Iterator[Path]:
        """The root, for one call that changes all or nothing."""
        with self._at("/", to_change=True) as root, transaction(root._session, joins=True):
            yield root

    def start_transaction(self) -> None:
        self._started.enter_context(self.transaction)

    def end_transaction(self) -> None:
        self._started.close()

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._at(path) as place:
            return _describe(place, enters_links=True)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        with self._at(path) as place:
            found = place.iterdir() if stat.S_ISDIR(place.stat().st_mode) else [place]
            return [
                _describe(child, enters_links=False) if detail else str(child) for child in found
            ]

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: str | Callable[[OSError], object] | None = None,
        **options: Any,
    ) -> Iterator[Any]:
        """By default it passes over only what is not there, and raises on damage."""
        if maxdepth is not None and maxdepth < 1:
            raise ValueError("maxdepth must be at least 1")
        # The inherited one recurses, which a deep tree is too much for. So it lists one folder.
        level = partial(super().walk, maxdepth=1, on_error=on_error or _raise_unless_missing)
        stack: list[tuple[Any, int]] = [(path, 1)]  # At depth 0 is a step that waits its turn.
        with self._volume():
            while stack:
                item, depth = stack.pop()
                if not depth:
                    yield item
                    continue
                for step in level(item, **options):
                    if topdown:
                        yield step
                    else:
                        stack.append((step, 0))
                    top, folders = step[0].rstrip("/"), step[1] if depth != maxdepth else []
                    stack += [(f"{top}/{name}", depth + 1) for name in reversed(folders)]

    def expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> list[str]:
        with self._volume():
            return paths.expand(self, path, recursive, maxdepth)

    def exists(self, path: str, **_: Any) -> bool:
        """Unlike the inherited one, it does not take a locked or damaged image for an empty one."""
        with self._at(path) as place:
            return place.exists()

    def lexists(self, path: str, **_: Any) -> bool:
        with self._at(path) as place:
            return place.exists(follow_symlinks=False)

    def isdir(self, path: str) -> bool:
        with self._at(path) as place:
            return place.is_dir()

    def isfile(self, path: str) -> bool:
        with self._at(path) as place:
            return place.is_file()

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        with self._at(path, to_change=True) as place:
            place.mkdir(parents=create_parents)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        with self._at(path) as place, self._at(path, to_change=not place.is_dir()):
            place.mkdir(parents=True, exist_ok=exist_ok)

    def rmdir(self, path: str) -> None:
        with self._at(path, to_change=True) as place:
            place.rmdir()

    def rm_file(self, path: str) -> None:
        with self._at(path, to_change=True) as place:
            if place.is_dir(follow_symlinks=False):
                place.rmdir()
            else:
                place.unlink()

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """A symlink to a folder goes, and what it points to stays."""
        with self._at("/", to_change=True) as root:
            if recursive and maxdepth is not None:
                with self._whole():  # A folder that is deeper than that cannot go.
                    for name in paths.expand(self, path, True, maxdepth, enters_links=False)[::-1]:
                        self.rm_file(name)
                return
            for name in reversed(self.expand_path(path, maxdepth=maxdepth)):
                if not recursive:
                    self.rm_file(name)
                    continue
                for one in root.iterdir() if name == "/" else [root / name]:
                    (one.rmtree if one.is_dir(follow_symlinks=False) else one.unlink)()

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        """The copy shares the file's data."""
        with self._whole(), self._at(path1) as source, self._at(path2) as copy:
            move_copy.copy_one(source, copy)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **_: Any,
    ) -> None:
        """All of it or none."""
        with self._whole() as root:
            found = _pairs(self, path1, self, path2, recursive, maxdepth)
            move_copy.copy(root, found, skips_missing=on_error not in (None, "raise"))

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """All of it or none. It renames, which keeps links and attributes."""
        with self._whole() as root:
            move_copy.move(self, root, path1, path2, recursive, maxdepth)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        with self._at("/") as root:
            found = _pairs(self, rpath, LocalFileSystem(), lpath, recursive, maxdepth)
            get_put.get(self, root, found, callback, options)

    def get_file(self, rpath: str, lpath: Any = None, *arguments: Any, **options: Any) -> None:
        with self._at("/") as root:
            if lpath is not None and not isfilelike(lpath):
                get_put.refuse_image(root, lpath)
            super().get_file(rpath, lpath, *arguments, **options)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        with self._at("/", to_change=True) as root:
            found = _pairs(LocalFileSystem(), lpath, self, rpath, recursive, maxdepth)
            get_put.put(self, root, found, callback, options)

    def put_file(
        self,
        lpath: Any,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        """It reads to the end of the file, whatever size that claims."""
        with self._at("/", to_change=True) as root:
            get_put.refuse_image(root, lpath)
            if os.path.isdir(lpath):
                os.scandir(lpath).close()  # One that cannot be read was listed as empty.
                self.makedirs(rpath, exist_ok=mode != "create")
                return
            with open(lpath, "rb") as source:
                callback.set_size(source.seek(0, os.SEEK_END))
                source.seek(0)
                with self.open(rpath, _write_mode(mode), **options) as file:
                    while data := source.read(self.blocksize):
                        file.write(data)
                        callback.relative_update(len(data))

    def pipe_file(self, path: str, value: Any, mode: str = "overwrite", **options: Any) -> None:
        """A bad argument must not cost a file its contents."""
        with memoryview(value) as data, self.open(path, _write_mode(mode), **options) as file:
            file.write(data)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        """As a slice, so a range that ends before its start is empty."""
        if start is None and end is None and not options:
            with self._volume() as volume:
                place: Path = volume.root / self._strip_protocol(path)[1:]
                return place.read_bytes()
        if start is not None and end is not None and not options.get("compression"):
            start, end, _ = slice(start, end).indices(self.size(path))
            end = max(start, end)
        elif end is not None and end < 0:
            end = max(0, self.size(path) + end)
        data: bytes = super().cat_file(path, start, end, **options)
        return data

    def get_mapper(self, root: str = "", *arguments: Any, **options: Any) -> FSMap:
        return _Mapper(root, self, *arguments, **options)

    def to_dict(self, *, include_password: bool = True) -> dict[str, Any]:
        found: dict[str, Any] = super().to_dict(include_password=include_password)
        if not include_password:
            found.pop("passphrase", None)
        return found

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        """Nothing waits in a buffer that `close`, `sync` or a transaction would overlook."""
        if compression and "r" not in mode:  # A compressor's `flush` may not reach the file.
            options["buffer_bytes"] = _NO_BUFFER
        file = super().open(path, mode, block_size, cache_options, compression, **options)
        if isinstance(file, io.TextIOWrapper):
            file.reconfigure(write_through=True)
        return file

    def _open(
        self,
        path: str,
        mode: str = "rb",
        autocommit: bool = True,
        buffer_bytes: int = -1,
        **options: Any,
    ) -> IO[bytes]:
        if not autocommit:
            raise OSError(errno.ENOTSUP, "a file cannot be committed alone: use `transaction`")
        if mode == "rb" and options.get("cache_type") == "none" and "size" in options:
            return cast(IO[bytes], wrappers.BlockCacheFile(self, path, mode, **options))
        wrappers.make_compressors_close_our_files()
        with ExitStack() as stack:
            place = stack.enter_context(self._at(path, to_change="r" not in mode or "+" in mode))
            if "r" not in mode:
                place.parent.mkdir(parents=True, exist_ok=True)
            file: Any = place.open(mode, buffer_bytes)
            file.size, file.is_from_fsspec = place.stat().st_size, True
            if file.writable() and isinstance(self._image, str):
                stack.callback(place._session.sync)  # Another user may keep it open for long.
            file.raw.after_close.push(stack.pop_all())
        opened: IO[bytes] = file
        return opened

    cat = _in_one_opening(AbstractFileSystem.cat)
    du = _in_one_opening(AbstractFileSystem.du)
    find = _in_one_opening(AbstractFileSystem.find)
    glob = _in_one_opening(paths.glob)
    pipe = _in_one_opening(AbstractFileSystem.pipe, to_change=True)


class _Mapper(FSMap):  # type: ignore[misc]
    """FSMap takes any failure to delete for success, or for a missing key."""

    def clear(self) -> None:
        if self.fs.lexists(self.root):
            self.fs.rm(self.root, recursive=True)
        self.fs.makedirs(self.root, exist_ok=True)

    def __delitem__(self, key: str) -> None:
        try:
            self.fs.rm_file(self._key_to_str(key))
        except self.missing_exceptions as error:
            raise KeyError(key) from error


def _raise_unless_missing(error: OSError) -> None:
    if error.errno not in NOT_THERE:
        raise error


def _write_mode(mode: str) -> str:
    if mode not in _WRITE_MODES:
        raise ValueError(f"mode must be 'overwrite' or 'create', not {mode!r}")
    return _WRITE_MODES[mode]


def _pairs(
    fs: Any, sources: Any, target_fs: Any, targets: Any, recursive: bool, maxdepth: int | None
) -> list[paths.Pair]:
    found = paths.pairs(fs, sources, target_fs, targets, recursive, maxdepth)
    if sources and not found:  # fsspec's own tests forbid an error.
        remedy = "give a greater maxdepth" if recursive else "give recursive=True"
        warnings.warn(f"nothing is copied, as {sources} names only folders: {remedy}", stacklevel=3)
    return found


def _describe(path: Path, *, enters_links: bool) -> dict[str, Any]:
    """What a symlink points to. In a listing, one to a folder is a link, so that walks end."""
    own = path.lstat()
    is_link = stat.S_ISLNK(own.st_mode)
    is_followed = is_link and path.exists() and (enters_links or not path.is_dir())
    status = path.stat() if is_followed else own
    kind = _TYPES.get(stat.S_IFMT(status.st_mode), "other")
    return {
        "name": str(path),
        "size": 0 if kind == "directory" else status.st_size,
        "type": kind,
        "islink": is_link,
        "mode": status.st_mode,
        "uid": status.st_uid,
        "gid": status.st_gid,
        "mtime": status.st_mtime,
        "ino": status.st_ino,
        "nlink": status.st_nlink,
    }
