"""A fork's origin: finding it, and making sure that it still keeps what the fork rests on.

Once nothing keeps that tree, its nodes may change under their own names. So the check comes before
the first read of each state of the origin.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from time import monotonic
from typing import TypedDict

from fusefs import invocation, origins
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Catalog, Kind, TreeRecord
from fusefs.fs.records.origin import ORIGIN_KEY, OriginRecord
from fusefs.quoting import printable
from fusefs.storage import BTree, ForeignBlocks, MasterKey, PageIO, Store
from fusefs.storage.errors import DamageError, OriginError
from fusefs.storage.location import (
    disown_file,
    for_many_readers,
    is_remote,
    open_page_io,
    path_of_file,
    shown,
)

_IDLE_SECONDS = 2.0
_STATE_SECONDS = 300.0


class OriginFacts(TypedDict):
    location: str
    uuid: str
    attached_as: str | None
    snapshot: str | None  # That it rests on, if it is not attached.
    problem: str | None  # Why the origin cannot be read.


class Origin:
    def __init__(self, catalog: Callable[[], BTree], fork_uuid: bytes, cache_bytes: int) -> None:
        self.record = OriginRecord.decode(catalog().get(ORIGIN_KEY) or b"")
        self.name = self.record.name  # The attachment's, or else the snapshot's.
        self.identity = self.record.holder_uuid
        self.is_attached = self.record.holder_kind != Kind.SNAPSHOT
        self.blocks = ForeignBlocks(self._open)
        self._adapt: Callable[[PageIO], PageIO] = lambda io: io
        self._catalog = catalog
        self._fork_uuid = fork_uuid
        self._cache_bytes = cache_bytes
        self._location: str | None = None

    @classmethod
    def of(
        cls,
        catalog: Callable[[], BTree],
        fork_uuid: bytes,
        cache_bytes: int,
        location: str | None = None,
    ) -> "Origin | None":
        """None unless this is a fork's catalog. A location that is given is tried at once."""
        if catalog().get(ORIGIN_KEY) is None:
            return None
        origin = cls(catalog, fork_uuid, cache_bytes)
        if location := location or invocation.current().origin:
            invocation.current().is_origin_used = True
            origin.move_to(location)
        return origin

    @property
    def start(self) -> TreeRecord:
        """The tree as it was at `fork create`."""
        key = bytes([Kind.ORIGIN])
        return TreeRecord.decode(key, self._catalog().get(key) or b"")

    def passphrase(self) -> str:
        """For opening the origin. The fork's own passphrase has unlocked it."""
        return MasterKey.of(self.record.uuid, self.record.master_key)

    def location(self) -> str:
        if location := self._location or origins.recall(self._fork_uuid):
            return location
        raise OriginError(
            f"this is a fork of {printable(self.record.hint)}, which is opened only once you have "
            "named it: if you trust that, give it with --origin"
        )

    def move_to(self, location: str) -> None:
        """The user has named it. It is remembered if it proves to be the origin."""
        before, self._location = self._location, origins.absolute(location)
        self.release()
        try:
            self.blocks.store()
        except BaseException:
            self._location = before
            raise
        with suppress(OSError):  # The next command then asks for it again.
            origins.move(self._fork_uuid, self._location)

    def read_through(
        self, slow_disk: bool | None, cache_dir: str | None, cache_dir_bytes: int | None
    ) -> None:
        """Read it as a mount of it would with these options."""

        def adapt(io: PageIO) -> PageIO:
            nonlocal slow_disk
            io = for_many_readers(
                io, slow_disk=slow_disk, cache_dir=cache_dir, cache_dir_bytes=cache_dir_bytes
            )
            slow_disk = io._as_slow is not None  # The disk is tried only once.
            return io

        self.adapt(adapt)

    def adapt(self, wrap: Callable[[PageIO], PageIO]) -> None:
        self._adapt = wrap
        self.release()

    def hand_over(self, later: "Origin | None") -> None:
        """To the origin of a later state of the fork, unless that has been filled."""
        if later:
            later.release()
            later._location, later._adapt = self._location, self._adapt
            if not self.is_in_the_way:
                later.blocks.opened, self.blocks.opened = self.blocks.opened, None
        self.release()

    def release(self) -> None:
        self.blocks.release()

    def disown(self) -> None:
        """In a child process, which must leave its parent's connection alone."""
        store, self.blocks.opened = self.blocks.opened, None
        if store and not store.io.is_remote:
            disown_file(store.io)

    @property
    def is_in_the_way(self) -> bool:
        """An open state of a file keeps its pages from being used again, or keeps writers out."""
        return bool(self.blocks.opened and not self.blocks.opened.io.is_remote)

    def release_if_stale(self) -> None:
        blocks, now = self.blocks, monotonic()
        if now - blocks.used_at > _IDLE_SECONDS or now - blocks.opened_at > _STATE_SECONDS:
            self.release()

    def describe(self) -> OriginFacts:
        location, problem = os.fsdecode(self.record.hint), None
        try:
            location = shown(self.location())
            self.blocks.store()
        except OriginError as error:
            problem = error.strerror
        return {
            "location": location,
            "uuid": self.record.uuid.hex(),
            "attached_as": os.fsdecode(self.name) if self.is_attached else None,
            "snapshot": None if self.is_attached else os.fsdecode(self.name),
            "problem": problem,
        }

    def _open(self) -> Store:
        location = self.location()
        subject = f"the fork's origin, {printable(shown(location))},"
        try:
            with ExitStack() as on_failure:
                io = self._adapt(open_page_io(location, writable=False))
                on_failure.callback(io.close)
                store = Store.open(io, self._cache_bytes // 2, self.passphrase)
                if store.header.uuid != self.record.uuid:
                    raise MasterKey.Mismatch
                is_kept = self._is_kept(store)
                on_failure.pop_all()
        except MasterKey.Mismatch:
            raise OriginError(
                f"{subject} is another image: say where the origin is with --origin"
            ) from None
        except OSError as error:
            reason = str(error.strerror or error)
            if isinstance(error, FileNotFoundError) or not is_remote(location):
                reason = reason.partition(": ")[0]
            raise OriginError(
                f"{subject} cannot be opened ({reason}): see to that, or say where it is now with "
                "--origin"
            ) from None
        if not is_kept:
            store.close()
            holder = "the attached fork" if self.is_attached else "the snapshot"
            raise OriginError(
                f"{subject} no longer has {holder} '{printable(self.name)}', so only the fork's "
                "own changes can be read: give --origin a copy that still has it"
            )
        return store

    def _is_kept(self, store: Store) -> bool:
        wanted = self.record

        def keeps(record: TreeRecord | None) -> bool:
            return bool(record and (record.uuid, record.root) == (self.identity, wanted.root))

        if wanted.holder_kind not in (Kind.SNAPSHOT, Kind.FORK):
            raise DamageError("the fork's record of it is malformed")
        catalog, kind = Catalog(store), Kind(wanted.holder_kind)
        # A snapshot may have been renamed.
        return keeps(catalog.get(kind, self.name)) or any(map(keeps, catalog.records(kind)))


def open_origin(store: Store, cache_bytes: int, location: str | None) -> Origin | None:
    """If the store is a fork, let it read its origin's blocks."""
    if not store.was_forked:
        return None

    def catalog() -> BTree:
        return store.tree(store.root(roots.CATALOG), roots.CATALOG)

    origin = Origin.of(catalog, store.header.uuid, cache_bytes, location)
    if origin:
        store.rest_on(origin.blocks)
        path, uuid = path_of_file(store.io), store.header.uuid
        if path and store.io.writable and origins.places_of(uuid):
            origins.note_place(uuid, path)
    return origin
