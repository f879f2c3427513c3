"""What the samples of feature bits 8 to 256 hold beside their trees, and going on from there."""

import io
import json
import tarfile

import pytest

import fusefs
from fusefs.cli import main
from tests.cli.running import run_cli
from tests.samples import documented_reader
from tests.samples.documented_reader import FOREIGN, PAGE
from tests.samples.manifests import (
    FEATURES,
    SAMPLES,
    assert_clean,
    documented_trees,
    expected_trees,
    library_trees,
    read_documented,
    sample,
)
from tests.storage.pages.backends.s3 import documented_reader as bucket_reader
from tests.storage.pages.backends.s3.conftest import point_at, server  # noqa: F401
from tests.stream.documented_reader import read_history

FORKS = FEATURES["forks"]


@pytest.fixture
def copy_of(tmp_path, monkeypatch):
    """Copies a sample. A fork comes with its origin, and knows where that is."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))

    def copy_of(name):
        if passphrase := SAMPLES[name]["passphrase"]:
            monkeypatch.setenv("FUSEFS_PASSPHRASE", passphrase)
        if not (path := tmp_path / name).exists():
            path.write_bytes(sample(name))
            if name in FORKS:
                fusefs.open(path, readonly=True, origin=copy_of(FORKS[name]["origin"])).close()
        return path

    return copy_of


def read_fork(name):
    fork = read_documented(name)
    fork.rest_on(sample(FORKS[name]["origin"]))
    return fork


def names_in(image, tree):
    return set(image.inodes(tree)[1].entries)


def text_in(image, tree):
    inodes = image.inodes(tree)
    return image.read(inodes[inodes[1].entries[b"text"][0]], 0, 1000)


def edited(**lines):
    """The sample's text, with these words in place of some of its numbers."""
    words = {number: word.replace("_", " ") for word, number in lines.items()}
    return "".join(f"{words.get(number, number)}\n" for number in range(12)).encode()


def slots_of(image, capsys):
    capsys.readouterr()
    assert main(["fork", "list", str(image), "--json"]) == 0
    return {fork["name"]: fork["slot"] for fork in json.loads(capsys.readouterr().out)}


def test_the_samples_have_the_documented_features():
    names = ("bases.img", "filled.img", "pushed.img", "sealed-origin.img", "sealed-fork.img")
    assert [read_documented(name).features & ~7 for name in names] == [
        8 | 16 | 128 | 256,
        8 | 16 | 64 | 128 | 256,
        8 | 16 | 64 | 128 | 256,
        16 | 128 | 256,
        16 | 64 | 128 | 256,
    ]
    image = read_documented("bases.img")
    assert (image.checked_sums(), image.fork_cap) == (2, 100)
    filled = read_documented("filled.img")
    assert (filled.stored_origin(), filled.sent()) == (None, {})


def test_the_documented_readers_find_the_bases():
    image = read_documented("bases.img")
    ids = {top.rpartition(b"/")[2]: tree.id for top, tree in image.trees().items()}
    bases = image.bases()
    assert {pair: (text_in(image, tree), tree.flags) for pair, tree in bases.items()} == {
        (0, ids[b"side"]): (edited(), 0),
        (0, ids[b"merged"]): (edited(merged=0), 0),
        (0, ids[b"unsettled"]): (edited(merged=0, main=3), 2),
        (ids[b"side"], ids[b"merged"]): (edited(), 0),
        (ids[b"merged"], ids[b"before-merge"]): (edited(), 0),
    }
    read_history(sample("bases.stream"), sent := {})
    assert sent.keys() == {b"side", b"merged", b"unsettled"}
    for branch, (root, *rest) in sent.items():
        base = bases[0, ids[branch]]
        assert root.children[b"text"].data == text_in(image, base)
        assert rest == [base.created_ns, base.sent_ns, base.flags == 2]


@pytest.mark.parametrize("is_received", [False, True])
def test_branches_merge_from_their_stored_bases(is_received, copy_of, tmp_path):
    image = tmp_path / "received.img" if is_received else copy_of("bases.img")
    if is_received:
        run_cli("receive", image, input=sample("bases.stream"), text=False)
    with fusefs.open(image) as fs:
        with pytest.raises(fusefs.ConflictError):
            fs.merge("unsettled")
        (fs.root / "text").write_bytes(edited(again=0, main=3, main_later=9))
        fs.merge("merged")
        text = edited(again=0, main=3, merged_later=6, main_later=9)
        assert (fs.root / "text").read_bytes() == text
        assert (fs.root / "side").exists()
    assert_clean(image)


def test_a_purge_that_was_cut_short_is_finished(copy_of):
    assert read_documented("bases.img").settings()["purging"].startswith("p")
    words = ["purge", "mistake", "--image", str(image := copy_of("bases.img")), "-y"]
    assert [main(words), main(words)] == [0, 1]
    assert "purging" not in read_documented("bases.img", image.read_bytes()).settings()


