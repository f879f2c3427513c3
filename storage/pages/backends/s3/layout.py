"""The objects' names and bytes, as docs/formats/bucket.md has them. Decoding trusts nothing."""

import itertools
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from xxhash import xxh3_64_intdigest

from fusefs.storage.errors import DamageError, ImageError
from fusefs.storage.pages.backends.s3.runs import Run, RunMap, view_of
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer

VERSION = 1
HEAD_KEY = "head"
GARBAGE_PREFIX = "garbage/"
REGION_PAGES = 1 << 16
TABLE_REGIONS = 1 << 10
MAX_TABLES = 1 << 12
MAX_PAGES = MAX_TABLES * TABLE_REGIONS * REGION_PAGES
MAX_OBJECT_BYTES = 16 << 20
MAX_INLINE_PAGES = 40
MAX_LEASE_SECONDS = 3600

_HEAD_MAGIC = b"fusefsS3"
_GARBAGE_MAGIC = b"fusefsGC"
_PREAMBLE = struct.Struct("<8sI")
_CHECKSUM = struct.Struct("<Q")
_COUNT = struct.Struct("<I")
_HEAD = struct.Struct("<QQQQII16s128s")
_REFERENCE = struct.Struct("<QQIQ")
_CHILD = struct.Struct("<IQQIQ")
_RUN = struct.Struct("<IIII")
_RETIRED = struct.Struct("<QQ?")
_INLINE = struct.Struct("<QI")


def checksum_of(data: Buffer) -> int:
    return xxh3_64_intdigest(data)


def object_key(writer: int, serial: int) -> str:
    return f"{writer_prefix(writer)}{serial:016x}"


def writer_prefix(writer: int) -> str:
    return f"data/{writer:016x}/"


class Reference(NamedTuple):
    """Names an immutable object, and vouches for its content."""

    writer: int
    serial: int
    size_bytes: int
    checksum: int

    @property
    def key(self) -> str:
        return object_key(self.writer, self.serial)

    @property
    def identity(self) -> str:
        return f"{self.key} {self.checksum:016x}"


class Retired(NamedTuple):
    """An object that no later state needs. With `onward`, so are its writer's later ones."""

    writer: int
    serial: int
    onward: bool = False


class Holder(NamedTuple):
    lease_seconds: int = 0  # Zero once the hold is given back.
    pid: int = 0
    machine: bytes = b""
    name: str = ""


@dataclass(frozen=True)
class BucketState:
    """The image's pages as of one sync. An inline page hides the one that the tables lead to."""

    page_count: int = 0
    tables: Mapping[int, Reference] = field(default_factory=dict)
    inline: tuple[Run[bytes], ...] = ()


@dataclass(frozen=True)
class Head:
    sequence: int = 0
    writer: int = 0
    next_serial: int = 0
    holder: Holder = field(default_factory=Holder)
    state: BucketState = BucketState()
    retired: tuple[Retired, ...] = ()


@dataclass
class Region:
    """Where one region's pages lie. A pack serves one region, so this says how live it is."""

    runs: RunMap[Reference] = field(default_factory=RunMap)
    packs: set[Reference] = field(default_factory=set)


class _Decoder:
    def __init__(self, data: bytes, key: str) -> None:
        self._rest, self._key = memoryview(data), key

    def take(self, size_bytes: int) -> memoryview:
        self.require(size_bytes <= len(self._rest))
        taken, self._rest = self._rest[:size_bytes], self._rest[size_bytes:]
        return taken

    def array(self, record: struct.Struct) -> list[tuple[Any, ...]]:
        (count,) = _COUNT.unpack(self.take(_COUNT.size))
        return list(record.iter_unpack(self.take(count * record.size)))

    def reference(self, fields: Iterable[int]) -> Reference:
        reference = Reference(*fields)
        self.require(0 < reference.size_bytes <= MAX_OBJECT_BYTES)
        return reference

    def children(self, limit: int) -> dict[int, Reference]:
        children = {slot: self.reference(fields) for slot, *fields in self.array(_CHILD)}
        self.require(all(slot < limit for slot in children))
        return children

    def inline_pages(self) -> tuple[Run[bytes], ...]:
        sizes = self.array(_INLINE)
        self.require(len(sizes) <= MAX_INLINE_PAGES and all(size <= PAGE_SIZE for _, size in sizes))
        return tuple(
            Run(page, 1, bytes(self.take(size)).ljust(PAGE_SIZE, b"\0")) for page, size in sizes
        )

    def require_ordered(self, runs: Iterable[Run[Any]], page: int, end: int) -> None:
        for run in runs:
            self.require(page <= run.page < run.end <= end)
            page = run.end

    def finish(self) -> None:
        self.require(not self._rest)

    def require(self, condition: bool) -> None:
        if not condition:
            raise damaged(self._key)


