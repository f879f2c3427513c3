"""A live trial: one lazy branch that rests on the host, and holds only what was touched."""

import errno
import os
from collections.abc import Collection, Sequence
from typing import NamedTuple

from fusefs.commands import lazy
from fusefs.commands.areas import find_crossings, leave_rest, split_areas, thaw_lazy
from fusefs.commands.command import Request
from fusefs.commands.trees import create_snapshot
from fusefs.host import mount_table
from fusefs.host.mount_table import is_within
from fusefs.host.paths import home
from fusefs.trial.image.image import TrialImage
from fusefs.trial.state import places
from fusefs.trial.state.record import WITH_CONFLICTS, Trial, new_tree_name
from fusefs.trial.state.state import FolderState


class Area(NamedTuple):
    """A folder that a trial may change, with two trees whose top stands for it."""

    path: str
    label: bytes  # What its paths are shown after, such as "~/".
    old: bytes
    new: bytes


def expanded(path: str) -> str:
    """The reverse of `label_of`."""
    return home() + path[1:] if (path + "/").startswith("~/") else path


def as_spelled_in(roots: Collection[str], path: bytes) -> str:
    """A full path from a shell, such as $PWD/f or $HOME/f, may reach a root through a symlink."""
    text, spelled = expanded(os.fsdecode(path)), os.path.expanduser("~")
    if text.startswith(f"{spelled}/"):
        text = home() + text.removeprefix(spelled)
    if not text.startswith("/") or any(is_within(text, root) for root in roots):
        return text
    for end in range(1, len(text) + 1):
        if text[end : end + 1] in ("/", ""):
            real = os.path.realpath(text[:end])
            if any(is_within(real, root) for root in roots):
                return real + text[end:]
    return text


def label_of(path: str) -> bytes:
    top = home()
    shown = "~" + path[len(top) :] if is_within(path, top) and top != "/" else path
    return os.fsencode(os.path.join(shown, ""))


def name_of(folder: str, path: str) -> bytes:
    """A full path as the user knows it in a trial of the folder."""
    return below(folder, path) or b"." if is_within(path, folder) else label_of(path)[:-1]


def below(top: str, path: str) -> bytes:
    """The path from the top, which is empty for the top itself."""
    return os.fsencode(path[len(top) :].lstrip("/"))


def to_stage(state: FolderState, paths: Sequence[str]) -> tuple[str, ...]:
    """The paths to stage: all but those in the folder, or in another on the same mount."""
    for path in paths:
        if path == "/" or any(is_within(path, it) for it in state.own_folders):
            raise OSError(errno.EINVAL, "it cannot be staged: give a folder of your own", path)
        if state.own_folder == places.home() and len(places.state_roots(path)) > 1:
            problem = "it is encrypted, and its changes would be stored in the clear"
            remedy = "set XDG_STATE_HOME to an encrypted folder"
            raise OSError(errno.EINVAL, f"{problem}: {remedy}", path)

    def holds(outer: str, path: str) -> bool:
        is_below = outer != path and is_within(path, outer)
        return is_below and mount_table.holding(outer) == mount_table.holding(path)

    outside = [it for it in dict.fromkeys(paths) if not is_within(it, state.folder)]
    return tuple(it for it in outside if not any(holds(outer, it) for outer in outside))


def not_staged(trial: Trial, staged: Sequence[str]) -> list[str]:
    return [it for it in staged if not any(is_within(it, outer) for outer in trial.staged)]


def made_live(trial: Trial, folder: str, *, is_lazy: bool, staged: Sequence[str]) -> Trial:
    top = os.path.commonpath([folder, *staged])
    return trial._replace(
        base=new_tree_name("base"),
        is_lazy=is_lazy,
        staged=tuple(staged),
        top=top,
        place=below(top, folder),
    )


