"""Groups and ACLs inside an ordinary user's namespace, which can map only that user's own ids.

There the kernel refuses to name any other id. So the parent, which stays outside, makes
those calls for the command. It has the user's own rights, and no more. A process can have
only one such listener, so this one also reads what a guarded command writes to standard error.
"""

import ctypes
import errno
import os
import socket
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice

from fusefs.host import mount_table, proc, seccomp
from fusefs.host.linux import AT_CWD, AT_EMPTY_PATH, AT_NO_FOLLOW
from fusefs.host.seccomp import Call
from fusefs.host.this_process import path_of

_ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")
_NO_ID = (1 << 32) - 1
_MAX_PATH_BYTES, _MAX_XATTR_BYTES = 4096, 65536
_MAX_LOOKED_AT = 1000


class Deputy:
    """Make it before the fork. The child calls `appoint`, and then the parent `start`."""

    def __init__(
        self,
        folder: str,
        warn: Callable[[str], None],
        *,
        ids: bool,
        overhear: Callable[[bytes], None] | None,
    ) -> None:
        self._folder, self._warn, self._ids, self._overhear = folder, warn, ids, overhear
        self._ours, self._theirs = socket.socketpair()
        self._thread: threading.Thread | None = None
        self._namespace = ""
        self._outer_mounts = {entry.mount_id for entry in mount_table.entries()}
        self._nobody = int(proc.read("sys/kernel/overflowgid") or 65534)
        self._unsure: set[str] = set()
        self._groups_in: dict[str, set[int]] = {}

    def appoint(self) -> None:
        with suppress(OSError):
            namespace = os.fsencode(os.readlink("/proc/self/ns/user"))
            listener = seccomp.listen(ids=self._ids, errors=bool(self._overhear))
            socket.send_fds(self._theirs, [namespace], [listener])

    def start(self) -> None:
        """Its thread takes no signal that is blocked now."""
        self._ours.setblocking(False)
        try:
            namespace, (listener,), *_ = socket.recv_fds(self._ours, 100, 1)
        except BlockingIOError:
            if path := self._ids and next(filter(_has_other_ids, _some_paths(self._folder)), None):
                self._warn(
                    f"on this system, a trial that replaces a file such as {path} loses its group "
                    "or its ACL: to keep those, add --elsewhere"
                )
            return
        self._namespace = os.fsdecode(namespace)
        self._thread = threading.Thread(target=self._serve, args=[listener])
        self._thread.start()

    def close(self) -> None:
        self._theirs.close()
        if self._thread:
            self._thread.join()
        self._ours.close()
        if self._unsure:
            more = f" and {len(self._unsure) - 1:,} more" if len(self._unsure) > 1 else ""
            self._warn(
                f"{min(self._unsure)}{more} may lack the right group, since inside a trial all "
                "other groups look alike: name the group with chgrp, or add --elsewhere"
            )

    def _serve(self, listener: int) -> None:
        try:
            seccomp.serve(listener, self._ours.fileno(), self._answer)
        finally:
            os.close(listener)

    def _answer(self, call: Call) -> int | None:
        """What cannot be made out is left to the kernel, which gives the right error."""
        with suppress(OSError, OverflowError, ValueError), ExitStack() as stack:
            if call.name == "write" and self._overhear:
                memory = os.open(f"/proc/{call.pid}/mem", os.O_RDONLY)
                stack.callback(os.close, memory)
                address, size_bytes = call.arguments[1:3]
                self._overhear(os.pread(memory, min(size_bytes, _MAX_XATTR_BYTES), address))
                return None
            is_chown = "chown" in call.name
            rest = call.arguments[2 if call.name == "fchownat" else 1 :]
            uid, gid = (number & _NO_ID for number in rest[:2])
            if is_chown and uid in (_NO_ID, os.geteuid()) and gid in (_NO_ID, os.getegid()):
                return None
            memory = os.open(f"/proc/{call.pid}/mem", os.O_RDWR)
            stack.callback(os.close, memory)
            if not is_chown and (name := _text_at(memory, rest[0])) not in _ACLS:
                return None
            if os.readlink(f"/proc/{call.pid}/ns/user") != self._namespace:
                return None
            file = _open_subject(call, memory)
            stack.callback(os.close, file)
            if _mount_id(file) in self._outer_mounts:  # An absolute symlink led out of the trial.
                return None
            path = path_of(file)
            try:
                if is_chown:
                    return self._chown(call.pid, path, uid, gid)
                return _pass_acl(call.name, path, name, memory, *rest[1:4])
            except OSError as error:
                return -(error.errno or errno.EIO)
        return None

    def _chown(self, pid: int, path: str, uid: int, gid: int) -> int:
        if gid == self._nobody != os.getegid() and uid in (_NO_ID, os.geteuid()):
            groups = next(filter(None, self._groups_seen_by(pid, path)), set())
            if len(groups) != 1:
                theirs = set(os.getgroups()) - {os.getegid()}
                if theirs:
                    self._unsure.add(os.readlink(path))
                groups = theirs & self._groups_within(self._folder, _some_paths)
            if len(groups) != 1:
                return -errno.EPERM
            (gid,) = groups
        os.chown(path, uid if uid != _NO_ID else -1, gid if gid != _NO_ID else -1)
        return 0

    def _groups_seen_by(self, pid: int, path: str) -> Iterator[set[int]]:
        """One who asks for `nogroup` is copying a file's group. Whose, from the likeliest on?"""
        subject, table = os.stat(path), f"/proc/{pid}/fd"
        for number in sorted(map(int, os.listdir(table)), reverse=True):
            if number > 2 and os.path.isfile(f"{table}/{number}"):
                yield _other_groups([f"{table}/{number}"], subject)
        words = map(os.fsdecode, proc.read(f"{pid}/cmdline").split(b"\0")[1:-1])
        paths = (_reach(pid, word.removeprefix("--reference=")) for word in words)
        if len(named := _other_groups(paths, subject)) == 1:
            yield named
        if stat.S_ISDIR(subject.st_mode):
            yield _other_groups(_paths_in(path))
        yield self._groups_within(_reach(pid, os.path.dirname(os.readlink(path))), _paths_in)

    def _groups_within(self, folder: str, listing: Callable[[str], Iterable[str]]) -> set[int]:
        if folder not in self._groups_in:
            self._groups_in[folder] = _other_groups(listing(folder))
        return self._groups_in[folder]


