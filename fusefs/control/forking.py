"""Making a fork, and detaching one that has been filled."""

import errno
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from fusefs import origins
from fusefs.commands.attachments import attach_fork, detach_fork
from fusefs.commands.forks import Filled
from fusefs.commands.image import info
from fusefs.commands.pushing import has_base
from fusefs.control import target
from fusefs.control.images.opening import holds_nothing, make_image, open_io
from fusefs.control.visiting import WAIT_SECONDS, Visit
from fusefs.failures import naming
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import forking, lazy, snapshots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import ROOT
from fusefs.quoting import printable
from fusefs.storage import MasterKey, Store
from fusefs.storage.errors import PassphraseError
from fusefs.storage.location import is_remote, shown
from fusefs.storage.sealing import decode_header

_CACHE_BYTES = 16 << 20
_HEADER_BYTES = 4096
_MAX_BESIDE = 10_000
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


class Created(NamedTuple):
    name: bytes  # Of the attachment, or else of the snapshot that it rests on.
    is_attached: bool
    uuid: bytes
    warnings: list[str]
    identity: bytes  # By which the origin knows it.


def create_fork(
    origin: str,
    image: str,
    *,
    name: bytes | None = None,
    snapshot: bytes | None = None,
    passphrase: Callable[[], str] | None = None,
    wait: float = WAIT_SECONDS,
    must_attach: bool = False,
) -> Created:
    """A failure leaves no image and no attachment. The origin's passphrase becomes the fork's."""
    with naming(shown(image)):
        if not holds_nothing(image):
            raise OSError(errno.EEXIST, "it exists: give ORIGIN, and then a new path for the fork")
    if not is_remote(origin) and os.path.isdir(origin):
        problem = "this is a folder: give an image, mounted or not, as `fusefs mounts` names it"
        raise OSError(errno.EISDIR, problem, origin)
    location, identity, warnings = origins.absolute(origin), os.urandom(16), []
    name = _name_for(image) if name is None else name

    def detach(wait: float) -> None:
        with suppress(OSError):  # The first failure is the one to report.
            Visit(origin, passphrase, wait).end_with(detach_fork(name, identity))

    with ExitStack() as on_failure, naming(shown(origin)):
        try:
            request = attach_fork(name, identity, snapshot)
            warnings += Visit(origin, passphrase, wait).end_with(request)["warnings"]
            on_failure.callback(detach, wait)
            refusal = None
        except KeyboardInterrupt:  # It may have attached.
            detach(0)
            raise
        except OSError as error:
            if must_attach or error.errno not in _READ_ONLY or isinstance(error, PassphraseError):
                raise
            refusal = error
        io = open_io(location, writable=False, wait=wait)
        with FileSystem.open(io, passphrase=passphrase, cache_bytes=_CACHE_BYTES) as fs:
            forking.refuse_as_origin(fs)
            holder = _snapshot(fs, snapshot, warnings) if refusal else _attached(fs, name, identity)
            uuid = _make(image, fs, holder, location, passphrase)
            if not must_attach:  # A temporary fork is never mounted.
                warnings += _of_another_owner(FileTree(fs.batch, holder))
        on_failure.pop_all()
    try:
        origins.remember(uuid, location)
    except OSError as error:
        warnings.append(
            f"where the origin is cannot be remembered ({error.strerror}): give --origin each time,"
            " or set XDG_STATE_HOME to a folder of your own"
        )
    return Created(holder.name, not refusal, uuid, warnings, identity)


def detach_filled(
    filled: Filled, name: bytes, passphrase: Callable[[], str], wait: float
) -> str | None:
    """Unless another copy of the fork is known to need the attachment. Then say which."""
    for copy in _copies_of(filled["uuid"]):
        try:
            facts = target.run(copy, info(), passphrase=passphrase)
            is_needed = facts["uuid"] == filled["uuid"].hex() and bool(facts.get("origin"))
        except OSError as error:
            is_needed = not isinstance(error, FileNotFoundError)
        if is_needed:
            return f"{copy}, which is a copy of the same fork"
    location, identity = os.fsdecode(filled["origin"]), filled["identity"]
    origin = Visit(location, lambda: MasterKey(filled["master_key"]), wait)
    with suppress(FileNotFoundError):  # Detaching tells of an origin that is missing.
        if not any(origin.end_with(has_base(name, identity, it)) for it in filled["states"]):
            return "a copy of this fork, which has pushed or pulled since"
    origin.end_with(detach_fork(name, identity))
    origins.forget_places(filled["uuid"])
    return None


