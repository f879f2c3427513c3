"""A lazy tree as programs see it: what is stored, over what the host has now.

A change first has its files brought in by `own`, `take` or `fill`, and is then an ordinary change.
"""

import errno
import os
import stat
from collections.abc import Generator
from contextlib import suppress
from operator import attrgetter

from fusefs import databases
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.lazy import storing
from fusefs.fs.lazy.hosts import Hosts
from fusefs.fs.lazy.link_search import LinkSearch
from fusefs.fs.lazy.sightings import Sighting, Sightings, key_of, stamp_of, stored_stamp
from fusefs.fs.posix import attributes, content, namespace, paths, xattrs
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import is_valid_name, refuse
from fusefs.host.live_folder import LiveFolder, join

SMALL_BYTES = 8 << 20  # The largest text whose lines are merged.
_SMALL_STEPS = SMALL_BYTES // storing.STEP_BYTES
_history = attrgetter("ctime_ns", "mtime_ns", "size", "nlink", "parent", "name")
_SHOWN = ("mode", "uid", "gid", "atime_ns", "mtime_ns", "ctime_ns")


class Overlay:
    def __init__(self, tree: FileTree, base: FileTree, hosts: Hosts) -> None:
        self.tree, self.base = tree, base
        self.sightings = Sightings()
        self._seen = self.sightings.by_number
        self._hosts = hosts
        self._link_search = LinkSearch()
        self._copies: dict[tuple[int, int, int], Generator[None, None, None]] = {}
        self._earlier: dict[tuple[int, int], list[int]] | None = None

    @property
    def host(self) -> LiveFolder:
        return self._hosts.folder(self.base.record.uuid)

    def inode(self, number: int) -> Inode:
        """One that is not stored is as it was last seen, and is only for reading."""
        sighting = self._seen.get(number)
        may_be_stored = sighting is None or sighting.is_kept
        if may_be_stored and (inode := self.tree.find(number)):
            return inode
        if sighting is None or self.tree.deleted or (may_be_stored and self.base.find(number)):
            raise refuse(errno.ESTALE)
        return sighting.inode

    def is_stored(self, inode: Inode) -> bool:
        sighting = self._seen.get(inode.number)
        return sighting is None or sighting.inode is not inode

    def lookup(self, folder: Inode, name: bytes) -> Inode | None:
        if found := namespace.lookup(self.tree, folder, name):
            if found.number not in self._seen and (folder.is_hollow or found.is_hollow):
                self._recall(found.number)
            return found
        above = self._host_path(folder)
        if above is None or self._is_deleted(folder, name) or self._is_foreign(folder, name):
            return None
        path = join(above, name)
        status = self.host.status(path)
        return None if status is None else self._sight(folder, path, status)

    def names(self, folder: Inode) -> list[bytes]:
        """In order. `lookup` may find nothing for some."""
        found = {name for name, _ in self._entries(self.tree, folder)}
        if (path := self._host_path(folder)) is not None:
            origin = self.base.find(folder.number)
            gone = {name for name, _ in self._entries(self.base, origin)} if origin else set()
            gone.update(namespace.RESERVED_NAMES * (folder.number == ROOT))
            others = [name for name in self.host.names(path) if name not in gone]
            found.update(name for name in others if not self._is_foreign(folder, name))
        return sorted(found)

    def refresh(self, inode: Inode) -> None:
        """Look at the host again. What has gone stays as it was, for whoever has it open."""
        if not self.is_stored(inode):
            with suppress(OSError):
                self._locate(self._seen[inode.number])

    def shown(self, inode: Inode) -> Inode:
        """A stored but hollow inode shows the host's attributes, but for those changed here."""
        origin = self.base.find(inode.number) if inode.is_hollow else None
        status = self._status_of(origin) if origin else None
        if not (origin and status):
            return inode
        shown = Sighting(inode.number, None, b"", status).inode
        for field in _SHOWN:
            if getattr(inode, field) != getattr(origin, field):
                setattr(shown, field, getattr(inode, field))
        if not (inode.is_directory and inode.nlink):
            shown.nlink = inode.nlink
        elif shown.nlink > 1:  # Else the host does not count.
            shown.nlink = max(2, shown.nlink + inode.nlink - origin.nlink)
        return shown

    def target(self, inode: Inode) -> bytes:
        return inode.inline if self.is_stored(inode) else self.host.target(self.path_of(inode))

    def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        if not self.is_stored(inode):
            return self.host.xattrs(self.path_of(inode))
        names = xattrs.names(self.tree, inode)
        return {name: xattrs.get(self.tree, inode, name) or b"" for name in names}

    def path_of(self, inode: Inode) -> bytes:
        """Where the host has it, or had it."""
        sighting = self._seen.get(inode.number)
        if sighting and (sighting.inode is inode or inode.is_directory):
            return sighting.paths[0]
        return paths.path_of(self.base, inode.number)[1:]

    def open(self, inode: Inode) -> tuple[int, os.stat_result]:
        """The host's file behind a hollow one."""
        if self.is_stored(inode):
            return self.host.open(self.path_of(inode))
        sighting = self._seen[inode.number]
        if len(sighting.paths) > 1:
            self._locate(sighting)
        file, status = self.host.open(path := sighting.paths[0])
        if not _is_it(sighting, path, status):
            os.close(file)
            raise self.host.changed(path)
        sighting.update(status)
        return file, status

    def own(self, inode: Inode) -> Inode:
        """The stored inode, which is hollow if it had to be brought in."""
        if self.is_stored(inode):
            return inode
        if not self.tree.writable:
            raise refuse(errno.EROFS)
        sighting = self._seen[inode.number]
        status = self._locate(sighting)
        for path in list(sighting.paths):
            if folder := self._own_folder(path.rpartition(b"/")[0]):
                self._store(sighting, folder, path, status)
        stored = self.tree.inode(inode.number)
        if status.st_nlink > stored.nlink and not stored.is_directory:
            self._find_links(inode.number, sighting.paths[0], status)
        return stored

    def take(self, folder: Inode, name: bytes) -> Inode | None:
        """Bring in whatever has a name in a stored folder."""
        found = self.lookup(folder, name)
        return self.own(found) if found else None

    def check_removable(self, inode: Inode) -> None:
        """What the stored tree alone cannot tell of a folder."""
        if inode.is_directory and inode.is_hollow and self.names(inode):
            raise refuse(errno.ENOTEMPTY)

    def check_movable(self, inode: Inode) -> None:
        if inode.is_directory and (path := self._host_path(inode)) and self.host.hides_below(path):
            raise refuse(errno.EBUSY, "it holds a folder that is hidden from this tree")

    def fill(self, number: int) -> bool:
        """One step of copying a hollow file's data in. Says whether it was the last."""
        key = number, self.tree.reset_count, self.base.reset_count
        for old in [it for it in self._copies if it[1:] != key[1:]]:
            self._copies.pop(old).close()
        steps = self._copies.pop(key, None) or self._copy(number)
        for _ in steps:
            self._copies[key] = steps
            return False
        return True

    def give_up(self, number: int) -> None:
        """End a copy that nobody waits for."""
        if steps := self._copies.pop((number, self.tree.reset_count, self.base.reset_count), None):
            steps.close()
            both = [(it, it.find(number)) for it in (self.base, self.tree)]
            storing.drop_data([it for it, inode in both if inode and inode.is_hollow], number)

    def fill_if_small(self, inode: Inode) -> None:
        """For data that is about to go, and that a merge of lines would need."""
        if inode.is_hollow and not inode.is_directory and inode.size <= SMALL_BYTES:
            with suppress(OSError):
                is_done = any(self.fill(inode.number) for _ in range(_SMALL_STEPS))
                if not is_done:
                    self.give_up(inode.number)

    def empty(self, inode: Inode) -> None:
        """Truncate a stored, hollow file. The base keeps only the stat of a large one."""
        self.fill_if_small(inode)
        if inode.is_hollow:
            self.give_up(inode.number)
            attributes.change(self.tree, inode, size=0)
            inode.rdev = 0

    def let_go(self, inode: Inode) -> None:
        """Show the host's file again, if neither the stored one nor its database has changed."""
        if inode.is_hollow:  # Another open may be copying it in.
            return
        if inode.nlink != 1 or self._is_changed(inode):
            return
        folder = self.tree.inode(inode.parent)
        for name in filter(is_valid_name, databases.unit_of(inode.name)):
            other = None if name.endswith(b"-shm") else namespace.lookup(self.tree, folder, name)
            if other and other.size and self._is_changed(other):
                return
        storing.remove((self.tree, self.base), inode.number)

    def database_behind(self, log: Inode) -> Inode | None:
        """The database whose commits a stored file holds, if that is still read from the host."""
        name = log.name
        if not (log.nlink and databases.is_side_file(name)) or name.endswith(b"-shm"):
            return None
        found = self.lookup(self.tree.inode(log.parent), databases.database_of(name))
        return found if found and found.is_hollow and stat.S_ISREG(found.mode) else None

    def _is_changed(self, inode: Inode) -> bool:
        origin = self.base.find(inode.number)
        return origin is None or bool(_history(inode) != _history(origin))

    def _is_foreign(self, folder: Inode, name: bytes) -> bool:
        """SQLite would apply the host's side file to a database that the tree has written."""
        if not databases.is_side_file(name):
            return False
        inode = namespace.lookup(self.tree, folder, databases.database_of(name))
        if not inode or inode.is_hollow or not stat.S_ISREG(inode.mode):
            return False
        origin = self.base.find(inode.number)
        if origin and (origin.mtime_ns, origin.size) == (inode.mtime_ns, inode.size):
            return False
        return databases.is_database(
            bytes(content.read(self.tree, inode, 0, databases.START_BYTES))
        )

    def _find_links(self, number: int, path: bytes, status: os.stat_result) -> None:
        """Bring in a file's other names. Any that the search misses joins when it is looked up."""
        origin = self.base.inode(number)
        for other in self._link_search.candidates(self.host, path, status):
            with suppress(OSError):
                above, _, name = other.rpartition(b"/")
                if origin.nlink < status.st_nlink and (folder := self._own_folder(above)):
                    self.lookup(folder, name)

    def _copy(self, number: int) -> Generator[None, None, None]:
        origin = self.base.inode(number)
        if not origin.is_hollow:
            return
        inode = self.tree.find(number)
        file, status = self.host.open(path := self.path_of(origin))
        try:
            if not (inode and inode.is_hollow) and stamp_of(status) != stored_stamp(origin):
                raise self.host.changed(path)
            yield from storing.copy_data(self.base, self.tree, number, file)
        finally:
            os.close(file)

    def _host_path(self, folder: Inode) -> bytes | None:
        """None if the folder has nothing but what is stored."""
        if not (folder.is_hollow and folder.nlink):
            return None
        if sighting := self._seen.get(folder.number):
            return sighting.paths[0]
        return self.path_of(folder) if self.base.find(folder.number) else None

    def _is_deleted(self, folder: Inode, name: bytes) -> bool:
        if folder.number == ROOT and name in namespace.RESERVED_NAMES:
            return True
        origin = self.base.find(folder.number) if self.is_stored(folder) else None
        return origin is not None and storing.has_name(self.base, origin, name)

    def _status_of(self, origin: Inode) -> os.stat_result | None:
        with suppress(OSError):
            status = self.host.status(self.path_of(origin))
            if status and stat.S_IFMT(status.st_mode) == stat.S_IFMT(origin.mode):
                return status
        return None

    def _sight(self, folder: Inode, path: bytes, status: os.stat_result) -> Inode:
        key, by_key = key_of(path, status), self.sightings.by_key
        is_linked = status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode)
        if is_linked and key not in by_key:
            for number in self._stored_like(status):
                self._recall(number)
        sighting = by_key.get(key)
        if sighting and sighting.is_kept and (origin := self.base.find(sighting.inode.number)):
            inode, now = self.tree.find(origin.number), self._status_of(origin)
            if is_linked and inode and inode.nlink and now and key_of(path, now) == key:
                if self.tree.writable:
                    self._store(sighting, self.own(folder), path, status)
                return inode
            sighting = by_key.get(key := (path, key))
        if sighting is None:
            sighting = self.sightings.add(self.tree.batch.catalog.take_number(), key, path, status)
        else:
            sighting.update(status)
            if path != sighting.paths[0]:
                others = [it for it in sighting.paths[: status.st_nlink] if it != path]
                sighting.paths = [path, *others]
        sighting.inode.parent = folder.number
        return sighting.inode

    def _recall(self, number: int) -> None:
        """Know again which of the host's files an earlier mount has stored under this number."""
        origin = None if number in self._seen else self.base.find(number)
        if origin and (status := self._status_of(origin)):
            path = self.path_of(origin)
            sighting = self.sightings.add(number, key_of(path, status), path, status)
            sighting.inode.parent = origin.parent
            self.sightings.keep(sighting)

    def _stored_like(self, status: os.stat_result) -> list[int]:
        """Those that an earlier mount stored with this size and time."""
        if self._earlier is None:
            earlier: dict[tuple[int, int], list[int]] = {}
            waiting = [self.base.inode(ROOT)]
            while waiting:
                for _, number in self._entries(self.base, waiting.pop()):
                    if not (inode := self.base.inode(number)).is_directory:
                        earlier.setdefault((inode.size, inode.mtime_ns), []).append(number)
                    elif inode.is_hollow:
                        waiting.append(inode)
            self._earlier = earlier
        return self._earlier.pop((status.st_size, status.st_mtime_ns), [])

    def _locate(self, sighting: Sighting) -> os.stat_result:
        """Leave it only the paths at which the host has it now."""
        found = {
            path: status
            for path in sighting.paths
            if (status := self.host.status(path)) and _is_it(sighting, path, status)
        }
        for status in found.values():
            sighting.paths = list(found)
            sighting.update(status)
            return status
        raise self.host.changed(sighting.paths[0])

    def _own_folder(self, path: bytes) -> Inode | None:
        """The stored folder that shows one of the host's, wherever it has moved. None if none."""
        origin: Inode | None = self.base.inode(ROOT)
        above = b""
        for name in path.split(b"/") if path else ():
            if not (origin and origin.is_directory and origin.is_hollow):
                return None
            above, known = join(above, name), namespace.lookup(self.base, origin, name)
            if not known and (folder := self.tree.find(origin.number)):
                status = self.host.status(above)
                if status and stat.S_ISDIR(status.st_mode):
                    number = self._sight(folder, above, status).number
                    self._store(self._seen[number], folder, above, status)
                    known = self.base.find(number)
            origin = known
        return self.tree.find(origin.number) if origin and origin.is_directory else None

    def _store(
        self, sighting: Sighting, folder: Inode, path: bytes, status: os.stat_result
    ) -> None:
        """Nothing happens if the tree has given that name to something else."""
        tree, base, number = self.tree, self.base, sighting.inode.number
        name = path.rpartition(b"/")[2]
        if not (folder.nlink and folder.is_hollow) or self._is_deleted(folder, name):
            return
        if storing.has_name(tree, folder, name):
            return
        values: dict[bytes, bytes] = {}
        if base.find(number):
            inodes = [tree.inode(number), base.inode(number)]
        else:
            target = self.host.target(path) if stat.S_ISLNK(status.st_mode) else b""
            inodes = [storing.hollow_inode(number, path, status, target) for _ in range(2)]
            values = self.host.xattrs(path)
        storing.add((tree, base), folder.number, name, inodes, values)
        self.sightings.keep(sighting)
        if path not in sighting.paths:
            sighting.paths.append(path)

    @staticmethod
    def _entries(tree: FileTree, folder: Inode) -> list[tuple[bytes, int]]:
        return namespace.entries(tree, folder, b"", 1 << 62)


def _is_it(sighting: Sighting, path: bytes, status: os.stat_result) -> bool:
    """The number of its links may have changed since."""
    key, now = sighting.key, key_of(path, status)
    if isinstance(key, tuple) and len(key) == 2:
        key = key[1]
    return key[1:] == now[1:] if isinstance(key, tuple) and isinstance(now, tuple) else key == now
