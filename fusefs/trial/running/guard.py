"""Keeping a command's writes from the rest of the machine: what is staged, allowed and hidden."""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from itertools import product
from typing import NamedTuple

from fusefs.host import guarded, landlock, linux, mount_table, namespaces, sockets, view
from fusefs.host.handover import Handover
from fusefs.host.mount_table import is_within
from fusefs.host.mount_watch import MountWatch
from fusefs.host.paths import home
from fusefs.host.view import Layer, LayerKind
from fusefs.quoting import listed
from fusefs.trial.folder import surroundings
from fusefs.trial.running import dropped_files, tools
from fusefs.trial.state.record import Trial
from fusefs.trial.state.state import FolderState, Warn

_DROPPED = ("/tmp", "/dev/shm")
_REFUSALS = (b"ead-only file system", b"EROFS")
_LANDLOCK_REFUSALS = (b"ermission denied", b"EACCES")
_LEFT_OPEN = (
    "guarding with Landlock: absolute paths read the real files, and cannot write them. Left open: "
    "the mode, owner, times and xattrs of any file of yours, and reading the trials' state"
)


class Guard(NamedTuple):
    """All paths are real ones."""

    staged: tuple[str, ...] = ()
    allowed: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()
    ours: tuple[str, ...] = ()  # The state.
    holds_home: bool = False  # Whether the folder does, which then is not copied either.
    copies: tuple[tuple[str, str], ...] = ()  # Each staged folder, and its copy.

    def hides(self, path: str) -> bool:
        return _in_any(path, self.hidden)

    @contextmanager
    def around(
        self, copy: str, folder: str, elsewhere: bool, warn: Warn
    ) -> Iterator["Confinement"]:
        if elsewhere:
            warn(_LEFT_OPEN)
        with (
            _temporary_folder() if elsewhere else nullcontext() as scratch,
            closing(MountWatch()) as watch,
            closing(Handover()) as stores,
        ):
            yield Confinement(self, copy, folder, scratch, watch, stores)
            if paths := dropped_files.paths_in(stores.receive()[0]):
                warn(
                    f"dropped what the command left in temporary folders: {listed(paths, 3)}: "
                    "--stage FOLDER would hold such files for review"
                )
            for path in watch.dropped():
                flag = "--hide" if path in self.hidden else "--allow"
                warn(f"{flag} stopped holding for {path}, which was replaced during the run")


def plan(
    state: FolderState,
    earlier: Trial | None,
    stage: Sequence[str],
    allow: Sequence[str],
    hide: Sequence[str],
    *,
    elsewhere: bool,
) -> Guard:
    """Check what was asked for, and add the home folder and what belongs with the folder.

    A trial that was guarded before stages and hides what it did then.
    """
    folder, ours = state.folder, state.own_folders
    asked: dict[str, str] = {}
    for flag, names in (("--stage", stage), ("--allow", allow), ("--hide", hide)):
        for name in names:
            path = _checked(flag, name, folder, ours)
            if asked.setdefault(path, flag) != flag:
                raise OSError(errno.EINVAL, f"give it {asked[path]} or {flag}, not both", name)
    staged, allowed, hidden = (
        tuple(path for path in asked if asked[path] == flag)
        for flag in ("--stage", "--allow", "--hide")
    )
    usual = [home(), *surroundings.belonging(folder)]
    usual = [it for it in usual if os.path.isdir(it) and it not in ("/", *_DROPPED)]
    if earlier and earlier.is_guarded:
        usual = [*earlier.staged, *(it for it in usual if _in_any(it, earlier.staged))]
        hidden = tuple(dict.fromkeys([*(earlier.hidden or ()), *hidden]))
    every = tuple(dict.fromkeys([*usual, *staged]))
    guard = Guard(every, allowed, hidden, ours, is_within(home(), folder))
    for path in (*staged, *allowed):
        if path in hidden or (path in staged and guard.hides(path)):
            raise OSError(errno.EINVAL, "the trial hides it: leave it out, or out of --hide", path)
    if elsewhere:
        _check_landlock(guard, folder, stage)
    return guard


