"""Images and streams of each format keep opening. If this fails, mend the code, not the samples."""

import ast
import hashlib
import json
import os
import stat
import sys
from pathlib import Path

import pytest

import fusefs
from fusefs.cli import main
from tests.cli.running import run_cli
from tests.samples import documented_reader
from tests.samples.contents import through_paths
from tests.samples.manifests import (
    FEATURES,
    FILES,
    FIRST,
    HISTORIES,
    IMAGES,
    KINDS,
    SAMPLES,
    SECOND,
    STREAMS,
    TREES,
    assert_clean,
    documented_trees,
    expected_trees,
    library_trees,
    named_trees,
    read_documented,
    sample,
)

every_image = pytest.mark.parametrize("name", IMAGES)


@pytest.fixture
def copy(name, tmp_path, monkeypatch):
    """A copy of the sample `name`, with its passphrase in the environment."""
    if passphrase := IMAGES[name]["passphrase"]:
        monkeypatch.setenv("FUSEFS_PASSPHRASE", passphrase)
    (tmp_path / name).write_bytes(sample(name))
    return tmp_path / name


def listed(capsys, kind, image):
    """The names and times of creation of an image's snapshots or branches, oldest first."""
    capsys.readouterr()
    assert main([kind, "list", str(image), "--json"]) == 0
    return [(tree["name"], tree["created_ns"]) for tree in json.loads(capsys.readouterr().out)]


def receive(image, name):
    env = {"FUSEFS_PASSPHRASE": SAMPLES[name]["passphrase"] or ""}
    with FILES[name].open("rb") as stream:
        run_cli("receive", image, stdin=stream, env=env)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_the_samples_are_unchanged():
    expected = {name: facts["sha256"] for name, facts in SAMPLES.items()}
    assert {name: hashlib.sha256(sample(name)).hexdigest() for name in FILES} == expected
    assert len(TREES) == sum(len(manifest["trees"]) for manifest in (FIRST, SECOND, FEATURES))


@every_image
def test_reading_finds_everything_and_changes_nothing(name, copy):
    with fusefs.open(copy, readonly=True) as fs:
        assert library_trees(fs) == expected_trees(name)
        assert fs.info().items() >= IMAGES[name]["info"].items()
    assert_clean(copy)
    assert sha256(copy) == IMAGES[name]["sha256"]


@pytest.mark.parametrize("name", ["snapshots.img", "journal.img", "settings.img"])
def test_trees_keep_their_order_and_their_times(name, copy, capsys):
    for folder, kind in KINDS.items():
        expected = [(tree, facts["created_ns"]) for tree, facts in IMAGES[name][folder].items()]
        assert listed(capsys, kind, copy) == expected


@pytest.mark.parametrize("name", ["plain.img", "journal.img", "twice.img"])
def test_a_mount_shows_everything(name, copy, mounts):
    path = mounts.mount(copy).path
    expected = expected_trees(name)
    assert {top: through_paths(Path(f"{path}{top}")) for top in expected} == expected


@every_image
def test_writing_disturbs_nothing_else(name, copy):
    with fusefs.open(copy) as fs:
        top = fs.branch("later")
        for path, entry in expected_trees(name)[""].items():
            if stat.S_ISREG(int(entry["mode"], 8)):
                with (top / path.lstrip("/")).open("r+b") as file:
                    file.write(b"Written later. " * 200)
        (top / "new").write_bytes(b"New. " * 30000)
        expected = {**expected_trees(name), str(top): through_paths(top)}
        fs.compact()
    with fusefs.open(copy, readonly=True) as fs:
        assert library_trees(fs) == expected
        assert fs.info()["files"] == sum("same_as" not in entry for entry in expected[""].values())
    assert documented_trees(read_documented(name, copy.read_bytes())) == expected
    assert_clean(copy)


@every_image
def test_deleting_everything_leaves_the_counts_right(name, copy):
    with fusefs.open(copy) as fs:
        for snapshot in fs.snapshots():
            fs.delete_snapshot(snapshot)
        for branch in fs.branches():
            fs.delete_branch(branch)
        for path in list(fs.root.iterdir()):
            if path.is_dir(follow_symlinks=False):
                path.rmtree()
            else:
                path.unlink()
        fs.sync()
        assert fs.info()["files"] == 1
    assert_clean(copy)


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_is_received(name, tmp_path, monkeypatch, capsys):
    facts, image = STREAMS[name], tmp_path / "received.img"
    for stream in filter(None, (facts["base"], name)):
        receive(image, stream)
    monkeypatch.setenv("FUSEFS_PASSPHRASE", facts["passphrase"] or "")
    with fusefs.open(image, readonly=True) as fs:
        trees = library_trees(fs)
    assert trees[""] == trees[f"/.snapshots/{facts['snapshot']}"] == TREES[facts["tree"]]
    assert listed(capsys, "snapshot", image)[-1] == (facts["snapshot"], facts["created_ns"])
    assert_clean(image)


@pytest.mark.parametrize("name", ["snapshots.img"])
def test_a_stored_snapshot_is_still_the_base_of_its_stream(name, copy):
    assert main(["snapshot", "delete", str(copy), "tuesday"]) == 0
    receive(copy, "tuesday.stream")
    with fusefs.open(copy, readonly=True) as fs:
        assert library_trees(fs) == expected_trees(name)
    assert_clean(copy)


