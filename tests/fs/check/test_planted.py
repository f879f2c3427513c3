"""Each kind of inconsistency, planted under valid checksums, is found and repaired."""

import stat

import pytest

from fusefs.fs.check import Mode
from fusefs.fs.history import snapshots
from fusefs.fs.posix import namespace
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.storage.dedup import BY_BLOCK, DEDUP_ROOT
from fusefs.storage.file_block.paged_table import leaf_name
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.page_recycler import RECYCLER_ROOT
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.sparse_bitmap import SparseBitmap
from fusefs.storage.trees.tree_node import PLAIN
from tests.fs.check.images import at, contents, mkdir, noise, problems, put, repaired, sample
from tests.model.driver import Options, open_volume

OPTIONS = Options(dedup=True)


class Forger:
    def __init__(self, image):
        self.io = MemoryPageIO(image)
        self.volume = open_volume(self.io)
        self.store, self.tree = self.volume.store, self.volume.main
        self.blocks, self.counts = self.store.layers.blocks, self.store.layers.manager.counts

    def number(self, path):
        return at(self.tree, path).number

    def extents(self, path):
        found = self.tree.stored.items(*items.kind_range(self.number(path), items.EXTENT))
        return [items.decode_extent(*item) for item in found]

    def key(self, path):
        return self.extents(path)[0].page_id & KEY_MASK

    def edit(self, changes):
        catalog = self.volume.batch.catalog
        with self.store.transaction() as transaction:
            writer = catalog.edit_tree(transaction, self.tree.record)
            writer.update(changes)
            record = self.tree.record._replace(root=writer.root)
            catalog.update(transaction, {record.key: record})
        self.tree.record, self.tree.stored.root = record, record.root

    def inode(self, path, **fields):
        inode = at(self.tree, path)
        for name, value in fields.items():
            setattr(inode, name, value)
        key = items.prefix(inode.number, items.INODE)
        self.edit({key: inode.encode(inode.mapped_bytes, inode.inline)})

    def entry(self, folder, name, target=None, mode=stat.S_IFREG):
        number = self.number(target) if isinstance(target, str) else target
        key = items.prefix(self.number(folder), items.ENTRY) + name
        self.edit({key: number and items.encode_entry(number, mode)})

    def record(self, **fields):
        record = self.tree.record._replace(**fields)
        with self.store.transaction() as transaction:
            self.volume.batch.catalog.update(transaction, {record.key: record})

    def finish(self):
        self.store.checkpoint()
        return bytes(self.io.data)


def leak(forger):
    with forger.store.transaction() as transaction:
        transaction.link(transaction.write_block(b"nothing links to this"))


def live_block_in_recycler(forger):
    with forger.store.transaction() as transaction:
        SparseBitmap(RECYCLER_ROOT).add(transaction, [forger.key("/new")])


def page_marked_free(forger):
    page = forger.blocks.keys.get(forger.key("/new")).offset // 4096 + 1
    forger.blocks.extent_map.table.edit(leaf_name(0))[2 * page] ^= 1


def copies_on_one_page(forger):
    key = forger.tree.record.root & KEY_MASK
    entry = forger.blocks.keys.get(key)
    forger.blocks.keys.replace(key, entry._replace(mirror=entry.offset))


def wrong_digest(forger):
    key = BY_BLOCK + forger.extents("/new")[0].page_id.to_bytes(8, "big")
    with forger.store.transaction() as transaction:
        index = BTreeWriter(transaction, transaction.roots[DEDUP_ROOT], DEDUP_ROOT)
        index.update({key: PLAIN + bytes(32)})


def low_counter(forger):
    forger.volume.batch.catalog.next_number = 3
    forger.record()


