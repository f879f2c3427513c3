"""A program that uses fusefs as on a POSIX system that has none of Linux's own names.

    python -m tests.host.without_linux PLATFORM FUNCTION

It works in the present folder. FUNCTION is one of those below.
"""

import builtins
import contextlib
import ctypes
import errno
import fcntl
import importlib
import io
import os
import pkgutil
import re
import select
import signal
import socket
import sys
import sysconfig
import tempfile
import time

LINUX_NAMES = {
    os: r"""O_(PATH|TMPFILE|NOATIME|DIRECT|LARGEFILE|RSYNC)|\w+xattr|XATTR_\w+|fdatasync|pipe2
        |posix_f\w+|POSIX_F\w+|sched_[gs]et\w+|copy_file_range|memfd_create|eventfd\w*|pidfd_open
        |RWF_\w+|preadv|pwritev|getrandom|unshare|setns|CLONE_\w+|waitid|[gs]etres[ug]id|SEEK_HOLE
        |SEEK_DATA|splice|ST_NO(DEV|EXEC|ATIME)""",
    errno: r"ENODATA|EREMOTEIO|EUCLEAN|EBADFD|ENOKEY|ETIME|ENOMEDIUM",
    fcntl: r"F_([GS]ETPIPE_SZ|OFD_\w+|[GS]ETLEASE|NOTIFY)|FICLONE\w*",
    select: r"epoll|EPOLL\w+|POLLRDHUP",
    signal: r"sigtimedwait|sigwaitinfo|pidfd_send_signal|SIG(RTMIN|RTMAX|PWR|POLL)",
    socket: r"SO_(PEERCRED|PASSCRED)|SOCK_(CLOEXEC|NONBLOCK)|MSG_(NOSIGNAL|CMSG_CLOEXEC|MORE)",
    time: r"CLOCK_(BOOTTIME|TAI)",
}
LINUX_CALLS = r"fallocate(64)?|sync_file_range|statx|renameat2|syncfs|prctl|unshare|mallopt"


def pretend(platform):
    for name in ("psutil", "shutil", "urllib.request"):  # These pick their platform as they load.
        importlib.import_module(name)
    sysconfig.get_config_vars()
    tempfile._O_TMPFILE_WORKS = False
    for module, names in LINUX_NAMES.items():
        for name in list(filter(re.compile(names, re.VERBOSE).fullmatch, vars(module))):
            delattr(module, name)
    sys.platform, errno.ENOATTR, fcntl.F_FULLFSYNC = platform, 93, fcntl.F_GETFD
    sys.modules["pyfuse3"] = sys.modules["trio"] = None
    builtins.open = io.open = _without_proc(open)
    for name in ("open", "stat", "lstat", "listdir", "scandir", "readlink"):
        setattr(os, name, _without_proc(getattr(os, name)))
    find = ctypes.CDLL.__getitem__
    ctypes.CDLL.__getitem__ = lambda libc, name: find(libc, re.sub(LINUX_CALLS, "missing", name))
    sys.addaudithook(_refuse_abstract_sockets)


def _without_proc(function):
    def call(path=".", *more, **named):
        if not isinstance(path, int) and re.match(r"/(proc|sys)(/|$)", os.fsdecode(path)):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        return function(path, *more, **named)

    return staticmethod(call)


def _refuse_abstract_sockets(event, arguments):
    if event in ("socket.bind", "socket.connect"):
        assert arguments[1][:1] not in (b"\0", "\0")


def imports():
    import fusefs

    for module in pkgutil.walk_packages(fusefs.__path__, "fusefs."):
        if not module.name.startswith(("fusefs.mount.", "fusefs.__main__", "fusefs._machine")):
            importlib.import_module(module.name)


def commands():
    from fusefs.cli.command_list import NAMES
    from tests.every_command import give_all, run
    from tests.releases import RELEASES

    for name in NAMES:
        assert run("help", name)
    assert run("completion", "bash") and run("completion", "zsh")
    run("mkfs", "a.img")
    give_all("a.img", "a.img", max(RELEASES))
    run("export", "a.img", "out.tar.gz", "--force")
    run("warm", "a.img", "--cache-dir", "cache")
    run("fsck", "a.img", "-y")
    run("mounts")
    os.environ |= {"FUSEFS_PASSPHRASE": "first", "FUSEFS_NEW_PASSPHRASE": "second"}
    run("mkfs", "secret.img", "--encrypt", "--from", "source")
    run("passwd", "secret.img")


def refusals():
    from tests.every_command import run

    run("mkfs", "a.img")
    os.mkdir("folder")
    for line in (
        *("mount a.img folder", "mount a.img folder -o remount", "unmount folder", "run true"),
        *("trial list", "trial diff", "trial keep", "trial undo", "trial clean"),
    ):
        with contextlib.redirect_stderr(io.StringIO()) as said:
            run(*line.split(), code=1)
        assert re.fullmatch(r"fusefs: .*(Linux|mounted).*\n", said.getvalue()), said.getvalue()


def library():
    import fsspec

    import fusefs

    with fusefs.open("a.img", create=True) as fs:
        (file := fs.root / "file").write_bytes(data := os.urandom(9 << 20))
        fs.snapshot("whole")
        file.punch_hole(0, 1 << 20)
        with file.open("rb", buffering=0) as opened:
            assert opened.seek(-1, os.SEEK_END) == len(data) - 1
        file.setxattr("user.note", b"text")
        file.removexattr("user.note")
        for call in (file.getxattr, file.removexattr):
            with _raising(errno.ENOATTR):
                call("user.note")
        fs.compact()
        with _raising(errno.EBUSY):
            fusefs.open("a.img")
    system = fsspec.filesystem("fusefs", fo="a.img")
    system.get(".snapshots/whole", "out", recursive=True)
    system.put("out", "back", recursive=True)
    assert system.cat("back/file") == data


@contextlib.contextmanager
def _raising(code):
    try:
        yield
    except OSError as error:
        assert error.errno == code, error
    else:
        raise AssertionError("it did not fail")


if __name__ == "__main__":
    pretend(sys.argv[1])
    globals()[sys.argv[2]]()
