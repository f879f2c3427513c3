"""Knowing a folder again, wherever it has moved, without writing anything into it."""

import os
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from fusefs.host import identity
from fusefs.trial.folder.scan import Status, signature_of
from fusefs.trial.state import files

_MAX_WITNESSES = 32


class FolderMark(NamedTuple):
    """What a folder was like when it was last seen."""

    path: str
    birth_ns: int | None
    handle: str | None
    # The signatures of the folder, which has the empty name, and of a few things in it.
    witnesses: list[tuple[bytes, bytes]]

    @classmethod
    def of(cls, folder: str) -> "FolderMark":
        names = [b""]
        with suppress(PermissionError), os.scandir(os.fsencode(folder)) as entries:
            names += sorted(entry.name for entry in islice(entries, _MAX_WITNESSES))
        witnesses = [(name, it) for name in names if (it := _signature(folder, name))]
        return cls(folder, identity.birth_ns(folder), identity.handle(folder), witnesses)

    @classmethod
    def read(cls, state: str) -> "FolderMark | None":
        """Version 1.1 stored no mark, but its record and its index have the makings of one."""
        with suppress(OSError, TypeError):
            mark = cls(*files.read_json(os.path.join(state, "mark")))
            return mark._replace(witnesses=[(name, it) for name, it in mark.witnesses])
        with suppress(OSError, TypeError, KeyError):
            path = files.read_json(os.path.join(state, "record"))["folder"]
            fields = (files.read(os.path.join(state, "index")) or b"").split(b"\0")
            index = zip(fields[::2], fields[1::2], strict=False)
            top = sorted((name, it) for name, it in index if it and b"/" not in name)
            return cls(path, None, None, top[: _MAX_WITNESSES + 1])
        return None

    def write(self, state: str) -> None:
        if self != self.read(state):
            files.write_json(os.path.join(state, "mark"), self)

    def is_in_place(self) -> bool:
        """Whether the folder still has the path at which it was seen."""
        return os.path.isdir(self.path) and self._resembles(FolderMark.of(self.path))

    def fits(self, present: "FolderMark") -> bool:
        """Whether `present` is this folder, and not its twin in a snapshot of the file system."""
        if not self._resembles(present):
            return False
        if self.path == present.path or not self.is_in_place():
            return True
        return os.path.samefile(self.path, present.path)

    def _resembles(self, present: "FolderMark") -> bool:
        has_stayed = self.path == present.path
        seen = {name: Status.of(signature) for name, signature in self.witnesses}
        if b"" not in seen or not present.witnesses:
            return has_stayed
        old, new = seen.pop(b""), Status.of(present.witnesses[0][1])
        has_number = old.number == new.number
        if self.birth_ns and present.birth_ns:
            if has_number or self.birth_ns != present.birth_ns:
                return self.birth_ns == present.birth_ns
        elif present.birth_ns and present.birth_ns > old.ctime_ns:
            return False
        if self.handle and present.handle:
            return self.handle == present.handle
        if has_stayed and (old.ctime_ns == new.ctime_ns or (has_number and present.birth_ns)):
            return True
        # The host does not say, so ask what the folder holds. No copy has the same ctime.
        left = {name: Status.of(it) for name in seen if (it := _signature(present.path, name))}
        if has_number and has_stayed:
            return bool(left or not seen)
        same = [name for name in left if left[name][1:4] == seen[name][1:4]]
        if has_number:
            return bool(same) or any(left[name].number == seen[name].number for name in left)
        return not present.handle and bool(same) and (has_stayed or len(same) == len(seen))


def _signature(folder: str, name: bytes) -> bytes | None:
    try:
        return signature_of(os.lstat(os.path.join(os.fsencode(folder), name)))
    except OSError:
        return None
