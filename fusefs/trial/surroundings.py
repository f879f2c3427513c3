"""What lies around a folder and belongs with it, which a trial does not guard."""

import os
import re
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
    """A sentence on it, if there is any such thing."""
    if repository := _linked_repository(folder):
        return f"git's history is not guarded, since it lies outside, in {repository}"
    has_history, top = _is_repository(folder), folder
    while top != "/":
        top = os.path.dirname(top)
        if not has_history and _is_repository(top):
            what = "repository, whose history and other files"
        elif any(search(os.path.join(top, name), sign) for name, sign in _WORKSPACES.items()):
            what = "workspace, whose lock file and other members"
        else:
            continue
        return f"this folder is part of a {what} are not guarded: to guard all, run in {top}"
    return None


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
