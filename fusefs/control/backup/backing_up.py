"""One backup: ask both images what they have, send the rest, and perhaps compare them."""

import errno
import os
from collections.abc import Callable
from typing import NamedTuple

from fusefs.commands.backup import (
    Digests,
    ImageInventory,
    Sent,
    drop_marks,
    send_backup,
    take_inventory,
    take_marks,
)
from fusefs.control import target
from fusefs.control.backup.destination import Destination, Opened, place_of
from fusefs.failures import naming
from fusefs.host import mount_table
from fusefs.jobs import Job, outputs
from fusefs.quoting import printable
from fusefs.storage import Progress
from fusefs.storage.errors import Doubtful, ImageError
from fusefs.storage.location import is_remote
from fusefs.storage.sealing import decode_sender
from fusefs.stream.following import is_name_for
from fusefs.stream.marks import prefix_of


class BackupOutcome(NamedTuple):
    is_new: bool
    snapshots: list[bytes]  # Those that were sent.
    warnings: list[str]


class Backup:
    """Making one reads the source, so that nothing is started for a source that is wrong."""

    def __init__(
        self, source: str, passphrase: Callable[[], str], progress: Callable[[Progress], object]
    ) -> None:
        self._source, self._passphrase, self._progress = source, passphrase, progress
        _refuse_outdated(source)
        self._own = target.run(source, take_inventory(), passphrase=passphrase)
        if not (sender := decode_sender(self._own["header"])):
            raise ImageError("another version of fusefs mounted the image: mount it again")
        self._header = sender[0]
        self.is_encrypted = self._header.encrypted

    def checked_passphrase(self) -> str:
        """A mount asks for none, and a mistyped one would lock a new backup for good."""
        with naming(self._source):
            self._header.unlock(self._passphrase)
        passphrase = Doubtful(self._passphrase())
        passphrase.doubt = (
            "the backup's differs from the source's, so change it with `fusefs passwd`, or give "
            "--dest-passfile FILE"
        )
        return passphrase

    def check_outside(self, image: str) -> None:
        if not is_remote(image) and (daemon := target.find_daemon(self._source)):
            daemon.close()
            entry = mount_table.containing(os.path.realpath(image))
            if entry and entry.device == daemon.device:
                problem = "it lies in the image that it is to back up: choose another place"
                raise OSError(errno.EINVAL, problem, image)

    def run(
        self, destination: Destination, label: str, *, encrypts: bool, verify: bool
    ) -> BackupOutcome:
        source, passphrase = self._source, self._passphrase
        opened = destination.open(self._own, encrypts)
        with naming(label):
            self._check_pair(opened)
        prefix, held = _prefix(self._own, opened["inventory"]), opened["inventory"]["snapshots"]
        if not self._own["is_mounted"]:  # So that the sending, which is long, need only read.
            target.run(source, take_marks(prefix, held), passphrase=passphrase)
        with Job(target.steps(source, send_backup(prefix, held, verify), passphrase)) as job:
            warnings = destination.receive(encrypts, outputs(job, self._progress))
        sent: Sent = job.result
        if wanted := sent["digests"]:
            with naming(label):
                _compare(wanted, destination.read_back([it[1] for it in wanted["snapshots"]]))
        if sent["marks"] and sent["names"]:
            try:
                target.run(source, drop_marks(prefix, sent["marks"]), passphrase=passphrase)
            except OSError as error:
                warnings.append(f"the last backup's snapshot stays in {source}: {error.strerror}")
        return BackupOutcome(opened["is_new"], sent["names"], sent["warnings"] + warnings)

    def _check_pair(self, opened: Opened) -> None:
        own, other = self._own, opened["inventory"]
        is_copy = own["uuid"] == other["uuid"]
        if is_copy and opened["place"] == place_of(self._source):
            raise OSError(errno.EINVAL, "it is the source itself: give another image")
        if _is_swapped(own, other):
            remedy = "swap the two, or to restore from the backup, give a new image"
            raise OSError(errno.EINVAL, f"the source is a backup of this image: {remedy}")
        shared = {it[1] for it in own["snapshots"]} & {it[1] for it in other["snapshots"]}
        if not (is_copy or shared or other["is_empty"] or _has_marks(other, _prefix(own, other))):
            problem = "it holds other work, and is no backup of the source: give a new image"
            raise OSError(errno.EEXIST, problem)


def _refuse_outdated(source: str) -> None:
    with naming(source):
        daemon = target.find_daemon(source)
    if daemon:
        daemon.close()
        if daemon.is_behind:
            problem = "this read-only mount shows an earlier state: give the image itself"
            raise OSError(errno.ESTALE, problem, source)


def _prefix(source: ImageInventory, backup: ImageInventory) -> bytes:
    return prefix_of(source["uuid"], backup["uuid"])


def _has_marks(image: ImageInventory, prefix: bytes) -> bool:
    return any(name.startswith(prefix) for name, _, _ in image["snapshots"])


def _is_swapped(own: ImageInventory, other: ImageInventory) -> bool:
    """An image that was restored from a backup may go on backing up to it."""
    prefix = _prefix(other, own)
    if own["uuid"] != other["uuid"]:
        return _has_marks(own, prefix) and other["has_own_work"]
    # One began as a copy of the other's file, so both ways have the same prefix.
    taken = {name for name, _, _ in other["snapshots"]}.difference(other["automatic"])
    return any(name.startswith(prefix) for name in taken.intersection(own["automatic"]))


def _compare(wanted: Digests, found: Digests) -> None:
    digests = {uuid: digest for _, uuid, digest in found["snapshots"]}
    wrong = [
        f"snapshot '{printable(name)}'"
        for name, uuid, digest in wanted["snapshots"]
        if digests.get(uuid) != digest
    ]
    wrong += [
        f"branch '{printable(name)}'" if name else "the main tree"
        for name, digest in wanted["living"]
        if not any(is_name_for(name, other) and it == digest for other, it in found["living"])
    ]
    if wrong:
        more = f" and {len(wrong) - 1} more trees" * (len(wrong) > 1)
        problem = f"the backup differs from the source in {wrong[0]}{more}: back up to a new image"
        raise OSError(errno.EIO, problem)
