"""What makes a folder, which is as one tree has it, equal to another tree. Nothing is decided here.

A file with one inode number in both is the same file, so the host links it and copies nothing.
"""

import errno
import stat
from collections.abc import Collection, Generator
from typing import Any

from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.fs.tree.same import has_same_data
from fusefs.transfer.mirror import changes
from fusefs.transfer.mirror.path_tree import PathTree, is_same

# A path, a verb, the path that it takes data from, and attributes to set.
Action = tuple[bytes, str, bytes, dict[str, Any]]


class FolderActions:
    def __init__(self, host: PathTree, new: PathTree) -> None:
        self._host, self._new = host, new
        self._sources: dict[int, tuple[str, bytes]] = {}
        self.paths: set[bytes] = set()  # Those that change.
        self.staying: list[bytes] = []  # Folders that should go, but hold something else.
        self.actions: list[Action] = []

    def find(self, spared: Collection[bytes]) -> Generator[None, None, None]:
        """The folder also has the `spared` paths, which neither tree shows."""
        host, new = self._host, self._new
        holding = {above for path in spared for above in ancestors(path)}
        folders: set[bytes] = set()
        for path in (yield from changes.touched(host, new)):
            before, after = host.find(path), new.find(path)
            covers = path in holding and not new.is_folder(path)
            if covers and after:
                raise never_replaced(path)
            if covers:
                self.staying.append(path)
            elif new.is_folder(path) and (yield from is_same(path, host, new)):
                folders.update([path, *ancestors(path)])
            elif not (before and after and (yield from self._is_as_wanted(before, after))):
                self.paths.add(path)
                folders.update(ancestors(path))
            yield
        for path in sorted(self.paths | folders):
            inode = new.find(path)
            if inode and not inode.is_directory:
                self.actions.append((yield from self._action_for_file(path, inode)))
            elif inode:
                wanted = self._attributes(inode) if path in self.paths else {}
                self.actions.append((path, "folder", b"", wanted | {"mtime_ns": inode.mtime_ns}))
            else:
                self.actions.append((path, "remove" if path in self.paths else "folder", b"", {}))
            yield

    def _is_as_wanted(self, before: Inode, after: Inode) -> Generator[None, None, bool]:
        """The same under the same names, whatever their numbers."""
        host, new = self._host, self._new
        if not self._is_exact(before, after):
            return False
        has_same_names = {*host.paths_of(before.number)} == {*new.paths_of(after.number)}
        return has_same_names and (yield from has_same_data(host, before, new, after))

    def _is_exact(self, before: Inode, after: Inode) -> bool:
        is_alike = self._host.attributes(before) == self._new.attributes(after)
        return is_alike and before.mtime_ns == after.mtime_ns

    def _action_for_file(self, path: bytes, inode: Inode) -> Generator[None, None, Action]:
        if inode.number not in self._sources:
            name = yield from self._name_in_host(inode)
            self._sources[inode.number] = ("copy", path) if name is None else ("link", name)
        verb, source = self._sources[inode.number]
        if verb == "copy":
            return path, verb, source, {}
        if (present := self._host.find(path)) and present.number == inode.number:
            verb = "stay"
        if not stat.S_ISREG(inode.mode):
            return path, verb, source, {}
        return path, verb, source, self._attributes(inode) | {"mtime_ns": inode.mtime_ns}

    def _name_in_host(self, inode: Inode) -> Generator[None, None, bytes | None]:
        """Of the very file that was renamed, linked to or given a mode. Best is one that stays."""
        host = self._host
        path = min(host.paths_of(inode.number), key=self.paths.__contains__, default=b"")
        found = host.find(path) if path else None
        if not (found and (stat.S_ISREG(inode.mode) or self._is_exact(found, inode))):
            return None
        return path if (yield from has_same_data(host, found, self._new, inode)) else None

    def _attributes(self, inode: Inode) -> dict[str, Any]:
        return {
            "owner": [inode.uid, inode.gid],
            "mode": stat.S_IMODE(inode.mode),
            "xattrs": sorted(map(list, self._new.xattrs(inode).items())),
        }


def never_replaced(path: bytes) -> OSError:
    return OSError(
        errno.EBUSY,
        "it is or holds a mount, a socket or something unreadable, which is never replaced: move "
        "that away or make it readable, or keep other paths with --path",
        path,
    )
