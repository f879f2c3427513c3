"""The store's compression, encryption, passphrases and header, for whoever has no store open."""

from fusefs.storage.file_block.cipher import Cipher, KdfCost, unwrap_key, wrap_key
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.file_block.header import (
    change_passphrase,
    decode_header,
    decode_sender,
    describe_sender,
    has_feature,
)

__all__ = [
    "Cipher",
    "Codec",
    "Domain",
    "KdfCost",
    "change_passphrase",
    "decode_header",
    "decode_sender",
    "describe_sender",
    "has_feature",
    "unwrap_key",
    "wrap_key",
]
