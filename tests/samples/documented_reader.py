"""A reader of images that knows only what docs/formats/image.md says.

It proves that the page is enough, so it imports nothing from the project. When it and an image
disagree, mend the page first, and then this file from the page.
"""

import os
import stat
import struct
import unicodedata
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

import zstandard
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from xxhash import xxh3_64_intdigest as checksum
from xxhash import xxh3_128_digest, xxh32_intdigest

PAGE = 4096
KEY_BITS = 36
LABEL = 35
COMPRESS, DEDUP, ENCRYPTED, PAGE_SUMS, BASES = 1, 2, 4, 8, 16
LAZY, FORK, ATTACHED, READERS = 32, 64, 128, 256
KNOWN = 511
PART = 8192
FOREIGN, HOLLOW = 1 << 35, 1 << 31
BLOCK, KEY_TABLE, ANCHOR, SUPERBLOCK, RECORD = 0, 1, 3, 4, 5
CATALOG, SAVEPOINTS, SUMS, FORWARDS = 1, 2, 5, 6

Items = list[tuple[bytes, bytes]]


class Damaged(Exception):
    """The image is not as the page says."""


def require(condition: object, rule: str) -> None:
    if not condition:
        raise Damaged(rule)


class Cursor:
    """Reads fields that follow each other."""

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data, self.at = data, at

    def __bool__(self) -> bool:
        return self.at < len(self.data)

    def take(self, size: int) -> bytes:
        require(self.at + size <= len(self.data), "a field lies within its structure")
        self.at += size
        return self.data[self.at - size : self.at]

    def fields(self, layout: str) -> tuple:
        return struct.unpack("<" + layout, self.take(struct.calcsize("<" + layout)))

    def items(self, count: int) -> Items:
        key_sizes, value_sizes = self.fields(f"{count}H"), self.fields(f"{count}H")
        keys = [self.take(size) for size in key_sizes]
        return [(key, self.take(size)) for key, size in zip(keys, value_sizes, strict=True)]


class Entry(NamedTuple):
    offset: int
    second: int
    checksum: int
    generation: int
    stored_size: int
    raw_size: int
    method: int

    @property
    def codec(self) -> int:
        return self.method & 3

    @property
    def level(self) -> int:
        return self.method >> 2 & 31

    @property
    def is_data_kept_twice(self) -> bool:
        return bool(self.method & 128)

    @classmethod
    def at(cls, data: bytes, offset: int = 0) -> "Entry":
        return cls(*struct.unpack_from("<QQQIIII", data, offset))


class Node(NamedTuple):
    level: int
    items: Items


class Extent(NamedTuple):
    start: int
    block: int
    skip: int
    length: int


@dataclass
class Inode:
    mode: int
    uid: int
    gid: int
    links: int
    rdev: int
    size: int
    covered: int
    times_ns: list[int]
    xattr_name_bytes: int
    inline: bytes
    names: list[tuple[int, bytes]]
    """The directory and the name of each link to it."""
    xattrs: dict[bytes, bytes] = field(default_factory=dict)
    entries: dict[bytes, tuple[int, int]] = field(default_factory=dict)
    """Each name's inode number and file type."""
    extents: list[Extent] = field(default_factory=list)

    @property
    def device(self) -> tuple[int, int]:
        return self.rdev >> 8 & 0xFFF, self.rdev & 0xFF | self.rdev >> 20 << 8

    @property
    def is_hollow(self) -> bool:
        return bool(self.rdev & HOLLOW) and (stat.S_ISREG(self.mode) or stat.S_ISDIR(self.mode))


class Tree(NamedTuple):
    root: int
    id: int
    files: int
    created_ns: int
    uuid: uuid.UUID
    flags: int
    source: int
    sent_ns: int
    digest: int


class Origin(NamedTuple):
    """What a fork stores about its origin."""

    uuid: bytes
    root: int
    item_uuid: uuid.UUID
    item_kind: int
    master_key: bytes
    item_name: bytes
    location: bytes


def link(value: bytes) -> int:
    require(value[0] == 1, "this value is a link")
    return struct.unpack_from("<Q", value, 1)[0]


def made_foreign(value: bytes) -> bytes:
    return struct.pack("<BQ", 1, link(value) | FOREIGN) + value[9:] if value[0] else value


def rank_of_header(header: bytes) -> tuple[int, int, int]:
    version, features, revision = struct.unpack_from("<II20xQ", header, 8)
    return revision, version, features >> 3