def _copies_of(uuid: bytes) -> Iterator[str]:
    """Where a fork has been seen on this machine, and the files beside those that have its UUID."""
    known = origins.places_of(uuid)
    yield from known
    for folder in {os.path.dirname(it) for it in known if not is_remote(it)}:
        with suppress(OSError), os.scandir(folder) as entries:
            files = [it.path for it in islice(entries, _MAX_BESIDE) if it.is_file()]
            yield from (it for it in files if it not in known and _uuid_of(it) == uuid)


def _uuid_of(path: str) -> bytes | None:
    with suppress(OSError), open(path, "rb") as file:
        header = decode_header(file.read(_HEADER_BYTES))
        return header.uuid if header else None
    return None


def _of_another_owner(tree: FileTree) -> list[str]:
    """A published image belongs to whoever made it, and a mount would refuse every write."""
    uid, owner = os.geteuid(), tree.inode(ROOT).uid
    remedy = f"to write its files, mount it with -o uid={uid},gid={os.getegid()}"
    return [] if uid in (0, owner) else [f"its top folder belongs to user {owner}: {remedy}"]


def _name_for(image: str) -> bytes:
    """It tells whoever lists the forks whose this is."""
    words = os.path.basename(image.rstrip("/")).removesuffix(".img"), socket.gethostname()
    return b"-".join([*(os.fsencode(word)[:64] for word in words), os.urandom(4).hex().encode()])


def _attached(fs: FileSystem, name: bytes, identity: bytes) -> TreeRecord:
    record = fs.batch.catalog.get(Kind.FORK, name)
    if not record or record.uuid != identity:
        raise OSError(errno.ESTALE, "the new fork was deleted there meanwhile: try again")
    return record


def _snapshot(fs: FileSystem, name: bytes | None, warnings: list[str]) -> TreeRecord:
    """What a fork that cannot attach rests on."""
    cause = "it can only be read, so a fork must depend on a named snapshot"
    if name is None:
        named = [it for it in snapshots.records(fs, Kind.SNAPSHOT) if not it.is_automatic]
        if not (of_main := [record for record in named if not record.source_id]):
            remedy = "ask its owner to take one with `fusefs snapshot create`"
            raise OSError(errno.EROFS, f"{cause}, and its main tree has none: {remedy}")
        record = max(reversed(of_main), key=lambda it: it.created_ns)
        if record.root != fs.main.record.root:
            warnings.append(
                f"the origin's main tree has changed since snapshot '{printable(record.name)}', "
                "and the fork lacks those changes"
            )
    else:
        record = lazy.require_whole(fs, snapshots.open_tree(fs, Kind.SNAPSHOT, name)).record
        if record.is_automatic:
            raise OSError(errno.EROFS, f"{cause}, and that one will be pruned: choose another")
    warnings.append(
        f"the origin can only be read, so the fork is not attached: it cannot push, and it needs "
        f"the origin to keep snapshot '{printable(record.name)}', until `fusefs fork fill`"
    )
    return record


def _make(
    image: str,
    origin: FileSystem,
    holder: TreeRecord,
    location: str,
    passphrase: Callable[[], str] | None,
) -> bytes:
    header, uuids = origin.store.header, []
    start = partial(forking.start, origin=origin, holder=holder, hint=os.fsencode(shown(location)))

    def first_state(store: Store) -> None:
        uuids.append(store.header.uuid)
        start(store)

    settings = header.settings.with_storing(origin.store.storing)
    with naming(shown(image)):
        secret = passphrase if header.encrypted else None
        make_image(image, settings, passphrase=secret, first_state=first_state)
    return uuids[0]
