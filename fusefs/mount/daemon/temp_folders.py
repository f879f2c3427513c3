"""Where a daemon may keep temporary files. One in its own mount would wait for itself."""

import os
from pathlib import Path

from fusefs.host import mount_table
from fusefs.stream import scratch

_VARIABLES = ("SQLITE_TMPDIR", "TMPDIR")
_USUAL_FOLDERS = ("/var/tmp", "/tmp")


def choose(mount_point: str) -> None:
    """Call before mounting, while following a path cannot lead into the mount."""
    named = filter(None, (*map(os.environ.get, _VARIABLES), *_USUAL_FOLDERS))
    folders = dict.fromkeys(map(os.path.realpath, named))
    scratch.keep_to([folder for folder in folders if _is_outside(folder, mount_point)])


def _is_outside(folder: str, mount_point: str) -> bool:
    """Another image's mount is no place either: that image may come to lie in ours."""
    try:
        return not any(
            mount_table.containing(str(part)) or os.path.samefile(part, mount_point)
            for part in (Path(folder), *Path(folder).parents)
        )
    except OSError:
        return False
