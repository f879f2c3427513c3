"""Stored structures that lie under valid checksums cause errors, and never a hang or a crash."""

import os
import random
import struct
import tracemalloc
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch

import pytest
from xxhash import xxh3_64_digest

from fusefs.fs.check import check
from fusefs.fs.history import snapshots
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.jobs import finish
from fusefs.storage.errors import ImageError
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.pages.layout import HEADER_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.fs.check.images import (
    UNREADABLE,
    at,
    contents,
    fill,
    noise,
    problems,
    put,
    repaired,
    sample,
)
from tests.model.determinism import deterministic
from tests.model.driver import Options, open_volume

# More seeds for a longer hunt: FUSEFS_FUZZ_SEEDS=0:5000 scripts/test tests/fs/check/test_fuzz.py
SEEDS = range(*map(int, os.environ.get("FUSEFS_FUZZ_SEEDS", "0:20").split(":")))
MAX_ALLOCATED_BYTES = 64 << 20

# How each structure is told from the others as it is written.
TARGETS = {
    "superblock": (Domain.SUPERBLOCK, b""),
    "key table": (Domain.KEY_TABLE, b""),
    "extent map": (Domain.EXTENT_MAP, b""),
    "anchor": (Domain.ANCHOR, b""),
    "journal": (Domain.JOURNAL, b""),
    "map bitmap": (Domain.BLOCK, b"smBM"),
    "map tree": (Domain.BLOCK, b"smCT"),
    "bitmap leaf": (Domain.BLOCK, b"bits"),
    "tree node": (Domain.BLOCK, b"tree"),
}


def mutated(data, rng):
    """Most changes go near bytes that are not zero, since that is where the fields are."""
    data = bytearray(data)
    used = [at for at, byte in enumerate(data) if byte] or [0]
    for _ in range(rng.choice((1, 1, 2, 8))):
        near = rng.choice(used if rng.random() < 0.7 else used[:60])
        at = min(max(0, near + rng.choice((0, 0, -1, 1, 2, 4, 7))), len(data) - 1)
        piece = rng.choice(
            [
                bytes([data[at] ^ 1 << rng.randrange(8)]),
                bytes([data[at] + rng.choice((1, -1)) & 255]),
                rng.choice((b"\0", b"\xff")) * rng.choice((1, 2, 4, 8)),
                struct.pack("<Q", 1 << rng.randrange(64)),
                data[(other := rng.choice(used)) : other + rng.choice((8, 9, 40))],
            ]
        )[: len(data) - at]
        data[at : at + len(piece)] = piece
    return bytes(data)


@contextmanager
def lying(target, rng):
    """Change some writes of one kind of structure, before they are encoded and checksummed."""
    domain, magic = TARGETS[target]
    method = "encode" if domain in (Domain.BLOCK, Domain.KEY_TABLE, Domain.ANCHOR) else "seal"
    honest = getattr(Codec, method)
    chance = 0.35 if target in ("tree node", "key table", "journal") else 0.8

    def lie(codec, data, its_domain, number):
        if its_domain is domain and bytes(data[:4]).startswith(magic) and rng.random() < chance:
            data = mutated(data, rng)
        return honest(codec, data, its_domain, number)

    def lie_in_lots(codec, blocks, level, *, is_metadata):
        return [codec.encode(data, Domain.BLOCK, number) for number, data in blocks.items()]

    with patch.object(Codec, method, lie), patch.object(Codec, "encode_blocks", lie_in_lots):
        yield


def forged(target, rng):
    """An image with snapshots, shared blocks, an orphan, garbage and a journal."""
    io = MemoryPageIO()
    volume = Options(rng.random() < 0.5, True, rng.random() < 0.2).create(io)
    tree = volume.main
    with lying(target, rng):
        fill(volume, 0, xattr_bytes=100)
        for number in range(rng.choice((0, 0, 150))):
            put(tree, f"/many/{number}", b"")
        tree.is_held = lambda _: True
        namespace.unlink(tree, tree.inode(ROOT), b"new")
        snapshots.delete(volume, Kind.BRANCH, b"work")
        volume.checkpoint()
        for size in (3000, 140_000) if target == "journal" or rng.random() < 0.3 else ():
            put(tree, f"/{size}", noise(size))
            volume.sync()
    return bytes(io.data)


def use(image):
    with suppress(OSError):
        contents(image)
    with suppress(OSError), open_volume(MemoryPageIO(image, capacity_bytes=16 << 20)) as volume:
        tree = volume.main
        for step in (
            lambda: put(tree, "/docs/more", noise(70_000)),
            lambda: content.truncate(tree, at(tree, "/docs/big"), 70_000),
            lambda: namespace.unlink(tree, at(tree, "/docs/old"), b"text"),
            volume.sync,
            lambda: snapshots.delete(volume, Kind.SNAPSHOT, b"before"),
            lambda: finish(check(volume, heal=True)),
            lambda: finish(volume.compact()),
        ):
            with suppress(OSError):
                step()


@contextmanager
def bounded_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MAX_ALLOCATED_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.sweep
@pytest.mark.parametrize("target", TARGETS)
def test_a_lying_structure_gives_only_errors_and_is_repaired(target):
    found_count = 0
    for seed in SEEDS:
        print("seed", seed)
        with deterministic(seed), ExitStack() as stack:
            image = forged(target, random.Random(f"{target} {seed}"))
            if seed % 10 == 9:  # Tracing is slow, and a wild size would exhaust memory anyway.
                stack.enter_context(bounded_memory())
            use(image)
            mended, found = repaired(image)
            found_count += bool(found)
            assert UNREADABLE not in contents(mended).values()
            with open_volume(MemoryPageIO(mended)) as volume:
                assert not finish(check(volume)).problems
    assert found_count


@pytest.mark.parametrize("options", [Options(), Options(encrypt=True)], ids=str)
def test_a_lying_header_gives_only_errors(options):
    refusals = 0
    for seed in SEEDS:
        image = bytearray(sample(options, small_files=0))
        size = len(image[:PAGE_SIZE].rstrip(b"\0")) - 8
        checked = mutated(image[:size], random.Random(seed))
        for page in HEADER_PAGES:
            image[page * PAGE_SIZE : page * PAGE_SIZE + size + 8] = checked + xxh3_64_digest(
                checked
            )
        try:
            problems(image)
        except ImageError:
            refusals += 1
        else:
            use(image)
    assert refusals
