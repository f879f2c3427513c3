"""Answering chosen system calls for other processes, as seccomp_unotify(2) describes."""

import ctypes
import errno
import fcntl
import os
import re
import select
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from fusefs.host import libc

_XATTR_CALLS = [f"{how}{verb}xattr" for verb in ("set", "get") for how in ("", "l", "f")]
# For each machine: its name in a filter, the number of seccomp(2), and those of the calls.
_MACHINES = {
    "x86_64": (
        0xC000003E,
        317,
        {92: "chown", 93: "fchown", 94: "lchown", 260: "fchownat"}
        | dict(enumerate(_XATTR_CALLS, 188))
        | {1: "write"},
    ),
    "aarch64": (
        0xC00000B7,
        277,
        {54: "fchownat", 55: "fchown", 64: "write"} | dict(enumerate(_XATTR_CALLS, 5)),
    ),
}
_LEAST_KERNEL = (5, 5)  # The first that can let a call go on.
_STEP, _CALL, _ANSWER = map(struct.Struct, ("=HBBI", "=QIIiIQ6Q", "=QqiI"))
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_SET_FILTER, _SPEC_ALLOW, _NEW_LISTENER, _WAIT_KILLABLE = 1, 4, 8, 32
_SET_FLAGS, _SYNC_WAKE_UP = 0x40082104, 1
_RECEIVE, _SEND, _GO_ON = 0xC0502100, 0xC0182101, 1


class Call(NamedTuple):
    pid: int
    name: str
    arguments: list[int]


def listen(*, ids: bool, errors: bool) -> int:
    """From now on this process and its children wait in some calls to be served.

    `ids` chooses each chown and xattr call, and `errors` each write to standard error.
    """
    host = os.uname()
    version = tuple(map(int, re.findall(r"\d+", host.release)[:2]))
    if host.machine not in _MACHINES or version < _LEAST_KERNEL or struct.calcsize("P") != 8:
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    machine, seccomp, calls = _MACHINES[host.machine]
    (write,) = (number for number, name in calls.items() if name == "write")
    chosen = [number for number in calls if ids and number != write]
    last = [(_JUMP_IF_EQUAL, 0, 2, write), (_LOAD, 0, 0, 16), (_JUMP_IF_EQUAL, 1, 0, 2)] * errors
    count = len(chosen) + len(last)
    steps = [(_LOAD, 0, 0, 4), (_JUMP_IF_EQUAL, 0, count + 1, machine), (_LOAD, 0, 0, 0)]
    steps += [(_JUMP_IF_EQUAL, count - at, 0, number) for at, number in enumerate(chosen)]
    steps += [*last, (_RETURN, 0, 0, _ALLOW), (_RETURN, 0, 0, _NOTIFY)]
    code = ctypes.create_string_buffer(b"".join(_STEP.pack(*step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    flags = _SPEC_ALLOW | _NEW_LISTENER | (_WAIT_KILLABLE if version >= (5, 19) else 0)
    return libc.call("syscall", *map(ctypes.c_long, (seccomp, _SET_FILTER, flags)), program)


def serve(listener: int, stop: int, answer: Callable[[Call], int | None]) -> None:
    """Until `stop` can be read. An answer is a result, minus an errno, or None to let it go on."""
    names = _MACHINES[os.uname().machine][2]
    with suppress(OSError):  # From Linux 6.6, the caller can hand over its core.
        fcntl.ioctl(listener, _SET_FLAGS, _SYNC_WAKE_UP)
    waiting = select.poll()
    for file in (listener, stop):
        waiting.register(file, select.POLLIN)
    while waiting.poll() == [(listener, select.POLLIN)]:
        with suppress(FileNotFoundError, InterruptedError):  # The caller has stopped waiting.
            fcntl.ioctl(listener, _RECEIVE, raw := bytearray(_CALL.size))
            key, pid, _, number, _, _, *arguments = _CALL.unpack(raw)
            result = answer(Call(pid, names[number], arguments))
            fields = (0, 0, _GO_ON) if result is None else (max(result, 0), min(result, 0), 0)
            fcntl.ioctl(listener, _SEND, bytearray(_ANSWER.pack(key, *fields)))
