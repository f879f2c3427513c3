"""Choosing the command, and turning its failure into one line and an exit code."""

import errno
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

from fusefs import compiled
from fusefs.cli.arguments import warn_of_unused_passphrases
from fusefs.cli.commands import COMMANDS, Command, UsageError, build_parser
from fusefs.cli.output import flush_standard_output, take_over_standard_output, warn
from fusefs.cli.signals import ending_on_signals

_NO_COMMAND = Command("", "")

# For the errors that come with only the system's own words.
_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EISDIR: "give the path of a file",
    errno.ELOOP: "mend the symlink that loops",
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


def main(argv: Sequence[str] | None = None) -> int:
    """With no `argv` it is the whole process, and takes over its signals and its output."""
    if argv is not None:
        return _run(argv)
    compiled.prefer()
    with ending_on_signals():
        take_over_standard_output()
        code = _run(sys.argv[1:])
        with suppress(OSError):  # Only a command that has failed already leaves output waiting.
            flush_standard_output()
        return code


def _run(argv: Sequence[str]) -> int:
    words = list(argv) or ["--help"]
    if _is_mount_helper_call(words):
        words.insert(0, "mount")
    command = COMMANDS.get(words[0], _NO_COMMAND)
    try:
        arguments = build_parser(words[:1]).parse_args(words)
        code: int | None = arguments.run(arguments)
        flush_standard_output()
        warn_of_unused_passphrases(arguments)
    except UsageError as error:
        warn(str(error))
        return command.usage_code
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except OSError as error:
        warn(_describe(error))
        return command.failure_code
    except Exception as error:  # A bug. Python would exit with 1, which from fsck means "repaired".
        sys.excepthook(type(error), error, error.__traceback__)
        return command.failure_code
    return code or 0


def _is_mount_helper_call(words: list[str]) -> bool:
    """mount(8) runs `fusefs IMAGE DIR -o OPTS`, and an image may be named like a command."""
    if len(words) < 2 or words[0] == "mount" or words[0].startswith("-"):
        return False
    if len(words) == 4 and words[2] == "-o":
        return words[0] != "run" or os.path.isdir(words[1])  # Not `fusefs run ls -o FILE`.
    return words[0] not in COMMANDS and ("/" in words[0] or os.path.isfile(words[0]))


def _describe(error: OSError) -> str:
    message = error.strerror or str(error)
    if error.errno in _REMEDIES and message == os.strerror(error.errno):
        message += f": {_REMEDIES[error.errno]}"
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename) or repr('')}: {message}"
    return message