def _in_any(path: str, folders: Sequence[str]) -> bool:
    return any(is_within(path, it) for it in folders)


def _checked(flag: str, name: str, folder: str, ours: Sequence[str]) -> str:
    path = os.path.realpath(os.path.expanduser(name))
    is_kernels = _in_any(path, view.KERNEL_FOLDERS) and not is_within(path, "/dev/shm")
    if not name or not os.path.exists(path):
        remedy = "check the path" if flag == "--hide" else "check the path, or make it first"
        raise OSError(errno.ENOENT, f"{flag} finds nothing there: {remedy}", name)
    if path == "/":
        problem = "cannot take the whole machine: name the folders"
    elif _in_any(path, ours):
        problem = "cannot take the trials' state, which is always hidden: leave it out"
    elif path == folder and flag != "--stage":
        problem = "cannot take the trial's own folder: name something in it, or leave it out"
    elif flag == "--stage" and not os.path.isdir(path):
        problem = "takes a folder: give the one that holds this"
    elif flag == "--stage" and is_kernels:
        problem = "takes a folder of ordinary files: use --allow for this"
    elif flag == "--stage" and _is_mounted_in(path, folder):
        problem = "cannot take a mount inside the trial's own folder: use --allow, or run in it"
    else:
        return path
    raise OSError(errno.EINVAL, f"{flag} {problem}", name)


def _is_mounted_in(path: str, folder: str) -> bool:
    return is_within(path, folder) and mount_table.holding(path) != mount_table.holding(folder)


def _check_landlock(guard: Guard, folder: str, stage: Sequence[str]) -> None:
    """Refuse what it cannot do, since it only forbids, and shows every path as it is."""
    if not landlock.is_available():
        raise OSError(
            errno.ENOSYS,
            "--elsewhere --guard needs the Landlock of Linux 6.2, which this system lacks, so "
            "nothing was run: allow user namespaces and leave out --elsewhere, or do without "
            "--guard",
        )
    if flag := "--hide" if guard.hidden else "--stage" if stage else None:
        raise OSError(
            errno.EINVAL,
            f"{flag} needs a namespace, so nothing was run: leave out either it or --elsewhere",
        )
    for path in guard.allowed:
        if is_within(path, folder) or any(is_within(it, path) for it in (folder, *guard.ours)):
            raise OSError(
                errno.EINVAL,
                "with --elsewhere, --allow cannot take what lies in the folder, or holds it or "
                "the trials' state: name another path",
                path,
            )


