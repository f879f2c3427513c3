"""The second half of a purge, and the note that says that it is still to be done.

The note is a setting that `set` does not show and no stream carries. It holds a short hash of
each unfinished purge's paths, too short to tell them, and the open inodes that were kept.
"""

import errno
import stat
from collections.abc import Collection, Generator, Sequence

from xxhash import xxh32_hexdigest

from fusefs import databases
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lineage
from fusefs.fs.posix import namespace
from fusefs.fs.tree.users import Users
from fusefs.jobs import Steps
from fusefs.storage import Progress, Reserve, Transaction
from fusefs.storage.errors import is_no_space

_SETTING = "purging"
_MAX_WORDS = 256
_ANY = "any"  # It stands for more purges and files than the note can hold.


def is_unfinished(fs: FileSystem, wanted: Sequence[bytes]) -> bool:
    """Whether a purge of just these paths was cut short."""
    return not _note(fs).isdisjoint([_word_for(wanted), _ANY])


def is_any_unfinished(fs: FileSystem) -> bool:
    return bool(_note(fs))


def can_tell(fs: FileSystem) -> bool:
    """Format 1 has no place for the note."""
    return fs.store.header.version > 1


def note_unfinished(
    fs: FileSystem, transaction: Transaction, wanted: Sequence[bytes], held: Collection[int]
) -> None:
    if can_tell(fs):
        words = _note(fs) | {_word_for(wanted), *map(str, held)}
        text = " ".join(sorted(words)) if len(words) <= _MAX_WORDS else _ANY
        fs.batch.catalog.update_settings(transaction, {_SETTING: text})


def wipe(fs: FileSystem, users: Users) -> Steps[None]:
    """It raises if any bytes may be left, once it has erased all that it can."""
    words, open_count = _note(fs), 0
    for tree in lineage.living(fs):
        opened = users.opened(tree) if tree.orphans else set()
        for number in sorted(tree.orphans):
            is_purged = _ANY in words or str(number) in words or not can_tell(fs)
            if number in opened:
                open_count += is_purged
            elif is_purged or ((inode := tree.find(number)) and stat.S_ISREG(inode.mode)):
                namespace.release(tree, number)  # The kernel may not have said so yet.
    try:
        damaged_count, has_readers = yield from _wiping(fs)
    except OSError as error:
        if is_no_space(error):
            raise _unfinished(errno.ENOSPC, "the image is too full", "raise the cap") from None
        raise
    if damaged_count:
        raise _unfinished(errno.EIO, "damage is in the way", "repair it with `fusefs fsck -y`")
    if open_count:
        raise _unfinished(errno.EBUSY, "a program has a deleted file open", "have it closed")
    if has_readers:
        reader = "a reader has an earlier state open (a read-only mount, a program or a fork)"
        raise _unfinished(errno.EBUSY, reader, "close it")
    if words and words == _note(fs):
        fs.prepare(2 * LEAF_BYTES, Reserve.NONE)
        with fs.store.transaction() as transaction:
            fs.batch.catalog.update_settings(transaction, {_SETTING: None})
        fs.commit()


def _wiping(fs: FileSystem) -> Generator[Progress, None, tuple[int, bool]]:
    outcomes = []

    def job() -> Generator[Progress, None, None]:
        outcomes.append((yield from fs.store.wipe()))

    yield from fs.between_batches(job)
    return outcomes[0]


def _unfinished(code: int, cause: str, remedy: str) -> OSError:
    state = "the paths are gone, but some of their bytes are still in the image"
    return OSError(code, f"{state}, since {cause}: {remedy}, and run the same purge again")


def _note(fs: FileSystem) -> set[str]:
    return set(fs.batch.catalog.settings().get(_SETTING, "").split())


def _word_for(wanted: Sequence[bytes]) -> str:
    """The same purge finds no side files once they have gone with their database."""
    return "p" + xxh32_hexdigest(b"\0".join(sorted(set(map(databases.database_of, wanted)))))[:4]
