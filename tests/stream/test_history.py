"""`send --all`: every snapshot, every branch and the present state."""

import itertools
import os
import random
from collections import Counter
from typing import get_args

import pytest

from fusefs.control import target
from fusefs.control.images.opening import open_io
from fusefs.fs.history import snapshots
from fusefs.fs.records.catalog import Kind
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.stream import records
from fusefs.stream.errors import StreamError
from tests.cli.running import refusal
from tests.commands.running import named
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.model.determinism import deterministic
from tests.model.driver import PASSPHRASE, Data, Options, open_volume, problems_in, problems_of
from tests.stream.documented_reader import read_history
from tests.stream.mutations import mutate_records
from tests.stream.piping import is_encrypted, names_in, received, refused, save, sent
from tests.stream.streams import (
    all_looks,
    assert_same,
    decode,
    history,
    looks,
    new_driver,
    receive,
    receive_all,
    send,
    send_all,
    wrap,
)

MAIN = (Kind.MAIN, b"")


def data_bytes(data):
    return sum(len(record.data) for record in decode(data) if isinstance(record, records.Data))


def used(volume):
    volume.checkpoint()
    return volume.usage().used_bytes


def add(driver, tree, name, size=10_000):
    driver.create(tree, name)
    driver.write(tree, name, 0, Data("noise", size, name))


def test_everything_arrives_and_shares_what_it_shared():
    source, replica = history(), new_driver(Options(encrypt=True)).volume
    snapshots.take(source.volume, None, source.tree(b"old"), if_changed=False, automatic=True)
    source.restore(b"@three", b"early")
    data = send_all(source.volume)
    assert receive_all(replica, data, 70_000) == []
    assert list(all_looks(replica).items()) == list(all_looks(source.volume).items())
    assert {*map(type, decode(data))} == {*get_args(records.Record)}
    assert data_bytes(data) < 4 * 150_000 + 20_000
    assert used(replica) < used(source.volume) + 50_000
    assert not problems_of(replica)
    stream = wrap(data, is_history=True, has_bases=True)
    for (is_snapshot, name), root in read_history(stream).items():
        assert_same(root, source.tree(b"@" * is_snapshot + name))


def test_a_file_that_returns_by_a_rollback_is_the_same_file():
    source, replica = new_driver(), new_driver()
    add(source, b"", b"file")
    source.fork(b"", b"@with")
    source.unlink(b"", b"file")
    for number in range(40):
        add(source, b"", b"%d" % number, 10)
        source.fork(b"", b"@%d" % number)
    source.restore(b"@with")
    data = send_all(source.volume)
    receive_all(replica.volume, data)
    assert data_bytes(data) == 10_400
    assert replica.inode(b"", b"file")[1].number == replica.inode(b"@with", b"file")[1].number


def test_since_sends_what_is_new_and_the_replica_follows():
    source, replica = history(), new_driver()
    source.fork(b"old", b"@cloned")
    source.fork(b"", b"@0")
    receive_all(replica.volume, send_all(source.volume))
    for lap in range(3):
        add(source, b"", b"snapped%d" % lap)
        source.fork(b"", b"@%d" % (lap + 1))
        source.fork(b"@one", b"new%d" % lap)
        add(source, b"", b"recent%d" % lap)
        source.write(b"early", b"twin", 0, b"%d" % lap)
        data = send_all(source.volume, b"%d" % lap)
        replica.reopen()
        assert receive_all(replica.volume, data) == []
        assert all_looks(replica.volume) == all_looks(source.volume)
        assert data_bytes(data) < 31_000
    assert not problems_of(replica.volume)
    with pytest.raises(StreamError, match="not here"):
        receive_all(new_driver().volume, data)


