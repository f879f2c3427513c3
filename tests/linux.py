"""System calls that a Python built for an old C library lacks, as conda's is."""

import ctypes
import os

_LIBC = ctypes.CDLL(None, use_errno=True)
_LIBC.syscall.restype = ctypes.c_long
# Calls from 424 on have one number on every architecture.
_PIDFD_SEND_SIGNAL, _PIDFD_OPEN = 424, 434


def _checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def pidfd_open(pid):
    return _checked(_LIBC.syscall(*map(ctypes.c_long, (_PIDFD_OPEN, pid, 0))))


def pidfd_send_signal(process, number):
    _checked(_LIBC.syscall(*map(ctypes.c_long, (_PIDFD_SEND_SIGNAL, process, number, 0, 0))))


def copy_file_range(source, target, size, source_offset, target_offset):
    start, to = (ctypes.byref(ctypes.c_int64(each)) for each in (source_offset, target_offset))
    _LIBC.copy_file_range.restype = ctypes.c_ssize_t
    return _checked(_LIBC.copy_file_range(source, start, target, to, ctypes.c_size_t(size), 0))
