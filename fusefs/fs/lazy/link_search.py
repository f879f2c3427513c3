"""Finding the other names of one of the host's files, which the host keeps no list of.

The search widens from the file's folder, within its mount, for a bounded number of names. What it
has read serves the next few seconds' searches, since a tool often works through many such files.
"""

import os
from collections import deque
from contextlib import suppress
from time import monotonic

from fusefs.host import mount_table
from fusefs.host.live_folder import LiveFolder, join

_SEARCHED_NAMES = 20_000
_KEPT_SECONDS = 5.0


class LinkSearch:
    def __init__(self) -> None:
        self._paths: dict[int, list[bytes]] = {}  # By the host's inode number.
        self._read: set[bytes] = set()
        self._kept_until = 0.0

    def candidates(self, host: LiveFolder, path: bytes, status: os.stat_result) -> list[bytes]:
        """Other paths that had this inode's number lately."""
        if monotonic() > self._kept_until or path not in self._paths.get(status.st_ino, ()):
            self._paths, self._read = {}, set()
            self._search(host, path, status)
            self._kept_until = monotonic() + _KEPT_SECONDS
        return [other for other in self._paths.get(status.st_ino, ()) if other != path]

    def _search(self, host: LiveFolder, start: bytes, status: os.stat_result) -> None:
        mount_points = {
            os.path.relpath(os.fsencode(entry.path), host.top) for entry in mount_table.entries()
        }
        left, found = _SEARCHED_NAMES, self._paths.setdefault(status.st_ino, [start])
        while start and (start not in mount_points or not self._read):
            waiting = deque([start := start.rpartition(b"/")[0]])
            while waiting:
                self._read.add(folder := waiting.popleft())
                with suppress(OSError):
                    for name, number, is_folder in host.inode_numbers(folder):
                        path = join(folder, name)
                        if not is_folder and path != found[0]:
                            self._paths.setdefault(number, []).append(path)
                        elif is_folder and not (path in self._read or path in mount_points):
                            waiting.append(path)
                        if (left := left - 1) < 0:
                            return
                if len(found) >= status.st_nlink:
                    return
