"""A changed stream is refused in plain words and leaves nothing, or gives a sound snapshot.

A failure names its seed. To replay 17: FUSEFS_FUZZ_SEEDS=17:18 pytest tests/stream/test_fuzz.py
"""

import functools
import os
import random
import tracemalloc
from collections import Counter
from itertools import count

from fusefs.fs.records.catalog import Kind
from fusefs.storage.errors import PassphraseError
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.stream.errors import StreamError
from tests.model.determinism import deterministic
from tests.model.driver import PASSPHRASE, open_volume, problems_in
from tests.stream.mutations import mutate_bytes, mutate_records, parts_of, with_checksums
from tests.stream.streams import (
    decode,
    new_driver,
    receive,
    receive_pieces,
    send,
    two_snapshots,
    unwrap,
    wrap,
)

SEEDS = range(*map(int, os.environ.get("FUSEFS_FUZZ_SEEDS", "0:200").split(":")))
MAX_STEPS = 1000
MAX_MEMORY_BYTES = 8 << 20
MAX_GROWTH_BYTES = 1 << 20
KEY_COST = slice(20, 32)


@functools.cache
def samples():
    """An image that has snapshot `one`, and the records of `two`: whole, and as a change."""
    with deterministic(0):
        source, replica = two_snapshots().volume, new_driver().volume
        receive(replica, send(source, b"one"))
        replica.close()
    return bytes(replica.store.io.data), [send(source, b"two", old) for old in (None, b"one")]


def mutated_stream(rng, data):
    """Most changes are made below the checksums and the cipher, or they would get no further."""
    layer = rng.choices(("records", "bytes of records", "frames", "file"), (6, 2, 2, 1))[0]
    if layer == "records":
        data = mutate_records(rng, decode(data))
    elif layer == "bytes of records":
        data = mutate_bytes(rng, data)
    cuts = sorted(rng.randrange(len(data)) for _ in range(rng.randrange(4)))
    pieces = [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    stream = wrap(*pieces, passphrase=rng.choice((None, None, PASSPHRASE)))
    if layer == "frames":
        return with_checksums(mutated_frames(rng, parts_of(stream)))
    if layer == "file":
        return rng.choice((mutate_bytes(rng, stream), stream[: rng.randrange(len(stream))]))
    return stream


def mutated_frames(rng, parts):
    at, cost = rng.randrange(len(parts)), parts[0][KEY_COST]
    part, head_bytes = parts[at], rng.choice((9, 24, len(parts[at])))
    changed = mutate_bytes(rng, part[:head_bytes]) + part[head_bytes:]
    if not at and any(cost) and changed[KEY_COST] != cost:
        return parts[1:]  # Another cost for the key would only make the test slow.
    parts[at : at + 1] = rng.choice(([changed], [changed], [changed], [], [part, part]))
    return parts


def records_of(volume):
    return [record for kind in Kind for record in volume.batch.catalog.records(kind)]


def receive_within_bounds(volume, stream):
    steps = count()

    def count_step():
        assert next(steps) < MAX_STEPS

    tracemalloc.start()
    try:
        return receive_pieces(volume, unwrap(stream), count_step)
    finally:
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < MAX_MEMORY_BYTES


def try_seed(seed):
    rng, (image, streams) = random.Random(seed), samples()
    io = MemoryPageIO(image)
    with deterministic(seed), open_volume(io) as volume:
        stream = mutated_stream(rng, rng.choice(streams))
        before, used_bytes = records_of(volume), volume.store.space.account.used_bytes
        try:
            name = receive_within_bounds(volume, stream)["name"]
        except (StreamError, PassphraseError) as error:
            outcome = error.strerror
            assert ": " in outcome and "\n" not in outcome
            assert records_of(volume) == before
        else:
            outcome = "received"
            assert before[1] in records_of(volume)
            assert receive(new_driver().volume, send(volume, name))["name"] == name
        assert volume.writable
        assert volume.store.space.account.used_bytes < used_bytes + MAX_GROWTH_BYTES
    assert not problems_in(io.data)
    return outcome


def test_no_changed_stream_does_harm():
    outcomes = Counter()
    for seed in SEEDS:
        try:
            outcomes[try_seed(seed)] += 1
        except Exception as error:
            error.add_note(f"to replay it: FUSEFS_FUZZ_SEEDS={seed}:{seed + 1}")
            raise
    if len(SEEDS) >= 200:
        assert outcomes["received"] > 10 and len(outcomes) > 15, outcomes
