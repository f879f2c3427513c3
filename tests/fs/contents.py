"""Sample contents of files."""

import argparse
from pathlib import Path

from fusefs.fs.tree.diff import changes
from fusefs.fs.tree.image import ImageTree, frozen


def prose(size):
    text = Path(argparse.__file__).read_bytes()[:99_991]
    return (text * (size // len(text) + 1))[:size]


def changes_between(fs, old, new):
    with frozen(fs, old) as before, frozen(fs, new) as after:
        return [*filter(None, changes(ImageTree(before), ImageTree(after)))]
