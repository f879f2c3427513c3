"""What common tools need to work inside a trial as they do outside."""

import glob
import os
import re
import shlex
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from fusefs.host import mount_table
from fusefs.host.namespaces import StandIn
from fusefs.trial.folder.surroundings import search

_PRIVILEGED = ("sudo", "su", "doas", "pkexec", "newgrp", "sg")
_REFUSAL = (
    "fusefs: {} does not work inside a trial: do that step outside, or give `fusefs run` "
    "--elsewhere"
)
_SSH_CONFIGS = (("/etc/ssh/ssh_config", "/etc/ssh"), ("~/.ssh/config", "~/.ssh"))
_PNPM_FILES = ("pnpm-lock.yaml", "pnpm-workspace.yaml")
_STORE_VARIABLES = ("npm_config_store_dir", "pnpm_config_store_dir")


def variables(folder: str, words: list[str], *, is_guarded: bool = False) -> dict[str, str]:
    """pnpm and uv link from a store, and find that the copy lies on another device."""
    found = {}
    settings = [os.path.join(folder, name) for name in ("pyproject.toml", "uv.toml")]
    settings.append(os.path.join(_base("XDG_CONFIG_HOME", "~/.config"), "uv/uv.toml"))
    if "UV_LINK_MODE" not in os.environ and not any(search(it, rb"link-mode") for it in settings):
        found["UV_LINK_MODE"] = "copy"
    if store := _pnpm_store(folder, words, is_guarded):
        found.update(dict.fromkeys(_STORE_VARIABLES, store))
    return found


def _pnpm_store(folder: str, words: list[str], is_guarded: bool) -> str | None:
    """The one that pnpm would choose outside. npm complains of the variable, so it is spared."""

    def has(*names: str) -> bool:
        return any(os.path.exists(os.path.join(folder, name)) for name in names)

    settings = [os.path.join(folder, name) for name in (".npmrc", "pnpm-workspace.yaml")]
    settings += glob.glob(glob.escape(_base("XDG_CONFIG_HOME", "~/.config")) + "/pnpm/*")
    settings.append(os.path.expanduser("~/.npmrc"))
    if any(name.lower() in _STORE_VARIABLES for name in os.environ) or any(
        search(path, rb"(?m)^\s*(store-dir\s*=|storeDir:)") for path in settings
    ):
        return None
    modules = os.path.join(folder, "node_modules/.modules.yaml")
    if used := search(modules, rb"""storeDir"?: ["']?(/.*)/v\d+["']?,?\r?\n"""):
        return os.fsdecode(used[1])
    line = " ".join(words)
    is_npms = has("package-lock.json") or re.search(r"\bnp[mx]\b", line)
    if not (has(*_PNPM_FILES) or "pnpm" in line or (shutil.which("pnpm") and not is_npms)):
        return None
    home = os.environ.get("PNPM_HOME") or _base("XDG_DATA_HOME", "~/.local/share") + "/pnpm"
    mount, homes = (mount_table.holding(os.path.realpath(it)) for it in (folder, home))
    if mount and mount != homes and not is_guarded:  # It takes the highest that it can link into.
        parts = folder.split("/")
        for end in range(len(mount.path.rstrip("/").split("/")), len(parts) + 1):
            if os.access(top := "/".join(parts[:end]) or "/", os.W_OK):
                return os.path.join(top, ".pnpm-store")
    return os.path.join(home, "store")


def _base(variable: str, default: str) -> str:
    return os.environ.get(variable) or os.path.expanduser(default)


def stand_ins(folder: str, words: list[str]) -> list[StandIn]:
    """In a user namespace root's files are nobody's, which ssh refuses and sudo misreports."""
    found = []
    for path in _ssh_configs(folder, words):
        with suppress(OSError), open(path, "rb") as file:
            status = os.fstat(file.fileno())
            if status.st_uid == 0:
                found.append(StandIn(path, file.read(), status.st_mode & 0o477))
    for program in {os.path.realpath(it) for it in map(shutil.which, _PRIVILEGED) if it}:
        if os.stat(program).st_mode & stat.S_ISUID:
            refusal = shlex.quote(_REFUSAL.format(os.path.basename(program)))
            script = f"#!/bin/sh\necho {refusal} >&2\nexit 1\n"
            found.append(StandIn(program, os.fsencode(script), 0o500))
    return [it for it in found if not mount_table.is_within(it.path, folder)]


def _ssh_configs(folder: str, words: list[str]) -> Iterator[str]:
    """The usual ones, any that follow a -F, and all that those include."""
    line = " ".join([*words, *(os.environ.get(it, "") for it in ("GIT_SSH_COMMAND", "RSYNC_RSH"))])
    named = (
        re.findall(r"""\s-F\s*["']?([^\s"';]+)""", line) if re.search("ssh|scp|sftp", line) else []
    )
    named += [word for flag, word in pairwise(words) if flag == "-F" and named]
    waiting = [*_SSH_CONFIGS, *((path, "~/.ssh") for path in named)]
    seen = set()
    for name, base in waiting:
        path = os.path.realpath(os.path.join(folder, os.path.expanduser(name)))
        if path in seen or not (text := search(path, rb"(?s).*")):
            continue
        seen.add(path)
        yield path
        for patterns in re.findall(rb"(?im)^\s*include[ \t=]+(.*)", text[0]):
            with suppress(ValueError):
                for pattern in shlex.split(os.fsdecode(patterns), comments=True):
                    whole = os.path.join(*map(os.path.expanduser, (base, pattern)))
                    waiting += [(it, base) for it in glob.glob(whole)]
