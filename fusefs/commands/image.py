"""Requests about the image as a whole."""

from typing import TYPE_CHECKING, NotRequired, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.mount_facts import MountFacts
from fusefs.jobs import Steps, Turn

if TYPE_CHECKING:
    from fusefs.fs import rewriting
    from fusefs.fs.origin import OriginFacts


class _RareFacts(TypedDict, total=False):
    origin: "OriginFacts"
    host_folders: list[str]
    unfinished_purge: bool


class ImageFacts(MountFacts, _RareFacts):
    """A daemon of an earlier release leaves out what it does not know."""

    format_version: int
    uuid: str
    image_bytes: int
    used_bytes: int
    available_bytes: int
    max_bytes: int | None
    files: int
    snapshots: int
    branches: int
    compression_ratio: float
    encrypted: bool
    compress: str
    dedup: bool
    copies: int
    auto_snapshot: str
    keep: str
    failure: str | None  # Why it turned read-only.
    cache_bytes: int
    layers: dict[str, dict[str, int]]
    snapshot_bytes: int | None  # None if damage is in the way.
    base_bytes: int | None
    reader_bytes: int


class Shrinkage(TypedDict):
    before_bytes: int
    after_bytes: int
    has_readers: NotRequired[bool]


@command(Access.READ, about_image=True)
def info(context: Context) -> Steps[ImageFacts]:
    from fusefs.fs.history.held_space import held_bytes
    from fusefs.fs.history.purge.wiping import is_any_unfinished
    from fusefs.fs.records.catalog import Kind

    fs, store = context.fs, context.fs.store
    snapshot_bytes, base_bytes = yield from held_bytes(fs)
    reader_bytes = yield from store.readers.held_bytes()
    usage, settings = fs.usage(), fs.settings()
    rare: _RareFacts = {}
    if fs.origin:
        rare["origin"] = fs.origin.describe()
    if folders := fs.host_folders():
        rare["host_folders"] = folders
    if is_any_unfinished(fs):
        rare["unfinished_purge"] = True
    return {
        "format_version": store.header.version,
        "uuid": store.header.uuid.hex(),
        "image_bytes": usage.image_bytes,
        "used_bytes": usage.used_bytes,
        "available_bytes": usage.available_bytes,
        "max_bytes": usage.max_bytes,
        "files": fs.main.files,
        "snapshots": sum(1 for _ in fs.batch.catalog.records(Kind.SNAPSHOT)),
        "branches": sum(1 for _ in fs.batch.catalog.records(Kind.BRANCH)),
        "compression_ratio": round(store.space.compression_ratio(), 2),
        "encrypted": store.header.encrypted,
        "compress": settings["compress"],
        "dedup": store.storing.dedup,
        "copies": store.storing.copies,
        "auto_snapshot": settings["auto_snapshot"],
        "keep": settings["keep"],
        "failure": fs.failure,
        "cache_bytes": fs.cache_bytes,
        "layers": store.statistics(),
        "snapshot_bytes": snapshot_bytes,
        "base_bytes": base_bytes,
        "reader_bytes": reader_bytes,
        **rare,
        **context.mount.describe(),
    }


@command(Access.WRITE, about_image=True)
def resize(context: Context, max_bytes: int | None) -> Steps[None]:
    if context.fs.store.space.must_shrink_for(max_bytes):
        yield Turn()  # Only then do blocks move. A full image must not wait for more room.
    yield from context.fs.resize(max_bytes)


@command(Access.WRITE, about_image=True)
def compact(context: Context) -> Steps[Shrinkage]:
    yield Turn()
    before_bytes = context.fs.usage().image_bytes
    yield from context.fs.compact()
    return {
        "before_bytes": before_bytes,
        "after_bytes": context.fs.usage().image_bytes,
        "has_readers": context.fs.store.readers.any,
    }


@command(Access.WRITE, about_image=True)
def rewrite(context: Context) -> "Steps[rewriting.RewriteFacts]":
    from fusefs.fs import rewriting

    yield Turn()
    return (yield from rewriting.rewrite(context.fs))


@command(Access.WRITE, about_image=True)
def upgrade(context: Context) -> tuple[int, int]:
    store = context.fs.store
    old_version = store.header.version
    store.upgrade()
    return old_version, store.header.version


@command(Access.WRITE, about_image=True)
def add_features(context: Context) -> tuple[int, int, list[str]]:
    """`upgrade`, and the features that its released clients could not read. They are named."""
    store = context.fs.store
    old = store.header
    store.upgrade(with_features=True)
    added = [name for name in store.header.feature_names if name not in old.feature_names]
    return old.version, store.header.version, added
