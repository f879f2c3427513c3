"""Commands that tools run before every step, done without loading the parser or the commands.

Loading those takes longer than the work. So the plain forms of these commands go straight to the
process that does it: a mount's daemon, or a running trial's `run`. If anything is unusual, or calls
for a warning, nothing is sent, and the command runs as any other does.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fusefs.control.socket.connection import Daemon

# An exit code, standard output and standard error.
Reply = tuple[int, bytes, bytes]


def run(words: list[str]) -> int | None:
    """The exit code, or None if nothing was done."""
    reply = _ask_trial(words[1:]) if words[0] == "trial" else _ask_mount(words)
    return reply and _show(reply)


def _ask_mount(words: list[str]) -> Reply | None:
    arguments: dict[str, object]
    match words:
        case ["snapshot", "create", folder]:
            request = "take_snapshot"
            arguments = {"name": None, "branch": None, "if_changed": False, "automatic": False}
        case ["snapshot", "create", folder, name]:
            request, arguments = "create_snapshot", {"name": os.fsencode(name), "branch": None}
        case ["branch", "create", folder, name]:
            request, arguments = "create_branch", {"name": os.fsencode(name), "snapshot": None}
        case _:
            return None
    has_options = any(word.startswith("-") for word in words) or os.getenv("FUSEFS_PASSPHRASE")
    if has_options or not sys.stdout or not (daemon := _daemon_at(folder)):
        return None
    try:
        with daemon:
            result = daemon.ask(request, arguments)
    except OSError as error:
        return _report(error, folder), b"", b""
    return 0, result["name"] + b"\n" if result else b"", b""


def _daemon_at(folder: str) -> "Daemon | None":
    """This user's own, if the folder is the mount point of its main tree."""
    from fusefs.control.socket import address, connection

    try:
        # A shell that stands beneath a mount is warned of that.
        if not (os.path.isdir(folder) and os.path.samefile(".", os.getcwd())):
            return None
        number = os.stat(folder).st_dev
        names = address.find_addresses(device=f"{os.major(number)}:{os.minor(number)}")
        daemon = connection.connect(names[0], os.geteuid()) if len(names) == 1 else None
    except OSError:
        return None
    if daemon and (daemon.tree[0], daemon.mount_point) != ("main", os.path.realpath(folder)):
        daemon.close()
        return None
    return daemon


def _report(error: OSError, folder: str) -> int:
    from fusefs.cli.dispatch import exit_code_of
    from fusefs.failures import naming

    def fail() -> None:
        with naming(folder):
            raise error

    return exit_code_of(fail)


def _ask_trial(words: list[str]) -> Reply | None:
    from fusefs.trial.running import channel

    own = os.environ.get(channel.VARIABLE)
    folder, rest = _take_folder(words)
    if not rest or rest[0] not in channel.ACTIONS or folder == "":
        return None
    try:
        fields = [os.path.realpath(folder) if folder else "", "terminal" * os.isatty(1), *rest]
        reply = channel.call(own, ["", *fields]) if own else None
    except OSError:
        if folder:
            return None
        from fusefs.cli.terminal.output import warn

        warn(
            "this was started in a trial whose `fusefs run` has ended, or is another user's: to "
            "work from outside, give the folder with -C"
        )
        return 1, b"", b""
    if not own and rest[0] == "snapshot":
        for address in channel.addresses_of(folder or "."):
            try:
                reply = reply or channel.call(address, [channel.state_setting(), *fields])
            except OSError:
                continue
    return reply


def _take_folder(words: list[str]) -> tuple[str | None, list[str]]:
    folder, rest, remaining = None, [], iter(words)
    for word in remaining:
        if word.startswith("-C"):
            folder = word[2:].removeprefix("=") or next(remaining, "")
        else:
            rest.append(word)
    return folder, rest


def _show(reply: Reply) -> int:
    code, output, errors = reply
    try:
        if output.count(b"\n") > 1 and os.isatty(1):
            from fusefs.cli.terminal.pager import page

            page(output)
        else:
            _write(1, output)
    except BrokenPipeError:
        return 141
    except OSError as error:
        code, errors = 1, errors + f"fusefs: standard output: {error.strerror}\n".encode()
    if errors and sys.stderr:
        _write(2, errors)
    return code


def _write(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]
