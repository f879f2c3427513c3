"""Symlinks in what is imported: following them, and noticing those that lead outside it."""

import errno
import os
import posixpath
import stat
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from fusefs.fs.tree.entry import Entry
from fusefs.host.folder import Identity, identity_of
from fusefs.quoting import printable
from fusefs.transfer.folder_reader import LeavesOut, read_file, read_folder
from fusefs.transfer.manifest import Manifest
from fusefs.transfer.notes import Notes

OUTSIDE = "symlinks that lead outside SOURCE came without their data"


def noting_outside(entries: Iterable[Entry], notes: Notes, *, is_archive: bool) -> Iterator[Entry]:
    """An archive may be of a whole system, so there an absolute symlink is no surprise."""
    count, example = 0, ""
    for entry in entries:
        if target := entry.target:
            path = posixpath.normpath(posixpath.join(posixpath.dirname(entry.path), target))
            if (path + b"/").startswith(b"../" if is_archive else (b"../", b"/")):
                count += 1
                example = example or f"{printable(entry.path)} -> {printable(target)}"
        yield entry
    if count:
        remedy = "make the archive with `tar -h`" if is_archive else "add -L to copy that instead"
        notes.add_overall(f"{OUTSIDE} ({count}, such as {example}): {remedy}")


@dataclass(frozen=True)
class Dereferencer:
    """Reads a folder as `cp -L` does. A symlink that cannot be followed stays, with a warning."""

    label: bytes
    image: Identity | None
    notes: Notes
    leaves_out: LeavesOut
    manifest: Manifest | None
    prefix: bytes = b""  # The symlink that led to this folder, with a slash.
    above: frozenset[Identity] = frozenset()  # The folders that hold the symlinks on the way.

    def entries(self, top: int) -> Generator[Entry, None, None]:
        def leaves_out(path: bytes, is_folder: bool) -> bool:
            return self.leaves_out(self.prefix + path, is_folder)

        def is_there(path: bytes, status: os.stat_result) -> bool:
            return not stat.S_ISLNK(status.st_mode) and self._is_there(self.prefix + path, status)

        label = os.path.join(self.label, self.prefix)
        found = read_folder(
            top, label, self.image, self.notes, leaves_out, is_there if self.manifest else None
        )
        with closing(found):
            for entry in found:
                moved = entry._replace(
                    path=(self.prefix + entry.path).rstrip(b"/"),
                    same_as=entry.same_as and self.prefix + entry.same_as,
                )
                if not stat.S_ISLNK(entry.mode):
                    yield moved
                    continue
                try:
                    why_not = yield from self._follow(top, entry.path)
                except OSError as error:
                    if error.filename == entry.path:
                        error.filename = label + entry.path
                    raise
                if why_not:
                    self.notes.add(moved.path, f"it stays a symlink, since {why_not}")
                    yield moved._replace(same_as=None, target=os.readlink(entry.path, dir_fd=top))

    def _is_there(self, path: bytes, status: os.stat_result) -> bool:
        return self.manifest is not None and self.manifest.has(path, status)

    def _follow(self, top: int, link: bytes) -> Generator[Entry, None, str | None]:
        """Return why it cannot be followed."""
        try:
            status = os.stat(link, dir_fd=top)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                if self.manifest:
                    self.manifest.check_unfollowed(self.prefix + link, self.label)
                return "it leads nowhere"
            raise
        path, is_folder = self.prefix + link, stat.S_ISDIR(status.st_mode)
        above = self.above.union(_folders_above(top, link) if is_folder else ())
        if identity_of(status) in above:
            return "it leads to a folder that holds it"
        if identity_of(status) == self.image:
            return "it leads to the image itself"
        if not (is_folder or stat.S_ISREG(status.st_mode)):
            return "it leads to neither a file nor a folder"
        if not is_folder and self._is_there(path, status):
            return None
        file = os.open(link, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY, dir_fd=top)
        try:
            if not is_folder:
                for entry in read_file(file, os.path.join(self.label, path)):
                    yield entry._replace(path=path)
            elif not self.leaves_out(path, True):
                yield from replace(self, prefix=path + b"/", above=above).entries(file)
        finally:
            os.close(file)
        return None


def _folders_above(top: int, link: bytes) -> set[Identity]:
    found: set[Identity] = set()
    path = os.path.dirname(link) or b"."
    while True:
        try:
            status = os.stat(path, dir_fd=top)
        except PermissionError:
            return found
        if identity_of(status) in found:
            return found
        found.add(identity_of(status))
        path += b"/.."