def test_nobodys_work_is_discarded():
    source, replica = history(), new_driver()
    older = send_all(source.volume)
    add(source, b"", b"later")
    receive_all(replica.volume, send_all(source.volume))
    replica.write(b"old", b"own", 5, b"!")
    before = all_looks(replica.volume)
    for _ in range(2):
        (warning,) = receive_all(replica.volume, send_all(source.volume))
        assert "'old.received'" in warning
        after = all_looks(replica.volume)
        assert after.pop((Kind.BRANCH, b"old.received"))[0] == looks(source.tree(b"old"))
        assert after == before
    stranger = new_driver()
    add(stranger, b"", b"other")
    for data, name in ((older, "main.received"), (send_all(stranger.volume), "main.received-2")):
        assert f"'{name}'" in receive_all(replica.volume, data)[0]
        assert all_looks(replica.volume)[MAIN] == before[MAIN]
    replica.restore(b"@one")
    assert len(receive_all(replica.volume, send_all(source.volume))) == 1
    assert all_looks(replica.volume)[MAIN] == before[MAIN]


def test_a_write_at_any_step_of_a_receive_is_kept():
    source = history()
    first, second = send_all(source.volume), send_all(source.volume, b"of-old")
    for step in itertools.count():
        replica, steps = new_driver(), itertools.count()
        receive_all(replica.volume, first)

        def write(replica=replica, steps=steps, step=step):
            if next(steps) == step:
                replica.create(b"", b"mine")

        receive_all(replica.volume, second, between=write)
        if next(steps) <= step:
            break
        assert b"mine" in looks(replica.volume.main)
    assert step > 3


def test_the_state_is_that_of_one_moment_without_unlinked_files():
    source, replica = new_driver(), new_driver().volume
    for name in (b"open", b"kept"):
        add(source, b"", name, 600_000)
    source.fork(b"", b"branch")
    source.volume.main.is_held = lambda _: True
    source.unlink(b"", b"open")
    source.volume.main.is_held = lambda _: False
    expected, numbers = all_looks(source.volume), itertools.count()

    def change():
        source.write(b"branch", b"open", 0, Data("noise", 600_000, next(numbers)))
        source.volume.checkpoint()

    data = send_all(source.volume, between=change)
    receive_all(replica, data)
    assert source.volume.main.orphans and data_bytes(data) == 1_200_000
    assert all_looks(replica) == expected
    assert not problems_of(replica)


def test_a_replica_of_single_snapshots_takes_the_rest():
    source, replica = history(), new_driver().volume
    receive(replica, send(source.volume, b"one"))
    receive(replica, send(source.volume, b"two", b"one"))
    assert receive_all(replica, send_all(source.volume)) == []
    assert all_looks(replica) == all_looks(source.volume)
    assert used(replica) < used(source.volume) + 50_000


def test_a_full_image_sends_and_one_that_fills_keeps_its_whole_snapshots():
    source, replica = new_driver(max_bytes=6 << 20), new_driver(max_bytes=3 << 20).volume
    with pytest.raises(OSError, match="No space"):
        for number in range(99):
            add(source, b"", b"%d" % number, 300_000)
            source.fork(b"", b"@%d" % number)
    data = send_all(source.volume)
    with pytest.raises(OSError, match="No space"):
        receive_all(replica, data)
    assert 2 < len(snapshots.records(replica, Kind.SNAPSHOT)) < number
    assert not problems_of(replica)
    list(replica.resize(None))
    receive_all(replica, data)
    assert all_looks(replica) == all_looks(source.volume)


def test_a_power_cut_leaves_whole_trees_and_the_stream_can_be_taken_again():
    source, rng = history(), random.Random(0)
    data, expected = send_all(source.volume), all_looks(source.volume)
    empty = new_driver(Options(encrypt=True))
    empty.reopen()
    io = FaultyPageIO(empty.volume.store.io.data)
    with open_volume(io) as volume:
        commits = itertools.cycle((volume.sync, lambda: None, volume.checkpoint))
        receive_all(volume, data, 200_000, lambda: next(commits)())
    counts = set()
    for cut in itertools.islice(io.cuts(), 0, None, 3):
        image = cut.image(rng, rng.choice(list(Fate)))
        assert not problems_in(image), cut.position
        volume = open_volume(MemoryPageIO(image))
        seen = all_looks(volume)
        assert all(seen[key][0] == expected[key][0] for key in seen if key != MAIN)
        if len(seen) not in counts:
            assert receive_all(volume, data) == []
            assert {key: tree[0] for key, tree in all_looks(volume).items()} == {
                key: tree[0] for key, tree in expected.items()
            }
        counts.add(len(seen))
    assert len(counts) > 4