@pytest.mark.parametrize("name", FORKS)
def test_both_readers_read_a_fork_through_its_origin(name, copy_of):
    assert documented_trees(read_fork(name)) == expected_trees(name)
    with fusefs.open(fork := copy_of(name), readonly=True) as fs:
        assert library_trees(fs) == expected_trees(name)
    assert_clean(fork)
    assert main(["fork", "fill", str(fork)]) == 0
    assert documented_trees(read_documented(name, fork.read_bytes())) == expected_trees(name)
    assert_clean(fork)
    assert_clean(copy_of(FORKS[name]["origin"]))


def test_the_forks_have_foreign_nodes_and_a_block_that_was_forwarded():
    for name in ("pushed.img", "unattached.img"):
        fork = read_fork(name)
        level, items = fork.node((tree := fork.trees()[b""]).root)
        assert level and any(documented_reader.link(value) & FOREIGN for _, value in items)
        blocks = {extent.block for inode in fork.inodes(tree).values() for extent in inode.extents}
        assert {block ^ FOREIGN for block in blocks} & fork.origin.forwards().keys()
    stored = fork.stored_origin()
    assert (stored.item_kind, stored.item_name) == (2, b"published")
    assert stored.location == b"/media/origin.img"


def test_the_documented_reader_finds_how_far_each_fork_has_come(copy_of, capsys):
    origin, pushed, pulled = (
        read_documented("origin.img"),
        *map(read_fork, ("pushed.img", "pulled.img")),
    )
    forks, bases = origin.attached_forks(), origin.bases()
    slots = {name.decode(): origin.slots[fork.source] for name, fork in forks.items()}
    assert slots == slots_of(copy_of("origin.img"), capsys) == {"pushed": 3, "pulled": 1}

    own, sent = forks[b"pushed"].id, pushed.sent()
    agreed, known = bases[0, own], sent.pop(b"base")
    assert b"landed" in names_in(origin, agreed) - names_in(pushed, known)
    assert b"landed" not in names_in(origin, bases[own, origin.trees()[b"/.branches/review"].id])
    [(name, pending)] = sent.items()
    assert (name, pending.source, known.source) == (agreed.uuid.hex.encode(), 3, 2)
    mark = pending.sent_ns % 2**64 | pending.digest << 64
    assert mark.to_bytes(16, "little") == known.uuid.bytes

    own, known = forks[b"pulled"].id, pulled.sent()[b"base"]
    assert (0, own) not in bases
    assert (bases[own, own + 1].uuid, bases[own, own + 1].id) == (known.uuid, own + 1)
    [merged] = pulled.bases().values()
    assert b"pushed" in names_in(pulled, merged)


@pytest.mark.filterwarnings("ignore:an earlier try had reached")
def test_each_stored_fork_pushes_its_work_exactly_once_and_pulls(copy_of):
    """The last push of `pushed.img` had landed unheard, and the origin has deleted its file."""
    for name, work in (("pushed.img", "unsent"), ("pulled.img", "pulled")):
        with fusefs.open(copy_of(name)) as fs:
            assert [(change.status, change.path) for change in fs.push()] == [("A", work)]
    names = {"last", "many", "one", "twin", "text", "pushed", "unsent", "pulled"}
    for name in ("origin.img", "pushed.img", "pulled.img"):
        with fusefs.open(copy_of(name)) as fs:
            if name in FORKS:
                fs.pull()
            assert {path.name for path in fs.root.iterdir()} == names
        assert_clean(copy_of(name))


def test_an_encrypted_fork_pushes(copy_of):
    with fusefs.open(copy_of("sealed-fork.img")) as fs:
        fs.push()
    with fusefs.open(copy_of("sealed-origin.img")) as fs:
        assert (fs.root / "own").read_text() == "own " * 2000


def test_a_bucket_is_read_by_both_readers_and_written(server, capsys):  # noqa: F811
    name, url = "bucket.tar", "s3://sample"
    with tarfile.open(fileobj=io.BytesIO(sample(name))) as tar:
        objects = {member.name: tar.extractfile(member).read() for member in tar}
    count, pages, needed = bucket_reader.read_bucket(objects)
    image = read_documented(name, b"".join(pages.get(page, bytes(PAGE)) for page in range(count)))
    assert documented_trees(image) == expected_trees(name)
    assert image.features & ~7 == 16 | 128
    assert bucket_reader.read_queue(objects) == [1]
    retired = {f"data/{it[0]:016x}/{it[1]:016x}" for it in bucket_reader.read_garbage(objects)}
    assert retired and retired <= objects.keys() - needed

    server.objects |= objects
    assert slots_of(url, capsys) == {"job": 1}
    with fusefs.open(url) as fs:
        assert library_trees(fs) == expected_trees(name)
        fs.snapshot("later")
    assert_clean(url)
