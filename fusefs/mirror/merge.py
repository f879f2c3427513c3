"""Deciding what to do to a folder, so that it takes the changes from one tree to another.

`old` is what the changes were made to, `new` has them, and `host` mirrors the folder as it is now.
Outside the paths that changed, only `new` is trusted: for an undo, `old` is a trial, of which a
keep took only those.
"""

import errno
import posixpath
import stat
from collections.abc import Iterable
from typing import Any

from fusefs.fs.records.inode import Inode
from fusefs.fs.tree import repositories
from fusefs.mirror import changes, units
from fusefs.mirror.path_tree import PathTree, has_same_contents, has_same_data, is_same
from fusefs.transfer.entry import ancestors

ADDED = "added in the folder"
ATTRIBUTES_CHANGED = "its mode, owner or xattrs changed in the folder"


class Merge:
    """Conflicts are listed, and the actions are those of a merge that overrules them."""

    def __init__(
        self, old: PathTree, new: PathTree, host: PathTree, left_out: Iterable[bytes]
    ) -> None:
        self._old, self._new, self._host = old, new, host
        self._left_out = set(left_out)
        self._holding_left_out = {above for path in self._left_out for above in ancestors(path)}
        self._paths: set[bytes] = set()
        self._taken: set[bytes] = set()
        self._conflicts: dict[bytes, str] = {}
        self._staying: list[bytes] = []
        self._sources: dict[int, tuple[str, bytes]] = {}
        self._reused: set[int] = set()

    def plan(self, paths: list[bytes], chosen: list[bytes]) -> dict[str, Any]:
        """Take those of `paths` that lie in any of `chosen`."""
        old, new = self._old, self._new
        self._paths = set(paths)
        tops, used = set(chosen), set()
        wanted: list[bytes] = []
        rest: list[bytes] = []
        for path in paths:
            within = tops.intersection([path, *ancestors(path)])
            used |= within
            (wanted if within else rest).append(path)
        for path in sorted(tops - used - {b""}):
            raise OSError(errno.ENOENT, "the trial changed nothing there: see `trial diff`", path)
        for path in wanted:
            self._consider(path)
        self._keep_units_whole(wanted, rest)
        self._keep_renames_whole(wanted)
        self._add_missing_folders()
        self._empty_removed_folders()
        self._spare_what_is_left_out()
        above = {folder for path in self._taken for folder in ancestors(path)}
        rest = [
            path
            for path in rest
            if path not in self._taken and not (path in above and is_same(path, old, new))
        ]
        return {
            "actions": self._actions(),
            "paths": sorted(self._taken),
            "conflicts": sorted(self._conflicts.items()),
            "staying": self._staying,
            "matters": any(changes.matters(path, old, new) for path in wanted),
            "rest": rest if any(changes.matters(path, old, new) for path in rest) else [],
        }

    def _consider(self, path: bytes) -> None:
        old, new, host = self._old, self._new, self._host
        before, present = old.find(path), host.find(path)
        if not is_same(path, old, new):
            self._take(path)
        elif (  # Only its time or its identity changed, which yields to any change in the folder.
            before
            and present
            and before.mtime_ns == present.mtime_ns
            and is_same(path, old, host)
            and not repositories.is_index(path)
        ):
            self._taken.add(path)

    def _base(self, path: bytes) -> PathTree:
        return self._old if path in self._paths else self._new

    def _take(self, path: bytes) -> None:
        old, new, host = self._base(path), self._new, self._host
        self._taken.add(path)
        if is_same(path, old, host) or is_same(path, new, host) or repositories.is_cache(path):
            return
        if not host.find(path):
            self._conflicts[path] = "deleted in the folder"
        elif has_same_contents(path, old, host):
            self._conflicts[path] = ATTRIBUTES_CHANGED
        elif old.find(path):
            self._conflicts[path] = "changed in the folder"
        elif not (repositories.is_object(path) and new.find(path)):
            self._conflicts[path] = ADDED

    def _leave(self, paths: Iterable[bytes]) -> None:
        for path in paths:
            self._taken.discard(path)
            self._conflicts.pop(path, None)

    def _keep_units_whole(self, wanted: list[bytes], rest: list[bytes]) -> None:
        old, new, host = self._old, self._new, self._host
        entered = {units.top_of(path) for path in wanted if not is_same(path, old, new)}
        for path in rest:
            top = repositories.repository_of(path)
            if top in entered and not is_same(path, old, new):
                raise OSError(
                    errno.EINVAL, "a part of a repository would not be sound: keep all of it", top
                )
        for top in entered:
            members = units.members(top, old, new, host)
            diverged = {path for path in members if units.alters(path, self._base(path), host)}
            if repositories.repository_of(top):
                self._merge_repository(top, members, diverged)
            else:
                self._merge_database(top, members, diverged)

    def _merge_repository(self, top: bytes, members: set[bytes], diverged: set[bytes]) -> None:
        old, new, host = self._old, self._new, self._host
        objects = set(filter(repositories.is_object, members))
        if diverged or any(host.find(it) and not self._base(it).find(it) for it in objects):
            # The folder's own commits may need any object.
            self._leave(path for path in objects if not new.find(path))
        is_altered = any(units.alters(path, old, new) for path in members & self._taken - objects)
        if is_altered and any(not has_same_contents(path, new, host) for path in diverged):
            self._overrule(top, diverged | members & self._taken, "its history")
        for path in filter(repositories.is_shared_index, members):
            if posixpath.join(posixpath.dirname(path), b"index") not in self._taken:
                self._leave([path])
            elif new.find(path) and not host.find(path):
                self._taken.add(path)

    def _merge_database(self, top: bytes, members: set[bytes], diverged: set[bytes]) -> None:
        old, new, host = self._old, self._new, self._host
        is_disputed = top in diverged and top in self._conflicts
        if is_disputed or any(units.alters(path, old, new) for path in members & self._paths):
            differing = {path for path in members if not is_same(path, new, host)}
            if diverged and any(units.alters(path, new, host) for path in differing):
                self._overrule(top, differing, "the database or a side file of it")
            else:  # At most, a reader has left its own side files.
                spare = {it for it in differing - {top} if not units.alters(it, new, host)}
                self._leave(spare)
                self._taken |= spare
        elif diverged:
            self._leave(members - {top})

    def _overrule(self, top: bytes, paths: set[bytes], what: str) -> None:
        self._leave(paths)
        self._taken |= paths
        self._conflicts[top] = f"{what} changed in the folder too"

    def _keep_renames_whole(self, wanted: list[bytes]) -> None:
        """A file that the folder has deleted or renamed would come back under the new name."""
        old, new, host = self._old, self._new, self._host
        for source, path in units.renames(wanted, old, new):
            if not (host.find(source) or host.find(path) or repositories.repository_of(source)):
                self._conflicts.setdefault(source, "renamed or deleted in the folder")

    def _add_missing_folders(self) -> None:
        for path in [path for path in self._taken if self._new.find(path)]:
            for above in ancestors(path):
                if above in self._taken or self._host.is_folder(above):
                    break
                self._take(above)

    def _empty_removed_folders(self) -> None:
        removed = {
            path
            for path in self._taken
            if self._host.is_folder(path) and not self._new.is_folder(path)
        }
        for top in removed:
            if posixpath.dirname(top) not in removed:
                for path in self._host.below(top):
                    if path not in self._taken:
                        self._take(path)

    def _spare_what_is_left_out(self) -> None:
        for path in sorted(self._taken) if self._left_out else ():
            is_hidden = not self._left_out.isdisjoint([path, *ancestors(path)])
            covers = path in self._holding_left_out and not self._new.is_folder(path)
            if is_hidden or (covers and self._new.find(path)):
                raise OSError(
                    errno.EBUSY,
                    "it is or holds a mount, a socket or something unreadable, which is never "
                    "replaced: move that away or make it readable, or keep other paths with --path",
                    path,
                )
            if covers:
                self._taken.remove(path)
                self._staying.append(path)

    def _actions(self) -> list[tuple[bytes, str, bytes, dict[str, Any]]]:
        """Each is a path, a verb, the path that it takes data from, and attributes to set."""
        actions = []
        folders = {above for path in self._taken for above in ancestors(path)}
        for path in sorted(self._taken | folders):
            inode = self._new.find(path)
            if path not in self._taken:
                actions.append((path, "folder", b"", self._time_of_folder(path)))
            elif inode is None:
                if self._host.find(path):
                    actions.append((path, "remove", b"", {}))
            elif inode.is_directory:
                wanted = self._attributes(inode) | self._time_of_folder(path)
                actions.append((path, "folder", b"", wanted))
            else:
                actions.append(self._action_for_file(path, inode))
        return actions

    def _time_of_folder(self, path: bytes) -> dict[str, Any]:
        """Where both changed what a folder holds, it gets the time of the merge."""
        before, after, present = (view.find(path) for view in (self._old, self._new, self._host))
        if after is None or not after.is_directory:
            return {}
        if not (present and present.is_directory) or (
            before and before.mtime_ns == present.mtime_ns
        ):
            return {"mtime_ns": after.mtime_ns}
        is_untouched = before is not None and before.mtime_ns == after.mtime_ns
        return {"mtime_ns": present.mtime_ns} if is_untouched else {}

    def _action_for_file(
        self, path: bytes, inode: Inode
    ) -> tuple[bytes, str, bytes, dict[str, Any]]:
        if inode.number not in self._sources:
            source = self._reusable(inode)
            self._sources[inode.number] = ("copy", path) if source is None else ("link", source)
        verb, source = self._sources[inode.number]
        if verb == "copy":
            return path, verb, source, {}
        present, reused = self._host.find(path), self._host.find(source)
        if present and reused and present.number == reused.number:
            verb = "stay"
        if not stat.S_ISREG(inode.mode):
            return path, verb, source, {}
        return path, verb, source, self._attributes(inode) | {"mtime_ns": inode.mtime_ns}

    def _reusable(self, inode: Inode) -> bytes | None:
        """A name in the folder of the very file that was renamed, linked to or given a mode."""
        new, host = self._new, self._host
        leaving = [path for path in self._old.paths_of(inode.number) if path in self._taken]
        remaining = [path for path in new.paths_of(inode.number) if path not in self._taken]
        for path in [*remaining, *leaving]:
            found = host.find(path)
            if not found or found.number in self._reused or not is_same(path, self._old, host):
                continue
            is_exact = found.mtime_ns == inode.mtime_ns and (
                host.attributes(found) == new.attributes(inode)
            )
            if (is_exact or stat.S_ISREG(inode.mode)) and has_same_data(host, found, new, inode):
                self._reused.add(found.number)
                return path
        return None

    def _attributes(self, inode: Inode) -> dict[str, Any]:
        return {
            "owner": [inode.uid, inode.gid],
            "mode": stat.S_IMODE(inode.mode),
            "xattrs": sorted(map(list, self._new.xattrs(inode).items())),
        }
