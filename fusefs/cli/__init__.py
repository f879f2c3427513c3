"""The `fusefs` command. Each subcommand is a module that only parses and prints."""

import _signal  # type: ignore[import-not-found]  # Unlike `signal`, it is loaded already.
import gc
import sys

__all__ = ["main"]


def main(argv: "list[str] | None" = None) -> int:
    """With no `argv` it is the whole process, and takes over its signals and its output."""
    if argv is None:
        # While the rest loads there is nothing to clean up, so Ctrl-C simply ends the process.
        if _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler:
            _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
        gc.disable()
        if sys.argv[1:2] in (["snapshot"], ["branch"], ["trial"]):
            from fusefs.cli import shortcut

            if (code := shortcut.run(sys.argv[1:])) is not None:
                return code
    from fusefs.cli import dispatch

    return dispatch.run_as_process() if argv is None else dispatch.run(argv)
