"""The modes of `.snapshots` and `.branches`, which lie in no tree and outlast a rollback.

They are kept where the main tree's record has room for a UUID that nothing uses.
"""

import struct

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import Kind
from fusefs.storage import Reserve

_MARK = b"folder modes"
_MODES = struct.Struct("<12sHH")
_KINDS = (Kind.SNAPSHOT, Kind.BRANCH)
_DEFAULT_MODE = 0o555


def folder_mode(fs: FileSystem, kind: Kind) -> int:
    mark, *modes = _MODES.unpack(fs.main.record.uuid)
    return int(modes[_KINDS.index(kind)]) & 0o777 if mark == _MARK else _DEFAULT_MODE


def set_folder_mode(fs: FileSystem, kind: Kind, mode: int) -> None:
    modes = [mode & 0o777 if other is kind else folder_mode(fs, other) for other in _KINDS]
    fs.prepare(LEAF_BYTES, Reserve.SOME)
    record = fs.main.record._replace(uuid=_MODES.pack(_MARK, *modes))
    with fs.store.transaction() as transaction:
        fs.batch.catalog.update(transaction, {record.key: record})
    fs.main.record = record
    fs.commit()
