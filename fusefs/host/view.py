"""A view of the machine in which all is read-only, with layers over some of its paths."""

import errno
import json
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from enum import IntEnum
from typing import NamedTuple

from fusefs.host import linux, mount_table, namespaces
from fusefs.host.mount_table import is_within
from fusefs.host.this_process import path_of

_MAX_COPIED_BYTES = 16 << 20
KERNEL_FOLDERS = ("/dev", "/proc", "/sys")
_INDEX = "index"
SPARE_FOLDER = "/proc"  # Any that is sure to exist can be covered for a moment.


class LayerKind(IntEnum):
    """At one path, a later kind covers an earlier one."""

    DROPPED = 1  # It reads as it is, and what is written stays in memory.
    BOUND = 2  # It shows the layer's source, which can be written.
    EMPTY = 3


class Layer(NamedTuple):
    path: str
    kind: LayerKind
    source: str = ""


class StoreIndex(NamedTuple):
    """A store is the memory that holds what is written to one dropped layer."""

    places: dict[str, str]  # Each folder of the store, and the path at which it shows.
    copies: dict[str, int]  # Each file that was copied in from the host, and its mtime then.

    @classmethod
    def of(cls, store: int) -> "StoreIndex":
        with open(f"{path_of(store)}/{_INDEX}") as file:
            return cls(*json.load(file))


def build(layers: Iterable[Layer], sockets: Sequence[str], outer_namespace: str) -> list[int]:
    """A deeper layer covers a higher one. Sockets and mounts beneath one show through it.

    It returns a descriptor of each store.
    """
    if namespaces.current() == outer_namespace:
        raise OSError(errno.EPERM, "it has no mount namespace of its own")
    linux.mount("none", "/", linux.MS_REC | linux.MS_PRIVATE)  # A later mount would be writable.
    ordered = sorted(layers, key=lambda layer: (layer.path.count("/"), layer.kind))
    paths = {layer.path for layer in ordered}
    are_folders = {
        it.path: os.path.isdir(it.path) for it in ordered if it.kind is not LayerKind.EMPTY
    }
    mounts = sorted({entry.path for entry in mount_table.entries()})
    with ExitStack() as stack:

        def held(file: int) -> int:
            stack.callback(os.close, file)
            return file

        sources, beneath, stores = {}, {}, []
        for layer in ordered:
            with _naming(layer.path):
                if layer.kind is LayerKind.BOUND:
                    sources[layer] = held(linux.copy_mounts(without_links(layer.source)))
                if layer.kind is not LayerKind.EMPTY and layer.source != layer.path:
                    beneath[layer] = path_of(held(os.open(layer.path, os.O_PATH)))
        linux.set_mount_flags("/", linux.MS_RDONLY, recursive=True)
        if os.geteuid():  # It can write only what is its processes', as a nested namespace must.
            with suppress(OSError):
                linux.set_mount_flags("/proc", 0, clear=linux.MS_RDONLY)
        _shut_disks()
        for layer in ordered:
            inner = _highest(it for it in mounts if _is_below(it, layer.path))
            with _naming(layer.path):
                if layer.kind is LayerKind.EMPTY:
                    _empty(layer.path, are_folders)
                elif layer.kind is LayerKind.DROPPED:
                    stores.append(_Overlay(layer.path, inner, paths).cover(beneath[layer]))
                elif not _shows(layer.path, sources[layer]):
                    linux.attach_mounts(sources[layer], without_links(layer.path))
            for path in (*inner, *sockets) if layer in beneath else ():
                if _is_below(path, layer.path) and not _is_taken(path, layer, paths):
                    with suppress(OSError):  # It is gone, on the host or in the layer.
                        _bind(beneath[layer] + path.removeprefix(layer.path), without_links(path))
    return stores


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


def _is_below(path: str, folder: str) -> bool:
    return path != folder and is_within(path, folder)


def _is_taken(path: str, layer: Layer, paths: Iterable[str]) -> bool:
    """Whether a deeper layer will cover it."""
    return any(is_within(path, it) and _is_below(it, layer.path) for it in paths)


def _highest(ordered: Iterable[str]) -> list[str]:
    found: list[str] = []
    for path in ordered:
        if not any(is_within(path, it) for it in found):
            found.append(path)
    return found


def without_links(path: str) -> str:
    """An earlier command may have put one there, which would lead a mount to a real folder."""
    if os.path.realpath(path) != path:
        raise OSError(errno.ELOOP, "it is now behind a symlink")
    return path


def _shows(path: str, source: int) -> bool:
    """If a higher layer already serves, a second mount would only stop links between the two."""
    is_same = os.path.samestat(os.stat(path), os.fstat(source))
    return is_same and not os.statvfs(path).f_flag & os.ST_RDONLY


