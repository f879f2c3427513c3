"""Finding the conflicts that an earlier merge left in a tree, as markers or as second files."""

import stat
from collections.abc import Generator

from fusefs.fs.tree.diff import changes
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.merge import lines
from fusefs.fs.tree.merge.outcome import SECOND_SUFFIX
from fusefs.fs.tree.merge.sides import TreeById


def unsettled(base: ImageTree, tree: ImageTree) -> Generator[None, None, list[bytes]]:
    """Their paths. Only what differs from the base is read."""
    found: dict[bytes, None] = {}
    state = TreeById(tree)
    for change in changes(base, tree):
        if change and change.new_mode:
            is_second = SECOND_SUFFIX in change.path.rpartition(b"/")[2]
            is_read = not is_second and stat.S_ISREG(change.new_mode)
            text = state.read(state.find(change.path), 4 * lines.MAX_TEXT_BYTES) if is_read else b""
            if is_second or lines.has_markers(text or b""):
                found[change.path] = None
        yield
    return [*found]
