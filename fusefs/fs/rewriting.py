"""Bringing the data that an image already holds into line with its settings."""

from collections.abc import Generator, Iterator
from typing import Any, TypedDict, cast

from fusefs.fs.file_system import FileSystem
from fusefs.fs.records import roots
from fusefs.storage import Progress


class RewriteFacts(TypedDict):
    blocks: int
    merged: int
    damaged: int
    was_held_up: bool
    before_bytes: int
    after_bytes: int


def rewrite(fs: FileSystem) -> Generator[Progress, None, RewriteFacts]:
    """The image may change between the steps. What is done stays done if it is cut off."""
    result: dict[str, Any] = {}

    def job() -> Iterator[Progress]:
        before_bytes = fs.usage().used_bytes
        done = yield from fs.store.rewrite(roots.FILES, fs.has_users)
        yield from fs.store.space.tidy()
        result.update(done._asdict(), before_bytes=before_bytes, after_bytes=fs.usage().used_bytes)

    yield from fs.between_batches(job)
    fs.checkpoint()
    return cast(RewriteFacts, result)
