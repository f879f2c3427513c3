"""What lies around a folder and belongs with it, which only --guard guards."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress

from fusefs.host.mount_table import is_within

_REPOSITORIES = (".git", ".hg", ".jj", ".svn", ".bzr")
# The file at the top of each kind of workspace, and what it holds if it is one.
_WORKSPACES = {
    "pnpm-workspace.yaml": rb"packages",
    "package.json": rb'"workspaces"\s*:',
    "Cargo.toml": rb"(?m)^\[workspace",
    "pyproject.toml": rb"(?m)^\[tool\.uv\.workspace",
    "go.work": rb"use",
    "settings.gradle": rb"include",
    "settings.gradle.kts": rb"include",
    "pom.xml": rb"<modules>",
}
_MAX_BYTES = 1 << 20


def unguarded(folder: str) -> str | None:
    """A warning, if part of the folder's repository or workspace lies outside it."""
    if repository := _linked_repository(folder):
        return f"git's history is not guarded, since it lies outside, in {repository}"
    for top, what in _tops(folder):
        return f"this folder is part of a {what} are not guarded: to guard all, run in {top}"
    return None


def belonging(folder: str) -> list[str]:
    """The top of its repository and of its workspace, and the history that those link to."""
    found = [top for top, _ in _tops(folder)]
    for repository in filter(None, map(_linked_repository, [folder, *found])):
        if common := search(os.path.join(repository, "commondir"), rb"[^\0\r\n]+"):
            found.append(os.path.realpath(os.path.join(repository, os.fsdecode(common[0]))))
        found.append(repository)
    return found


def _tops(folder: str) -> Iterator[tuple[str, str]]:
    has_history, top = _is_repository(folder), folder
    while top != "/":
        top = os.path.dirname(top)
        if not has_history and _is_repository(top):
            has_history = True
            yield top, "repository, whose history and other files"
        elif any(search(os.path.join(top, name), sign) for name, sign in _WORKSPACES.items()):
            yield top, "workspace, whose lock file and other members"


def search(path: str, pattern: bytes) -> re.Match[bytes] | None:
    """Look in a small file, which may be missing."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return re.search(pattern, file.read(_MAX_BYTES))
    return None


def _is_repository(folder: str) -> bool:
    return any(os.path.exists(os.path.join(folder, name)) for name in _REPOSITORIES)


def _linked_repository(folder: str) -> str | None:
    """Where the `.git` of a linked worktree or a submodule leads, if that is out of the folder."""
    place = os.path.join(folder, ".git")
    if link := search(place, rb"\Agitdir: ([^\0\r\n]+)"):
        place = os.path.join(folder, os.fsdecode(link[1]))
    place = os.path.realpath(place)
    return None if is_within(place, folder) else place
