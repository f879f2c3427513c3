"""Comparing two trees, while the mount goes on changing them."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from fusefs.control.steps import Context, Mappings, Steps
from fusefs.fs import drafts
from fusefs.fs.catalog import TreeRecord
from fusefs.fs.diff import Change, diff_in_steps
from fusefs.fs.locate import named_tree
from fusefs.fs.tree import FileTree
from fusefs.fs.volume import Volume
from storage.errors import is_no_space

_INODES_PER_STEP = 256


def diff(context: Context, old: bytes, new: bytes | None) -> Steps[list[dict[str, Any]]]:
    yield Mappings()
    volume = context.volume
    old_tree = named_tree(volume, old)
    new_tree = volume.main if new is None else named_tree(volume, new)
    volume.flush()
    records = [old_tree.record, new_tree.record]
    changes: list[Change] = []

    def compare() -> Iterator[None]:
        # Trees of our own, which keep showing this moment.
        old_copy, new_copy = (FileTree(volume.shared, record) for record in records)
        changes.extend((yield from diff_in_steps(old_copy, new_copy)))

    steps = compare()
    # A small diff ends in its first step, and so writes nothing.
    if _advance(steps):
        with _pinned(volume, records) as may_pause:
            while _advance(steps):
                if may_pause:
                    yield None
    return [change._asdict() for change in changes]


def _advance(steps: Iterator[None]) -> bool:
    """Return whether more may be left."""
    return sum(1 for _ in islice(steps, _INODES_PER_STEP)) == _INODES_PER_STEP


@contextlib.contextmanager
def _pinned(volume: Volume, records: Sequence[TreeRecord]) -> Iterator[bool]:
    """Keep the trees' nodes as they are, as drafts. It gives False if there is no room for that."""
    pins: list[TreeRecord] = []
    try:
        try:
            for record in records if volume.writable else ():
                pins.append(drafts.add(volume, record))
        except OSError as error:
            if not is_no_space(error):
                raise
        yield len(pins) == len(records) or not volume.writable
    except KeyboardInterrupt:
        pins.clear()  # The volume must not be touched now.
        raise
    finally:
        for pin in pins:
            drafts.drop(volume, pin)