LOSSLESS = {
    "a block has leaked": leak,
    "has 9, not 2": lambda f: f.counts.set_counts({f.key("/new"): 9}, 0),
    "has 0, not 2": lambda f: f.counts.set_counts({f.key("/new"): 0}, 0),
    "is counted, but has no block": lambda f: f.counts.set_counts({f.key("/new") + 999: 2}, 0),
    "a stray count": lambda f: f.counts.overflow.set(f.key("/new"), 7),
    "the data map counts": lambda f: f.counts.set_counts({}, 1),
    "could give out a name twice": lambda f: setattr(f.counts, "rover", 0),
    "the metadata map": lambda f: f.counts.metadata.allocate(),
    "not garbage": live_block_in_recycler,
    "the extent map is wrong": page_marked_free,
    "two copies share a page": copies_on_one_page,
    "live bytes": lambda f: setattr(f.blocks.extent_map, "live_bytes", 5),
    "uncompressed bytes": lambda f: setattr(f.blocks.keys, "raw_bytes", 5),
    "dedup index": wrong_digest,
    "counter of inode numbers": low_counter,
    "the catalog counts 5 files": lambda f: f.record(files=5),
    "the number of another": lambda f: f.record(
        tree_id=f.volume.tree(Kind.BRANCH, b"work").record.tree_id
    ),
    "/tiny: its links": lambda f: f.inode("/tiny", nlink=1),
    "/new: its links": lambda f: f.inode("/new", name=b"", parent=0),
    "/link: its links": lambda f: f.entry("/", b"link", "/link", stat.S_IFIFO),
    "/docs/old: its links": lambda f: f.entry("/docs", b"old"),
    "/docs: it has 3 entries and 3 links, not 9": lambda f: f.inode("/docs", size=9),
    "/docs: it has 3 entries and 3 links, not 3 and 2": lambda f: f.inode("/docs", nlink=2),
    "/many/loop: it is a second name": lambda f: f.entry("/many", b"loop", "/", stat.S_IFDIR),
    "/many/old: it is a second name": lambda f: f.entry("/many", b"old", "/docs/old", stat.S_IFDIR),
    "/new: its count of stored bytes": lambda f: f.inode("/new", mapped_bytes=1),
    "/docs/big: its count of extended": lambda f: f.inode("/docs/big", xattr_bytes=0),
    "belongs to no file": lambda f: f.edit({b"\0": PLAIN}),
}


def planted(plant, image=None):
    forger = Forger(image or sample(OPTIONS))
    plant(forger)
    return forger.finish()


def lines_of(found):
    return "\n".join(f"{problem.path}: {problem.message}" for problem in found)


@pytest.mark.parametrize("words", LOSSLESS)
def test_preening_repairs_what_loses_nothing(words):
    image = planted(LOSSLESS[words])
    assert words in lines_of(problems(image))
    assert contents(repaired(image, Mode.PREEN)[0]) == contents(sample(OPTIONS))


def extent(path, **fields):
    def plant(forger):
        changed = forger.extents(path)[0]._replace(**fields)
        forger.edit({items.extent_key(forger.number(path), changed.end): changed.encode()})

    return plant


def item(path, kind, rest, value):
    return lambda forger: forger.edit({items.prefix(forger.number(path), kind) + rest: value})


# What fsck says, and the paths that are gone afterwards.
LOSSY = {
    "/ghost: the file is lost": (lambda f: f.entry("/", b"ghost", 999), []),
    "/link: the file is lost": (item("/link", items.INODE, b"", None), ["/link"]),
    "/new: the file's size": (item("/new", items.INODE, b"", PLAIN), ["/new"]),
    "/docs: the directory's owner": (item("/docs", items.INODE, b"", None), []),
    "/: the directory's owner": (item("/", items.INODE, b"", None), []),
    "/new: 9000 bytes of data are lost": (extent("/new", skip=1), ["/new"]),
    "/new: 1 of its records": (extent("/new", start=9000, end=9001), []),
    "/docs/big: 1 of its records": (extent("/docs/big", start=139_000, end=140_001), []),
    "/tiny: 1 of its records": (item("/tiny", 9, b"", PLAIN), []),
    "/docs: 1 of its records": (lambda f: f.entry("/docs", b"a/b", "/new"), []),
    "/docs/big: extended attributes": (item("/docs/big", items.XATTR, b"user.note\0\0", None), []),
}


