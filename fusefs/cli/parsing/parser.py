"""argparse, made to fail in one line that gives the spelling that works."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from fusefs.cli.terminal.output import flush_standard_output

# Other words for an action, wherever that action exists.
ACTION_ALIASES = {
    "ls": ("list",),
    "rm": ("delete", "discard"),
    "remove": ("delete", "discard"),
    "mv": ("rename",),
}


class UsageError(Exception):
    """The command line makes no sense."""


def keep_to_english() -> None:
    """For the whole process. argparse would search the disk for a translation of each phrase."""
    vars(argparse)["_"] = lambda phrase: phrase


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        options["allow_abbrev"] = False
        super().__init__(**options)
        self.subcommands: dict[str, Parser] = {}

    def add_subparsers(self, **options: Any) -> Any:
        action = super().add_subparsers(prog=self.prog, **options)
        self.subcommands = action.choices
        return action

    def subcommand(self, word: str) -> str:
        """The name that a word stands for."""
        for name in (word, *ACTION_ALIASES.get(word, ())):
            if name in self.subcommands:
                return name
        from fusefs.cli.parsing.suggestions import unknown_subcommand

        raise self._refusal(unknown_subcommand(self.prog, word, list(self.subcommands)))

    def _refusal(self, message: str) -> UsageError:
        return UsageError(f"{message} (see `{self.prog} --help`)")

    def error(self, message: str) -> NoReturn:
        if self.subcommands and message.endswith("required: ACTION"):
            message = f"an action is needed: {', '.join(self.subcommands)}"
        raise self._refusal(message)

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        flush_standard_output()  # While a failure to print the help can still be reported.
        super().exit(status, message)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A subcommand refuses its own unknown words, so that the error points to its help."""
        words = list(args)
        if words == ["-h"]:  # Even where it has another meaning among other flags.
            words = ["--help"]
        if self.subcommands and "help" not in self.subcommands and words[:1] == ["help"]:
            words = [*words[1:2], "--help"]
        parsed, unknown = super().parse_known_args(words, namespace)
        if unknown:
            from fusefs.cli.parsing.suggestions import unknown_words

            self.error(unknown_words(self.prog, unknown, list(self._option_string_actions)))
        return parsed, unknown

    def _get_values(self, action: argparse.Action, arg_strings: list[str]) -> Any:
        if action.nargs == argparse.PARSER and arg_strings[0] != "--":
            arg_strings = [self.subcommand(arg_strings[0]), *arg_strings[1:]]
        return super()._get_values(action, arg_strings)

    def format_help(self, *, with_details: bool = False) -> str:
        import shutil

        from fusefs.cli.parsing.help_text import for_terminal, topic_of

        columns = shutil.get_terminal_size().columns
        return for_terminal(topic_of(self), columns, with_details=with_details)

    def _get_formatter(self, *_: object, **__: object) -> argparse.HelpFormatter:
        """argparse makes one for each argument, and its own would import shutil for the width."""
        return argparse.HelpFormatter(self.prog, width=80)

    def _match_arguments_partial(
        self, actions: Sequence[argparse.Action], arg_strings_pattern: str
    ) -> list[int]:
        """Before 3.12.7, argparse gives up on PATH at the option in `ls TARGET -l PATH`."""
        counts = super()._match_arguments_partial(actions, arg_strings_pattern)
        if arg_strings_pattern.startswith("O", sum(counts)):
            while counts and not counts[-1]:
                counts.pop()
        return counts
