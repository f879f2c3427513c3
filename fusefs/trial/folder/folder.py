"""The user's real folder, reached only by descriptors, so that no symlink is ever followed."""

import errno
import os
import stat
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from fusefs.fs.tree.relative_paths import ancestors
from fusefs.host import linux, portable, this_process
from fusefs.host.errors import ignoring

# Any of "owner", "xattrs", "mode" and "mtime_ns".
Attributes = dict[str, Any]

_HANDLE = portable.O_PATH | os.O_NOFOLLOW
_REFUSALS = (errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS)
_FEW_FILES = 64
_LABEL = b"security.selinux"  # The host's policy sets it, and no program may remove it.


class Folder:
    def __init__(self, path: str) -> None:
        self.path = path
        self.top = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        self._last: tuple[bytes, int] | None = None

    def close(self) -> None:
        self._forget()
        os.close(self.top)

    @contextmanager
    def naming(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            error.filename, error.filename2 = os.path.join(os.fsencode(self.path), path), None
            raise

    def reach(self, path: bytes) -> tuple[int, bytes]:
        """The folder that holds a path, which is good until the next call, and the name in it."""
        above, _, name = path.rpartition(b"/")
        if not above:
            self._forget()
            return self.top, name or b"."
        if not self._last or self._last[0] != above:
            self._forget()
            folder = os.dup(self.top)
            for step in above.split(b"/"):
                try:
                    child = os.open(step, _HANDLE | os.O_DIRECTORY, dir_fd=folder)
                finally:
                    os.close(folder)
                folder = child
            self._last = above, folder
        return self._last[1], name

    def status(self, path: bytes) -> os.stat_result | None:
        try:
            folder, name = self.reach(path)
            return os.lstat(name, dir_fd=folder)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, path: bytes) -> list[bytes]:
        with self._handle(path) as handle:
            return os.listdir(os.fsencode(handle))

    def aliases(self, paths: Iterable[bytes]) -> set[bytes]:
        """Those that exist only as another spelling of one of the others, as case is ignored."""
        spellings = defaultdict(set)
        for path in {it for given in paths for it in (given, *ancestors(given))} - {b""}:
            above, _, name = path.rpartition(b"/")
            spellings[above, folded(name)].add(name)
        found: set[bytes] = set()
        listings: dict[bytes, set[bytes]] = {}
        for (above, _), names in spellings.items():
            with suppress(PermissionError):
                if len(names) < 2 or not all(self.status(os.path.join(above, it)) for it in names):
                    continue
                listed = listings[above] = listings.get(above) or set(self.names(above))
                if names.isdisjoint(listed):
                    with self.naming(os.path.join(above, min(names))):
                        raise same_but_for_case()
                found.update(os.path.join(above, name) for name in names - listed)
        return found

    def being_written(self, paths: Iterable[bytes]) -> dict[bytes, set[int]]:
        """Each with the processes that have it open for writing, as far as we may see them."""
        from fusefs.host import writers

        files = {
            path: it for path in paths if (it := self.status(path)) and stat.S_ISREG(it.st_mode)
        }
        found = writers.processes_writing(files)
        for path in sorted(files.keys() - found) if writers.has_leases(self.path) else ():
            if writers.is_being_written(*self.reach(path)):
                found[path] = set()
        return found

    def attributes(self, path: bytes) -> Attributes:
        with self._handle(path) as handle:
            status = os.stat(handle)
            return {
                "owner": [status.st_uid, status.st_gid],
                "xattrs": sorted(map(list, _xattrs(handle).items())),
                "mode": stat.S_IMODE(status.st_mode),
                "mtime_ns": status.st_mtime_ns,
            }

    def set_attributes(self, path: bytes, wanted: Attributes) -> list[str]:
        """Change only what differs. Returns what the host does not let this user set."""
        with self._handle(path) as handle:
            status = os.stat(handle)
            missed: list[str] = []
            if wanted.get("owner") not in (None, [status.st_uid, status.st_gid]):
                with _noting(missed, "group"):  # A user may set this, but not the owner.
                    os.chown(handle, -1, wanted["owner"][1])
                with _noting(missed, "owner"):
                    os.chown(handle, wanted["owner"][0], -1)
            if "xattrs" in wanted:
                _set_xattrs(handle, dict(wanted["xattrs"]), missed)
            if wanted.get("mode") not in (None, stat.S_IMODE(os.stat(handle).st_mode)):
                is_ours = os.geteuid() in (0, status.st_uid)
                with _noting(missed, "mode") if is_ours else nullcontext():
                    os.chmod(handle, wanted["mode"])
            if wanted.get("mtime_ns") not in (None, status.st_mtime_ns):
                with _noting([] if stat.S_ISDIR(status.st_mode) else missed, "time"):
                    os.utime(handle, ns=(status.st_atime_ns, wanted["mtime_ns"]))
            return missed

    def open_up(self, path: bytes) -> None:
        """Let the owner of a read-only folder change what it holds."""
        status = self.status(path)
        is_ours = status and stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
        if status and is_ours and ~status.st_mode & stat.S_IRWXU:
            self.set_attributes(path, {"mode": stat.S_IMODE(status.st_mode) | stat.S_IRWXU})

    def sync(self, paths: Iterable[bytes]) -> None:
        """syncfs is quicker for many files, but does not reach a FUSE daemon, so both are used."""
        paths = list(paths)
        if len(paths) > _FEW_FILES:
            linux.syncfs(self.top)
        is_complete = True
        for path in paths:
            try:
                self._sync(path)
            except PermissionError:
                is_complete = False
        if not is_complete:
            linux.syncfs(self.top)

    def _sync(self, path: bytes) -> None:
        status = self.status(path)
        if status and stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFDIR):
            folder, name = self.reach(path)
            file = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
            try:
                os.fsync(file)
            finally:
                os.close(file)

    @contextmanager
    def _handle(self, path: bytes) -> Iterator[str]:
        """A path that leads to this very file, whatever is renamed meanwhile."""
        with self.naming(path):
            folder, name = self.reach(path)
            file = os.open(name, _HANDLE, dir_fd=folder)
            try:
                if stat.S_ISLNK(os.fstat(file).st_mode):
                    raise changed_meanwhile()
                yield this_process.path_of(file)
            finally:
                os.close(file)

    def _forget(self) -> None:
        last, self._last = self._last, None
        if last:
            os.close(last[1])


