"""Requests about the image as a whole."""

from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Steps, Turn

if TYPE_CHECKING:
    from fusefs.fs import rewriting


class Shrinkage(TypedDict):
    before_bytes: int
    after_bytes: int
    has_readers: NotRequired[bool]


@command(Access.READ, about_image=True)
def info(context: Context) -> Steps[dict[str, Any]]:
    from fusefs.fs.history.held_space import held_bytes
    from fusefs.fs.history.purge.wiping import is_any_unfinished

    sizes = yield from held_bytes(context.fs)
    reader_bytes = yield from context.fs.store.readers.held_bytes()
    return {
        **context.fs.describe(),
        **sizes,
        "reader_bytes": reader_bytes,
        **({"unfinished_purge": True} if is_any_unfinished(context.fs) else {}),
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
def rewrite(context: Context) -> "Steps[rewriting.Outcome]":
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
