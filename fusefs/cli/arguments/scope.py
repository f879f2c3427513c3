"""Saying which tree a command acts on, where the folder that names its TARGET suggests another."""

import os
import re
from contextlib import suppress
from typing import NamedTuple

from fusefs.cli.terminal.output import warn
from fusefs.control import target
from fusefs.failures import naming
from fusefs.host import mount_table

_OTHER_TREE = re.compile(r"/\.(?:(snapshots)|branches)/([^/]+)")


class TargetScope(NamedTuple):
    """Where TARGET lies. An image or the top of the main tree is ("main", "", "")."""

    kind: str = "main"
    name: str = ""
    folder: str = ""  # Within that tree.

    @property
    def word(self) -> str:
        """The tree's name, for a command that the user may paste."""
        return _quoted(self.name)


def scope_of(location: str) -> TargetScope:
    """It warns a shell that stands beneath the mount, whose work is in no tree at all."""
    with naming(location):
        target.refuse_covered(location)
        daemon = target.find_daemon(location)
    if daemon is None:
        return TargetScope()
    daemon.close()
    with suppress(OSError):
        here = mount_table.containing(os.getcwd())
        if here and here.device == daemon.device and mount_table.covers(here, "."):
            remedy = f"enter the mount with `cd {_quoted(here.path)}`"
            warn(f"this shell is still beneath the mount, so its files are not in it: {remedy}")
    real_path = os.path.realpath(location)
    entry = mount_table.containing(real_path)
    if entry is None or entry.device != daemon.device:
        return TargetScope()
    kind, name = daemon.tree[0], os.fsdecode(daemon.tree[1])
    inner = entry.inner_path(real_path)
    if kind == "main" and (found := _OTHER_TREE.match(inner)):
        kind, name, inner = "snapshot" if found[1] else "branch", found[2], inner[found.end() :]
    return TargetScope(kind, name, inner.strip("/"))


def _quoted(word: str) -> str:
    import shlex

    return shlex.quote(word)
