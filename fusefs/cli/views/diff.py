"""The options that choose and shape a diff, and printing it. Any command may offer them."""

from __future__ import annotations

import argparse
import errno
import json
import os
import stat
import sys
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Protocol, TypeVar

from fusefs.cli.arguments.common import add_excludes, add_json, add_repeated
from fusefs.cli.terminal.output import counted, flush_standard_output, standard_output, warn
from fusefs.commands.command import Request
from fusefs.commands.diff import diff, review
from fusefs.jobs import Result
from fusefs.quoting import printable, quote_path
from fusefs.sizes import format_size

if TYPE_CHECKING:
    from fusefs.cli.views.patches import FilePair
    from fusefs.commands.merging import MergedPath
    from fusefs.fs.history.review import ChangeFacts, Review

Facts = TypeVar("Facts", bound="ChangeFacts")

_ROLES = {"A": "added", "D": "deleted", "M": "modified", "R": "renamed"}
_COLOURS = {"added": 32, "deleted": 31, "modified": 33, "renamed": 36, "hunk": 36, "header": 1}
_MAX_NAME_COLUMNS = 50


class Ask(Protocol):
    """Runs a request on the image that holds both trees."""

    def __call__(
        self, request: Request[Result], /, *, write: Callable[[bytes], object] | None = None
    ) -> Result: ...


def add_diff_options(parser: argparse.ArgumentParser) -> None:
    add_repeated(
        parser, "--path", "PATH", "only this file or folder, named from the top of the tree"
    )
    add_excludes(parser)
    views = parser.add_mutually_exclusive_group()
    views.add_argument("--stat", action="store_true", help="count the changed lines and files")
    views.add_argument("--patch", action="store_true", help="print a patch that `git apply` takes")
    add_json(views)
    parser.add_argument(
        "--color",
        choices=("auto", "always", "never"),
        default="auto",
        help="default: auto, which heeds NO_COLOR",
    )


def changes_of(
    ask: Ask, old: bytes, new: bytes, paths: Sequence[bytes] = (), excludes: Sequence[bytes] = ()
) -> list[ChangeFacts]:
    found: list[ChangeFacts] = []
    request = review(old, new, [*paths], [*excludes], _Names.name)
    ask(request, write=lambda data: found.extend(_change_of(*row) for row in json.loads(data)))
    return found


def show_diff(
    arguments: argparse.Namespace,
    ask: Ask,
    old: bytes,
    new: bytes | None,
    hidden: Mapping[bytes, ChangeFacts] = {},
    *,
    label: bytes = b"",
    more: Sequence[ChangeFacts] = (),
) -> None:
    """Print how two trees differ, as the options of `add_diff_options` say.

    The caller answers for the `hidden` paths. A list of names ends with `more`. With a `label`,
    a patch has that before each path, and the caller answers for what is left out too.
    """
    kind = _Stat if arguments.stat else _Patch if arguments.patch else _Names
    view = kind(arguments)
    view.hidden, view.label = hidden, label
    request = review(old, new, arguments.paths, arguments.excludes, view.name)
    try:
        result = ask(request, write=view.receiver())
    except OSError as error:
        if (
            error.errno != errno.ENOSYS
            or kind is not _Names
            or arguments.paths
            or arguments.excludes
        ):
            raise
        changes = ask(diff(old, new))  # An older daemon.
        result = {"changes": changes, "left_out": 0, "deletions_left_out": 0}
    result["changes"] += more
    view.finish(result)
    if result["deletions_left_out"] and not label:
        _warn_of_omissions("the filter", result["left_out"], result["deletions_left_out"], "")


def likes_colour() -> bool:
    return not os.getenv("NO_COLOR") and os.getenv("TERM") != "dumb"


def wants_colour(arguments: argparse.Namespace) -> bool:
    """On standard output."""
    suits = bool(sys.stdout and sys.stdout.isatty()) and likes_colour()
    return suits if arguments.color == "auto" else bool(arguments.color == "always")


def paint(role: str, text: str) -> str:
    """A status letter may stand for its role."""
    colour = _COLOURS.get(_ROLES.get(role, role))
    return f"\033[{colour}m{text}\033[m" if colour else text


def _warn_of_omissions(cause: str, changes: int, deletions: int, reason: str) -> None:
    flush_standard_output()
    among = f", including {counted(deletions, 'deletion')}" if deletions else ""
    warn(f"{cause} leaves out {counted(changes, 'change')}{among}{reason}")


class _Names:
    name = "names"
    hidden: Mapping[bytes, ChangeFacts] = {}
    label = b""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._is_json = arguments.json
        self._is_terminal = bool(sys.stdout and sys.stdout.isatty())
        self._has_colour = wants_colour(arguments)
        self._has_printed = False

    def receiver(self) -> Callable[[bytes], None]:
        """What takes the request's output."""
        return self._receive

    def finish(self, result: Review) -> None:
        self._print(result["changes"])
        if self._is_json:
            print("\n]" if self._has_printed else "[]")

    def _receive(self, data: bytes) -> None:
        self._print([_change_of(*row) for row in json.loads(data)])

    def _print(self, changes: list[ChangeFacts]) -> None:
        if not (changes := self._shown_of(changes)):
            return
        if self._is_json:
            items = json.dumps(changes, indent=2, default=os.fsdecode)[1:-2]
            print("," if self._has_printed else "[", items, sep="", end="")
        else:
            print("\n".join(self._paint(it["status"], line_of(it)) for it in changes))
        self._has_printed = True

    def _shown_of(self, changes: list[Facts]) -> list[Facts]:
        return [change for change in changes if change["path"] not in self.hidden]

    def _paint(self, role: str, text: str) -> str:
        return paint(role, text) if self._has_colour else text


