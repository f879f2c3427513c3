"""The header: what kind of image this is, and its wrapped key. It alone is never encrypted."""

import errno
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import IntFlag

from xxhash import xxh3_64_digest

from fusefs.host.errors import ignoring
from fusefs.storage.errors import ImageError, NotAnImageError, PassphraseError
from fusefs.storage.file_block.cipher import (
    SALT_BYTES,
    WRAPPED_BYTES,
    Cipher,
    KdfCost,
    MasterKey,
    unwrap_key,
    wrap_key,
)
from fusefs.storage.file_block.storing import FAST_LEVEL, Storing
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import FAR_HEADER_PAGE, FIXED_PAGES, HEADER_PAGES
from fusefs.storage.pages.page_cache import PageCache
from fusefs.storage.pages.page_io import PAGE_SIZE, PageIO

MAGIC = b"\x89fusefs\n"
FORMAT_VERSION = 2

_FAR_MARK = b"fusefsFH"
_COMPRESS, _DEDUP, _ENCRYPT = 1, 2, 4
_SETTING_BITS = _COMPRESS | _DEDUP | _ENCRYPT
_FIELDS = struct.Struct("<8sIII16sQIII16s")
_CHECKED_BYTES = _FIELDS.size + WRAPPED_BYTES
_HEADER_BYTES = _CHECKED_BYTES + 8


class Feature(IntFlag):
    """What an image may hold beyond its version. A program that does not know one refuses it."""

    PAGE_SUMS = 8
    BASES = 16
    LAZY_TREES = 32
    FORK = 64  # It was made as a fork, so its links may be foreign.
    ATTACHED = 128
    READERS = 256  # It shuts out the versions that would not heed a reader beside a writer.


def features_for(io: PageIO, *, is_encrypted: bool) -> int:
    """Those of a new or upgraded image. None is set where it would gain nothing."""
    always = Feature.BASES | Feature.ATTACHED | (0 if io.is_remote else Feature.READERS)
    return always.value | (0 if is_encrypted or io.is_remote else Feature.PAGE_SUMS.value)


@dataclass(frozen=True)
class Settings:
    """What an image is made with. The header keeps the first three, and never changes them."""

    compress: bool = True
    dedup: bool = False
    kdf: KdfCost = field(default_factory=KdfCost)
    level: int = FAST_LEVEL
    copies: int = 1
    guest_cap: int | None = None

    @property
    def storing(self) -> Storing:
        return Storing(self.level if self.compress else 0, self.dedup, self.copies)

    def with_storing(self, storing: Storing) -> "Settings":
        level, dedup, copies = storing
        return Settings(bool(level), dedup, self.kdf, level or FAST_LEVEL, copies, self.guest_cap)


@dataclass(frozen=True)
class Header:
    settings: Settings
    uuid: bytes
    encrypted: bool = False
    revision: int = 1
    salt: bytes = bytes(SALT_BYTES)
    wrapped_key: bytes = bytes(WRAPPED_BYTES)
    write_features: int = 0  # A program that does not know one of these may only read.
    version: int = FORMAT_VERSION
    features: int = 0  # Of `Feature`.

    def encode(self) -> bytes:
        checked = self._fields(self.version, self.features) + self.wrapped_key
        return checked + xxh3_64_digest(checked)

    @property
    def feature_names(self) -> list[str]:
        names = [str(each.name).lower().replace("_", " ") for each in Feature(self.features)]
        return [name.replace("attached", "attached forks") for name in names]

    def signature(self) -> bytes:
        """The first bytes of the image, up to the end of its UUID."""
        return self._fields(self.version, self.features).partition(self.uuid)[0] + self.uuid

    def locked(self, cipher: Cipher, passphrase: str) -> "Header":
        """The next revision of this header, holding the cipher's key under a passphrase."""
        header = replace(
            self, encrypted=True, revision=self.revision + 1, salt=os.urandom(SALT_BYTES)
        )
        wrapped = wrap_key(
            cipher.master_key, passphrase, header.salt, self.settings.kdf, header._context()
        )
        return replace(header, wrapped_key=wrapped)

    def unlock(self, passphrase: Callable[[], str] | None) -> Cipher | None:
        if not self.encrypted:
            return None
        if passphrase is None:
            raise PassphraseError("the image is encrypted: give its passphrase")
        secret, cost = passphrase(), self.settings.kdf
        if isinstance(secret, MasterKey):
            return Cipher(secret.key_for(self.uuid))
        return Cipher(unwrap_key(self.wrapped_key, secret, self.salt, cost, self._context()))

    def _context(self) -> bytes:
        """What the wrapped key is bound to. An upgrade leaves it, and needs no passphrase."""
        return self._fields(1, 0)

    def _fields(self, version: int, features: int) -> bytes:
        settings, kdf = self.settings, self.settings.kdf
        features |= settings.compress * _COMPRESS + settings.dedup * _DEDUP
        return _FIELDS.pack(
            MAGIC,
            version,
            features + self.encrypted * _ENCRYPT,
            self.write_features,
            self.uuid,
            self.revision,
            kdf.memory_kib,
            kdf.passes,
            kdf.lanes,
            self.salt,
        )


