"""The modes of `.snapshots` and `.branches`, which lie in no tree and outlast a rollback.

They are kept where the main tree's record has room for a UUID that nothing uses.
"""

import struct

from fusefs.fs.budget import LEAF_BYTES, Reserve
from fusefs.fs.catalog import Kind
from fusefs.fs.volume import Volume

_MARK = b"folder modes"
_MODES = struct.Struct("<12sHH")
_KINDS = (Kind.SNAPSHOT, Kind.BRANCH)
_DEFAULT_MODE = 0o555


def folder_mode(volume: Volume, kind: Kind) -> int:
    mark, *modes = _MODES.unpack(volume.main.record.uuid)
    return int(modes[_KINDS.index(kind)]) & 0o777 if mark == _MARK else _DEFAULT_MODE


def set_folder_mode(volume: Volume, kind: Kind, mode: int) -> None:
    modes = [mode & 0o777 if other is kind else folder_mode(volume, other) for other in _KINDS]
    volume.prepare(LEAF_BYTES, Reserve.SOME)
    record = volume.main.record._replace(uuid=_MODES.pack(_MARK, *modes))
    with volume.store.transaction() as transaction:
        volume.shared.catalog.update(transaction, {record.key: record})
    volume.main.record = record
    volume.commit()