class Confinement:
    """One command's guard. Make it before the fork, and call `enter` in the child."""

    def __init__(
        self,
        guard: Guard,
        copy: str,
        folder: str,
        scratch: str | None,
        watch: MountWatch,
        stores: Handover,
    ) -> None:
        """With `scratch`, a folder for temporary files, it uses Landlock and no namespace."""
        self._guard, self._copy, self._folder, self._scratch = guard, copy, folder, scratch
        copies = sorted([*guard.copies, (folder, copy)])
        # One that the trial holds as part of another needs its own mount only within --allow.
        copies += [
            (path, outer_copy + path.removeprefix(outer))
            for path, (outer, outer_copy) in product(guard.staged, copies)
            if path != outer and is_within(path, outer) and _in_any(path, guard.allowed)
        ]
        self._copies = [
            it for it in dict(copies).items() if it[0] == folder or not guard.hides(it[0])
        ]
        self._refusals = _LANDLOCK_REFUSALS if scratch else _REFUSALS
        self._was_refused, self._watch, self._stores = False, watch, stores
        self._outer_namespace = namespaces.current()

    def _start_folder(self) -> str:
        top = self._copy if self._scratch else self._folder
        with suppress(OSError):
            if is_within(here := os.getcwd(), self._folder):
                return top + here.removeprefix(self._folder)
        return top

    def variables(self, words: list[str]) -> dict[str, str]:
        found = {"PWD": self._start_folder()}
        if self._scratch:
            return dict(self._leading_to_copies()) | found | {"TMPDIR": self._scratch}
        if not is_within(self._folder, home()):  # Else one mount serves both, and links work.
            found |= tools.variables(self._folder, words, is_guarded=True)
        temporary = os.path.realpath(os.environ.get("TMPDIR") or "/tmp")
        writable = (*_DROPPED, self._folder, *self._guard.staged, *self._guard.allowed)
        if not _in_any(temporary, writable):
            found["TMPDIR"] = "/tmp"
        return found

    def _leading_to_copies(self) -> Iterator[tuple[str, str]]:
        """HOME, and each other variable that names a staged folder or one in it."""
        kept = (*self._guard.allowed, *self._guard.ours)
        for name, value in ({"HOME": home()} | dict(os.environ)).items():
            if os.path.isabs(value) and (os.path.isdir(value) or name.endswith("_HOME")):
                path = os.path.realpath(value)
                for place, copy in self._copies:
                    if is_within(path, place) and not _in_any(path, kept):
                        yield name, copy + path.removeprefix(place)

    def enter(self, stand_ins: Sequence[namespaces.StandIn]) -> None:
        guard = self._guard
        guarded.mark()
        if self._scratch:
            own = [view.without_links(copy) for _, copy in self._copies]
            landlock.write_only_to([*own, *guard.allowed, self._scratch])
            return
        dropped = filter(os.path.isdir, map(os.path.realpath, _DROPPED))
        layers = [Layer(path, LayerKind.DROPPED) for path in dropped]
        layers += [Layer(place, LayerKind.BOUND, copy) for place, copy in self._copies]
        layers += [Layer(path, LayerKind.BOUND, path) for path in guard.allowed]
        layers += [Layer(path, LayerKind.EMPTY) for path in {*guard.hidden, *guard.ours}]
        # A project's own servers stay out, as in any trial.
        reached = [
            it for it in sockets.paths() if guard.holds_home or not is_within(it, self._folder)
        ]
        self._pin_hidden_files()
        self._stores.send(view.build(layers, reached, self._outer_namespace))
        self._watch.start([*guard.hidden, *guard.allowed])
        if shown := [it for it in stand_ins if not guard.hides(it.path)]:
            namespaces.put_in_place(shown, view.SPARE_FOLDER)
        linux.prctl(linux.PR_CAPBSET_DROP, linux.CAP_SYS_ADMIN)  # Root could mount again.

    def _pin_hidden_files(self) -> None:
        """A file that the trial has touched stays the same file when the host replaces its own.

        Otherwise the kernel would drop the mount that hides it.
        """
        for path, (place, copy) in product(self._guard.hidden, self._copies):
            if is_within(path, place):
                with suppress(OSError):
                    inner = view.without_links(copy + path.removeprefix(place))
                    if stat.S_ISREG(mode := os.stat(inner).st_mode):
                        os.chmod(inner, stat.S_IMODE(mode))

    def overhear(self, text: bytes) -> None:
        """The kernel tells only the command of a refusal, so look in what that complains of."""
        self._was_refused = self._was_refused or any(it in text for it in self._refusals)

    def advice(self, code: int) -> str | None:
        """A command that failed may have given its reason in other words, or none."""
        if not (self._was_refused or code > 0):
            return None
        if self._scratch:
            return (
                'if that was a write that the guard refused ("Permission denied"), use a relative '
                "path, $HOME or $TMPDIR, or let it through for real with --allow PATH"
            )
        remedy = "--stage PATH stages another folder, and --allow PATH lets writes through for real"
        if self._was_refused:
            return f"the guard refused a write: {remedy}"
        return f"if the command failed for want of a place to write: {remedy}"


@contextmanager
def _temporary_folder() -> Iterator[str]:
    """`TemporaryDirectory` of early 3.11 would change the mode of what a symlink leads to."""
    import shutil
    import tempfile

    folder = tempfile.mkdtemp(prefix="fusefs-guard-", dir="/tmp")
    try:
        yield folder
    finally:
        for top, names, _ in os.walk(folder):
            for path in (os.path.join(top, name) for name in names):
                if not os.path.islink(path):
                    with suppress(OSError):
                        os.chmod(path, 0o700)
        shutil.rmtree(folder, ignore_errors=True)
