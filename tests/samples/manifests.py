"""The samples, and what their manifests say that they hold."""

import json
import os
from pathlib import Path

import zstandard

from fusefs.cli import main
from tests.samples import documented_reader
from tests.samples.contents import through_paths, through_reader

FIRST, SECOND, FEATURES = (
    json.loads((Path(__file__).parent / f"format-{version}/manifest.json").read_text())
    for version in ("1", "2", "2-features")
)
IMAGES, TREES = (FIRST[part] | SECOND[part] | FEATURES[part] for part in ("images", "trees"))
STREAMS, HISTORIES = FIRST["streams"], SECOND["histories"] | FEATURES["histories"]
SAMPLES = IMAGES | STREAMS | HISTORIES | FEATURES["forks"] | FEATURES["others"]
FILES = {
    path.name.removesuffix(".zst"): path
    for path in Path(__file__).parent.glob("format-*/*")
    if path.suffix not in (".md", ".json")
}
KINDS = {"snapshots": "snapshot", "branches": "branch"}


def sample(name):
    data = FILES[name].read_bytes()
    return zstandard.decompress(data) if FILES[name].suffix == ".zst" else data


def named_trees(name):
    """What the manifest says of an image's snapshots and branches, by their paths."""
    return {
        f"/.{folder}/{tree}": facts
        for folder in KINDS
        for tree, facts in SAMPLES[name][folder].items()
    }


def expected_trees(name):
    named = {top: TREES[facts["tree"]] for top, facts in named_trees(name).items()}
    return {"": TREES[SAMPLES[name]["main"]], **named}


def library_trees(fs):
    tops = [*fs.snapshots().values(), *fs.branches().values()]
    return {"": through_paths(fs.root), **{str(top): through_paths(top) for top in tops}}


def read_documented(name, data=None):
    return documented_reader.Image(data or sample(name), SAMPLES[name]["passphrase"])


def documented_trees(image):
    return {os.fsdecode(top): through_reader(image, tree) for top, tree in image.trees().items()}


def assert_clean(image):
    assert main(["fsck", str(image)]) == 0
