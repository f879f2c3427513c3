"""The unmounted file system behaves as a folder of the host does."""

import os
import random
import stat
import sys

import pytest

from fusefs.fs.history import bases
from fusefs.fs.records.catalog import Kind
from fusefs.storage.trees.tree_node import TreeNode
from tests.crash.faulty_io import FaultyPageIO
from tests.fs.contents import changes_between
from tests.model.determinism import deterministic
from tests.model.driver import ALL_OPTIONS, Data, Driver, Options, attempt, problems_in, problems_of
from tests.model.generator import Generator, Scale
from tests.model.host import Host
from tests.model.state import comparable, differences, volume_state

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the model is a Linux folder")

# More seeds for a longer hunt: FUSEFS_MODEL_SEEDS=50 scripts/test tests/model
SEEDS = range(int(os.environ.get("FUSEFS_MODEL_SEEDS", "1")))
CACHE_BYTES = 64 << 10


@pytest.fixture
def weights(tmp_path):
    """Leave out what the host cannot do."""
    left_out = {}
    try:
        os.setxattr(tmp_path, "user.probe", b"")
    except OSError:
        left_out |= {"set_xattr": 0, "remove_xattr": 0}
    host = Host(tmp_path / "probe")
    host.create(b"", b"file")
    if attempt(host, ("whiteout", b"", b"file", b"moved")):
        left_out["whiteout"] = 0
    return left_out


class Pair:
    def __init__(self, options, folder):
        self.io = FaultyPageIO(record=False)
        self.driver = Driver(options.create(self.io, cache_bytes=CACHE_BYTES))
        self.host = Host(folder)
        self.outcomes = set()

    def apply(self, operation):
        expected, found = attempt(self.host, operation), attempt(self.driver, operation)
        assert found == expected, operation
        self.outcomes.add(found if isinstance(found, str) and found[0] == "E" else operation[0])

    def run(self, generator, count, compare_every):
        for index in range(1, count + 1):
            self.apply(generator.operation())
            if not index % compare_every:
                self.compare()

    def compare(self):
        volume, expected = self.driver.volume, self.host.state()
        found = volume_state(volume)
        # A host folder has no merge bases. Each branch must have its own.
        found = {key: tree for key, tree in found.items() if key[0] is not Kind.BASE}
        for branch in volume.batch.catalog.records(Kind.BRANCH):
            assert bases.get(volume, branch.tree_id)
        assert not differences(comparable(expected), comparable(found))
        for key, tree in expected.items():
            changes = changes_between(volume, volume.tree(*key), volume.main)
            assert_explains(changes, tree, expected[Kind.MAIN, b""])
        assert not problems_of(volume)

    def finish(self):
        self.apply(("reopen",))
        self.compare()
        self.driver.empty()
        volume = self.driver.volume
        # The root directory's leaf, and the root of each other structure that has been used.
        assert volume.store.layers.manager.counts.allocated == 1 + sum(
            map(bool, volume.store.layers.manager.roots)
        )
        self.driver.compact()
        assert volume.usage().used_bytes < 256 << 10
        volume.close()
        assert not problems_in(self.io.data)


def assert_explains(changes, old, new):
    def looks(tree, path):
        return tree[path][:4] if path in tree else None

    differing = {path for path in old.keys() | new.keys() if looks(old, path) != looks(new, path)}
    named = {change.path for change in changes}
    moved = {path for c in changes if c.status == "R" for path in (c.path, c.old_path)}
    for change in changes:
        assert change.path in (old if change.status == "D" else new), change
    for path in differing - named:
        assert any((path + b"/").startswith(top + b"/") for top in moved), (path, changes)
    assert moved or named == differing, changes


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_random_operations_match_a_host_folder_and_leak_nothing(options, seed, weights, tmp_path):
    rng = random.Random(f"{options} {seed}")
    with deterministic(seed):
        pair = Pair(options, tmp_path)
        scale = Scale(write_bytes=400_000, file_bytes=1 << 20, files=40, trees=6)
        pair.run(Generator(rng, pair.driver, scale, weights), 1200, compare_every=150)
        assert {"ENOENT", "EEXIST", "ENOTDIR", "EISDIR", "ENOTEMPTY", "EINVAL"} <= pair.outcomes
        assert {"write", "rename", "clone", "fork", "transaction", "use_held"} <= pair.outcomes
        assert {"fallocate", "copy_range", "publish"} <= pair.outcomes
        pair.finish()


@pytest.mark.sweep(sample=0)
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_a_tree_of_three_levels_matches_through_evictions(seed, weights, tmp_path):
    rng = random.Random(seed)
    with deterministic(seed):
        pair = Pair(Options(dedup=True), tmp_path)
        for folder in (b"a", b"b", b"c"):
            pair.apply(("make", b"", folder, stat.S_IFDIR | 0o700))
            for number in range(1000):
                path = folder + b"/%0255d" % number
                pair.apply(("create", b"", path))
                if not number % 8:
                    pair.apply(("write", b"", path, 0, Data("noise", rng.randrange(4000), number)))
        pair.apply(("fork", b"", b"@a"))
        volume = pair.driver.volume
        assert volume.store.layers.nodes.read(volume.main.record.root, TreeNode).level >= 2
        scale = Scale(write_bytes=20_000, file_bytes=1 << 20, files=4000, trees=3)
        # The host would copy thousands of files for each of these.
        rare = {"transaction": 0.1, "fork": 0.1, "restore": 0.1, "clone": 0, "reopen": 0}
        pair.run(Generator(rng, pair.driver, scale, weights | rare), 1000, compare_every=1001)
        assert volume.store.layers.nodes.counters["evictions"] > 100
        pair.finish()
