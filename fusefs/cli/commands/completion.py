"""Print a completion script for a shell.

Save it where the shell looks for it:

    fusefs completion bash > ~/.local/share/bash-completion/completions/fusefs
    fusefs completion zsh > "${fpath[1]}/_fusefs"
"""

import argparse

from fusefs.cli.arguments.common import FILE_METAVARS, FOLDER_METAVARS
from fusefs.cli.command_list import NAMES, build_parser
from fusefs.cli.parsing.listing import Group, Listing

LISTING = Listing(Group.ABOUT, 2, "print a shell completion script")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh"))


def run(arguments: argparse.Namespace) -> None:
    import shtab

    parser = build_parser(NAMES)
    _mark_paths(parser, shtab.FILE, shtab.DIRECTORY)
    print(shtab.complete(parser, arguments.shell))


def _mark_paths(parser: argparse.ArgumentParser, as_file: object, as_folder: object) -> None:
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for subparser in action.choices.values():
                _mark_paths(subparser, as_file, as_folder)
        elif action.metavar in FILE_METAVARS | FOLDER_METAVARS:
            vars(action)["complete"] = as_file if action.metavar in FILE_METAVARS else as_folder
