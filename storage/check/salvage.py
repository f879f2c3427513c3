"""Salvage: what a survey's roots do not lead to, and a repair would otherwise drop."""

from collections.abc import Generator, Iterator

from fusefs.storage.check.freed import overlapping_pages, take_back_freed
from fusefs.storage.check.inventory import Held
from fusefs.storage.check.strays import graft
from fusefs.storage.check.survey import Survey
from fusefs.storage.check.walk import Gap, Shape
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_MASK, NO_PAGE, PageId
from fusefs.storage.progress import Progress
from fusefs.storage.trees.tree_node import TreeNode

_STEP_KEYS = 1024


class Salvage:
    """It finds trees of one owner. Garbage is left out, until `include_garbage` is called."""

    def __init__(self, survey: Survey, owner: int) -> None:
        self.has_garbage = False
        self._survey = survey
        self._owner = owner

    def include_garbage(self) -> Iterator[Progress | None]:
        """Take back what waits for the recycler, and what it has freed that is still there."""
        survey, blocks = self._survey, self._survey.view.blocks
        survey.spared_leaves += yield from take_back_freed(blocks, survey.inventory)
        survey.places.misplaced.update(overlapping_pages(blocks))
        walk, nodes = survey.new_walk(), []
        for page_id, node in self._nodes():
            if node.owner == self._owner and (shape := (yield from walk.loose(page_id))):
                nodes.append((page_id, shape))
            yield None
        survey.strays = [stray for stray in nodes if not walk.links[stray[0] & KEY_MASK]]
        yield from survey.graft_over(walk)
        self.has_garbage = True

    def leaves(self, owner: int) -> list[TreeNode]:
        """Every leaf of another owner's, whether anything links to it or not. Newest first."""
        found = [node for _, node in self._nodes() if node.owner == owner and not node.level]
        return sorted(found, key=lambda node: node.page_id, reverse=True)

    def claim(self, root: PageId) -> Generator[None, None, PageId]:
        """Take a tree whose root is known. NO_PAGE if that is gone."""
        return (yield from self._survey.walk.root(root, self._owner))

    def shape(self, root: PageId) -> Shape | None:
        """Of a tree that is claimed."""
        return self._survey.walk.shapes.get(root)

    def trees(self, first_key: bytes) -> Generator[None, None, list[PageId]]:
        """Trees of all the nodes that are not claimed, if they hold more than `first_key`.

        Those that lack that key come first, and then the others, oldest first.
        """
        survey = self._survey
        yield from survey.find_strays()
        strays = [
            (page_id, shape)
            for page_id, shape in dict.fromkeys(survey.strays or ())
            if shape.owner == self._owner and not survey.walk.links[page_id & KEY_MASK]
            if not self.has_garbage or shape.last > first_key
        ]
        found = []
        while joined := graft(Gap(NO_PAGE, self._owner), strays, survey.inventory):
            if (root := (yield from self.claim(joined))) and (shape := self.shape(root)):
                found.append((shape.first <= first_key, root))
        return [root for _, root in sorted(found)]

    def data(self) -> Generator[None, None, list[PageId]]:
        """The readable blocks of data that no node links to, in the order of their writing."""
        survey, found = self._survey, []
        yield from survey.find_strays()
        for key, page_id, held in survey.inventory.blocks():
            is_wanted = key >= FIRST_DATA_KEY and (self.has_garbage or not survey.waiting[key])
            if held is Held.DATA and is_wanted and not survey.all_links[key]:
                found.append(page_id)
            if not key % _STEP_KEYS:
                yield
        return sorted(found)

    def _nodes(self) -> Iterator[tuple[PageId, TreeNode]]:
        for _, page_id, _ in self._survey.inventory.blocks():
            if isinstance(node := self._survey.walk.read(page_id), TreeNode):
                yield page_id, node
