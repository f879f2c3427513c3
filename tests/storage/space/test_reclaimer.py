"""Space that is free can be had, however full the host is and whatever was refused before."""

import random

from fusefs.storage import Reserve, target_of
from fusefs.storage.file_block.entry import BLOCK_BYTES
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.trees.tree_node import link_to
from tests.storage.stores import after_power_cut, contents, drain, update

MIB = 1 << 20


def put(store, numbers, size_bytes=BLOCK_BYTES):
    with store.transaction() as transaction:
        blocks = [transaction.write_block(random.Random(n).randbytes(size_bytes)) for n in numbers]
        for page_id in blocks:
            transaction.link(page_id)
    update(store, {b"%d" % n: link_to(page_id) for n, page_id in zip(numbers, blocks, strict=True)})
    with store.transaction() as transaction:
        for page_id in blocks:
            transaction.unlink(page_id)
    store.checkpoint()


def delete(store, numbers):
    update(store, {b"%d" % number: None for number in numbers})
    drain(store)
    store.checkpoint()


def test_a_full_host_does_not_hide_freed_space_behind_a_hole(store):
    assert store.space.account.ensure(8 * MIB)
    put(store, range(120))
    delete(store, range(72))
    list(store.space.reclaimer.trim())
    store.io.host_bytes = 0
    delete(store, range(72, 116))
    assert store.space.reclaimer.make_room(2 * MIB)


def test_compacting_keeps_the_reserve_from_a_host_that_gives_nothing_back(store):
    put(store, range(100))
    delete(store, range(50))
    assert store.space.account.ensure(2 * MIB)
    store.io.host_bytes = 0
    reclaimer = store.space.reclaimer
    list(reclaimer.compact())
    assert reclaimer.make_room(store.space.account.reserve_bytes // 2)
    assert len(contents(store)) == 50


def test_refusing_a_large_request_does_not_refuse_a_small_one(store):
    store.layers.blocks.pool.cap_pages = 10 * MIB // PAGE_SIZE
    put(store, range(850), 10_000)
    delete(store, range(0, 850, 2))
    reclaimer = store.space.reclaimer
    assert not reclaimer.make_room(20 * MIB)
    assert reclaimer.make_room(3 * MIB)


def test_trimming_after_a_crash_keeps_a_reserve_that_no_superblock_counted(store):
    assert store.space.account.ensure(2 * MIB)
    update(store, {b"key": b"\0"})
    store.sync()
    after = after_power_cut(store)
    list(after.space.reclaimer.trim())
    after.io.host_bytes = 0
    assert after.space.account.ensure(after.space.account.reserve_bytes)


def test_writers_join_scattered_space_instead_of_growing_the_image(store):
    put(store, range(1500), 40_000)
    delete(store, range(0, 1500, 2))
    before_bytes = store.space.account.image_bytes
    for start in range(2000, 2600, 15):
        store.space.grant(MIB, Reserve.ALL)
        store.space.end_grant()
        put(store, range(start, start + 15))
    assert store.space.account.image_bytes - before_bytes < 600 * BLOCK_BYTES * 3 // 4
    for number in (1, 749, 1499):
        page_id = target_of(contents(store)[b"%d" % number])
        assert store.read_block(page_id) == random.Random(number).randbytes(40_000)


def test_a_journal_that_fills_again_and_again_does_not_grow_the_image(store, monkeypatch):
    monkeypatch.setattr("fusefs.storage.space.account.MAX_JOURNAL_PAGES", 64)
    sizes = []
    for number in range(600):
        update(store, {b"key": b"\0%d" % number})
        store.sync()
        sizes.append(store.space.account.image_bytes)
    assert store.layers.manager.journal.page_count == 64
    assert sizes[-1] == sizes[150]


def test_a_long_tail_is_cut_in_steps_and_a_writer_between_them_loses_nothing(store, monkeypatch):
    monkeypatch.setattr("fusefs.storage.space.reclaimer._CUT_PAGES", 64)
    put(store, range(300))
    delete(store, range(300))
    lengths, written = [store.io.page_count()], []
    for _ in store.space.reclaimer.trim():
        lengths.append(store.io.page_count())
        if len(lengths) == 4:
            written = range(250)
            assert store.space.account.ensure(18 * MIB)
            put(store, written)
            wanted = contents(store)
    assert [lengths[0] - length for length in lengths[1:4]] == [64, 128, 192]
    assert len(wanted) == len(written)
    assert contents(after_power_cut(store)) == wanted