def damaged(key: str, fault: str = "damaged") -> DamageError:
    return DamageError(f"the object {key} is {fault}: restore it, and open the image again")


def _array(record: struct.Struct, rows: Iterable[Iterable[Any]]) -> bytes:
    packed = list(itertools.starmap(record.pack, rows))
    return _COUNT.pack(len(packed)) + b"".join(packed)


def _seal(magic: bytes, *parts: bytes) -> bytes:
    data = b"".join((_PREAMBLE.pack(magic, VERSION), *parts))
    return data + _CHECKSUM.pack(checksum_of(data))


def _unseal(magic: bytes, data: bytes, key: str) -> _Decoder:
    body, seal = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    decoder = _Decoder(body, key)
    found_magic, version = _PREAMBLE.unpack(decoder.take(_PREAMBLE.size))
    decoder.require(found_magic == magic and seal == _CHECKSUM.pack(checksum_of(body)))
    if version != VERSION:
        raise ImageError(f"the bucket's layout is version {version}: upgrade fusefs to open it")
    return decoder


def encode_head(head: Head) -> bytes:
    state, holder = head.state, head.holder
    numbers = (head.sequence, head.writer, head.next_serial, state.page_count)
    pages = {
        page: bytes(view_of(run.clip(page, page + 1))).rstrip(b"\0")
        for run in state.inline
        for page in range(run.page, run.end)
    }
    return _seal(
        _HEAD_MAGIC,
        _HEAD.pack(
            *numbers, holder.lease_seconds, holder.pid, holder.machine, holder.name.encode()
        ),
        encode_table(state.tables),
        _array(_RETIRED, head.retired),
        _array(_INLINE, ((page, len(content)) for page, content in pages.items())),
        *pages.values(),
    )


def decode_head(data: bytes) -> Head:
    if not data.startswith(_HEAD_MAGIC):
        raise ImageError("not a fusefs image: its 'head' is another object, so check the prefix")
    decoder = _unseal(_HEAD_MAGIC, data, HEAD_KEY)
    sequence, writer, next_serial, page_count, lease_seconds, pid, machine, name = _HEAD.unpack(
        decoder.take(_HEAD.size)
    )
    decoder.require(sequence < 1 << 63 and page_count <= MAX_PAGES)
    decoder.require(lease_seconds <= MAX_LEASE_SECONDS and pid < 1 << 31)
    tables = decoder.children(MAX_TABLES)
    retired = tuple(itertools.starmap(Retired, decoder.array(_RETIRED)))
    inline = decoder.inline_pages()
    decoder.require_ordered(inline, 0, page_count)
    decoder.finish()
    holder = Holder(lease_seconds, pid, machine, name.rstrip(b"\0").decode(errors="replace"))
    return Head(
        sequence, writer, next_serial, holder, BucketState(page_count, tables, inline), retired
    )


def encode_table(children: Mapping[int, Reference]) -> bytes:
    return _array(_CHILD, ((slot, *children[slot]) for slot in sorted(children)))


def decode_table(data: bytes, key: str) -> dict[int, Reference]:
    decoder = _Decoder(data, key)
    children = decoder.children(TABLE_REGIONS)
    decoder.finish()
    return children


def encode_region(region: Region) -> bytes:
    places = {pack: place for place, pack in enumerate(sorted(region.packs))}
    runs = (
        (run.page % REGION_PAGES, run.page_count, places[run.source], run.source_page)
        for run in region.runs.runs
    )
    return _array(_REFERENCE, places) + _array(_RUN, runs)


def decode_region(data: bytes, key: str, number: int) -> Region:
    decoder, first_page = _Decoder(data, key), number * REGION_PAGES
    packs = [decoder.reference(fields) for fields in decoder.array(_REFERENCE)]
    runs = []
    for page, page_count, place, source_page in decoder.array(_RUN):
        decoder.require(place < len(packs))
        decoder.require((source_page + page_count) * PAGE_SIZE <= packs[place].size_bytes)
        runs.append(Run(first_page + page, page_count, packs[place], source_page))
    decoder.require_ordered(runs, first_page, first_page + REGION_PAGES)
    decoder.finish()
    return Region(RunMap(runs), set(packs))


def encode_garbage(retired: Iterable[Retired]) -> bytes:
    return _seal(_GARBAGE_MAGIC, _array(_RETIRED, retired))


def decode_garbage(data: bytes, key: str) -> list[Retired]:
    decoder = _unseal(_GARBAGE_MAGIC, data, key)
    retired = list(itertools.starmap(Retired, decoder.array(_RETIRED)))
    decoder.finish()
    return retired