@every_image
def test_the_documented_reader_finds_everything(name):
    image = read_documented(name)
    assert documented_trees(image) == expected_trees(name)
    created = {os.fsdecode(top): tree.created_ns for top, tree in image.trees().items() if top}
    assert created == {top: facts["created_ns"] for top, facts in named_trees(name).items()}


@every_image
def test_the_fields_that_repeat_others_are_as_documented(name):
    image = read_documented(name)
    for tree in image.trees().values():
        inodes = image.inodes(tree)
        assert len(inodes) == tree.files
        names = {number: set() for number in inodes} | {1: {(1, b"")}}
        for directory, inode in inodes.items():
            for entry, (number, file_type) in inode.entries.items():
                assert file_type == inodes[number].mode >> 12
                names[number].add((directory, entry))
        for number, inode in inodes.items():
            assert sorted(inode.names) == sorted(names[number])
            assert inode.covered == sum(extent.length for extent in inode.extents)
            assert inode.xattr_name_bytes == sum(len(xattr) + 1 for xattr in inode.xattrs)


def test_the_journal_holds_both_kinds_of_data_and_the_orphans():
    data = bytearray(sample("journal.img"))
    image = documented_reader.Image(bytes(data))
    assert {carried is None for _, carried in image.journal_blocks.values()} == {False, True}
    assert sum(not inode.links for inode in image.inodes(image.trees()[b""]).values()) == 2
    data[3 * 4096 : 32 * 4096] = bytes(29 * 4096)
    without = documented_trees(documented_reader.Image(bytes(data)))
    assert list(without) == [""]
    assert "/before/deleted" in without[""]
    assert not {"/carried", "/placed", "/last"} & set(without[""])


@pytest.mark.parametrize("name", HISTORIES)
def test_a_history_is_received(name, tmp_path, monkeypatch, capsys):
    facts, image = HISTORIES[name], tmp_path / "received.img"
    for stream in filter(None, (facts["base"], name)):
        receive(image, stream)
    monkeypatch.setenv("FUSEFS_PASSPHRASE", facts["passphrase"] or "")
    with fusefs.open(image, readonly=True) as fs:
        assert library_trees(fs) == expected_trees(name)
        assert fs.info().items() >= facts["info"].items()
    expected = [(tree, each["created_ns"]) for tree, each in facts["snapshots"].items()]
    assert listed(capsys, "snapshot", image) == expected
    assert_clean(image)


@pytest.mark.parametrize("name", ["replica.img"])
def test_a_stored_mark_still_lets_a_stream_replace_its_trees(name, copy):
    trees = read_documented(name).trees()
    assert {top for top, tree in trees.items() if tree.sent_ns} == {b"", b"/.branches/trial"}
    receive(copy, "since.stream")
    with fusefs.open(copy, readonly=True) as fs:
        assert library_trees(fs) == expected_trees(name)


@pytest.mark.parametrize("name", [*SECOND["images"], "bases.img"])
def test_the_documented_reader_finds_the_settings_and_the_flags(name):
    image, info = read_documented(name), IMAGES[name]["info"]
    copies, level, dedup = image.storing()
    compress = {0: "none", 1: "zstd"}.get(level, f"zstd:{level}")
    found = {"auto_snapshot": "off", "keep": "last:30,hourly:24,daily:7", **image.settings()}
    found |= {"format_version": image.version, "compress": compress}
    found.pop("purging", None)
    assert info.items() >= {**found, "copies": copies, "dedup": dedup}.items()
    automatic = {os.fsdecode(top) for top, tree in image.trees().items() if tree.flags & 1}
    assert automatic == {top for top, facts in named_trees(name).items() if facts.get("automatic")}


def data_forms(name):
    image = read_documented(name)
    inodes = [inode for tree in image.trees().values() for inode in image.inodes(tree).values()]
    blocks = {extent.block for inode in inodes for extent in inode.extents}
    entries = (image.journal_blocks.get(block, [0])[0] or image.entry(block) for block in blocks)
    return {(entry.codec, entry.level, entry.is_data_kept_twice) for entry in entries}


def test_the_samples_hold_each_form_of_data():
    assert data_forms("settings.img") >= {(1, 1, 0), (2, 1, 0), (1, 19, 0), (0, 19, 0), (2, 0, 0)}
    assert data_forms("upgraded.img") >= {(1, 0, 0), (2, 1, 0)}
    assert data_forms("twice.img") == {(0, 1, 1), (1, 1, 1), (2, 1, 1)}
    assert data_forms("sealed.img") == {(0, 9, 1), (1, 9, 1)}
    carried = read_documented("twice.img").journal_blocks.values()
    assert {data is None for _, data in carried} == {False, True}


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["twice.img", "sealed.img"])
def test_both_readers_do_without_any_mebibyte_of_two_copies(name, copy):
    data, size = sample(name), 1 << 20
    for start in range(0, len(data), size):
        damaged = (data[:start] + bytes(size) + data[start + size :])[: len(data)]
        assert documented_trees(read_documented(name, damaged)) == expected_trees(name), start
        copy.write_bytes(damaged)
        with fusefs.open(copy, readonly=True) as fs:
            assert library_trees(fs) == expected_trees(name), start


def test_the_documented_reader_imports_nothing_of_the_project():
    imported = set()
    for node in ast.walk(ast.parse(Path(documented_reader.__file__).read_text())):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add("." if node.level else node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names == {"cryptography", "xxhash", "zstandard"}