def _other_groups(paths: Iterable[str], besides: os.stat_result | None = None) -> set[int]:
    found = set()
    for path in islice(paths, _MAX_LOOKED_AT):
        with suppress(OSError):
            status = os.stat(path)
            is_plain = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
            if is_plain and not (besides and os.path.samestat(status, besides)):
                found.add(status.st_gid)
    return found - {os.getegid()}


def _paths_in(folder: str) -> Iterator[str]:
    with suppress(OSError), os.scandir(folder) as entries:
        yield from (entry.path for entry in entries)


def _reach(pid: int, path: str, folder: int = AT_CWD) -> str:
    """A path to what the process means by this one."""
    if path.startswith("/proc/self/"):
        return path.replace("self", str(pid), 1)
    start = "root" if path.startswith("/") else "cwd" if folder == AT_CWD else f"fd/{folder}"
    return f"/proc/{pid}/{start}" + (path and f"/{path}")


def _open_subject(call: Call, memory: int) -> int:
    first, second, _, _, flags, _ = call.arguments
    folder, path, follows = ctypes.c_int(first).value, b"", not call.name.startswith("l")
    if call.name == "fchownat":
        path = _text_at(memory, second)
        follows = not (path and flags & AT_NO_FOLLOW)
    elif not call.name.startswith("f"):
        folder, path = AT_CWD, _text_at(memory, first)
    may_be_empty = flags & AT_EMPTY_PATH if call.name == "fchownat" else folder != AT_CWD
    if not (path or may_be_empty):
        raise ValueError
    return os.open(
        _reach(call.pid, os.fsdecode(path), folder), os.O_PATH | (0 if follows else os.O_NOFOLLOW)
    )


def _pass_acl(
    call: str, path: str, name: bytes, memory: int, address: int, size_bytes: int, flags: int
) -> int:
    if "set" in call:
        if size_bytes > _MAX_XATTR_BYTES:
            return -errno.E2BIG
        os.setxattr(path, name, os.pread(memory, size_bytes, address), flags & 3)
        return 0
    value = os.getxattr(path, name)
    if 0 < size_bytes < len(value):
        return -errno.ERANGE
    return os.pwrite(memory, value, address) if size_bytes else len(value)


def _text_at(memory: int, address: int) -> bytes:
    raw = os.pread(memory, _MAX_PATH_BYTES, address)
    return raw[: raw.index(0)]


def _mount_id(file: int) -> int:
    text = proc.read(f"self/fdinfo/{file}")
    return int(text.partition(b"mnt_id:")[2].partition(b"\n")[0])


def _some_paths(folder: str) -> Iterator[str]:
    paths = (os.path.join(top, it) for top, _, names in os.walk(folder) for it in ["", *names])
    return islice(paths, _MAX_LOOKED_AT)


def _has_other_ids(path: str) -> bool:
    with suppress(OSError):
        gid = os.lstat(path).st_gid
        names = map(os.fsencode, os.listxattr(path, follow_symlinks=False))
        return (gid != os.getegid() and gid in os.getgroups()) or any(it in _ACLS for it in names)
    return False
