"""Taking back an image whose making failed, and nothing that was there before it."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from fusefs.storage.pages.backends.s3.collector import LIST_KEY, OBJECT_KEY
from fusefs.storage.pages.backends.s3.hold import Hold, read_head
from fusefs.storage.pages.backends.s3.layout import GARBAGE_PREFIX, HEAD_KEY, BucketState
from fusefs.storage.pages.backends.s3.store import ObjectStore

# Not every store can delete on a condition, so only the lease guards the head's last moment.
_LEASE_SECONDS = 600
_DATA_PREFIX = "data/"


class PrefixContents(NamedTuple):
    """What a prefix held when it had no image."""

    had_head: bool
    groups: frozenset[str]


def survey(store: ObjectStore, *, had_head: bool) -> PrefixContents:
    return PrefixContents(had_head, frozenset(group for group, _ in _objects(store, had_head)))


def remove_image(store: ObjectStore, writer: int, before: PrefixContents) -> None:
    """Do nothing if anyone has taken the hold since `writer`."""
    found = read_head(store)
    if found.head.writer != writer:
        return
    hold = Hold(store, found, _LEASE_SECONDS)
    with contextlib.ExitStack() as stack:
        stack.callback(hold.release, 0)
        # Listed before a write that proves the hold, these cannot be a later writer's.
        keys = [
            key for group, key in _objects(store, before.had_head) if group not in before.groups
        ]
        hold.publish(BucketState(), 0, ())
        for key in keys:
            store.delete(key)
        if not before.had_head:
            hold.end_with_renewal()
            store.delete(HEAD_KEY)
            stack.pop_all()


def _objects(store: ObjectStore, had_head: bool) -> Iterator[tuple[str, str]]:
    """Each key, after its group: a writer's objects are one, and a garbage list is its own."""
    for key, _ in store.scan(_DATA_PREFIX):
        if OBJECT_KEY.fullmatch(key):
            yield key.rpartition("/")[0], key
    if not had_head:  # Otherwise a new list may name what the old head had retired.
        yield from ((key, key) for key, _ in store.scan(GARBAGE_PREFIX) if LIST_KEY.fullmatch(key))