def load_header(cache: BlockCache) -> tuple[Header, list[int]]:
    """Return the newest intact header, and the pages whose copy is damaged."""
    io = cache.pages.io
    if not io.page_count():
        raise NotAnImageError("not a fusefs image (it is empty): make one with `fusefs mkfs`")
    copies = {page: read_sector(cache, page, _HEADER_BYTES) for page in HEADER_PAGES}
    intact = [header for copy in copies.values() if (header := decode_header(copy))]
    if not intact and (far := far_header(cache)):
        intact = [far]
    if not intact:
        raise _diagnose([copy for copy in copies.values() if copy.startswith(MAGIC)])
    header = max(intact, key=lambda header: (header.revision, header.version, header.features))
    if header.write_features and io.writable:
        raise ImageError("a newer fusefs made this image: upgrade fusefs, or open it read-only")
    if io.page_count() < FIXED_PAGES:
        raise ImageError("the image is cut short, with no data left: restore it from a copy")
    return header, [page for page, copy in copies.items() if not decode_header(copy)]


def has_feature(io: PageIO, feature: Feature) -> bool:
    """False if the header cannot tell. Opening the image will then say why."""
    with suppress(OSError):
        return bool(load_header(_header_cache(io))[0].features & feature)
    return False


def _header_cache(io: PageIO) -> BlockCache:
    return BlockCache(PageCache(io, len(HEADER_PAGES)))


def far_header(cache: BlockCache) -> Header | None:
    """Its mark keeps an image that lies within some other file from passing for that file."""
    if cache.pages.io.page_count() <= FAR_HEADER_PAGE:
        return None
    copy = read_sector(cache, FAR_HEADER_PAGE, len(_FAR_MARK) + _HEADER_BYTES)
    return decode_header(copy[len(_FAR_MARK) :]) if copy.startswith(_FAR_MARK) else None


def store_header(cache: BlockCache, header: Header, *, far: bool = False) -> None:
    """Bring the copies up to date, one at a time, so that one is always whole."""
    copies = dict.fromkeys(HEADER_PAGES, header.encode())
    if far:
        copies[FAR_HEADER_PAGE] = _FAR_MARK + header.encode()
    for page, encoded in copies.items():
        if read_sector(cache, page, len(encoded)) != encoded:
            cache.put(page, encoded)
            cache.sync()


def read_sector(cache: BlockCache, page: int, size_bytes: int) -> bytes:
    """Read the start of a fixed page, trying twice: a copy that cannot be read may be the newer."""
    for _ in range(2):
        with ignoring(errno.EIO):
            return bytes(cache.read_uncached(page * PAGE_SIZE, size_bytes))
    # It is a bad sector if its twin can be read. If not, the device's error goes to the caller.
    cache.read_uncached((page ^ HEADER_PAGES[1]) * PAGE_SIZE, size_bytes)
    return bytes(size_bytes)


def change_passphrase(io: PageIO, old: Callable[[], str], new: Callable[[], str]) -> None:
    cache = _header_cache(io)
    header, _ = load_header(cache)
    cipher = header.unlock(old)
    if cipher is None:
        raise ImageError("the image is not encrypted: only `fusefs mkfs --encrypt` makes one so")
    far = far_header(cache)
    store_header(cache, header.locked(cipher, new()), far=bool(far and far.uuid == header.uuid))


def decode_header(copy: bytes) -> Header | None:
    copy = copy[:_HEADER_BYTES]
    if not copy.startswith(MAGIC) or xxh3_64_digest(copy[:_CHECKED_BYTES]) != copy[_CHECKED_BYTES:]:
        return None
    _, version, features, write_features, uuid, revision, *cost, salt = _FIELDS.unpack_from(copy)
    if version > FORMAT_VERSION or features & ~(_SETTING_BITS | sum(Feature)):
        raise _too_new(version)
    settings = Settings(bool(features & _COMPRESS), bool(features & _DEDUP), KdfCost(*cost))
    if not version or not settings.kdf.is_reasonable() or revision >> 63:
        return None
    wrapped = copy[_FIELDS.size : _CHECKED_BYTES]
    encrypted = bool(features & _ENCRYPT)
    features &= ~_SETTING_BITS
    return Header(
        settings, uuid, encrypted, revision, salt, wrapped, write_features, version, features
    )


def _diagnose(marked: list[bytes]) -> ImageError:
    if not marked:
        return NotAnImageError("not a fusefs image: check the path, or make one with `fusefs mkfs`")
    version = min(_FIELDS.unpack_from(copy)[1] for copy in marked)
    if version > FORMAT_VERSION:
        return _too_new(version)
    return ImageError("both copies of the image's header are damaged: restore it from a copy")


def _too_new(version: int) -> ImageError:
    return ImageError(f"the image needs a newer fusefs (format {version}): upgrade fusefs")


def describe_sender(header: Header, storing: Storing) -> bytes:
    """For the client of a send: the header, and the settings if they have changed since."""
    header = replace(header, features=0)  # No stream depends on them, so any client will do.
    return header.encode() + (b"" if storing == header.settings.storing else bytes(storing))


def decode_sender(data: bytes) -> tuple[Header, Settings] | None:
    header, rest = decode_header(data[:_HEADER_BYTES]), data[_HEADER_BYTES:]
    if header is None or len(rest) not in (0, len(Storing._fields)):
        return None
    storing = Storing(rest[0], bool(rest[1]), rest[2]) if rest else header.settings.storing
    return header, header.settings.with_storing(storing)
