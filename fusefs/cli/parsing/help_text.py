"""What there is to say about a command, for `--help`, `fusefs help`, the man pages and the manual.

The parser gives the summary and the arguments. `../details/COMMAND.md` has the rest, under
`## ACTION` for an action. It may hold paragraphs, `- ` lists, `### ` headings and indented lines.
"""

import argparse
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

_DETAILS = Path(__file__).parents[1] / "details"
_TERM_COLUMNS = 24
_MOST_COLUMNS = 100
SHARED_FLAGS = ("--passfile", "--origin", "--wait")

Rows = list[tuple[str, str]]


class Block(NamedTuple):
    kind: Literal["paragraph", "item", "heading", "verbatim"]
    text: str


class Topic(NamedTuple):
    """A command, or one action of it."""

    name: str
    arguments_in_usage: str
    description: list[Block]
    tables: dict[str, Rows]  # Actions, arguments and options, each with its meaning.
    details: list[Block]


def topic_of(parser: argparse.ArgumentParser) -> Topic:
    tables: dict[str, Rows] = {"actions": [], "arguments": [], "options": []}
    usage = []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            usage.append("ACTION")
            tables["actions"] = [(it.dest, it.help or "") for it in action._choices_actions]
        elif action.dest != "help" and action.help is not argparse.SUPPRESS:
            term = _term(action)
            if action.help:
                kind = "options" if action.option_strings else "arguments"
                tables[kind].append((term, action.help))
            if not action.option_strings:
                shape = {"?": "[{}]", "*": "[{}...]", "+": "{}..."}.get(str(action.nargs), "{}")
                usage.append(shape.format(term))
            elif action.required:
                usage.append(term)
    tables["options"].sort(key=lambda row: row[0].startswith(SHARED_FLAGS))
    usage += ["[ARGUMENT...]"] if tables["actions"] else ["[OPTION...]"] * bool(tables["options"])
    description = (parser.description or "").strip()
    if description[:1].islower():  # An action has only its line in the command's list.
        description = f"{description[0].upper()}{description[1:]}."
    return Topic(
        parser.prog,
        parser.usage.removeprefix("%(prog)s ") if parser.usage else " ".join(usage),
        list(_blocks(description)),
        {title: rows for title, rows in tables.items() if rows},
        list(_blocks(_details(*parser.prog.split()[1:]))),
    )


def _term(action: argparse.Action) -> str:
    value = str(action.metavar or "|".join(map(str, action.choices or ())) or action.dest.upper())
    return f"{', '.join(action.option_strings)} {value if action.nargs != 0 else ''}".strip()


def _details(command: str, action: str = "") -> str:
    file = _DETAILS / f"{command}.md"
    text = file.read_text(encoding="utf-8") if file.exists() else ""
    parts = ["", *re.split(r"^## (.*)\n", text, flags=re.MULTILINE)]
    return dict(zip(parts[::2], parts[1::2], strict=True)).get(action, "")


def _blocks(text: str) -> Iterator[Block]:
    for part in filter(None, text.strip("\n").split("\n\n")):
        if part.startswith("  "):
            yield Block("verbatim", textwrap.dedent(part))
        elif part.startswith("### "):
            yield Block("heading", part.removeprefix("### "))
        elif part.startswith("- "):
            yield from (Block("item", " ".join(it.split())) for it in part[2:].split("\n- "))
        else:
            yield Block("paragraph", " ".join(part.split()))


def for_terminal(topic: Topic, columns: int, *, with_details: bool = False) -> str:
    width = max(2 * _TERM_COLUMNS, min(columns, _MOST_COLUMNS) - 1)
    lines = [f"usage: {topic.name} {topic.arguments_in_usage}", *_lines(topic.description, width)]
    for title, rows in topic.tables.items():
        indent = 4 + max((len(term) for term, _ in rows if len(term) < _TERM_COLUMNS), default=8)
        lines += ["", f"{title}:"]
        for term, meaning in rows:
            if len(term) >= _TERM_COLUMNS:
                lines.append(f"  {term}")
                term = ""
            lines += _wrapped(meaning, width, f"  {term}".ljust(indent))
    if with_details:
        lines += _lines(topic.details, width)
    if "actions" in topic.tables:
        lines += ["", f"`{topic.name.replace(' ', ' help ', 1)} ACTION` describes an action."]
    elif topic.details and not with_details:
        lines += ["", f"`{topic.name.replace(' ', ' help ', 1)}` has the details."]
    return "\n".join(lines) + "\n"


def _lines(blocks: list[Block], width: int) -> Iterator[str]:
    previous = ""
    for kind, text in blocks:
        if not kind == previous == "item":
            yield ""
        if kind == "verbatim":
            yield textwrap.indent(text, "  ")
        elif kind == "heading":
            yield f"{text}:"
        else:
            yield from _wrapped(text, width, "- " * (kind == "item"))
        previous = kind


def _wrapped(text: str, width: int, lead: str) -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