def changed_meanwhile() -> OSError:
    return OSError(errno.EAGAIN, "it changed just now, so nothing was done: try again")


def same_but_for_case() -> OSError:
    return OSError(
        errno.EEXIST,
        "this file system takes it and another name for the same, so nothing was done: "
        "go back into the trial and rename one",
    )


def folded(name: bytes) -> str:
    return unicodedata.normalize("NFD", os.fsdecode(name)).casefold().rstrip(". ")


def try_link(folder: int, name: bytes, new_folder: int, new_name: bytes) -> bool:
    """False if the file is another user's, or the host has no hard links."""
    with ignoring(*_REFUSALS, errno.EMLINK):
        os.link(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder, follow_symlinks=False)
        return True
    return False


def _xattrs(handle: str) -> dict[bytes, bytes]:
    names = set[bytes]()
    with ignoring(errno.ENOTSUP):
        names = set(map(os.fsencode, os.listxattr(handle))) - {_LABEL}
    return {name: os.getxattr(handle, name) for name in names}


def _set_xattrs(handle: str, wanted: dict[bytes, bytes], missed: list[str]) -> None:
    wanted.pop(_LABEL, None)
    with suppress(PermissionError):
        if _xattrs(handle) == wanted:
            return
    mode = stat.S_IMODE(os.stat(handle).st_mode)
    if mode & 0o600 != 0o600:  # The caller sets the mode next.
        os.chmod(handle, mode | 0o600)
    present = _xattrs(handle)
    # An ACL goes last, since it may take away the right to set the others.
    for name in sorted({*present, *wanted}, key=lambda name: name.startswith(b"system.")):
        with _noting(missed, f"xattr {os.fsdecode(name)}"):
            if name not in wanted:
                os.removexattr(handle, name)
            elif wanted[name] != present.get(name):
                os.setxattr(handle, name, wanted[name])


@contextmanager
def _noting(missed: list[str], what: str) -> Iterator[None]:
    with ignoring(*_REFUSALS, errno.EINVAL):
        yield
        return
    missed.append(what)