class _Stat(_Names):
    name = "stat"

    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self._details: dict[tuple[bool, bytes], str] = {}  # By whether it is deleted, and path.

    def receiver(self) -> Callable[[bytes], None]:
        from fusefs.cli.views.patches import FilePairReader

        return FilePairReader(self._take).write

    def _take(self, pair: FilePair) -> None:
        from fusefs.cli.views.patches import edits_of

        if pair.is_binary:
            detail = " -> ".join(format_size(side.size) for side in pair.sides)
        else:
            roles: Counter[str] = Counter()
            for edit in () if pair.is_same else edits_of(pair):
                roles["added"] += edit.new_end - edit.new_start
                roles["deleted"] += edit.old_end - edit.old_start
            signs = (("added", "+"), ("deleted", "-"))
            counts = [
                self._paint(role, f"{sign}{roles[role]}") for role, sign in signs if roles[role]
            ]
            detail = " ".join(counts) or ("attributes" if pair.old and pair.new else "empty")
        self._details[pair.new is None, pair.sides[-1].path] = detail

    def finish(self, result: Review) -> None:
        summary = self._shown_of(result["summary"])
        names = [
            " -> ".join(map(quote_path, paths_of(item))) + "/" * is_folder(item) for item in summary
        ]
        width = min(max(map(len, names), default=0), _MAX_NAME_COLUMNS)
        for item, name in zip(summary, names, strict=True):
            status = item["status"]
            detail = self._details.get((status == "D", item["path"]), "") if status != "R" else ""
            if is_folder(item):
                detail = counted(item["files"], "file") if item["files"] else ""
            print(self._paint(status, status), f"{name:<{width}}  {detail}".rstrip())
        counts: Counter[tuple[str, bool]] = Counter(
            (change["status"], is_folder(change)) for change in result["changes"]
        )
        counts -= Counter((it["status"], is_folder(it)) for it in self.hidden.values())
        totals = [
            " and ".join(
                counted(counts[status, are_folders], noun)
                for are_folders, noun in ((False, "file"), (True, "folder"))
                if counts[status, are_folders]
            )
            + f" {role}"
            for status, role in _ROLES.items()
            if counts[status, False] or counts[status, True]
        ]
        if totals or not self.hidden:
            print(", ".join(totals) or "no changes")


class _Patch(_Names):
    name = "patch"

    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self._shown: list[bytes] = []  # The paths in the patch, each with a slash after it.

    def receiver(self) -> Callable[[bytes], None]:
        from fusefs.cli.views.patches import FilePairReader

        return FilePairReader(self._take).write

    def _take(self, pair: FilePair) -> None:
        from fusefs.cli.views.patches import patch

        if pair.sides[-1].path in self.hidden:
            return
        output, is_shown = standard_output(), False
        paths = [side.path for side in pair.sides]
        for side in pair.sides:
            side.path = self.label + side.path
        for role, line in patch(pair, with_binary=not self._is_terminal):
            is_shown = True
            if self._is_terminal:
                line = os.fsencode("\t".join(map(printable, line[:-1].split(b"\t")))) + b"\n"
            if self._has_colour:
                line = os.fsencode(self._paint(role, os.fsdecode(line[:-1]))) + b"\n"
            output.write(line)
        if is_shown:
            self._shown += [path + b"/" for path in paths]

    def _shows(self, path: bytes) -> bool:
        """The file, or any below the folder."""
        at = bisect_left(self._shown, path + b"/")
        return at < len(self._shown) and self._shown[at].startswith(path + b"/")

    def finish(self, result: Review) -> None:
        self._shown.sort()
        missing = [
            change["status"]
            for change in self._shown_of(result["changes"])
            if not self._shows(change["path"]) or (change["status"] == "M" and is_folder(change))
        ]
        if missing:
            reason = ": git knows no empty folders, special files, owners, xattrs or .git"
            _warn_of_omissions("the patch", len(missing), missing.count("D"), reason)


def _change_of(
    status: Literal["A", "D", "M", "R"],
    path: str,
    old_path: str | None,
    old_mode: int | None,
    new_mode: int | None,
) -> ChangeFacts:
    return {
        "status": status,
        "path": os.fsencode(path),
        "old_path": os.fsencode(old_path) if old_path else None,
        "old_mode": old_mode,
        "new_mode": new_mode,
    }


def paths_of(change: ChangeFacts | MergedPath) -> list[bytes]:
    """Its path, after the old one if it was renamed."""
    return [path for path in (change["old_path"], change["path"]) if path]


def line_of(change: ChangeFacts | MergedPath) -> str:
    return "\t".join([change["status"], *map(quote_path, paths_of(change))])


def is_folder(change: ChangeFacts) -> bool:
    return stat.S_ISDIR(change["new_mode"] or change["old_mode"] or 0)
