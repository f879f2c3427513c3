"""Making a branch of the folder's git repository from a trial.

The trial's `.git` is untrusted: its configuration, hooks and attributes can name commands. So git
never runs in it. Git runs in a scratch repository, whose settings we write, and which sees only the
trial's objects, refs and index. One pack goes from there to the real repository, which checks it.
"""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fusefs.commands.diff import diff
from fusefs.commands.trees import create_branch, create_snapshot
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.trial.git.program import NO_USER_SETTINGS, Git
from fusefs.trial.image.image import TrialImage
from fusefs.trial.image.live import LiveTrial
from fusefs.trial.state.record import Trial, new_tree_name
from fusefs.trial.state.state import FolderState

# The user's own settings that say what a commit holds. None of them names a command.
_COPIED_SETTINGS = (
    r"^(core\.(autocrlf|eol|filemode|symlinks|excludesfile|attributesfile)"
    r"|(user|author|committer)\.(name|email))$"
)
_OBJECTS = re.compile(r"[0-9a-f]{2}|pack")
_OTHER_OBJECTS = re.compile(rb"\.git/(?:lfs|modules/.+?)/objects/")


class Lacking(NamedTuple):
    """What the trial has, and the branch has not."""

    paths: list[bytes]
    refs: list[bytes]


def make_branch(state: FolderState, trial: Trial, name: str) -> Lacking:
    """The branch appears in one step, at the very end."""
    folder, image = Path(state.folder), TrialImage(state)
    if not os.path.lexists(folder / ".git"):
        remedy = "leave out --as-branch"
        raise OSError(
            errno.EINVAL, f"it is not the top of a git repository: {remedy}", state.folder
        )
    real, ref = Git(folder, GIT_CEILING_DIRECTORIES=folder.parent), f"refs/heads/{name}"
    _check_name(real, name)
    tried, scratch = new_tree_name("tried"), new_tree_name("scratch")
    try:
        with image.mounting():
            pass
        image.ask(create_snapshot(name=tried, branch=trial.branch))
        # In the image, the scratch files are as secret as the trial, and go with the next sweep.
        image.ask(create_branch(name=scratch, snapshot=tried))
        top = Path(state.mount_point, ".branches", scratch.decode())
        top.chmod(0o700)
        place = os.fsdecode(trial.place)
        copy = Path(state.mount_point, ".snapshots", tried.decode(), place)

        def in_trial(path: Path) -> Path:
            if not any(path.resolve().is_relative_to(it) for it in trial.staged):
                return path
            inside = path.resolve().relative_to(trial.top)
            return Path(state.mount_point, ".snapshots", tried.decode(), inside)

        repository = _ScratchRepository(
            real, folder, copy, Path(tempfile.mkdtemp(dir=top)), in_trial
        )
        base = Path(state.mount_point, ".snapshots", trial.base.decode(), place)
        commit = repository.commit(f"Keep what trial '{trial.name}' left uncommitted", base)
        trees = LiveTrial(state, trial).areas()[0][2:] if trial.is_live else (trial.base, tried)
        changed = [it for it in image.ask(diff(*trees)) if it["new_mode"]]
        lacking = repository.lacking(commit, [it["path"] for it in changed])
        repository.send(commit)
        real("update-ref", "-m", "fusefs trial keep", ref, commit, "")
        return lacking
    finally:
        with suppress(OSError):
            image.sweep(state.load())


def _check_name(real: Git, name: str) -> None:
    ref = os.fsencode(f"refs/heads/{name}")
    is_valid = real("check-ref-format", "--normalize", ref, may_fail=True) == ref
    if not is_valid or name.startswith("-") or name in ("HEAD", "@"):
        raise OSError(errno.EINVAL, f"git allows no branch named '{name}': choose another name")
    for other in real("for-each-ref", "--format=%(refname:lstrip=2)", "refs/heads").splitlines():
        ours = os.fsencode(name)
        if other in (ours, *ancestors(ours)) or ours in ancestors(other):
            problem = f"git has a branch '{os.fsdecode(other)}' already: choose another name"
            raise OSError(errno.EEXIST, problem)