class LiveTrial:
    """Use it only while the state is locked."""

    def __init__(self, state: FolderState, trial: Trial) -> None:
        self._state, self._trial, self._image = state, trial, TrialImage(state)
        self._top = os.fsencode(trial.top)
        self._hidden = self._image.hidden
        self.tops = [trial.place, *(below(trial.top, it) for it in trial.staged)]

    def start(self, copy: bytes = b"") -> None:
        """`copy` is a snapshot of the whole folder, unless the trial is lazy."""
        trial = self._trial
        self._image.ask_new(
            lazy.start_lazy(
                trial.branch, self._top, self._hidden, self.tops, copy, trial.place if copy else b""
            )
        )
        self._image.ask(create_snapshot(name=trial.base, branch=trial.branch))

    def refuse_if_moved(self) -> None:
        trial = self._trial
        if not self._is_in_place():
            was = os.path.join(trial.top, os.fsdecode(trial.place)).rstrip("/")
            problem = f"trial '{trial.name}' depends on {was}, which has moved: move it back first"
            raise OSError(errno.ENOENT, problem)

    def _is_in_place(self) -> bool:
        state, trial = self._state, self._trial
        is_below = not state.is_gone and is_within(state.folder, trial.top)
        return is_below and below(trial.top, state.folder) == trial.place

    def areas(self, since: bytes | None = None, *, with_data: bool = False) -> list[Area]:
        """`with_data` brings in what the folder's changed files hold, and held."""
        trial = self._trial
        since = None if since == trial.base else since
        if trial.staged:
            crossings = self._image.ask_new(find_crossings(trial.branch, self.tops, not with_data))
            self.complete(crossings, deleted=with_data)
        if with_data and trial.is_lazy:
            self.complete([trial.place])
        names = [
            [
                b"view.%d.%s.%s" % (index, side, trial.branch + (since or b""))
                for side in (b"old", b"new")
            ]
            for index in range(len(self.tops))
        ]
        save_as = [name for pair in names for name in pair]
        self._image.ask_new(split_areas(trial.branch, since or b"", self.tops, save_as))
        paths = [(self._state.folder, b""), *((it, label_of(it)) for it in trial.staged)]
        return [Area(*path, *pair) for path, pair in zip(paths, names, strict=True)]

    def complete(self, paths: list[bytes], *, deleted: bool = True) -> None:
        """Copy in the data that the trial still has from the host, where it made changes."""
        if paths and self._is_in_place():
            request = lazy.complete_lazy(
                self._trial.branch, self._top, self._hidden, paths, deleted
            )
            self._image.ask_new(request)

    def stale(self) -> list[bytes]:
        """The files, as the user knows them, of which the trial has an outdated copy."""
        return self._paths_from(lazy.list_stale(self._trial.branch, self._top, self._hidden))

    def hold_moved(self) -> list[bytes]:
        """Copy in what the trial only moved. Returns the originals that were too large for that."""
        return self._paths_from(lazy.hold_moved(self._trial.branch, self._top, self._hidden))

    def _paths_from(self, request: Request[list[bytes]]) -> list[bytes]:
        found = self._image.ask_new(request)
        paths = (os.fsdecode(os.path.join(self._top, it)) for it in found)
        return [name_of(self._state.folder, it) for it in paths]

    def whole(self) -> tuple[bytes, bytes]:
        """Plain snapshots of the base and of the trial, with all areas and all their data."""
        self.refuse_if_moved()
        self.complete([b""])
        old, new = new_tree_name("base"), new_tree_name("tried")
        self._image.ask_new(lazy.freeze_lazy(self._trial.branch, old, new))
        return old, new

    def without(self, kept: list[bytes], *, back_to: bytes = b"") -> Trial:
        """The trial on a new branch, in which these paths no longer count as changed.

        With `back_to`, they count again as they did on that earlier branch.
        """
        old, new = new_tree_name("base"), new_tree_name("tried")
        self._image.ask_new(leave_rest(self._trial.branch, kept, self.tops, old, new, back_to))
        return self.from_trees(old, new)

    def from_trees(self, old: bytes, new: bytes) -> Trial:
        """The trial on a new branch, made of two plain snapshots."""
        role = WITH_CONFLICTS if self._trial.had_conflicts else "trial"
        branch, base = new_tree_name(role), new_tree_name("base")
        self._image.ask_new(thaw_lazy(self._top, old, new, branch, base))
        return self._trial._replace(branch=branch, base=base)
