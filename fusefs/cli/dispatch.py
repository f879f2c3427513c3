"""Choosing the command, and turning its failure into one line and an exit code."""

import errno
import gc
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from fusefs import compiled, origins
from fusefs.cli.arguments.common import check_standard_input, warn_of_unused_passphrases
from fusefs.cli.command_list import NAMES, build_parser, module_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError, keep_to_english
from fusefs.cli.signals import ending_on_signals, raise_if_interrupted
from fusefs.cli.terminal.output import flush_standard_output, take_over_standard_output, warn
from fusefs.cli.views.report import MEND_FIRST
from fusefs.invocation import Invocation, running
from fusefs.quoting import printable

_NO_COMMAND = Listing(Group.ABOUT, 0, "")

# For the errors that come with only the system's own words.
_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EISDIR: "give the path of a file",
    errno.ELOOP: "fix the symlink that loops",
    errno.ENAMETOOLONG: "use a shorter name",
    errno.EEXIST: "remove it, or choose another name",
    errno.ENOTEMPTY: "empty it, or choose another place",
    errno.EACCES: "check its owner and mode",
    errno.EPERM: "check its owner and mode",
    errno.EROFS: "choose a place that can be written",
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.ENOTCONN: "if it lies in a dead mount, run `fusefs unmount` and mount again",
}


def run_as_process() -> int:
    compiled.prefer()
    keep_to_english()
    gc.freeze()  # What is loaded by now stays to the end, so no collection need visit it.
    gc.enable()
    with ending_on_signals():
        take_over_standard_output()
        code = run(sys.argv[1:])
        with suppress(OSError):  # Only a command that has failed already leaves output waiting.
            flush_standard_output()
        return code


def run(argv: Sequence[str]) -> int:
    words = list(argv) or ["--help"]
    if _is_mount_helper_call(words):
        words.insert(0, "mount")
    elif words in (["version"], ["-v"]):
        words = ["--version"]
    elif words[0] in ("--help", "-h") and len(words) > 1 and words[1] in NAMES:
        words = [*words[1:3], "--help"]
    listing = _NO_COMMAND

    def work() -> int | None:
        nonlocal listing
        if words[0] in NAMES:
            listing = module_of(words[0]).LISTING
        arguments = build_parser(words[:1]).parse_args(words)
        check_standard_input(arguments, words[0])
        given = Invocation(arguments.wait or 0, getattr(arguments, "given_origin", None))
        with running(given):
            code: int | None = arguments.run(arguments)
        if given.origin is not None and not given.is_origin_used:
            warn(origins.UNUSED)
        for point in sorted(given.outdated_mounts):
            stale = "without follow=, it shows no change until it is mounted again"
            warn(f"{printable(point)} is a read-only mount: {stale}")
        flush_standard_output()
        warn_of_unused_passphrases(arguments)
        return code

    return exit_code_of(work, lambda: listing)


def exit_code_of(
    work: Callable[[], int | None], listing: Callable[[], Listing] = lambda: _NO_COMMAND
) -> int:
    try:
        code = work()
    except UsageError as error:
        warn(str(error))
        return listing().usage_code
    except BrokenPipeError:
        from signal import SIGPIPE

        return 128 + SIGPIPE
    except OSError as error:
        from fusefs.file_kinds import explain_foreign

        explain_foreign(error)
        warn(_describe(error))
        return listing().failure_code
    except Exception as error:  # A bug. Python would exit with 1, which from fsck means "repaired".
        raise_if_interrupted()
        sys.excepthook(type(error), error, error.__traceback__)
        return listing().failure_code
    return code or 0


def _is_mount_helper_call(words: list[str]) -> bool:
    """mount(8) runs `fusefs IMAGE DIR -o OPTS`, and an image may be named like a command."""
    if len(words) < 2 or words[0] == "mount" or words[0].startswith("-"):
        return False
    if len(words) == 4 and words[2] == "-o":
        return words[0] != "run" or os.path.isdir(words[1])  # Not `fusefs run ls -o FILE`.
    if words[0] in NAMES or not ("/" in words[0] or os.path.isfile(words[0])):
        return False
    return words[1] not in NAMES or os.path.isdir(words[1])  # Not `fusefs work.img info`.


def _describe(error: OSError) -> str:
    message = error.strerror or str(error)
    if error.errno in _REMEDIES and message == os.strerror(error.errno):
        message += f": {_REMEDIES[error.errno]}"
    elif error.errno == errno.EIO and " is damaged: " in message and "`" not in message:
        message += f": {MEND_FIRST}"
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename) or repr('')}: {message}"
    return message
