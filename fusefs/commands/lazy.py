"""Requests about lazy trees, which rest on a folder of the host.

`folder` and `hidden` are absolute and hold no symlinks. Other paths start at the folder.
"""

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Steps, paced

_NONE: list[bytes] = []
_ALL = [b""]


@command(Access.WRITE)
def start_lazy(
    context: Context,
    name: bytes,
    folder: bytes,
    hidden: list[bytes] = _NONE,
    paths: list[bytes] = _NONE,
    copy: bytes = b"",
    at: bytes = b"",
) -> Steps[None]:
    """Make a branch that stores the folders at `paths`, and has the snapshot `copy` at `at`."""
    from fusefs.fs.history import lazy, snapshots
    from fusefs.fs.records.catalog import Kind

    fs = context.fs
    source = lazy.require_whole(fs, context.snapshot(copy)) if copy else None
    tree = yield from lazy.start(fs, name, fs.hosts.give(folder, hidden), source, at * bool(copy))
    try:
        for path in paths:
            lazy.store_folder(lazy.overlay_of(fs, tree, folder, hidden), path)
    except OSError:
        snapshots.delete(fs, Kind.BRANCH, name)
        raise
    fs.commit()


@command(Access.READ)
def give_folder(context: Context, folder: bytes, hidden: list[bytes] = _NONE) -> None:
    """Let whoever holds the image open a folder for the trees that rest on it, until it ends."""
    context.fs.hosts.give(folder, hidden)


@command(Access.WRITE)
def complete_lazy(
    context: Context,
    name: bytes,
    folder: bytes,
    hidden: list[bytes] = _NONE,
    paths: list[bytes] = _ALL,
    deleted: bool = True,
) -> Steps[list[bytes]]:
    """Bring in the data that a branch's changes lack. Returns the paths that the host lacks too."""
    from fusefs.fs.history import lazy, lazy_data

    yield Mappings()
    overlay = lazy.overlay_of(context.fs, context.branch(name), folder, hidden)
    lacking = yield from lazy_data.complete(context.fs, overlay, paths, deleted=deleted)
    context.fs.commit()
    return lacking


@command(Access.WRITE)
def hold_moved(
    context: Context, name: bytes, folder: bytes, hidden: list[bytes] = _NONE
) -> Steps[list[bytes]]:
    """Bring in what a branch has only moved. Returns the host's paths of what is too large."""
    from fusefs.fs.history import lazy, lazy_data

    overlay = lazy.overlay_of(context.fs, context.branch(name), folder, hidden)
    large = yield from lazy_data.hold_moved(context.fs, overlay)
    context.fs.commit()
    return large


@command(Access.READ)
def list_stale(
    context: Context, name: bytes, folder: bytes, hidden: list[bytes] = _NONE
) -> Steps[list[bytes]]:
    """The files that a branch has copied in, and that the host has changed since."""
    from fusefs.fs.history import lazy, lazy_data

    overlay = lazy.overlay_of(context.fs, context.branch(name), folder, hidden)
    return (yield from paced(lazy_data.stale(context.fs, overlay)))


@command(Access.WRITE)
def freeze_lazy(context: Context, name: bytes, base_as: bytes, tree_as: bytes = b"") -> Steps[None]:
    """Take plain snapshots of what a lazy tree and its base store."""
    from fusefs.fs.history import lazy
    from fusefs.fs.history.locate import named_tree

    yield Mappings()
    lazy.freeze(context.fs, named_tree(context.fs, name), base_as, tree_as)
    context.fs.commit()
