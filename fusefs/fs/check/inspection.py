"""One pass over an image: the store's survey, then the catalog and every file tree."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from fusefs.fs.check.ledger import Ledger
from fusefs.fs.check.mender import Mender
from fusefs.fs.check.patched_tree import PatchedTree
from fusefs.fs.check.records import read_catalog
from fusefs.fs.check.report import Problem, Report, shown_path
from fusefs.fs.origin import Origin
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import ROOT
from fusefs.fs.records.limits import INODE_BITS
from fusefs.quoting import printable
from fusefs.storage import BTree, ForeignBlocks, PageId, Progress, target_of
from fusefs.storage.check import (
    DEDUP_ROOT,
    FORWARDS_ROOT,
    KEY_MASK,
    SUMS_ROOT,
    FileBlock,
    Held,
    Leaves,
    Schema,
    Survey,
    TreeNode,
    describe,
    find_wrong_entries,
)
from fusefs.storage.errors import DamageError, OriginError
from fusefs.storage.location import shown

_ORIGIN_CACHE_BYTES = 32 << 20

SCHEMA: Schema = {
    roots.CATALOG: roots.FILES,
    roots.SAVEPOINTS: roots.CATALOG,
    roots.ORPHANS: Leaves.BITMAPS,
    DEDUP_ROOT: Leaves.NO_LINKS,
    SUMS_ROOT: Leaves.NO_LINKS,
    FORWARDS_ROOT: Leaves.NO_LINKS,
    roots.FILES: Leaves.DATA,
}


class TreeRepair(NamedTuple):
    """How to repair one tree."""

    record: TreeRecord
    changes: dict[bytes, bytes | None]
    moves: list[tuple[bytes, bytes]]


class Inspection:
    def __init__(
        self, checkpoint: FileBlock, *, in_use: bool = False, origin: Origin | None = None
    ) -> None:
        self.origin = origin  # A fork's is found if it is not given.
        self.survey = Survey(checkpoint, SCHEMA, in_use=in_use)
        self.survey.find_origin = self._find_origin
        self.report = Report()
        self.records: list[TreeRecord] = []
        self.settings: dict[bytes, bytes] = {}
        self._told: set[tuple[object, str]] = set()
        self.plans: list[TreeRepair] = []
        self.wrong_index_keys: list[bytes] = []
        self.next_number = ROOT + 1
        self._total_bytes = checkpoint.superblock.stored_bytes
        self._unnamed: dict[PageId, Problem] = {}  # Problems of nodes, until a tree has the node.

    def run(self) -> Iterator[Progress]:
        for progress in self._steps():
            yield progress or Progress(self.survey.inventory.done_bytes, self._total_bytes)

    def release_origin(self) -> None:
        if self.origin:
            self.origin.release()

    def _steps(self) -> Iterator[Progress | None]:
        survey = self.survey
        yield from survey.run()
        for finding in survey.findings.all:
            problem = Problem(finding.message, lossy=finding.lossy, bad_copy=finding.bad_copy)
            self.report.problems.append(problem)
            if finding.page_id:
                problem.page_id = finding.page_id
                self._unnamed[finding.page_id] = problem
        self.report.blocks = survey.inventory.block_count
        self.records, self.next_number, self.settings = yield from read_catalog(survey, self.report)
        try:
            if self.origin:
                self.origin.blocks.store()
            yield from self._check_trees()
        except OriginError as error:
            state = "have problems" if self.report.problems else "are sound"
            raise OriginError(
                f"its own blocks {state}, but its files cannot be checked: {error.strerror}"
            ) from None
        if self.origin:
            self.report.notes.append(
                "it is a fork, and the file data that it shares with its origin was not read: "
                f"`fusefs scrub` on {shown(self.origin.location())} verifies that"
            )
        for plan in (it for it in self.plans if it.changes and it.record.kind is Kind.FORK):
            self.report.notes.append(
                f"a repair takes its origin from fork '{printable(plan.record.name)}': push its "
                "work before, or afterwards copy out what `fusefs fork changes` lists"
            )
        if any(record.is_host_base for record in self.records):
            self.report.notes.append(
                "some of its trees depend on a folder of the host, whose own files were not checked"
            )
        self.wrong_index_keys = yield from find_wrong_entries(survey)
        if self.wrong_index_keys:
            self.report.add(f"{len(self.wrong_index_keys)} entries of the dedup index are wrong")
        if not any(problem.lossy for problem in self.report.problems):
            yield from self._check_unnamed_data()

    def _find_origin(self) -> ForeignBlocks | None:
        view = self.survey.view
        catalog = BTree(view.nodes, self.survey.roots[roots.CATALOG], roots.CATALOG)
        with suppress(DamageError):  # Then what lay in the origin is lost, and is reported so.
            uuid = view.blocks.header.uuid
            self.origin = self.origin or Origin.of(lambda: catalog, uuid, _ORIGIN_CACHE_BYTES)
        return self.origin.blocks if self.origin else None

    def _check_trees(self) -> Iterator[None]:
        survey = self.survey
        orphans: dict[int, set[int]] = {}
        for bit in roots.ORPHAN_SET.members(survey.view.nodes, survey.roots):
            tree_id, number = roots.split_orphan_bit(bit)
            orphans.setdefault(tree_id, set()).add(number)
        ledger = Ledger(survey.view.nodes, survey.inventory)
        # Each tree is compared with the one before it, so those that are alike go together.
        last = {Kind.MAIN: 1, Kind.BASE: 2}
        for record in sorted(self.records, key=lambda it: (last.get(it.kind, 0), it.tree_id)):
            may_lack_links = set() if record.kind is Kind.SNAPSHOT else orphans.get(record.tree_id)
            yield from self._check_tree(ledger, record, may_lack_links or set())
        used_number = max([ROOT, ledger.last_number, *(tree.tree_id for tree in self.records)])
        if not used_number < self.next_number <= 1 << INODE_BITS:
            self.report.add("the catalog's counter of inode numbers is wrong")
            self.next_number = used_number + 1

    def _check_tree(self, ledger: Ledger, record: TreeRecord, orphans: set[int]) -> Iterator[None]:
        for node in ledger.move_to(record.root):
            if problem := self._unnamed.pop(node.page_id, None):
                problem.path = shown_path(record, _first_path(ledger.tree, node))
            yield
        yield from ledger.find_cycles()
        mender = Mender(ledger, self.survey.inventory, orphans, self.next_number)
        yield from mender.run()
        flaws, changes = mender.patched.flaws, mender.patched.changes()
        for subject, message, lossy in flaws:
            # No user sees a base, so it is named only for a flaw that no other tree has shown.
            if record.kind is not Kind.BASE or (subject, message) not in self._told:
                self.report.add(message, shown_path(record, mender.paths[subject]), lossy=lossy)
            self._told.add((subject, message))
        ledger.flagged = {flaw.subject for flaw in flaws if isinstance(flaw.subject, int)}
        if ledger.inode_count != record.files and not flaws:
            message = f"the catalog counts {record.files} files here, not {ledger.inode_count}"
            self.report.add(message, shown_path(record, b""))
        if changes or ledger.inode_count != record.files:
            files = ledger.inode_count + _inode_change(ledger.tree, changes)
            lost_count = record.files - (files - mender.has_made_home)
            if lost_count > 0 and any(flaw.lossy for flaw in flaws):
                message = f"{lost_count} of this tree's {record.files} files are lost"
                self.report.add(message, shown_path(record), lossy=True)
            self.plans.append(TreeRepair(record._replace(files=files), changes, mender.moves))
        if record.kind is Kind.MAIN:
            self.report.files = ledger.inode_count

    def _check_unnamed_data(self) -> Iterator[None]:
        """Ruined data that no tree shows: only garbage or an unfinished transaction holds it."""
        for key, page_id, held in self.survey.inventory.blocks():
            if held is Held.RUINS and self.survey.walk.links[page_id & KEY_MASK]:
                self.report.add(f"{describe(page_id)}, which no file needs any more, is damaged")
            if not key % 4096:
                yield


def _first_path(tree: BTree, node: TreeNode) -> bytes:
    """The path of the first file that has items in or below a node."""
    while node.level:
        node = tree.node(target_of(node.values[0]))
    return PatchedTree(tree).path_of(int.from_bytes(node.keys[0][:8], "big") if node.keys else ROOT)


def _inode_change(tree: BTree, changes: dict[bytes, bytes | None]) -> int:
    """How many more sound inodes a tree has after the changes."""
    change = 0
    for key, value in changes.items():
        if len(key) == items.PREFIX.size and key[-1] == items.INODE:
            change += bool(value) - bool(PatchedTree(tree).inode(items.split_key(key)[0]))
    return change
