"""A survey: everything that can be verified about a store without knowing what it holds.

It leaves a view whose trees are sound, with lost nodes grafted over or cut out in memory, so the
caller can read them without fear. The image itself is only read.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress

from fusefs.storage.check.carve import FoundLeaf, find_leaves
from fusefs.storage.check.counts import CountCheck
from fusefs.storage.check.findings import Findings
from fusefs.storage.check.inventory import Held, Inventory
from fusefs.storage.check.places import Places, check_fixed_pages
from fusefs.storage.check.sparse_array import SparseArray
from fusefs.storage.check.strays import Stray, graft
from fusefs.storage.check.view import StoreView
from fusefs.storage.check.walk import Gap, Leaves, LinkWalk, Schema
from fusefs.storage.counts.page_allocator import COLLECTABLE
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.foreign import ForeignBlocks
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_MASK, NO_PAGE, PageId, describe
from fusefs.storage.page_recycler import RECYCLER_ROOT
from fusefs.storage.progress import Progress
from fusefs.storage.transactions.transaction import ROOT_COUNT
from fusefs.storage.trees.page_sums import SUMS_ROOT
from fusefs.storage.trees.sparse_bitmap import SparseBitmap

_STEP_KEYS = 1024


class Survey:
    def __init__(self, checkpoint: FileBlock, schema: Schema, *, in_use: bool = False) -> None:
        """This reads all that a writer overwrites in place, so the rest can go in steps."""
        self.findings = Findings()
        self.places = Places(checkpoint, self.findings)
        self.spared_leaves: list[FoundLeaf] = []  # A repair that is run again needs them again.
        self.can_heal = False  # Whether it is safe to write by the image's own maps.
        self.gaps: list[Gap] = []
        self.waiting = SparseArray()  # Marks the keys that the recycler is yet to free.
        self.strays: list[Stray] | None = None  # Subtrees that have lost a link.
        self.all_links = SparseArray()  # From every node, whether the roots reach it or not.
        self.has_leaked_nodes = False  # With no damage that would explain it.
        # For a fork. It is called once the roots are known.
        self.find_origin: Callable[[], ForeignBlocks | None] = lambda: None
        self._checkpoint = checkpoint
        self.in_use = in_use
        self._schema: Schema = {RECYCLER_ROOT: Leaves.BITMAPS, **schema}
        check_fixed_pages(checkpoint, self.findings)
        self._look_at(StoreView(checkpoint))

    def run(self) -> Iterator[Progress | None]:
        yield from self.places.check()
        if self.places.lost_key_pages and not self.in_use:
            yield from self._search_for_leaves()
        self.findings.all += self.view.findings.all
        self.can_heal = all(finding.bad_copy for finding in self.findings.all)
        yield from self.inventory.take()
        if self.view.roots is None:
            yield from self._guess_roots()
        if self.view.nodes.foreign_mask and (foreign := self.find_origin()):
            self.inventory.foreign, self.view.nodes.load_foreign = foreign, foreign.node
        yield from self._walk_roots(self.walk)
        yield from self._find_waiting()
        self.gaps = list(self.walk.gaps)
        yield from self._walk_waiting()
        if self.gaps:
            yield from self._close_gaps()
        elif self.walk.gaps:
            self.findings.add("metadata that was waiting to be freed is damaged")
        elif self.view.counts:
            check = CountCheck(self.view.counts, self.inventory, self.findings)
            yield from check.check(self.walk.links, self.waiting)
            self.has_leaked_nodes = check.has_leaked_nodes and not any(
                self.inventory.holds(self.inventory.page_id_of(key)) is Held.RUINS
                for key, _ in self.waiting.items()
            )

    def find_strays(self) -> Iterator[None]:
        """Fill `strays` and `all_links`, which a store with no gaps has not needed."""
        if self.strays is None:
            yield from self._close_gaps()

    def graft_over(self, walk: LinkWalk) -> Iterator[None]:
        """Close the gaps of a walk that has been through every node, and walk the roots again."""
        self.all_links = walk.links
        strays, replacements = list(self.strays or ()), {}
        # A gap with known bounds chooses first, since the root of a tree takes whatever is left.
        for gap in sorted(walk.gaps, key=lambda gap: gap.level is None):
            if gap.page_id not in replacements and (gap.level is None or gap.level > 0):
                replacements[gap.page_id] = graft(gap, strays, self.inventory)
                yield
        self.walk = self.new_walk(replacements)
        self.roots = yield from self._walk_roots(self.walk)

    def walk_from_roots(self, kept: list[PageId]) -> Iterator[None]:
        """Cut the links to lost data too, and count what the roots and `kept` still reach."""
        for _ in range(2):  # The first walk may count links of subtrees that it then cuts off.
            self.walk = self.new_walk({}, cut_data=True)
            self.roots = yield from self._walk_roots(self.walk)
            for page_id in kept:
                if page_id & self.view.nodes.foreign_mask:
                    continue
                yield from self.walk.loose(page_id)
                self.walk.links.add(page_id & KEY_MASK, 1)

    def _look_at(self, view: StoreView) -> None:
        self.view = view
        self.inventory = Inventory(view, self.findings)
        self.roots = list(view.roots or [NO_PAGE] * ROOT_COUNT)
        self.walk = self.new_walk()

    def _search_for_leaves(self) -> Iterator[Progress]:
        found = yield from find_leaves(self._checkpoint, self.places.lost_key_pages)
        if found:
            self.spared_leaves += found.values()
            self._look_at(
                StoreView(self._checkpoint, {name: leaf.page for name, leaf in found.items()})
            )
            message = f"a search found {len(found)} lost pages of the key table"
            self.findings.add(f"{message}, so some files may be as they were earlier", lossy=True)

    def new_walk(
        self, replacements: Mapping[PageId, PageId] | None = None, *, cut_data: bool = False
    ) -> LinkWalk:
        return LinkWalk(self.view, self.inventory, self._schema, replacements, cut_data=cut_data)

    def _walk_roots(self, walk: LinkWalk) -> Generator[None, None, list[PageId]]:
        roots = []
        for slot, root in enumerate(self.roots):
            roots.append((yield from walk.root(root, slot)) if root else NO_PAGE)
        return roots

    def _find_waiting(self) -> Iterator[None]:
        for page_id in self.view.garbage:
            self.waiting[page_id & KEY_MASK] = 1
        with suppress(DamageError):  # The walk has noted a gap.
            members = SparseBitmap(RECYCLER_ROOT).members(self.view.nodes, self.roots)
            for done, key in enumerate(members, 1):
                self.waiting[key] = 1
                if not done % _STEP_KEYS:
                    yield

    def _walk_waiting(self) -> Iterator[None]:
        """What waits for the recycler still holds its links."""
        self.walk.is_in_garbage = True
        for key, _ in self.waiting.items():
            page_id = self.inventory.page_id_of(key)
            held = self.inventory.holds(page_id)
            if not (FIRST_DATA_KEY <= key <= KEY_MASK and held) or self.walk.links[key]:
                self.findings.tally("the recycler holds a block that is not garbage", f"key {key}")
            elif held is Held.METADATA:
                yield from self.walk.loose(page_id)
            elif held is Held.RUINS:
                self.findings.tally("a block that waits to be freed is damaged", describe(page_id))
            yield

    def _close_gaps(self) -> Iterator[None]:
        self.strays = yield from self._find_strays(self.walk)
        for gap in self.gaps:
            if gap.owner == RECYCLER_ROOT:
                self.findings.tally("the recycler's set is damaged", describe(gap.page_id))
            elif gap.owner == SUMS_ROOT:
                self.findings.tally(
                    "page sums, which only save time, are lost", describe(gap.page_id)
                )
            else:
                self.findings.tally("metadata is lost", describe(gap.page_id), lossy=True)
        yield from self.graft_over(self.walk)

    def _find_strays(self, walk: LinkWalk) -> Generator[None, None, list[Stray]]:
        """The subtrees that have fewer links than they should, and are not garbage.

        One that several lost nodes shared is listed once for each.
        """
        nodes = []
        for key, page_id, held in self.inventory.blocks():
            if held is Held.METADATA and (shape := (yield from walk.loose(page_id))):
                nodes.append((key, page_id, shape))
            if not key % _STEP_KEYS:
                yield
        return [
            (page_id, shape)
            for key, page_id, shape in nodes
            if not self.waiting[key]
            for _ in range(min(self._recorded_links(key) - walk.links[key], max(1, len(walk.gaps))))
        ]

    def _recorded_links(self, key: int) -> int:
        with suppress(DamageError):
            if self.view.counts:
                return self.view.counts.count(key) - COLLECTABLE
        return 1

    def _guess_roots(self) -> Iterator[None]:
        """A root's slot is the owner id of its nodes, and nothing links to it."""
        strays = yield from self._find_strays(self.new_walk())
        for page_id, shape in strays:
            if shape.owner == RECYCLER_ROOT:
                self.roots[RECYCLER_ROOT] = page_id
        yield from self._find_waiting()
        for page_id, shape in strays:
            if shape.owner < ROOT_COUNT and not self.waiting[page_id & KEY_MASK]:
                self.roots[shape.owner] = page_id