def _bind(source: str, target: str) -> None:
    linux.mount(source, target, linux.MS_BIND | linux.MS_REC)


def _mount_memory(path: str, mode: int) -> None:
    linux.mount("fusefs", path, linux.MS_NOSUID | linux.MS_NODEV, b"tmpfs", f"mode={mode:o}")


def _make_mount_point(path: str, *, is_folder: bool) -> None:
    os.makedirs(path if is_folder else os.path.dirname(path), exist_ok=True)
    if not is_folder:
        os.mknod(path)


def _shut_disks() -> None:
    """A read-only mount does not stop a write to a device."""
    for entry in os.scandir("/dev"):
        is_disk = stat.S_ISBLK(entry.stat(follow_symlinks=False).st_mode)
        if is_disk and os.access(entry.path, os.W_OK):
            _bind(entry.path, entry.path)
            linux.set_mount_flags(entry.path, linux.MS_NODEV)


def _empty(path: str, are_folders: dict[str, bool]) -> None:
    """It holds only the way to each deeper layer."""
    if os.path.isdir(path):
        _mount_memory(path, 0o700)
        for deeper, is_folder in are_folders.items():
            if _is_below(deeper, path):
                _make_mount_point(deeper, is_folder=is_folder)
    elif os.path.exists(path):
        _mount_memory(SPARE_FOLDER, 0o700)
        os.mknod(blank := f"{SPARE_FOLDER}/blank")
        _bind(blank, path)
        linux.unmount(SPARE_FOLDER)
    else:
        return
    linux.set_mount_flags(path, linux.MS_RDONLY)


class _Overlay:
    """Overlayfs over a folder. It refuses one with a mount inside, so that is covered in parts."""

    def __init__(self, path: str, mounts: Sequence[str], taken: set[str]) -> None:
        self._path, self._mounts, self._taken = path, mounts, taken
        self._options = "redirect_dir=on" if namespaces.is_real_root() else "userxattr"
        self._room_bytes = _MAX_COPIED_BYTES
        self._store, self._index = "", StoreIndex({}, {})

    def cover(self, real: str) -> int:
        status = os.stat(real)
        _mount_memory(self._path, 0o700)
        store = os.open(self._path, os.O_PATH)
        self._store = path_of(store)
        if not self._overlay(real, self._path, status):
            os.chmod(top := self._folder_for(self._path), stat.S_IMODE(status.st_mode))
            _bind(top, self._path)
            self._in_parts(real, self._path)
        with open(f"{self._store}/{_INDEX}", "w") as file:
            json.dump(self._index, file)
        return store

    def _folder_for(self, path: str) -> str:
        self._index.places[name := str(len(self._index.places))] = path
        os.mkdir(folder := f"{self._store}/{name}")
        return folder

    def _overlay(self, real: str, path: str, status: os.stat_result) -> bool:
        upper = self._folder_for(path)
        os.mkdir(work := f"{upper}.work")
        _make_like(upper, status)
        lower = os.open(real, os.O_PATH | os.O_DIRECTORY)
        options = f"lowerdir={path_of(lower)},upperdir={upper},workdir={work},{self._options}"
        try:
            linux.mount("fusefs", path, linux.MS_NOSUID, b"overlay", options)
        except OSError:
            return False
        finally:
            os.close(lower)
        return True

    def _in_parts(self, real: str, path: str) -> None:
        for entry in os.scandir(real):
            with suppress(FileNotFoundError, PermissionError):
                self._part(entry, os.path.join(path, entry.name))

    def _part(self, entry: os.DirEntry[str], path: str) -> None:
        if entry.is_symlink():
            return os.symlink(os.readlink(entry), path)
        _make_mount_point(path, is_folder=entry.is_dir())
        if path in self._taken or path in self._mounts:
            return None
        status = entry.stat()
        is_ours = os.geteuid() in (0, status.st_uid) and os.access(entry, os.R_OK)
        if entry.is_dir() and os.access(entry, os.R_OK | os.X_OK):
            if self._overlay(entry.path, path, status):
                return None
            if any(_is_below(it, path) for it in self._mounts):
                self._in_parts(entry.path, path)
                return _make_like(path, status)
        elif entry.is_file() and is_ours and status.st_size <= self._room_bytes:
            self._room_bytes -= status.st_size
            with open(entry, "rb") as old, open(path, "wb") as new:
                new.write(old.read(status.st_size))
            self._index.copies[path] = status.st_mtime_ns
            return _make_like(path, status)
        return _bind(entry.path, path)


def _make_like(path: str, status: os.stat_result) -> None:
    with suppress(OSError):  # Only root can name another user.
        os.chown(path, status.st_uid, status.st_gid)
    os.chmod(path, stat.S_IMODE(status.st_mode))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
