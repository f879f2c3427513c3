"""Very many short records, kept sorted in a few bytes each.

They stay in memory, compressed: a temporary file would give away an encrypted image's names.
"""

import marshal
from collections.abc import Iterator
from heapq import merge

_RUN_RECORDS = 16384
_BLOCK_RECORDS = 256  # Reading unpacks one block of each run at a time.


class SortedRecords:
    def __init__(self) -> None:
        self._runs: list[list[bytes]] = []
        self._latest: list[bytes] = []

    def add(self, record: bytes) -> None:
        latest = self._latest
        latest.append(record)
        if len(latest) == _RUN_RECORDS:
            import zstandard

            latest.sort()
            compress = zstandard.ZstdCompressor(level=1).compress
            blocks = (
                latest[at : at + _BLOCK_RECORDS] for at in range(0, len(latest), _BLOCK_RECORDS)
            )
            # The copy sheds the spare room of the compressor's buffer.
            self._runs.append(
                [bytes(memoryview(compress(marshal.dumps(block)))) for block in blocks]
            )
            self._latest = []

    def __iter__(self) -> Iterator[bytes]:
        latest = sorted(self._latest)
        return iter(merge(*map(_unpacked, self._runs), latest) if self._runs else latest)


def _unpacked(run: list[bytes]) -> Iterator[bytes]:
    import zstandard

    for block in run:
        yield from marshal.loads(zstandard.decompress(block))