class _ScratchRepository:
    """A repository with the trial's history, and with the trial's files as its working tree."""

    def __init__(
        self, real: Git, folder: Path, copy: Path, place: Path, in_trial: Callable[[Path], Path]
    ) -> None:
        self._real, self._top, self._place = real, os.fsencode(copy) + b"/", place
        self._folder = folder
        shared = real.path("--git-common-dir")
        if (folder / ".git").is_dir() and not (folder / ".git").is_symlink():
            own = history = copy / ".git"
        else:  # In a linked worktree or a submodule, the commits were real, unless staged.
            own, history = in_trial(real.path("--git-dir")), in_trial(shared)
        if own.is_symlink() or not (own / "HEAD").is_file() or (history / "reftable").exists():
            problem = "the trial's .git is missing, or stores its refs in a reftable"
            raise OSError(errno.EINVAL, f"{problem}: leave out --as-branch")
        hashing = real("rev-parse", "--show-object-format")
        Git(place, **NO_USER_SETTINGS)(
            "init", "-q", "--bare", "--template=", b"--object-format=" + hashing
        )
        self._git = git = Git(copy, GIT_DIR=place, GIT_WORK_TREE=copy, **NO_USER_SETTINGS)
        git("config", "core.multiPackIndex", "false")
        settings = real("config", "-z", "--get-regexp", _COPIED_SETTINGS, may_fail=True)
        for setting in settings.split(b"\0")[:-1]:
            key, has_value, value = setting.partition(b"\n")
            git("config", "--", key, value if has_value else "true")
        if not git("var", "GIT_COMMITTER_IDENT", may_fail=True):
            git("config", "user.name", "fusefs")
            git("config", "user.email", "fusefs@localhost")
        self._link(own, history, shared)
        self._known = set(real("rev-parse", "--all").split())

    def _link(self, own: Path, history: Path, shared: Path) -> None:
        """The trial's `objects/info` stays out, since it can name other folders of objects."""
        place = self._place
        (place / "tried").mkdir()
        for path in (history / "objects").iterdir():
            if _OBJECTS.fullmatch(path.name):
                (place / "tried" / path.name).symlink_to(path)
        (place / "real").symlink_to(shared / "objects")
        (place / "objects/info/alternates").write_text("../real\n../tried\n")
        shutil.rmtree(place / "refs")
        for path in (
            history / "refs",
            history / "packed-refs",
            shared / "info",
            shared / "shallow",
        ):
            if path.exists():
                (place / path.name).symlink_to(path)
        for path in (own / "HEAD", own / "index", *own.glob("sharedindex.*")):
            if path.is_file():
                shutil.copyfile(path, place / path.name)
                os.utime(place / path.name, (1, 1))  # So git trusts no time that the index holds.

    def commit(self, message: str, base: Path) -> bytes:
        """The trial's last commit, or one more on top of it if files differ from that."""
        git = self._git
        head = git("rev-parse", "-q", "--verify", "HEAD^{commit}", may_fail=True)
        if not head and git("rev-parse", "-q", "--verify", "HEAD", may_fail=True):
            raise OSError(errno.EIO, "the trial's last commit is missing: leave out --as-branch")
        self._add_all(base)
        tree = git("write-tree", "--missing-ok")
        if head and tree == git("rev-parse", head + b"^{tree}"):
            return head
        return git("commit-tree", "-m", message, *([b"-p", head] if head else []), tree)

    def _add_all(self, base: Path) -> None:
        """`git add` would run git in each submodule, with the configuration that it has there."""
        git, top = self._git, self._top
        entries = (it.split(b"\t", 1) for it in git.names("ls-files", "-z", "--stage"))
        tracked = {path: entry for entry, path in entries}
        paths = [
            path
            for path, entry in tracked.items()
            if not (entry.startswith(b"160000") and os.path.isdir(top + path))
        ]
        # A folder among the others is a repository.
        others = git.names("ls-files", "-z", "--others", "--exclude-standard")
        found = {*paths, *(path for path in others if not path.endswith(b"/"))}
        gone = {path for path in found if not _is_file(top, path)}
        sparse = (it[2:] for it in git.names("ls-files", "-z", "-t") if it.startswith(b"S"))
        deleted = [it for it in gone.difference(sparse) if not self._was_left_out(it, base)]
        git.names("update-index", "-z", "--force-remove", "--stdin", given=deleted)
        present = sorted(found - gone)
        git.names("update-index", "-z", "--add", "--replace", "--stdin", given=present)
        self._apply_filters([path for path in present if not os.path.islink(top + path)])

    def _was_left_out(self, path: bytes, base: Path) -> bool:
        """A trial lacks what is unreadable or on another mount, without having deleted it."""
        if os.path.lexists(self._top + path) or os.path.lexists(base / os.fsdecode(path)):
            return False
        try:
            (self._folder / os.fsdecode(path)).lstat()
        except OSError as error:
            return isinstance(error, PermissionError)
        return True

    def _apply_filters(self, paths: list[bytes]) -> None:
        """One such as git-crypt's must run. It is the real folder's that does."""
        git, real = self._git, self._real
        ours, theirs = (
            it.names("check-attr", "-z", "--stdin", "filter", given=paths)[2::3]
            for it in (real, git)
        )
        settings = real("config", "--name-only", "--get-regexp", r"^filter\.", may_fail=True)
        known = {key.partition(b".")[2].rpartition(b".")[0] for key in settings.splitlines()}
        for path, our_filter, their_filter in zip(paths, ours, theirs, strict=True):
            if their_filter in known and their_filter != our_filter:
                remedy = "keep its .gitattributes first, with --path"
                raise OSError(errno.EINVAL, f"the trial gave it a new git filter: {remedy}", path)
            if our_filter in known:
                with open(self._top + path, "rb") as file:
                    blob = real("hash-object", "-w", "--stdin", b"--path=" + path, data=file)
                mode = git("--literal-pathspecs", "ls-files", "--stage", "--", path).split()[0]
                git("update-index", "--cacheinfo", mode, blob, path)

    def lacking(self, commit: bytes, changed: list[bytes]) -> Lacking:
        git, top = self._git, self._top
        files = git.names("ls-files", "-z")
        held = {it for path in files for it in (path, *ancestors(path))}
        paths: dict[bytes, None] = {}
        for path in changed:
            if path not in held and path != b"." and path.partition(b"/")[0] != b".git":
                outermost = [it for it in (path, *ancestors(path)) if it not in held and it][-1]
                paths[outermost + b"/" * os.path.isdir(top + outermost)] = None
            elif store := _OTHER_OBJECTS.match(path):
                paths[store[0]] = None
        refs = git(
            "for-each-ref", "--format=%(objectname) %(refname:short)", b"--no-merged=" + commit
        )
        rows = (line.split(b" ", 1) for line in refs.splitlines())
        return Lacking([*paths], [name for value, name in rows if value not in self._known])

    def send(self, commit: bytes) -> None:
        wanted = b"\n".join([commit, b"--not", *self._known, b""])
        with open(self._place / "sent.pack", "w+b") as pack:
            self._git("pack-objects", "-q", "--revs", "--stdout", data=wanted, output=pack)
            pack.seek(0)
            self._real("index-pack", "--stdin", "--strict", data=pack)


def _is_file(top: bytes, path: bytes) -> bool:
    """A regular file or a symlink, with no symlink above it."""
    if any(os.path.islink(top + above) for above in ancestors(path) if above):
        return False
    return os.path.islink(top + path) or os.path.isfile(top + path)
