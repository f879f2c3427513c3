"""Running git with no hook, and with none of the variables that would lead it elsewhere."""

import errno
import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import IO

_OWN_VARIABLES = re.compile(r"GIT_(?!AUTHOR_|COMMITTER_|CONFIG|EXEC_PATH)")
_SAFELY = (
    *("-c", f"core.hooksPath={os.devnull}"),
    *("-c", "core.fsmonitor=false"),
    "--no-replace-objects",
)
# Variables under which git reads only the repository's own settings.
NO_USER_SETTINGS = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_CONFIG_COUNT": "0",
    "GIT_CONFIG_PARAMETERS": "",
}


class Git:
    def __init__(
        self, folder: Path, seconds: float | None = None, /, **variables: str | Path
    ) -> None:
        program = shutil.which("git")
        if program is None:
            raise OSError(errno.ENOENT, "this needs git: install it")
        self._seconds = seconds
        self._words = [os.path.abspath(program), "-C", str(folder), *_SAFELY]
        own = {name: it for name, it in os.environ.items() if not _OWN_VARIABLES.match(name)}
        self._variables = own | {name: str(value) for name, value in variables.items()}

    def __call__(
        self,
        *words: str | bytes | Path,
        data: bytes | IO[bytes] = b"",
        output: IO[bytes] | None = None,
        may_fail: bool = False,
    ) -> bytes:
        """Its output, less the last newline. If it may fail and does, that is empty."""
        try:
            done = subprocess.run(
                [*self._words, *words],
                input=data if isinstance(data, bytes) else None,
                stdin=None if isinstance(data, bytes) else data,
                stdout=output or subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=self._variables,
                timeout=self._seconds,
            )
        except subprocess.TimeoutExpired:
            raise OSError(errno.ETIMEDOUT, "git did not answer: look at the trial's .git") from None
        if done.returncode and not may_fail:
            said = "; ".join(os.fsdecode(done.stderr).strip().splitlines()[-2:])
            raise OSError(errno.EIO, f"nothing was done, since git said: {said}")
        return b"" if done.returncode else (done.stdout or b"").removesuffix(b"\n")

    def names(self, *words: str, given: Iterable[bytes] = ()) -> list[bytes]:
        return self(*words, data=b"".join(it + b"\0" for it in given)).split(b"\0")[:-1]

    def path(self, option: str) -> Path:
        return Path(os.fsdecode(self("rev-parse", "--path-format=absolute", option)))