@pytest.mark.parametrize("words", LOSSY)
def test_repair_keeps_all_else_and_says_what_was_lost(words):
    plant, gone = LOSSY[words]
    image = planted(plant)
    assert words in lines_of(problem for problem in problems(image) if problem.lossy)
    seen, expected = contents(repaired(image)[0]), contents(sample(OPTIONS))
    assert list(expected.keys() - seen.keys()) == gone
    assert all(seen[path][0] == expected[path][0] for path in expected.keys() & seen.keys())


def test_a_cycle_of_directories_moves_to_lost_and_found():
    def plant(forger):
        docs, old = forger.number("/docs"), forger.number("/docs/old")
        forger.inode("/docs/old", size=2, nlink=3)
        forger.entry("/docs/old", b"docs", docs, stat.S_IFDIR)
        forger.inode("/docs", parent=old)
        forger.entry("/", b"docs")
        root = forger.tree.inode(ROOT)
        forger.inode("/", size=root.size - 1, nlink=root.nlink - 1)

    mended, found = repaired(planted(plant), Mode.PREEN)
    assert found[0].message == "the directory lies inside itself"
    assert contents(mended)["/lost+found/#2-docs/old/text"][0].startswith(b"a line")


def test_an_orphan_is_clean_only_while_the_orphan_set_holds_it():
    def orphan(forger):
        forger.tree.is_held = lambda _: True
        namespace.unlink(forger.tree, forger.tree.inode(ROOT), b"new")
        forger.volume.flush()

    def forget(forger):
        orphan(forger)
        with forger.store.transaction() as transaction:
            transaction.set_root(roots.ORPHANS, 0)

    assert not problems(planted(orphan))
    seen = contents(repaired(planted(forget), Mode.PREEN)[0])
    assert [seen[path][0] for path in seen if path.startswith("/lost+found/")] == [noise(9000, 3)]


def test_a_file_named_lost_and_found_is_left_alone():
    def plant(forger):
        put(forger.tree, "/lost+found", b"mine")
        forger.volume.flush()
        extent("/new", skip=1)(forger)

    seen = contents(repaired(planted(plant))[0])
    assert seen["/lost+found"][0] == b"mine"
    assert "/lost+found.2" in seen


def test_a_flaw_is_named_in_exactly_the_snapshots_that_have_it():
    def plant(forger):
        for name, size in ((b"one", 9), (b"two", 9), (b"three", 3)):
            forger.inode("/docs", size=size)
            mkdir(forger.tree, "/many/" + name.decode())
            snapshots.create(forger.volume, Kind.SNAPSHOT, name, forger.tree)

    found = problems(planted(plant))
    assert [problem.path for problem in found] == ["/.snapshots/one/docs", "/.snapshots/two/docs"]


def test_a_repaired_snapshot_is_no_longer_the_one_that_was_sent():
    def plant(forger):
        forger.inode("/docs", size=9)
        snapshots.create(forger.volume, Kind.SNAPSHOT, b"flawed", forger.tree)

    def uuids(image):
        with open_volume(MemoryPageIO(image, writable=False)) as volume:
            return [record.uuid for record in snapshots.records(volume, Kind.SNAPSHOT)]

    image = planted(plant)
    before, after = uuids(image), uuids(repaired(image)[0])
    assert (before[0] == after[0], before[1] == after[1]) == (True, False)


def test_repair_during_an_unfinished_transaction_undoes_it():
    forger = Forger(sample(OPTIONS))
    with forger.volume.transaction():
        put(forger.tree, "/half", noise(5000))
        forger.volume.flush()
        assert not problems(forger.finish())
        leak(forger)
        image = forger.finish()
    assert contents(repaired(image, Mode.PREEN)[0]) == contents(sample(OPTIONS))
