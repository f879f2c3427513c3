"""The two sides that a keep, an undo or an update gives to the one merge.

The mirror cannot be a side as it is. It is up to date only where it was just refreshed, and its
inode numbers follow paths, not files. So the folder's side is a copy of the base, into which the
mirror's changes are copied by path. In the same way, a part of a trial is a copy of the trial, into
which the other paths are copied from the base.
"""

import errno
import posixpath
from collections.abc import Collection, Generator

from fusefs.fs.records.inode import now_ns
from fusefs.fs.tree import repositories
from fusefs.fs.tree.merge import Plan, Side
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.fs.tree.same import has_same_data
from fusefs.jobs import Steps, paced
from fusefs.transfer.mirror import changes
from fusefs.transfer.mirror.actions import never_replaced
from fusefs.transfer.mirror.path_tree import PathTree, have_same_attributes, is_same
from fusefs.transfer.mirror.workspace import Workspace

Work = Generator[None, None, None]

_CHANGES_PER_STEP = 64


class Part:
    """Those of the changes from `old` to `new` that are to be merged."""

    def __init__(self, old: PathTree, new: PathTree) -> None:
        self._old, self._new = old, new
        self._wanted: set[bytes] = set()
        self._others: list[bytes] = []
        self.matters = False
        self.rest: list[bytes] = []  # What is left for later, if any of that matters.

    def tree(
        self,
        workspace: Workspace,
        paths: list[bytes],
        chosen: list[bytes],
        left_out: Collection[bytes],
    ) -> Steps[PathTree]:
        """It has the changes at those of `paths` that lie in any of `chosen`."""
        yield from paced(self._choose(paths, set(chosen)))
        yield from paced(self._check(set(left_out)))
        return (yield from workspace.copying(self._new, self._old, self._others, {}))

    def _choose(self, paths: list[bytes], tops: set[bytes]) -> Work:
        old, new, wanted = self._old, self._new, self._wanted
        unused = tops - {b""}
        for path in paths:
            if within := tops.intersection([path, *ancestors(path)]):
                unused -= within
                wanted.add(path)
            yield
        for path in sorted(unused):
            raise OSError(errno.ENOENT, "the trial changed nothing there: see `trial diff`", path)
        self.matters = yield from changes.any_matters(wanted, old, new)
        above: set[bytes] = set()
        for path in list(wanted):
            for folder in ancestors(path):
                is_needed = new.find(path) and not old.is_folder(folder)
                if is_needed or (folder not in above and (yield from is_same(folder, old, new))):
                    wanted.add(folder)
                above.add(folder)
            yield
        rest = [path for path in paths if path not in wanted]
        self.rest = rest if (yield from changes.any_matters(rest, old, new)) else []
        for path in (yield from changes.touched(old, new)):
            is_other = path not in wanted or (yield from self._is_refreshed_index(path))
            if is_other and all(new.is_folder(it) for it in ancestors(path) if it in wanted):
                self._others.append(path)
            yield

    def _is_refreshed_index(self, path: bytes) -> Generator[None, None, bool]:
        """The folder's own serves it better, since an index holds inode numbers."""
        if not (repositories.is_index(path) or repositories.is_shared_index(path)):
            return False
        index = posixpath.join(posixpath.dirname(path), b"index")
        old, new = self._old, self._new
        return bool(old.find(index)) and (yield from is_same(index, old, new))

    def _check(self, left_out: set[bytes]) -> Work:
        old, new = self._old, self._new
        waiting = set()
        for path in self.rest:
            top = repositories.repository_of(path)
            if top and top not in waiting and not (yield from is_same(path, old, new)):
                waiting.add(top)
            yield
        for path in sorted(self._wanted) if waiting or left_out else ():
            top = repositories.repository_of(path)
            is_hidden = not left_out.isdisjoint([path, *ancestors(path)])
            if (is_hidden or top in waiting) and not (yield from is_same(path, old, new)):
                problem = "a part of a repository would not be sound: keep all of it"
                raise never_replaced(path) if is_hidden else OSError(errno.EINVAL, problem, top)
            yield


class FolderSide:
    """What has changed in the folder since `base`, as far as the mirror was refreshed."""

    def __init__(
        self, workspace: Workspace, base: PathTree, mirror: bytes, inexact: Collection[bytes] = ()
    ) -> None:
        """The mirror is the main tree, unless it is named.

        At the `inexact` paths the host did not take the base's mode, owner or xattrs.
        """
        self._workspace, self._base, self._inexact = workspace, base, set(inexact)
        self._mirror = workspace.named(mirror) if mirror else workspace.frozen(workspace.fs.main)
        self._paths: list[bytes] = []
        self._times_ns: dict[bytes, int] = {}
        self.lacks_files = False  # If so, they may have been moved to where we did not look.

    def look(self, alone: set[bytes], whole: set[bytes]) -> Work:
        base, mirror = self._base, self._mirror
        alone = set(alone)
        for path in [*alone, *whole]:
            alone.update(ancestors(path))
            yield
        for path in (yield from changes.touched(base, mirror)):
            yield
            if path not in alone and whole.isdisjoint([path, *ancestors(path)]):
                continue
            before, now = base.find(path), mirror.find(path)
            if (
                before
                and now
                and (path in self._inexact or have_same_attributes(base, before, mirror, now))
                # A hard link that has only become a copy is no change. A new one is.
                and {*mirror.paths_of(now.number)} <= {*base.paths_of(before.number)}
                and (yield from has_same_data(base, before, mirror, now))
            ):
                self._times_ns[path] = now.mtime_ns
            else:
                self._paths.append(path)
                self.lacks_files |= not (now or repositories.repository_of(path))

    def hide_additions(
        self, theirs: PathTree, alone: set[bytes]
    ) -> Generator[None, None, set[bytes]]:
        """Return the new paths that are in nobody's way. Unseen by the merge, they just stay."""
        hidden, trees = set(), (self._base, theirs)
        for path in self._paths:
            if not (path in alone or repositories.repository_of(path)):
                found = (it.find(above) for it in trees for above in ancestors(path))
                is_free = not any(it.find(path) for it in trees)
                if is_free and all(it.is_directory for it in found if it):
                    hidden.add(path)
            yield
        self._paths = [path for path in self._paths if path not in hidden]
        return hidden

    def tree(self) -> Steps[PathTree]:
        return self._workspace.copying(self._base, self._mirror, self._paths, self._times_ns)


def with_new_times(
    workspace: Workspace, plan: Plan, merged: PathTree, folder: PathTree
) -> Steps[tuple[PathTree, PathTree]]:
    """A build in the trial would miss new contents that came with an old time.

    The folder's side becomes the base, and gets the same times, so they count as no change.
    """
    time_ns, in_merged, in_folder = now_ns(), dict[bytes, int](), dict[bytes, int]()
    for count, change in enumerate(plan.changes, 1):
        theirs = change.theirs if change.data is Side.THEIRS else None
        if theirs and not (
            theirs.is_directory or any(map(repositories.repository_of, change.paths))
        ):
            in_merged.update(dict.fromkeys(change.paths, time_ns))
            in_folder.update(dict.fromkeys(folder.paths_of(theirs.number), time_ns))
        if not count % _CHANGES_PER_STEP:
            yield None
    return (
        (yield from workspace.copying(merged, merged, [], in_merged)),
        (yield from workspace.copying(folder, folder, [], in_folder)),
    )
