"""The helper that serves a trial's channel, outside its namespaces, while the command runs.

It is a process and no child of `run`, which waits for signals, ends its children, and may be
stopped by Ctrl-Z while the helper has the state locked.
"""

import _socket
import os
import select
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from fusefs.host import sockets, this_process
from fusefs.trial.running import channel
from fusefs.trial.state.state import Warn

_PATIENCE_SECONDS = 10.0
_LONGEST_WAIT_SECONDS = 3600.0

Answer = Callable[[list[str]], channel.Reply | None]


@contextmanager
def serving(
    folder: str, answer: Answer, tick: Callable[[], None], tick_seconds: float | None, warn: Warn
) -> Iterator[None]:
    """Within the block, the environment names the socket. The helper stands in the folder."""
    address, earlier = channel.prefix_of(folder) + os.urandom(8).hex(), os.getenv(channel.VARIABLE)
    lifeline, other_end = _socket.socketpair()
    with closing(lifeline):
        with closing(other_end), closing(_socket.socket(_socket.AF_UNIX)) as listener:
            listener.bind(b"\0" + address.encode())
            listener.listen(_socket.SOMAXCONN)
            if not (pid := os.fork()):
                try:
                    os.setsid()
                    if not os.fork():
                        _detach(folder, {listener.fileno(), other_end.fileno()})
                        _serve(listener, other_end, answer, tick, tick_seconds)
                finally:
                    os._exit(0)
        with suppress(ChildProcessError):  # SIGCHLD may be ignored.
            os.waitpid(pid, 0)
        os.environ[channel.VARIABLE] = address
        try:
            yield
        finally:
            del os.environ[channel.VARIABLE]
            os.environ.update({channel.VARIABLE: earlier} if earlier else {})
            lifeline.shutdown(_socket.SHUT_WR)
            if failure := channel.read_all(lifeline):  # It first finishes what it is doing.
                warn(f"some steps of --snapshot-every are missing: {os.fsdecode(failure)}")


def _detach(folder: str, needed: set[int]) -> None:
    """Point inherited descriptors at /dev/null, to keep no lock, terminal or pipe of `run`."""
    os.chdir(folder)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    nothing = os.open(os.devnull, os.O_RDWR)
    opened = map(int, os.listdir(os.path.dirname(this_process.path_of(nothing))))
    for descriptor in {0, 1, 2, *opened} - needed - {nothing}:
        os.dup2(nothing, descriptor, inheritable=descriptor < 3)


def _serve(
    listener: _socket.socket,
    lifeline: _socket.socket,
    answer: Answer,
    tick: Callable[[], None],
    tick_seconds: float | None,
) -> None:
    waiting, period = select.poll(), tick_seconds or float("inf")
    for each in (listener, lifeline):
        waiting.register(each, select.POLLIN)
    due, has_failed = time.monotonic() + period, False
    while True:
        seconds = min(max(due - time.monotonic(), 0), _LONGEST_WAIT_SECONDS)
        ready = dict(waiting.poll(1000 * seconds))
        if lifeline.fileno() in ready:
            return
        if ready:
            with suppress(OSError):
                _answer_one(listener, answer)
        if time.monotonic() >= due:
            try:
                tick()
            except OSError as error:  # A full disk may have room by the next time.
                if not has_failed:
                    lifeline.sendall(os.fsencode(error.strerror or str(error)))
                has_failed = True
            due = time.monotonic() + period


def _answer_one(listener: _socket.socket, answer: Answer) -> None:
    accepted = listener._accept()[0]  # type: ignore[attr-defined]
    with closing(_socket.socket(fileno=accepted)) as connection:
        if sockets.peer_uid(connection) == os.geteuid():
            connection.settimeout(_PATIENCE_SECONDS)
            fields = os.fsdecode(channel.read_all(connection)).split("\0")
            connection.sendall(channel.encode(answer(fields)))