def join_parts(stored: bytes, page_id: int, method: int) -> bytes:
    seed, raw = (page_id * 0x9E3779B97F4A7C15 + ((method >> 8 << 8 | 2) << 32)) % 2**64, b""
    for at in range(0, len(stored), PART + 8):
        piece = stored[at : at + PART + 8]
        total = checksum(piece[:-8], seed=seed ^ len(raw))
        require(total.to_bytes(8, "big") == piece[-8:], "a part has its checksum")
        raw += piece[:-8]
    return raw


class Image:
    """An image as it stands once its journal is applied."""

    def __init__(self, data: bytes, secret: str | bytes | None = None) -> None:
        """The secret is the passphrase, or as bytes the master key."""
        self.data = data
        self.origin: Image | None = None
        self._read_header(secret)
        self.superblock = superblock = self._superblock()
        self.key_table_height = superblock[72]
        self._key_table = Entry.at(superblock, 80)
        anchor = self._load(Entry.at(superblock, 160), ANCHOR, 0)
        self.slots = dict(struct.iter_unpack("<QQ", anchor[80:208]))
        self.roots = struct.unpack_from("<8Q", anchor, 208)
        self.fork_cap = self._read_attached(Cursor(anchor, 272))
        self.journal_nodes: dict[int, Node | None] = {}
        self.journal_blocks: dict[int, tuple[Entry, bytes | None]] = {}
        for body in self._records(*struct.unpack_from("<3Q", superblock, 48)):
            self._apply(Cursor(body))

    def _read_attached(self, rest: Cursor) -> int:
        if not rest:
            return 4096
        require(self.features & ATTACHED, "attached forks need their feature")
        cap, count = rest.fields("II")
        self.slots |= {word & 0xFFFF: word >> 16 for word in rest.fields(f"{count}Q")}
        require(not rest, "the anchor ends with the forks")
        return cap

    def _page(self, number: int, size: int) -> bytes:
        return self.data[number * PAGE : number * PAGE + size]

    def _intact(self, pages: tuple[int, ...], magic: bytes, size: int, mark=b"") -> list[bytes]:
        marked = [self._page(page, len(mark) + size + 8) for page in pages]
        copies = [copy[len(mark) :] for copy in marked if copy.startswith(mark + magic)]
        return [copy for copy in copies if checksum(copy[:size]).to_bytes(8, "big") == copy[size:]]

    def _read_header(self, secret: str | bytes | None) -> None:
        magic = b"\x89fusefs\n"
        copies = self._intact((0, 32), magic, 132) or self._intact((288,), magic, 132, b"fusefsFH")
        require(copies, "a copy of the header is intact")
        header = max(copies, key=rank_of_header)
        self.uuid = header[20:36]
        self.version, self.features = struct.unpack_from("<II", header, 8)
        require(
            self.version in (1, 2) and not self.features & ~KNOWN,
            "the version and features are known",
        )
        self._master = None
        if self.features & ENCRYPTED and isinstance(secret, bytes):
            self._master = secret
        elif self.features & ENCRYPTED:
            require(secret, "an encrypted image needs a passphrase")
            memory, passes, lanes = struct.unpack_from("<3I", header, 44)
            secret = secret.lstrip("\ufeff").replace("\r\n", "\n").rstrip("\r\n") or secret
            key = Argon2id(
                salt=header[56:72], length=32, iterations=passes, lanes=lanes, memory_cost=memory
            ).derive(unicodedata.normalize("NFC", secret).encode())
            associated = header[:8] + struct.pack("<II", 1, self.features & 7) + header[16:72]
            self._master = AESGCM(key).decrypt(header[72:84], header[84:132], associated)

    def _unseal(self, sealed: bytes, domain: int, number: int) -> bytes:
        if self._master is None:
            return sealed
        key = HKDFExpand(SHA256(), 32, b"fusefs block " + sealed[:16]).derive(self._master)
        return AESGCM(key).decrypt(sealed[16:28], sealed[28:], struct.pack("<BQ", domain, number))

    def _superblocks(self, *pages: int) -> list[bytes]:
        size = 200 if self._master is None else 244
        copies = self._intact(pages, b"fusefsSB", 504)
        return [self._unseal(copy[8 : 8 + size], SUPERBLOCK, 0) for copy in copies]

    def _superblock(self) -> bytes:
        slots = [self._superblocks(1, 33), self._superblocks(2, 34)]
        if any(body[77] for body in slots[0] + slots[1] or self._superblocks(289, 290)):
            slots = [self._superblocks(1, 33, 289), self._superblocks(2, 34, 290)]
        require(all(slots), "each slot has an intact copy")
        bodies = slots[0] + slots[1]
        return max(bodies, key=lambda body: struct.unpack_from("<Q", body))

    def _load(self, entry: Entry, domain: int, number: int, label: int = 0) -> bytes:
        for offset in filter(None, (entry.offset, entry.second)):
            stored = self.data[offset : offset + entry.stored_size]
            if checksum(stored) == entry.checksum:
                return self._decode(stored[label:], entry, domain, number)
        raise Damaged("a copy has its entry's checksum")

    def _decode(self, stored: bytes, entry: Entry, domain: int, number: int) -> bytes:
        raw = self._unseal(stored, domain, number)
        if entry.codec == 1:
            raw = zstandard.decompress(raw)
        elif entry.codec == 2:
            raw = join_parts(raw, number, entry.method)
        require(entry.codec < 3, "the codec is known")
        require(self.version == 2 or entry.method < 2, "format 1 has two codecs and no marks")
        require(len(raw) == entry.raw_size, "a block has its raw size")
        return raw

    def entry(self, page_id: int) -> Entry:
        """Looks a block up in the key table."""
        key = page_id % 2**KEY_BITS
        require(key < 100 ** (self.key_table_height + 1), "a key is within the root's reach")
        entry = self._key_table
        for level in range(self.key_table_height, -1, -1):
            index = key // 100 ** (level + 1)
            page = self._load(entry, KEY_TABLE, index * 8 + level, 0 if level else LABEL)
            entry = Entry.at(page, key // 100**level % 100 * 40)
        require(entry.offset, "a block has an entry")
        require(entry.generation == page_id >> KEY_BITS, "a block has its PageId's generation")
        return entry

    def _is_foreign(self, page_id: int) -> bool:
        is_foreign = bool(self.features & FORK and page_id & FOREIGN)
        require(self.origin or not is_foreign, "a foreign block needs the origin")
        return is_foreign

    def forwards(self) -> dict[int, int]:
        items = list(self.items(self.roots[FORWARDS]))
        require(self.features & ATTACHED or not items, "forwards need their feature")
        return dict(struct.unpack(">QxQ", key + value) for key, value in items)

    def block(self, page_id: int) -> bytes:
        if self._is_foreign(page_id):
            page_id, forwards = page_id ^ FOREIGN, self.origin.forwards()
            while page_id in forwards:
                page_id = forwards[page_id]
            return self.origin.block(page_id)
        entry, carried = self.journal_blocks.get(page_id) or (self.entry(page_id), None)
        if carried is None:
            return self._load(entry, BLOCK, page_id)
        return self._decode(carried, entry, BLOCK, page_id)

    def _records(self, first: int, pages: int, seed: int) -> Iterator[bytes]:
        found = {}
        for page in range(first, first + pages):
            magic, total, own_seed, previous, index, size = Cursor(self._page(page, 40)).fields(
                "8sQQQII"
            )
            if magic == b"fusefsJR" and own_seed == seed:
                record = self._page(page, 40 + size)
                if checksum(record[16:]) == total:
                    found[index, previous] = total, record[40:]
        index, previous = 0, seed
        while (index, previous) in found:
            previous, sealed = found.pop((index, previous))
            yield self._unseal(sealed, RECORD, seed ^ index)
            index += 1
        require(not found, "every record of the journal chains")

    def _apply(self, body: Cursor) -> None:
        transactions, blocks = body.fields("II")
        for _ in range(transactions):
            client, slot, born, changed, dropped, count = body.fields("QQ4I")
            roots = body.fields("8Q")
            body.take(8 * (born + changed + dropped) + 8 * changed)
            nodes = []
            for _ in range(count):
                page_id, form, size = body.fields("QBI")
                nodes.append((page_id, form, body.take(size)))
            if slot > self.slots.get(client, 0):
                require(slot == self.slots.get(client, 0) + 1, "a client's slots have no gap")
                self.slots[client], self.roots = slot, roots
                for node in nodes:
                    self._change(*node)
        for _ in range(blocks):
            (page_id,) = body.fields("Q")
            entry = Entry.at(body.take(40))
            carried = None if entry.offset else body.take(entry.stored_size)
            self.journal_blocks[page_id] = entry, carried
        require(not body, "a record ends with its blocks")

    def _change(self, page_id: int, form: int, data: bytes) -> None:
        if form == 1:
            self.journal_nodes[page_id] = self._parse(page_id, data)
        elif (node := self.node(page_id)) is not None:
            self.journal_nodes[page_id] = node
            deltas = Cursor(data)
            while deltas:
                start, stop, count = deltas.fields("III")
                node.items[start:stop] = deltas.items(count)

    def _parse(self, page_id: int, raw: bytes) -> Node | None:
        cursor = Cursor(raw)
        magic, own_id, _owner = cursor.fields("4sQH")
        require(magic in (b"tree", b"bits") and own_id == page_id, "a node names itself")
        if magic == b"bits":
            return None
        level, count = cursor.fields("HH")
        return Node(level, cursor.items(count))

    def node(self, page_id: int) -> Node | None:
        """A tree's node, or None for a set's bits, which a reader has no use for."""
        if self._is_foreign(page_id):
            level, items = self.origin.node(page_id ^ FOREIGN)
            return Node(level, [(key, made_foreign(value)) for key, value in items])
        if page_id in self.journal_nodes:
            return self.journal_nodes[page_id]
        return self._parse(page_id, self.block(page_id))

    def items(self, root: int) -> Iterator[tuple[bytes, bytes]]:
        """Every key of a tree with its value, in order."""
        if root:
            level, items = self.node(root)
            if level == 0:
                yield from items
            else:
                for _, value in items:
                    yield from self.items(link(value))

    def checked_sums(self) -> int:
        """Compare the page sums with their blocks, and count the blocks."""
        items = list(self.items(self.roots[SUMS]))
        require(self.features & PAGE_SUMS or not items, "page sums need their feature")
        for key, value in items:
            raw = self.block(int.from_bytes(key, "big"))
            sums = [checksum(raw[at : at + PAGE]) for at in range(0, len(raw), PAGE)]
            require(value[1:] == struct.pack(f">{len(sums)}Q", *sums), "a page has its sum")
        return len(items)

    def catalog(self) -> Items:
        unfinished = dict(self.items(self.roots[SAVEPOINTS])).get(bytes(4))
        return list(self.items(link(unfinished) if unfinished else self.roots[CATALOG]))

    def storing(self) -> tuple[int, int, bool]:
        """The copies, the level of zstd and dedup, for new blocks."""
        copies, level, dedup = self.superblock[74:77]
        if copies:
            return copies, level, bool(dedup)
        return 1, self.features & COMPRESS, bool(self.features & DEDUP)

    def settings(self) -> dict[str, str]:
        """Those that the catalog holds."""
        found = ((key[1:], value[1:]) for key, value in self.catalog() if key[0] == 5)
        settings = {name.decode(): text.decode() for name, text in found}
        policy = settings.pop("keep_with_yearly", None)
        return settings | {"keep": policy} if settings.get("keep") == "ALL" else settings

    def trees(self) -> dict[bytes, Tree]:
        """The trees under the paths that a mount gives them: the main tree's is empty."""
        return self._trees({1: b"", 2: b"/.snapshots/", 3: b"/.branches/"})

    def bases(self) -> dict[tuple[int, ...], Tree]:
        """By the ids of their two trees."""
        found = self._trees({6: b""})
        require(self.features & BASES or not found, "bases need their feature")
        return {tuple(map(int, name.split(b"-"))): tree for name, tree in found.items()}

    def attached_forks(self) -> dict[bytes, Tree]:
        """By name, each with the tree that it rests on. `slots` has each one's source."""
        found = self._trees({7: b""})
        require(self.features & ATTACHED or not found, "attached forks need their feature")
        return found

    def sent(self) -> dict[bytes, Tree]:
        """In a fork, the trees that its origin has too or may have, with `base` among them."""
        return self._trees({9: b"base"}) | self._trees({8: b""})

    def stored_origin(self) -> Origin | None:
        if (value := dict(self.catalog()).get(b"\x0a")) is None:
            return None
        require(self.features & FORK, "an origin needs its feature")
        cursor = Cursor(value, 1)
        identity, root, item, kind, key_size, name_size = cursor.fields("16sQ16sBBH")
        key, name = cursor.take(key_size), cursor.take(name_size)
        return Origin(identity, root, uuid.UUID(bytes=item), kind, key, name, value[cursor.at :])

    def rest_on(self, data: bytes) -> None:
        """Gives a fork the bytes of its origin."""
        stored = self.stored_origin()
        origin = Image(data, stored.master_key)
        require(origin.uuid == stored.uuid, "this is the origin")
        kept = {(tree.uuid, tree.root) for tree in origin._trees({stored.item_kind: b""}).values()}
        require((stored.item_uuid, stored.root) in kept, "the origin keeps what the fork rests on")
        self.origin = origin

    def lazy_base(self, tree: Tree) -> Tree | None:
        base = self.bases().get((tree.id, tree.id))
        require(self.features & LAZY or not base, "lazy trees need their feature")
        return base

    def shown_folder(self, base: Tree) -> bytes:
        return unquote_to_bytes(self.settings()[f"host_folder.{base.uuid.hex}"])

    def lazy_files(self, tree: Tree, folder: bytes, host: bytes) -> dict[bytes, bytes | None]:
        """Each path's data, or a symlink's target. `host` is where `folder` lies now."""
        base = self.lazy_base(tree)
        require(base.uuid.bytes == xxh3_128_digest(folder), "this is the tree's folder")
        inodes, old = self.inodes(tree), self.inodes(base)
        places = {number: path for path, number in reversed(list(walk(old)))}
        files = {}
        for path, number in walk(inodes):
            inode = inodes[number]
            if stat.S_ISDIR(inode.mode):
                files[path] = None
                for name in os.listdir(host + places[number]) if inode.is_hollow else ():
                    if name not in old[number].entries and name not in inode.entries:
                        files |= host_files(host + places[number] + b"/" + name, path + b"/" + name)
            elif inode.is_hollow:
                total = xxh32_intdigest(places[number][1:]) | HOLLOW
                require(inode.rdev == total, "a hollow file has its path's hash")
                files |= host_files(host + places[number], path)
            else:
                files[path] = self.read(inode, 0, inode.size)
        return files

    def _trees(self, folders: dict[int, bytes]) -> dict[bytes, Tree]:
        trees = {}
        for key, value in self.catalog():
            if key[0] in folders:
                *numbers, identity = struct.unpack_from("<QQq16s", value, 9)
                more = struct.unpack("<QQqQ", value[49:] or bytes(32))
                tree = Tree(link(value), *numbers, uuid.UUID(bytes=identity), *more)
                trees[folders[key[0]] + key[1:]] = tree
        return trees

    def inodes(self, tree: Tree) -> dict[int, Inode]:
        """Every inode of a tree by its number, with those that have no name."""
        inodes = {}
        for key, value in self.items(tree.root):
            (number, kind), rest = struct.unpack_from(">QB", key), key[9:]
            if kind == 0:
                inodes[number] = parse_inode(value)
            elif kind == 1:
                xattrs, name = inodes[number].xattrs, rest[:-2]
                xattrs[name] = xattrs.get(name, b"") + value[1:]
            elif kind == 2:
                inodes[number].names.append((int.from_bytes(rest[:8], "big"), rest[8:]))
            elif kind == 3:
                inodes[number].entries[rest] = struct.unpack("<xQB", value)
            else:
                require(kind == 4, "a key has one of five kinds")
                skip, length = struct.unpack_from("<II", value, 9)
                start = int.from_bytes(rest, "big") - length
                inodes[number].extents.append(Extent(start, link(value), skip, length))
        return inodes

    def read(self, inode: Inode, offset: int, size: int) -> bytes:
        """Bytes of a regular file, as pread(2) gives them, or of a symlink's target."""
        end = min(offset + size, inode.size)
        result = bytearray(max(end - offset, 0))
        pieces = [(0, inode.inline)] + [
            (start, self.block(block)[skip : skip + length])
            for start, block, skip, length in inode.extents
            if start < end and start + length > offset
        ]
        for start, data in pieces:
            low, high = max(start, offset), min(start + len(data), end)
            if low < high:
                result[low - offset : high - offset] = data[low - start : high - start]
        return bytes(result)


def parse_inode(value: bytes) -> Inode:
    cursor = Cursor(value, 1)
    numbers = cursor.fields("H4IQQ")
    times = [seconds * 10**9 + ns for seconds, ns in struct.iter_unpack("<qI", cursor.take(36))]
    xattr_name_bytes, directory, length = cursor.fields("IQB")
    name = cursor.take(length)
    names = [(directory, name)] if directory else []
    return Inode(*numbers, times, xattr_name_bytes, value[cursor.at :], names)


def walk(
    inodes: dict[int, Inode], number: int = 1, path: bytes = b""
) -> Iterator[tuple[bytes, int]]:
    """The path and the inode number of a directory and of all below it."""
    yield path, number
    for name, (child, _) in inodes[number].entries.items():
        yield from walk(inodes, child, path + b"/" + name)


def host_files(place: bytes, path: bytes = b"") -> dict[bytes, bytes | None]:
    """What `lazy_files` gives for a file or a folder of the host that is shown at `path`."""
    if os.path.islink(place):
        return {path: os.readlink(place)}
    if not os.path.isdir(place):
        with open(place, "rb") as file:
            return {path: file.read()}
    files = {path: None}
    for name in os.listdir(place):
        files |= host_files(place + b"/" + name, path + b"/" + name)
    return files
