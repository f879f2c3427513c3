"""Bringing the image's main tree up to date with the folder, by copying only what changed.

The index has each path of the main tree, with the signature that the host's file had before it was
read. A path is marked as unknown there before it is touched, so a crash leaves nothing stale.
"""

import errno
import os
import stat
import time
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from fusefs.commands.trial import mirror_folder
from fusefs.fs.tree import repositories
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.host.folder import tick_ns
from fusefs.storage import Progress
from fusefs.trial.folder.scan import UNREADABLE, Scan, Status
from fusefs.trial.image.image import TrialImage
from fusefs.trial.state import files
from fusefs.trial.state.state import FolderState

_UNKNOWN = b""
_SECOND_NS = 10**9


class Sparse(NamedTuple):
    """A mirror for one merge, which starts empty and needs no index."""

    branch: bytes
    top: str  # The folder that it stands for.
    roots: Sequence[str]  # The folders at or below that one in which changes may be made.


class Refresh:
    """Making one looks at the folder, which needs no image. `copy` does the rest."""

    def __init__(
        self,
        state: FolderState,
        top: int,
        alone: Iterable[bytes] = (),
        whole: Iterable[bytes] = (b"",),
        absent: Collection[bytes] = (),
        sparse: Sparse | None = None,
    ) -> None:
        self._state, self._top = state, top
        self._branch, self._folder, roots = sparse or (b"", state.folder, ())
        fields = [] if sparse else (files.read(state.index) or b"").split(b"\0")
        self._index = dict(zip(fields[::2], fields[1::2], strict=False))
        self.scan = Scan(self._folder, top, state.own_folders, absent, roots)
        self._alone, self._whole = set(alone), set(whole)
        self.scan.add(self._alone, self._whole)
        self._changed = self._find_changed()
        if others := self._other_names():
            self._alone |= others
            self.scan.add(others, ())
            self._changed = self._find_changed()
            self._changed.update((path, Status.of(seen)) for path, seen in self._seen_of(others))

    def finds_changes(self) -> bool:
        """Whether `copy` would bring more than a folder's time, or what git only refreshed."""
        changed = self._changed.items()
        paths = [
            path for path, it in changed if not (stat.S_ISDIR(it.mode) and path in self._index)
        ]
        return not all(map(is_refreshed_by_git, chain(paths, self._find_removed())))

    def copy(self, image: TrialImage, progress: Callable[[Progress], object]) -> None:
        index, changed, removed = self._index, self._changed, self._find_removed()
        if not (changed or removed):
            return
        # Replacing a file moves its folder's time, which the folder's own entry puts back.
        folders = {path.rpartition(b"/")[0] for path in (*changed, *removed)}
        folders.update(*map(ancestors, list(folders)))
        paths = sorted((changed.keys() | folders) & self.scan.signatures.keys(), key=_in_order)
        index.update(dict.fromkeys(chain(paths, removed), _UNKNOWN))
        self._save()
        doubtful = self._wait_for_the_clock()
        total_bytes = sum(it.size for it in changed.values() if stat.S_ISREG(it.mode))
        request = mirror_folder(
            os.fsencode(self._folder), sorted(removed), paths, total_bytes, self._branch
        )
        failures = dict(image.ask(request, files=[self._top], progress=progress))
        for path in removed:
            del index[path]
        index.update((path, self.scan.signatures[path]) for path in paths if path not in doubtful)
        for path in list(self._at_or_below(failures)):
            del index[path]
        for path, code in failures.items():
            if code != errno.ENOENT:
                self.scan.left_out[path] = UNREADABLE
        self._save()

    def _find_changed(self) -> dict[bytes, Status]:
        known = self._index.get
        seen = self.scan.signatures.items()
        return {path: Status.of(signature) for path, signature in seen if known(path) != signature}

    def _other_names(self) -> set[bytes]:
        """Hard links are made only among paths that are copied together."""
        numbers = {
            b"%d" % status.number
            for status in self._changed.values()
            if status.links > 1 and not stat.S_ISDIR(status.mode)
        }
        known = self._index.items() if numbers else ()
        return {path for path, it in known if it.partition(b" ")[0] in numbers} - set(self._changed)

    def _seen_of(self, paths: set[bytes]) -> Iterator[tuple[bytes, bytes]]:
        signatures = self.scan.signatures
        return ((path, signatures[path]) for path in paths if path in signatures)

    def _find_removed(self) -> set[bytes]:
        seen = self.scan.signatures.keys()
        if b"" in self._whole:
            return self._index.keys() - seen
        looked_at = self._alone | self._whole
        looked_at.update(*map(ancestors, list(looked_at)))
        no_folders = [path for path, it in self._changed.items() if not stat.S_ISDIR(it.mode)]
        return set(self._at_or_below({*self._whole, *(looked_at - seen), *no_folders})) - seen

    def _at_or_below(self, tops: Iterable[bytes]) -> set[bytes]:
        known, found = None, set()
        for top in tops:
            known = known or sorted(self._index)
            found.update(known[bisect_left(known, top + b"/") : bisect_left(known, top + b"0")])
            if top in self._index:
                found.add(top)
        return found

    def _wait_for_the_clock(self) -> set[bytes]:
        """An edit in the tick of the one before moves no time, so read only once that is over.

        Return the paths stamped by a clock ahead of ours, for which waiting would prove nothing.
        """
        now_ns = until_ns = time.time_ns()
        doubtful = set()
        for path, status in self._changed.items():
            if status.ctime_ns > now_ns:
                doubtful.add(path)
            else:
                until_ns = max(until_ns, status.ctime_ns + tick_ns(status.ctime_ns))
        time.sleep((until_ns - now_ns) / _SECOND_NS)
        return doubtful

    def _save(self) -> None:
        if not self._branch:
            files.write(self._state.index, b"\0".join(chain.from_iterable(self._index.items())))


def is_refreshed_by_git(path: bytes) -> bool:
    return repositories.is_index(path) or repositories.is_cache(path)


def _in_order(path: bytes) -> bytes:
    """Each folder comes just before what it holds."""
    return path.replace(b"/", b"\0")