def test_no_changed_stream_does_harm():
    with deterministic(0):
        found = decode(send_all(history().volume))
    found = [r._replace(data=r.data[:99]) if isinstance(r, records.Data) else r for r in found]
    ours = [
        at for at, record in enumerate(found) if records.encode(record)[0] in (1, *range(12, 19))
    ]
    outcomes = Counter()
    for seed in range(*map(int, os.environ.get("FUSEFS_FUZZ_SEEDS", "0:60").split(":"))):
        rng, volume = random.Random(seed), new_driver().volume
        at = min(max(0, rng.choice(ours) - 1), len(found) - 4)
        pieces = [b"".join(map(records.encode, part)) for part in (found[:at], found[at + 4 :])]
        try:
            receive_all(volume, mutate_records(rng, found[at : at + 4]).join(pieces))
            outcomes["received"] += 1
        except StreamError as error:
            outcomes[error.strerror] += 1
        assert not snapshots.records(volume, Kind.DRAFT), seed
        assert not problems_of(volume), seed
    assert outcomes["received"] and len(outcomes) > 6, outcomes


@pytest.mark.sweep(sample=0)
def test_an_image_is_encrypted_rekeyed_and_decrypted_with_its_settings(tmp_path):
    source = history()
    source.set({"compress": "zstd:5", "copies": "2", "keep": "last:3"})
    plain, sealed = save(source, tmp_path / "plain.img"), tmp_path / "sealed.img"
    (key := tmp_path / "key").write_text(PASSPHRASE)
    (other := tmp_path / "other").write_text("other")
    assert "either" in refusal("send", plain, "one", "--all", code=2)
    assert not received(sent(plain, "--all"), tmp_path / "copy.img")
    info = target.run(str(tmp_path / "copy.img"), named("info"))
    assert (info["compress"], info["copies"], info["keep"]) == ("zstd:5", 2, "last:3")
    received(sent(plain, "one"), tmp_path / "one.img")
    received(sent(plain, "--since", "one", "two"), tmp_path / "one.img")
    assert target.run(str(tmp_path / "one.img"), named("settings"))["compress"] == "zstd:5"
    assert not received(sent(plain, "--all"), sealed, "--encrypt", "--passfile", key)
    assert is_encrypted(sealed)
    with open(os.devnull) as nothing:
        assert "exists" in refusal("receive", plain, "--encrypt", stdin=nothing, code=2)
    stream, rekeyed = sent(sealed, "--all", "--passfile", key), tmp_path / "rekeyed.img"
    message = refused(stream, rekeyed, "--passfile", other)
    assert "for the stream" in message and "--stream-passfile" in message
    received(stream, rekeyed, "--passfile", other, "--stream-passfile", key)
    assert is_encrypted(rekeyed)
    received(sent(rekeyed, "--all", "--plaintext", "--passfile", other), tmp_path / "again.img")
    with open_volume(open_io(str(tmp_path / "again.img"), writable=False)) as volume:
        assert not volume.store.header.encrypted
        assert volume.settings() == source.volume.settings()
        assert all_looks(volume) == all_looks(source.volume)


def test_a_receive_that_is_cut_off_says_how_to_go_on(tmp_path, mounts):
    source, replica = history(), tmp_path / "replica.img"
    work = mounts.mount(save(source, tmp_path / "source.img")).path
    stream = sent(work, "--all")
    message = refused(stream[: len(stream) * 5 // 8], replica)
    assert "cut short" in message and "`fusefs send --all --since four`" in message
    assert names_in(replica) == [b"one", b"two", b"three", b"four"]
    copy = mounts.mount(replica).path
    for text in ("first", "second"):
        for folder in ("", ".branches/old"):
            (work / folder / "note").write_text(text)
        assert not received(sent(work, "--all", "--since", "four"), copy)
        assert (copy / "note").read_text() == (copy / ".branches/old/note").read_text() == text
    assert (copy / ".snapshots/of-old/own").read_bytes() == (
        work / ".branches/old/own"
    ).read_bytes()
