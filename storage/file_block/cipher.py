"""Authenticated encryption of blocks, and the passphrase's wrapping of the master key."""

import functools
import os
import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fusefs.storage.errors import DamageError, Doubtful, PassphraseError
from fusefs.storage.pages.page_io import Buffer

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY_BYTES = 32
SALT_BYTES = 16
NONCE_BYTES = 12
TAG_BYTES = 16
SEAL_BYTES = SALT_BYTES + NONCE_BYTES + TAG_BYTES
WRAPPED_BYTES = NONCE_BYTES + KEY_BYTES + TAG_BYTES

# With random nonces AES-GCM allows 2**32 messages a key. We stay far below.
MESSAGES_PER_KEY = 1 << 24


@dataclass(frozen=True)
class KdfCost:
    """Argon2id's parameters. The defaults are RFC 9106's for machines with little memory."""

    memory_kib: int = 64 << 10
    passes: int = 3
    lanes: int = 4

    def is_reasonable(self) -> bool:
        """An untrusted header must not make us allocate or compute without bound."""
        return (
            1 <= self.lanes <= 16
            and 1 <= self.passes <= 16
            and 8 * self.lanes <= self.memory_kib <= 256 << 10
        )


class MasterKey(str):
    """It stands in for the passphrase of one image, whose UUID and key it spells."""

    class Mismatch(PassphraseError):
        def __init__(self) -> None:
            super().__init__("another image has taken its place: say where it is with --origin")

    @classmethod
    def of(cls, uuid: bytes, key: bytes) -> "MasterKey":
        return cls(f"{uuid.hex()}:{key.hex()}")

    def key_for(self, uuid: bytes) -> bytes:
        named, _, key = self.partition(":")
        if named != uuid.hex() or len(key) != 2 * KEY_BYTES:
            raise self.Mismatch
        return bytes.fromhex(key)


class Cipher:
    """AES-256-GCM under subkeys of the master key.

    Each message names its subkey by a random salt, which is drawn anew at every open and after
    MESSAGES_PER_KEY messages. No counter is stored, so a copy or a rollback cannot repeat one.
    File data is sealed repeatably instead.
    """

    def __init__(self, master_key: bytes) -> None:
        self.master_key = master_key
        self._subkey = functools.lru_cache(maxsize=1024)(self._derive_subkey)
        self._salt = b""
        self._messages_left = 0

    def derive(self, purpose: bytes) -> bytes:
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

        return HKDFExpand(SHA256(), KEY_BYTES, purpose).derive(self.master_key)

    def seal(self, data: Buffer, identity: bytes) -> bytes:
        if not self._messages_left:
            self._salt, self._messages_left = os.urandom(SALT_BYTES), MESSAGES_PER_KEY
        self._messages_left -= 1
        nonce = os.urandom(NONCE_BYTES)
        return self.seal_with(self._salt + nonce, data, identity)

    def seal_repeatably(self, data: Buffer, identity: bytes, group: int) -> bytes:
        """The same bytes each time, so that lost ones can be made again and match their checksum.

        The nonce is a keyed hash of the whole message, so only an equal message repeats it. The
        caller keeps each group, which shares a subkey, to about MESSAGES_PER_KEY messages.
        """
        from blake3 import blake3

        salt = blake3(b"salt" + group.to_bytes(8, "little"), key=self._hash_key).digest(SALT_BYTES)
        nonce = blake3(b"once" + identity, key=self._hash_key).update(data).digest(NONCE_BYTES)
        return self.seal_with(salt + nonce, data, identity)

    def seal_with(self, start: bytes, data: Buffer, identity: bytes) -> bytes:
        """Under a given salt and nonce, which no other message that is kept may have."""
        return start + self._subkey(start[:SALT_BYTES]).encrypt(start[SALT_BYTES:], data, identity)

    @functools.cached_property
    def _hash_key(self) -> bytes:
        return self.derive(b"fusefs nonce")

    def unseal(self, sealed: Buffer, identity: bytes) -> bytes:
        view = memoryview(sealed)
        data = _decrypt(self._subkey(bytes(view[:SALT_BYTES])), view[SALT_BYTES:], identity)
        if data is None:
            raise DamageError("it fails authentication")
        return data

    def _derive_subkey(self, salt: bytes) -> "AESGCM":
        return _aead(self.derive(b"fusefs block " + salt))


def wrap_key(key: bytes, passphrase: str, salt: bytes, cost: KdfCost, context: bytes) -> bytes:
    if not passphrase:
        raise PassphraseError("the passphrase is empty: choose one of at least one character")
    nonce = os.urandom(NONCE_BYTES)
    return nonce + _stretch(_cleaned(passphrase), salt, cost).encrypt(nonce, key, context)


def unwrap_key(
    wrapped: bytes, passphrase: str, salt: bytes, cost: KdfCost, context: bytes
) -> bytes:
    clean = _cleaned(passphrase)
    # Releases up to 1.1 wrapped it as it came, which from a Windows file was with a CR.
    for spelling in dict.fromkeys((clean, passphrase, clean + "\r")):
        if (key := _decrypt(_stretch(spelling, salt, cost), wrapped, context)) is not None:
            return key
    doubt = passphrase.doubt if isinstance(passphrase, Doubtful) else "check it and try again"
    raise PassphraseError(f"wrong passphrase: {doubt}")


def _cleaned(passphrase: str) -> str:
    """Without what a text file adds, and nobody types: a byte-order mark, CRs and final LFs."""
    return passphrase.lstrip("\ufeff").replace("\r\n", "\n").rstrip("\r\n") or passphrase


def _stretch(passphrase: str, salt: bytes, cost: KdfCost) -> "AESGCM":
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    secret = unicodedata.normalize("NFC", passphrase).encode("utf-8", "surrogateescape")
    argon = Argon2id(
        salt=salt,
        length=KEY_BYTES,
        iterations=cost.passes,
        lanes=cost.lanes,
        memory_cost=cost.memory_kib,
    )
    return _aead(argon.derive(secret))


def _aead(key: bytes) -> "AESGCM":
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    return AESGCM(key)


def _decrypt(aead: "AESGCM", message: Buffer, context: bytes) -> bytes | None:
    """Open a nonce followed by its ciphertext, or return None if it is not authentic."""
    from cryptography.exceptions import InvalidTag

    if len(message) < NONCE_BYTES + TAG_BYTES:
        return None
    try:
        return aead.decrypt(message[:NONCE_BYTES], message[NONCE_BYTES:], context)
    except InvalidTag:
        return None
