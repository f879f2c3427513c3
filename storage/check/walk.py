"""Following every link from the roots. Each node is read once, however many trees share it."""

from collections.abc import Generator, Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

from fusefs.storage.check.inventory import Held, Inventory
from fusefs.storage.check.sparse_array import SparseArray
from fusefs.storage.check.view import StoreView
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_MASK, NO_PAGE, PageId
from fusefs.storage.transactions.cached_extent import CachedExtent
from fusefs.storage.trees.btree import END
from fusefs.storage.trees.sparse_bitmap import BitmapLeaf
from fusefs.storage.trees.tree_node import LINK_BYTES, TreeNode, link_to, target_of


class Leaves(Enum):
    NO_LINKS = auto()
    DATA = auto()
    BITMAPS = auto()


# For each owner id, what its trees' leaves link to. A number is the owner id of further trees.
Schema = Mapping[int, Leaves | int]


class Shape(NamedTuple):
    """A subtree, and the least and greatest key in it. An empty one has END and b""."""

    owner: int
    level: int
    first: bytes
    last: bytes


class Gap(NamedTuple):
    """A link to a node that is gone or does not fit, and what belongs there."""

    page_id: PageId
    owner: int
    level: int | None = None  # None for the root of a tree.
    low: bytes = b""
    high: bytes = END
    key: bytes = b""  # Of the item that links to a whole tree.


