"""Running the user's command with a branch bound over the folder, as if it were run directly."""

import errno
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from fusefs.host import linux, namespaces, this_process
from fusefs.trial.running import leftovers, tools
from fusefs.trial.state.state import Warn

if TYPE_CHECKING:
    from fusefs.trial.running.guard import Confinement, Guard

VARIABLE = "FUSEFS_TRIAL"

_PASSED_ON = {
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
    signal.SIGWINCH,
}
_INTERRUPTING = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGALRM}
_FROM_KERNEL = 0x80


class NotRunError(OSError):
    """The command was never started."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(errno.ENOEXEC, message)
        self.code = code


class Ending(NamedTuple):
    code: int  # The exit code, or minus the signal.
    cut_short: str | None  # Why its work may be half done, whatever the code says.


def check_namespaces(*, is_guarded: bool = False) -> None:
    """Find out before the folder is copied."""
    os.waitpid(_start(lambda: _enter_namespaces(is_guarded)), 0)


def run(
    words: list[str],
    copy: str,
    real_folder: str,
    name: str,
    warn: Warn,
    *,
    elsewhere: bool,
    guard: "Guard | None" = None,
) -> Ending:
    """If `elsewhere`, it runs in the path of `copy` itself."""
    folder = None if elsewhere else real_folder
    added = {"PWD": folder or copy, VARIABLE: name}
    parent, earlier = os.getpid(), leftovers.descendants()
    linux.prctl(linux.PR_SET_CHILD_SUBREAPER, 1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    with _holding_signals() as mask, _keeping_the_terminal(), ExitStack() as stack:
        confinement, deputy, stand_ins = None, None, []
        if guard:
            confinement = stack.enter_context(guard.around(copy, real_folder, elsewhere, warn))
            added |= confinement.variables(words)
        else:
            added |= tools.variables(real_folder, words)
        environment = _first_environment()
        environment |= {os.fsencode(it): os.fsencode(added[it]) for it in added}
        if (has_one_id := bool(folder and os.geteuid())) or confinement:
            from fusefs.host.deputy import Deputy

            overhear = confinement.overhear if confinement else None
            deputy = Deputy(real_folder, warn, ids=has_one_id, overhear=overhear)
            stack.callback(deputy.close)
            stand_ins = tools.stand_ins(real_folder, words) if has_one_id else []

        def become_the_command() -> None:
            if folder:
                _enter_namespaces(bool(guard))
            if confinement:
                _confine(confinement, stand_ins)
            elif folder:
                if stand_ins:
                    namespaces.put_in_place(stand_ins, folder)
                linux.mount(copy, folder, linux.MS_BIND)
            if deputy:
                deputy.appoint()
            os.chdir(added["PWD"])
            linux.prctl(linux.PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() == parent:
                _execute(words, environment, mask)

        try:
            pid = _start(become_the_command)
            if deputy:
                deputy.start()
            code, cut_short = _wait(pid)
        finally:
            ended = leftovers.end_all(earlier, folder or copy, warn)
            linux.prctl(linux.PR_SET_CHILD_SUBREAPER, 0)
        if confinement and (advice := confinement.advice(code)):
            warn(advice)
        return Ending(code, cut_short or ended or _interruption(signal.sigpending()))


def _start(work: Callable[[], None]) -> int:
    """Fork, and return once the child has ended well or has become another program."""
    reader, writer = os.pipe()
    pid = os.fork()
    if not pid:
        try:
            work()
        except BaseException as error:
            reason = error.strerror if isinstance(error, OSError) else repr(error)
            if not isinstance(error, NotRunError):
                reason = f"the trial cannot be entered ({reason}), so nothing was run: try again"
            code = error.code if isinstance(error, NotRunError) else 1
            os.write(writer, bytes([code]) + os.fsencode(reason or ""))
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        failure = pipe.read()
    if failure:
        os.waitpid(pid, 0)
        raise NotRunError(failure[0], os.fsdecode(failure[1:]))
    return pid


def _enter_namespaces(is_guarded: bool) -> None:
    try:
        namespaces.enter()
    except OSError as error:
        kind = "user" if os.geteuid() else "mount"
        there = "Landlock guards it" if is_guarded else "absolute paths still reach the real folder"
        raise NotRunError(
            1,
            f"this system forbids {kind} namespaces ({error.strerror}), so "
            f"nothing was run: add --elsewhere to run in the copy's own path, where {there}",
        ) from None


def _confine(confinement: "Confinement", stand_ins: list[namespaces.StandIn]) -> None:
    try:
        confinement.enter(stand_ins)
    except OSError as error:
        reason = "it needs Linux 5.12" if error.errno == errno.ENOSYS else error.strerror
        remedy = (
            "if the trial removed that, roll it back or start another"
            if error.filename
            else "try --elsewhere"
        )
        place = f" at {error.filename}" if error.filename else ""
        message = f"the guard cannot be set up{place} ({reason}), so nothing was run: {remedy}"
        raise NotRunError(1, message) from None


def _execute(words: list[str], environment: dict[bytes, bytes], mask: set[int]) -> NoReturn:
    for number in signal.valid_signals():
        is_pythons = number in (signal.SIGPIPE, signal.SIGXFSZ)
        if is_pythons or callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        os.execvpe(words[0], words, environment)
    except (FileNotFoundError, ValueError):
        remedy = "check its name, and give a line for a shell as `sh -c LINE`"
        raise NotRunError(127, f"{words[0]}: command not found: {remedy}") from None
    except OSError as error:
        remedy = "a script needs `chmod +x` and a first line like #!/bin/sh"
        raise NotRunError(126, f"{words[0]}: {error.strerror}: {remedy}") from None


def _first_environment() -> dict[bytes, bytes]:
    """Python sets LC_CTYPE for itself as it starts."""
    environment = dict(os.environb)
    environment.pop(b"LC_CTYPE", None)
    if (first := this_process.first_environment().get(b"LC_CTYPE")) is not None:
        environment[b"LC_CTYPE"] = first
    return environment


@contextmanager
def _holding_signals() -> Iterator[set[int]]:
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*_PASSED_ON, signal.SIGCHLD})
    try:
        yield set(mask)
    finally:
        while signal.sigtimedwait(_PASSED_ON, 0):
            continue  # It was meant for the command.
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def _keeping_the_terminal() -> Iterator[None]:
    """A shell takes the terminal for itself, and does not give it back if it is killed."""
    had_it = False
    with suppress(OSError):
        had_it = os.tcgetpgrp(0) == os.getpgrp()
    yield
    with suppress(OSError):
        if had_it and (group := os.tcgetpgrp(0)) != os.getpgrp() and not _exists(group):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
            os.tcsetpgrp(0, os.getpgrp())


def _exists(group: int) -> bool:
    try:
        os.killpg(group, 0)
    except ProcessLookupError:
        return False
    return True


def _wait(pid: int) -> Ending:
    seen: set[int] = set()
    while True:
        came = signal.sigwaitinfo({*_PASSED_ON, signal.SIGCHLD})
        seen.add(came.si_signo)
        if came.si_signo == signal.SIGCHLD:
            if (status := leftovers.reap().get(pid)) is not None:
                code = os.waitstatus_to_exitcode(status)
                killed = "the command was ended by a signal" if code < 0 else None
                return Ending(code, killed or _interruption(seen))
        # What the terminal sends, the command has had too, but a hang-up may reach only us.
        elif came.si_code != _FROM_KERNEL or came.si_signo == signal.SIGHUP:
            os.kill(pid, came.si_signo)


def _interruption(numbers: Iterable[int]) -> str | None:
    """A command may catch a signal, stop halfway and still exit with 0. nohup's ignores one."""
    for number in _INTERRUPTING.intersection(numbers):
        if signal.getsignal(number) != signal.SIG_IGN:
            return f"the command was interrupted by {signal.Signals(number).name}"
    return None
