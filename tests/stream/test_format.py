"""The format is the documented one, and means what the page says even where `send` never goes."""

import random
import stat

import pytest

from fusefs.stream.records import NO_BASE, Attributes, Begin, Copy, Data, End, Hole, Link
from tests.model.driver import problems_of
from tests.stream.documented_reader import read_stream
from tests.stream.streams import assert_same, encode, new_driver, receive, send, two_snapshots, wrap


@pytest.mark.parametrize("passphrase", [None, "sample"])
def test_a_reader_written_from_the_page_reads_what_send_writes(passphrase):
    driver, root = two_snapshots(), None
    for name, since in ((b"one", None), (b"two", b"one")):
        data = send(driver.volume, name, since)
        root = read_stream(wrap(data[:300], data[300:], passphrase=passphrase), root, passphrase)
        assert_same(root, driver.tree(b"@" + name))


def test_ranges_in_any_order_give_what_the_page_says():
    for seed in range(30):
        rng, sizes = random.Random(seed), {}
        found = [Begin(b"\1" * 16, NO_BASE, 0, 3, 0, b"new"), attributes(1, stat.S_IFDIR, 0)]
        for step in range(40):
            label, source = 2 + step % 2 if step < 2 else rng.choice((2, 3)), rng.choice((2, 3))
            if step < 2 or rng.random() < 0.1:
                sizes[label] = rng.choice((100, 2048, 6000, 140_000))
                found.append(attributes(label, stat.S_IFREG, sizes[label]))
                continue
            length = rng.randint(1, min(sizes[label], sizes[source], rng.choice((50, 70_000))))
            start, other = (
                rng.choice((0, rng.randint(0, sizes[of] - length))) for of in (label, source)
            )
            choices = (
                Data(label, start, rng.randbytes(length)),
                Hole(label, start, length),
                Copy(label, start, length, source, other, 0),
            )
            found.append(rng.choice(choices))
        data = encode([*found, Link(2, 1, b"a"), Link(3, 1, b"b"), End()])
        volume = new_driver().volume
        receive(volume, data)
        assert_same(read_stream(wrap(data)), volume.main)
        assert not problems_of(volume), seed


def attributes(label, file_type, size):
    return Attributes(label, file_type | 0o700, 1, 2, 0, size, 3, 4, 5, 6, 7, 8, b"")
