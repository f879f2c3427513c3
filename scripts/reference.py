"""Writes the reference for commands from the source of `fusefs help`.

Run `.venv/bin/python scripts/reference.py` after a change to a help text, to renew the manual's
page. Given a folder and a version, as by setup.py, it writes the man pages there instead.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

from fusefs.cli.command_list import DESCRIPTION, FIRST_STEPS, NAMES, build_parser, listings
from fusefs.cli.parsing.help_text import SHARED_FLAGS, Block, Rows, Topic, topic_of

MANUAL_PAGE = Path(__file__).parents[1] / "docs/reference/commands.md"

_ROFF_ESCAPES = str.maketrans({"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq"})
_CODE = re.compile(r"`([^`]+)`|(?<![\w-])(--?[A-Za-z][\w-]*)")  # A flag needs no backticks.


def topics() -> dict[str, list[Topic]]:
    """Each command's own, and then those of its actions."""
    parsers = build_parser(NAMES).subcommands
    return {
        name: [topic_of(each) for each in (parsers[name], *parsers[name].subcommands.values())]
        for group in listings().values()
        for name in group
    }


def _pieces(text: str) -> Iterator[tuple[str, str]]:
    """Plain text, and the code that follows it."""
    parts = [*_CODE.split(text), "", ""]
    for plain, quoted, flag in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        yield plain, quoted or flag


def man_pages(version: str) -> Iterator[tuple[str, str]]:
    """Each page's file name and text."""
    found = topics()
    overview = [".SH SYNOPSIS", r"\fBfusefs\fR COMMAND [ARGUMENT...]", ".SH EXAMPLES"]
    overview += [*_roff_rows(FIRST_STEPS), ".SH COMMANDS"]
    for group, members in listings().items():
        overview.append(f".SS {_roff(group.value.capitalize())}")
        for name, listing in members.items():
            overview += [".TP 24", rf".BR fusefs\-{name} (1)", _roff(listing.summary)]
            yield _man_page(f"fusefs-{name}", listing.summary, version, _man_body(found[name]))
    overview += [".SH CONVENTIONS", *_roff_blocks(found["help"][0].details)]
    yield _man_page("fusefs", DESCRIPTION.rstrip("."), version, iter(overview))


def _man_page(name: str, summary: str, version: str, body: Iterator[str]) -> tuple[str, str]:
    title = f'.TH {_roff(name.upper())} 1 "" "fusefs {version}" "fusefs manual"'
    lines = [
        title,
        ".nr HY 0",
        ".nh",
        ".ad l",
        ".SH NAME",
        rf"{_roff(name)} \- {_roff(summary)}",
        *body,
    ]
    return f"{name}.1", "\n".join(lines) + "\n"


def _man_body(found: list[Topic]) -> Iterator[str]:
    yield ".SH SYNOPSIS"
    for topic in found[1:] or found:
        yield from (f'.SY "{topic.name}"', _roff(topic.arguments_in_usage), ".YS")
    for topic in found:
        yield ".SH DESCRIPTION" if topic is found[0] else f".SH {topic.name.upper()}"
        yield from _roff_blocks(topic.description)
        for title, rows in topic.tables.items():
            yield from (f".SS {title.capitalize()}", *_roff_rows(rows))
        if topic.details and topic.details[0].kind != "heading":
            yield ".SS Details"
        yield from _roff_blocks(topic.details)
    yield from (".SH SEE ALSO", ".BR fusefs (1)")


def _roff_rows(rows: Rows) -> Iterator[str]:
    for term, meaning in rows:
        yield from (".TP", _roff(f"`{term}`"), _roff(meaning))


def _roff_blocks(blocks: list[Block]) -> Iterator[str]:
    for kind, text in blocks:
        if kind == "verbatim":
            yield from (".IP", ".nf", *map(_roff, text.splitlines()), ".fi")
        else:
            yield {"paragraph": ".PP", "item": r".IP \(bu 2", "heading": ".SS"}[kind]
            yield _roff(text)


def _roff(text: str) -> str:
    text = "".join(
        plain.translate(_ROFF_ESCAPES) + (code and rf"\fB{code.translate(_ROFF_ESCAPES)}\fR")
        for plain, code in _pieces(text)
    )
    text = re.sub(r"[^\0-\x7f]", lambda match: rf"\[u{ord(match[0]):04X}]", text)
    return rf"\&{text}" if text[:1] in ("", ".") else text


def manual_page() -> str:
    found = topics()
    lines = [
        "<!-- scripts/reference.py writes this page from fusefs/cli/. Edit the source there. -->",
        "\n# Commands\n",
        "This page has the text of `fusefs help COMMAND` and of the man pages. "
        "[`fusefs help`](#fusefs-help) has the arguments, options and exit statuses that all "
        "commands share.",
    ]
    for group, members in listings().items():
        rows = [(name, listing.summary) for name, listing in members.items()]
        lines += _table(group.value.capitalize(), rows, linked_under="fusefs")
    for command in found.values():
        for topic in command:
            lines += _section(topic, "##" if topic is command[0] else "###")
    return "\n".join(lines) + "\n"


def _section(topic: Topic, marks: str) -> Iterator[str]:
    yield f"\n{marks} {topic.name}\n\n```text\n{topic.name} {topic.arguments_in_usage}\n```"
    yield from _markdown_blocks(topic.description)
    rows = topic.tables.get("arguments", []) + topic.tables.get("options", [])
    shared = [row for row in rows if row[0].startswith(SHARED_FLAGS)]
    yield from _table("Action", topic.tables.get("actions", []), linked_under=topic.name)
    yield from _table("Argument", [row for row in rows if row not in shared])
    if shared:
        flags = ", ".join(f"`{term.split()[0]}`" for term, _ in shared)
        yield f"\n[Shared options](#fusefs-help): {flags}."
    yield from _markdown_blocks(topic.details)


def _table(title: str, rows: Rows, *, linked_under: str = "") -> Iterator[str]:
    if rows:
        yield f"\n| {title} | {'What it does' if linked_under else 'Meaning'} |\n|---|---|"
    for term, meaning in rows:
        anchor = f"{linked_under} {term}".replace(" ", "-")
        cells = f"[`{term}`](#{anchor})" if linked_under else f"`{term}`", _markdown(meaning)
        yield "| {} | {} |".format(*(cell.replace("|", r"\|") for cell in cells))


def _markdown_blocks(blocks: list[Block]) -> Iterator[str]:
    previous = ""
    for kind, text in blocks:
        gap = "" if kind == previous == "item" else "\n"
        shapes = {"item": "- {}", "heading": "**{}**", "verbatim": "```text\n{}\n```"}
        yield gap + shapes.get(kind, "{}").format(text if kind == "verbatim" else _markdown(text))
        previous = kind


def _markdown(text: str) -> str:
    text = "".join(
        re.sub(r"[\\*<$~]", r"\\\g<0>", plain) + (code and f"`{code}`")
        for plain, code in _pieces(text)
    )
    text = re.sub(r"docs/reference/([\w-]+\.md)", r"[\1](\1)", text)
    return re.sub(r"docs/(\w+/([\w-]+\.md))", r"[\2](../\1)", text)


if __name__ == "__main__":
    if sys.argv[1:]:
        folder, version = sys.argv[1:]
        for file_name, page in man_pages(version):
            Path(folder, file_name).write_text(page, encoding="ascii")
    else:
        MANUAL_PAGE.write_text(manual_page(), encoding="utf-8")
