"""What git can say of a trial: the commits and branches that differ, and the paths that it ignores.

As in `branch`, git never runs in the trial's repository, whose configuration can name commands.
It runs in a scratch one, which sees only the refs, objects and index.
"""

import errno
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fusefs.fs.tree.relative_paths import ancestors
from fusefs.trial.folder.surroundings import search
from fusefs.trial.git.program import NO_USER_SETTINGS, Git
from fusefs.trial.state.state import GIT_SCRATCH

_MAX_LISTED = 10
_MAX_REFS = 20
_PATIENCE_SECONDS = 30.0  # A FIFO in place of a ref would stop git for good.
_SHORT = 7
_KINDS = {b"heads": b"branch ", b"tags": b"tag ", b"remotes": b"remote branch "}
_HISTORY = re.compile(
    rb"(?:objects(?:/(?:[0-9a-f]{2}|pack)(?:/.+)?|/info/(?:packs|commit-graph.*))?"
    rb"|refs(?:/.+)?|packed-refs|logs/refs/(?:heads|remotes)(?:/.+)?|ORIG_HEAD|AUTO_MERGE)"
)
_ROUTINE = re.compile(rb"|HEAD|FETCH_HEAD|COMMIT_EDITMSG|index|info/refs|logs(?:/HEAD|/refs)?")
_REF = re.compile(rb"refs/.+|packed-refs|HEAD")


def is_history(status: str, inner: bytes) -> bool:
    """Whether a change at this path of a `.git` is told by commits, as one of a hook is not."""
    return bool(_HISTORY.fullmatch(inner) or (status in "AM" and _ROUTINE.fullmatch(inner)))


def is_ref(inner: bytes) -> bool:
    return bool(_REF.fullmatch(inner))


@contextmanager
def _scratch(own: Path, beside: str, work_tree: Path | None = None) -> Iterator[tuple[Git, Path]]:
    """An empty repository, which hashes as `own` does. It lies in a state, which is locked."""
    place = Path(beside, GIT_SCRATCH)
    shutil.rmtree(place, ignore_errors=True)  # A command that was killed may have left one.
    try:
        for folder in ("objects/info", "refs", "info"):
            (place / folder).mkdir(parents=True)
        (place / "HEAD").write_text("ref: refs/heads/none\n")
        settings = "[core]\nrepositoryformatversion = 1\nmultiPackIndex = false\n"
        if search(str(own / "config"), rb"(?i)objectformat\s*=\s*sha256"):
            settings += "[extensions]\nobjectformat = sha256\n"
        (place / "config").write_text(settings)
        where = {"GIT_DIR": place} | ({"GIT_WORK_TREE": work_tree} if work_tree else {})
        yield Git(work_tree or place, _PATIENCE_SECONDS, **where, **NO_USER_SETTINGS), place
    finally:
        shutil.rmtree(place, ignore_errors=True)


def history_lines(old: Path, new: Path, beside: str) -> list[bytes]:
    """How one `.git` differs from another, losses first. Raises OSError if git cannot tell."""
    if any(it.is_symlink() or (it / "reftable").exists() for it in (old, new)):
        raise OSError(errno.EINVAL, "the refs cannot be read")
    with _scratch(old, beside) as (git, place):
        for name, own in (("old", old), ("new", new)):
            (place / name).symlink_to(own / "objects")
        (place / "objects/info/alternates").write_text("../new\n../old\n")
        shallow = [(it / "shallow").read_bytes() for it in (old, new) if (it / "shallow").is_file()]
        (place / "shallow").write_bytes(b"".join(shallow))
        (old_head, before), (new_head, after) = (_refs(git, place, it) for it in (old, new))
        lines = _commits(git, b"lost", before, after)
        for ref in sorted(before.keys() - after.keys() - {b"HEAD"}):
            lines.append(b"lost %s, which was at %s" % (_named(ref), before[ref][:_SHORT]))
        lines += _commits(git, b"made", after, before)
    changed = sorted(ref for ref in after.keys() - {b"HEAD"} if before.get(ref) != after[ref])
    for ref in changed[:_MAX_REFS]:
        named, value = _named(ref), after[ref][:_SHORT]
        if ref in before:
            lines.append(b"moved %s from %s to %s" % (named, before[ref][:_SHORT], value))
        else:
            lines.append(b"made %s at %s" % (named, value))
    if len(changed) > _MAX_REFS:
        lines.append(b"made or moved %d more refs" % (len(changed) - _MAX_REFS))
    if old_head != new_head:
        is_branch = new_head.startswith(b"ref: ")
        lines.append(b"switched to " + (_named(new_head[5:]) if is_branch else new_head[:_SHORT]))
    return lines


def _refs(git: Git, place: Path, own: Path) -> tuple[bytes, dict[bytes, bytes]]:
    """What HEAD holds, and each ref's value."""
    for name in ("refs", "packed-refs"):
        link = place / name
        link.rmdir() if link.is_dir() and not link.is_symlink() else link.unlink(missing_ok=True)
        link.symlink_to(own / name)
    found = search(str(own / "HEAD"), rb"\A(?:ref: refs/.+|[0-9a-f]{40,64})")
    if not found:
        raise OSError(errno.EINVAL, "it has no HEAD")
    listed = git("for-each-ref", "--format=%(refname) %(objectname) %(symref)").splitlines()
    rows = (line.split(b" ") for line in listed)
    refs = {ref: value for ref, value, is_symbolic in rows if not is_symbolic}
    return found[0], refs | ({} if found[0].startswith(b"ref:") else {b"HEAD": found[0]})


def _commits(
    git: Git, verb: bytes, having: dict[bytes, bytes], lacking: dict[bytes, bytes]
) -> list[bytes]:
    """What was only fetched, or pruned, is told by its remote branch."""
    tips = {value for ref, value in having.items() if not ref.startswith(b"refs/remotes/")}
    if not (tips := tips.difference(lacking.values())):
        return []
    given = b"".join(it + b"\n" for it in (*tips, *(b"^" + it for it in lacking.values())))
    count = int(git("rev-list", "--count", "--stdin", data=given))
    shown = git("rev-list", f"-{_MAX_LISTED}", "--format=%h %s", "--stdin", data=given)
    lines = [b"%s commit %s" % (verb, it) for it in shown.split(b"\n")[1::2]]
    return lines + [b"%s %d more commits" % (verb, count - len(lines))] * (count > len(lines))


def _named(ref: bytes) -> bytes:
    kind, _, name = ref.removeprefix(b"refs/").partition(b"/")
    return _KINDS[kind] + name if kind in _KINDS else ref


def ignored(copy: Path, real: Path, paths: Sequence[bytes], beside: str) -> set[bytes]:
    """Those paths of `copy` that its .gitignore files match, and git does not track."""
    own = copy / ".git"
    with _scratch(own, beside, copy) as (git, place):
        for path in (own / "index", *own.glob("sharedindex.*"), own / "info/exclude"):
            if path.is_file():
                shutil.copyfile(path, place / path.relative_to(own))
        users = Git(real, _PATIENCE_SECONDS)("config", "core.excludesfile", may_fail=True)
        if users:
            git("config", "core.excludesfile", users)
        given = b"".join(b"./" + path + b"\0" for path in paths)
        matched = git("check-ignore", "-z", "--stdin", "--no-index", data=given, may_fail=True)
        tracked = set(git.names("ls-files", "-z"))
    tracked.update(*map(ancestors, list(tracked)))
    return {name[2:] for name in matched.split(b"\0")[:-1]} - tracked