class LinkWalk:
    """Counts the links to each key. A link that leads nowhere is noted, and is not counted.

    With `replacements` it also mends the view's nodes: such a link goes to its replacement, or is
    removed. Links to ruined data stay unless `cut_data`, so that their files can be named.
    """

    def __init__(
        self,
        view: StoreView,
        inventory: Inventory,
        schema: Schema,
        replacements: Mapping[PageId, PageId] | None = None,
        *,
        cut_data: bool = False,
    ) -> None:
        self.links = SparseArray()
        self.shapes: dict[PageId, Shape | None] = {}
        self.gaps: list[Gap] = []
        self.is_in_garbage = False  # Foreign links may outlast a fork's origin there.
        self._view = view
        self._inventory = inventory
        self._schema = schema
        self._replacements = replacements
        self._cut_data = cut_data

    def root(self, page_id: PageId, owner: int, key: bytes = b"") -> Generator[None, None, PageId]:
        """Follow a link to a whole tree, and return what the link should now be."""
        page_id, _ = yield from self._follow(Gap(page_id, owner, key=key))
        return page_id

    def loose(self, page_id: PageId) -> Generator[None, None, Shape | None]:
        """Go through a node that nothing is known to link to."""
        node = self.read(page_id)
        if isinstance(node, TreeNode) and node.owner in self._schema:
            return (yield from self._shape(page_id, node.owner, None))
        return None

    def _follow(self, place: Gap) -> Generator[None, None, tuple[PageId, Shape | None]]:
        for page_id in (place.page_id, (self._replacements or {}).get(place.page_id)):
            if page_id:
                shape = yield from self._shape(page_id, place.owner, place.level)
                if shape and place.low <= shape.first and shape.last < place.high:
                    if not self._is_foreign(page_id):
                        self.links.add(page_id & KEY_MASK, 1)
                    return page_id, shape
        self.gaps.append(place)
        return NO_PAGE, None

    def _shape(
        self, page_id: PageId, owner: int, level: int | None
    ) -> Generator[None, None, Shape | None]:
        """Owner and level are checked on the way down, so no cycle of links is ever followed."""
        if self._is_foreign(page_id):  # It is the origin's to verify.
            return Shape(owner, level or 0, END, b"") if self._has_data(owner) else None
        found: Shape | CachedExtent | None
        found = self.shapes[page_id] if page_id in self.shapes else self.read(page_id)
        if not isinstance(found, Shape | TreeNode) or owner not in self._schema:
            return None
        if found.owner != owner or level not in (None, found.level):
            return None
        if isinstance(found, TreeNode):
            yield
            self.shapes[page_id] = yield from (self._branch if found.level else self._leaf)(found)
        return self.shapes[page_id]

    def _branch(self, node: TreeNode) -> Generator[None, None, Shape | None]:
        keys: list[bytes] = []
        values: list[bytes] = []
        firsts, lasts = node.keys[1:2], node.keys[-1:]
        for low, high, link in zip(node.keys, [*node.keys[1:], END], node.values, strict=True):
            place = Gap(target_of(link), node.owner, node.level - 1, low, high)
            page_id, shape = yield from self._follow(place)
            if shape:
                keys.append(low if values else b"")
                values.append(link_to(page_id))
                firsts.append(shape.first)
                lasts.append(shape.last)
        if not values and self._replacements is not None:
            return None
        self._mend(node, keys, values)
        return Shape(node.owner, node.level, min(firsts, default=END), max(lasts))

    def _leaf(self, node: TreeNode) -> Generator[None, None, Shape]:
        kind, values = self._schema[node.owner], list(node.values)
        for at in self._links_in(node):
            page_id = target_of(values[at]) if len(values[at]) >= LINK_BYTES else NO_PAGE
            if kind is Leaves.DATA:
                is_sound = self._link_data(page_id)
            elif isinstance(kind, int):
                page_id = yield from self.root(page_id, kind, node.keys[at])
                values[at] = link_to(page_id) + values[at][LINK_BYTES:]
                is_sound = bool(page_id)
            else:
                is_sound = self._link_bitmap(node, at, page_id)
            if not is_sound:
                values[at] = b""
        if values != node.values:
            keys = [key for key, value in zip(node.keys, values, strict=True) if value]
            self._mend(node, keys, [value for value in values if value])
        return Shape(node.owner, 0, *((node.keys[0], node.keys[-1]) if node.keys else (END, b"")))

    def _links_in(self, node: TreeNode) -> Iterator[int]:
        only_links = self._schema[node.owner] is Leaves.BITMAPS
        return (at for at, value in enumerate(node.values) if value[0] or only_links)

    def _is_foreign(self, page_id: PageId) -> bool:
        is_marked = page_id & self._view.nodes.foreign_mask
        return bool(is_marked and (self._inventory.foreign or self.is_in_garbage))

    def _has_data(self, owner: int) -> bool:
        return self._schema.get(owner) is Leaves.DATA

    def _link_data(self, page_id: PageId) -> bool:
        if self._is_foreign(page_id):
            return True
        held = self._inventory.holds(page_id) if page_id & KEY_MASK >= FIRST_DATA_KEY else None
        if held is Held.DATA or (held is Held.RUINS and not self._cut_data):
            self.links.add(page_id & KEY_MASK, 1)
            return True
        return not self._cut_data

    def _link_bitmap(self, directory: TreeNode, at: int, page_id: PageId) -> bool:
        leaf = self.read(page_id) if self._schema[directory.owner] is Leaves.BITMAPS else None
        if (
            isinstance(leaf, BitmapLeaf)
            and directory.values[at][0]
            and (leaf.owner, leaf.index.to_bytes(8, "big")) == (directory.owner, directory.keys[at])
        ):
            self.links.add(page_id & KEY_MASK, 1)
            return True
        self.gaps.append(Gap(page_id, directory.owner, -1))
        return False

    def _mend(self, node: TreeNode, keys: list[bytes], values: list[bytes]) -> None:
        if self._replacements is not None and values != node.values:
            mended = TreeNode(node.owner, node.level, keys, values)
            mended.page_id = node.page_id
            self._view.nodes.install(mended)

    def read(self, page_id: PageId) -> CachedExtent | None:
        if page_id & KEY_MASK < FIRST_DATA_KEY or self._inventory.holds(page_id) != Held.METADATA:
            return None
        try:
            return self._view.nodes.read(page_id, TreeNode)
        except DamageError:
            try:
                return self._view.nodes.read_any(page_id)
            except DamageError:
                return None
