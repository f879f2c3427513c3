"""Working out what is wrong with a tree's suspect inodes, and the changes that put it right.

A link is stored at both ends, so either end restores the other. Where they disagree, the
directory's entry wins. What has no way to the root, or has lost data, goes to lost+found.
"""

import stat
from collections.abc import Iterator
from itertools import chain, count

from fusefs.fs.check.contents import InodeMender
from fusefs.fs.check.ledger import Ledger, is_entry_name
from fusefs.fs.check.patched_tree import Link, PatchedTree, entry_key
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import INODE_BITS
from fusefs.storage.check import Inventory

LOST_AND_FOUND = b"lost+found"

_KEPT_NAME_BYTES = 200
_STEP_ITEMS = 1024


class Mender:
    def __init__(
        self,
        ledger: Ledger,
        inventory: Inventory,
        orphans: set[int],
        next_number: int,
    ) -> None:
        """`orphans` are the inodes that may have no link."""
        self.patched = PatchedTree(ledger.tree)
        self.moves: list[tuple[bytes, bytes]] = []  # Paths, before and after.
        self.paths: dict[int | Link, bytes] = {}  # Of each flaw's subject, before any move.
        self.has_made_home = False  # Whether lost+found is new.
        self._ledger = ledger
        self._inventory = inventory
        self._orphans = orphans
        self._next_number = next_number
        self._examined: set[int] = set()
        self._directories: set[int] = set()  # Whose entries may have changed.
        self._homeless: dict[int, None] = {}
        self._damaged: list[int] = []

    def run(self) -> Iterator[None]:
        ledger, patched = self._ledger, self.patched
        unbalanced = {number for number, _ in ledger.balances.items()}
        unlinked = {number for number, _ in ledger.unlinked.items()}
        suspects = unbalanced | ledger.flagged | (unlinked - self._orphans)
        if not patched.inode(ROOT):
            suspects.add(ROOT)
        for key in ledger.junk:
            if patched.get(key):
                patched.put(key, None)
                patched.note(ROOT, "the tree holds a record that belongs to no file")
        yield from ledger.watch(unbalanced)  # They may have entries that they do not know of.
        yield from self._examine(suspects)
        for number in sorted(self._examined):
            self._mend_links(number)
            yield
        yield from self._break_cycles()
        for number in sorted(self._directories):
            yield from self._recount(number, is_news=number in self._examined)
        for flaw in patched.flaws:
            self.paths[flaw.subject] = patched.path_of(flaw.subject)
            yield
        yield from self._move_to_lost_and_found()

    def _entries_of(self, number: int) -> list[Link]:
        keys = sorted(self._ledger.entries.get(number, ()))
        return [(directory, name) for directory, _, name in map(items.split_key, keys)]

    def _examine(self, suspects: set[int]) -> Iterator[None]:
        patched, queue = self.patched, sorted(suspects, reverse=True)
        while queue:
            number = queue.pop()
            if number in self._examined:
                continue
            self._examined.add(number)
            types = {(patched.target_of(link) or (0, 0))[1] for link in self._entries_of(number)}
            contents = InodeMender(patched, self._inventory, number)
            yield from contents.mend(stat.S_IFDIR in types)
            queue += contents.disowned
            if contents.is_damaged:
                self._damaged.append(number)
            inode = patched.inode(number)
            for parent, _ in patched.names_of(inode) if inode else ():
                if parent and not parent >> INODE_BITS and not patched.inode(parent):
                    yield from InodeMender(patched, self._inventory, parent).mend(True)
                    queue.append(parent)
            yield

    def _mend_links(self, number: int) -> None:
        patched = self.patched
        inode = patched.inode(number)
        claimed = patched.names_of(inode) if inode and number != ROOT else []
        candidates = list(dict.fromkeys(claimed + self._entries_of(number)))
        links = [link for link in candidates if (patched.target_of(link) or (-1,))[0] == number]
        if inode is None:
            for link in links:
                patched.note(link, "the file is lost", lossy=True)
                self._set_entry(link, None)
            return
        links += [link for link in dict.fromkeys(claimed) if self._is_vacant(link)]
        if inode.is_directory:
            self._directories.add(number)
            for link in links[number != ROOT :]:
                patched.note(link, "it is a second name of a directory")
                self._set_entry(link, None)
            del links[number != ROOT :]
        before = patched.changes_count
        self._relink(inode, links)
        is_orphan = number in self._orphans and not (inode.is_directory and self._is_filled(number))
        if not links and number != ROOT and (claimed or not is_orphan):
            patched.note(number, "no directory holds it")
            self._homeless[number] = None
        elif patched.changes_count != before:
            patched.note(number, "its links and its directories' entries disagree")

    def _is_filled(self, directory: int) -> bool:
        return any(self.patched.items(directory, items.ENTRY))

    def _is_vacant(self, link: Link) -> bool:
        directory = self.patched.inode(link[0])
        if not (directory and directory.is_directory and directory.nlink):
            return False
        return is_entry_name(*link) and self.patched.get(entry_key(link)) is None

    def _relink(self, inode: Inode, links: list[Link]) -> None:
        """Make these an inode's links, at both ends."""
        patched, number = self.patched, inode.number
        if inode.is_directory or (inode.parent, inode.name) not in links:
            takes_first = links and (inode.is_directory or inode.parent)
            inode.parent, inode.name = links[0] if takes_first else (0, b"")
        if number == ROOT:
            inode.parent = ROOT
        others = {items.name_key(number, *link) for link in links}
        others.discard(items.name_key(number, inode.parent, inode.name))
        for key in others.union(key for key, _ in patched.items(number, items.NAME)):
            patched.put(key, items.NAME_VALUE if key in others else None)
        for link in links:
            self._set_entry(link, items.encode_entry(number, inode.mode))
        if inode.is_directory:
            inode.nlink = max(2, inode.nlink) if inode.parent else 0
        else:
            inode.nlink = len(links)
        patched.store(inode)

    def _set_entry(self, link: Link, value: bytes | None) -> None:
        if self.patched.get(entry_key(link)) != value:
            self.patched.put(entry_key(link), value)
            self._directories.add(link[0])

    def _break_cycles(self) -> Iterator[None]:
        climbs: dict[int, int] = {}
        for start in sorted(self._examined):
            inode = self.patched.inode(start)
            while inode and inode.is_directory and inode.number != ROOT:
                if inode.number in climbs:
                    if climbs[inode.number] == start:
                        self.patched.note(inode.number, "the directory lies inside itself")
                        self._homeless[inode.number] = None
                    break
                climbs[inode.number] = start
                inode = self.patched.inode(inode.parent)
                yield

    def _recount(self, number: int, *, is_news: bool) -> Iterator[None]:
        size = subdirectories = 0
        for size, (_, value) in enumerate(self.patched.items(number, items.ENTRY), 1):
            subdirectories += items.decode_entry(value)[1] == stat.S_IFDIR
            if not size % _STEP_ITEMS:
                yield
        if inode := self.patched.inode(number):
            nlink = 2 + subdirectories if inode.parent else 0
            if is_news and (inode.size, inode.nlink) != (size, nlink):
                message = f"it has {size} entries and {nlink} links, not"
                self.patched.note(number, f"{message} {inode.size} and {inode.nlink}")
            inode.size, inode.nlink = size, nlink
            self.patched.store(inode)

    def _move_to_lost_and_found(self) -> Iterator[None]:
        patched, home = self.patched, 0
        self._directories.clear()
        for number in dict.fromkeys(chain(self._homeless, self._damaged)):
            inode = patched.inode(number)
            if inode and (inode.nlink or number in self._homeless):
                home = home or self._find_home()
                old_path, names = patched.path_of(number), patched.names_of(inode)
                for link in names:
                    self._set_entry(link, None)
                stem = b"#%d" % number + (b"-" + names[0][1][:_KEPT_NAME_BYTES] if names else b"")
                link = next(link for link in _numbered(home, stem) if not patched.target_of(link))
                inode.parent, inode.name = link
                self._relink(inode, [link])
                self._directories.update([number] if inode.is_directory else [])
                self.moves.append((old_path, patched.path_of(number)))
            yield
        for number in self._directories:
            yield from self._recount(number, is_news=False)

    def _find_home(self) -> int:
        """The tree's lost+found, under another name if a file has that one."""
        patched = self.patched
        for link in _numbered(ROOT, LOST_AND_FOUND):
            target = patched.target_of(link)
            if target is None:
                break
            if target[1] == stat.S_IFDIR:
                return target[0]
        numbers = chain(range(max(ROOT + 1, self._next_number), 1 << INODE_BITS), count(ROOT + 1))
        number = next(number for number in numbers if not any(patched.items(number)))
        home = patched.make(number, stat.S_IFDIR)
        self._relink(home, [link])
        self.has_made_home = True
        return home.number


def _numbered(directory: int, stem: bytes) -> Iterator[Link]:
    yield directory, stem
    for number in count(2):
        yield directory, b"%s.%d" % (stem, number)
