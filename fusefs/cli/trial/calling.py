"""Handing a `trial` command to the `run` of its trial, before anything slow is loaded."""

import os
import sys

from fusefs.trial.running import channel


def hand_over(words: list[str]) -> int | None:
    """The exit code, or None if the command is to be done here. `words` follow "trial"."""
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
        return 1
    if not own and rest[0] == "snapshot":
        for address in channel.addresses_of(folder or "."):
            try:
                reply = reply or channel.call(address, [channel.state_setting(), *fields])
            except OSError:
                continue
    return reply and _show(reply)


def _take_folder(words: list[str]) -> tuple[str | None, list[str]]:
    folder, rest, remaining = None, [], iter(words)
    for word in remaining:
        if word.startswith("-C"):
            folder = word[2:].removeprefix("=") or next(remaining, "")
        else:
            rest.append(word)
    return folder, rest


def _show(reply: channel.Reply) -> int:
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
