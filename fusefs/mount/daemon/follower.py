"""`-o follow=`: moving a read-only mount to the newest state that its writer has published."""

import errno
import gc
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import trio

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.following import TreeChanges, changes_of, same_tree
from fusefs.fs.records.catalog import TreeRecord
from fusefs.mount.cache.views import View
from fusefs.mount.calls import Calls
from fusefs.mount.daemon.transition import Transitions
from fusefs.mount.wire.front import Front
from fusefs.quoting import printable
from fusefs.storage import PublishedPageIO
from fusefs.storage.errors import ImageError, StateGoneError
from fusefs.storage.states import is_later

_log = logging.getLogger(__name__)

# For the earlier state, which stays open for as long as a file that only it has.
_EARLIER_CACHE_BYTES = 4 << 20
# The writer's clean-up may also have taken the state that we were moving to.
_TRIES_WHEN_GONE = 3


class _Move(NamedTuple):
    earlier: FileSystem
    later: FileSystem
    changes: dict[View, TreeChanges | None]


class _CannotFollowError(ImageError):
    """And never will."""


class Follower:
    def __init__(self, fs: FileSystem, front: Front, calls: Calls, seconds: float) -> None:
        """`fs` owns the connection, so its caller closes it last. The later states borrow that."""
        self._fs = fs
        self._on_move: Callable[[FileSystem], None] = lambda _: None
        self._calls = calls
        self._nodes = calls.nodes
        self._transitions = Transitions(front, calls)
        self._seconds = seconds
        self._current_at = time.time()
        self._failure: str | None = None

    def standing(self) -> tuple[float, str | None]:
        """How many seconds ago the state that is shown was the newest, and why it cannot follow."""
        return time.time() - self._current_at, self._failure

    async def run(self, on_move: Callable[[FileSystem], None]) -> None:
        self._on_move, gone_count = on_move, 0
        # The first state is never freed, so its caches must not fill.
        with suppress(OSError):
            first = self._io()
            self._serve(self._open_state(first.twin(), self._fs.cache_bytes))
            first.retire()
        while True:
            await trio.sleep(self._seconds)
            started_at = time.time()
            try:
                await self._catch_up()
            except _CannotFollowError as error:
                return await self._give_up(str(error.strerror))
            except StateGoneError:
                if (gone_count := gone_count + 1) == _TRIES_WHEN_GONE:
                    return await self._give_up(
                        "it has fallen further behind than the writer's grace period: mount it "
                        "again, and raise the writer's FUSEFS_S3_GRACE_SECONDS"
                    )
            except Exception as error:
                self._note_failure(error)
            else:
                if self._failure:
                    _log.info("following the writer again")
                gone_count, self._current_at, self._failure = 0, started_at, None

    async def _catch_up(self) -> None:
        io = self._io()
        later_io = await trio.to_thread.run_sync(io.later, abandon_on_cancel=True)
        if later_io is None:
            return
        move = await trio.to_thread.run_sync(self._open, io, later_io, abandon_on_cancel=True)
        while not await self._try_to_move(move):
            continue  # A program has entered another snapshot or branch meanwhile.
        del move
        gc.collect()  # A state's parts refer to each other, and its caches are large.

    async def _try_to_move(self, move: _Move) -> bool:
        records = {
            view: view.tree.record for view in self._nodes.views() if view not in move.changes
        }
        await trio.to_thread.run_sync(self._compare, move, records, abandon_on_cancel=True)
        root = self._nodes.root
        if move.changes[root] is None:
            subject = f"{root.tree.kind.name.lower()} '{printable(root.tree.name)}'"
            raise _CannotFollowError(f"{subject} has been deleted or renamed: mount another")
        return await self._transitions.make(move.changes, lambda: self._move(move))

    def _open(self, io: PublishedPageIO, later_io: PublishedPageIO) -> _Move:
        """A thread does this, with a twin of the state that is being served."""
        try:
            later = self._open_state(later_io, self._fs.cache_bytes)
        except OSError as error:
            if error.errno == errno.ESTALE and not isinstance(error, StateGoneError):
                raise _CannotFollowError(str(error.strerror)) from None
            raise
        earlier = self._open_state(io.twin(), _EARLIER_CACHE_BYTES)
        if not is_later(earlier.store, later.store):
            raise _CannotFollowError("an older state has been put back: mount it again")
        return _Move(earlier, later, {})

    def _compare(self, move: _Move, records: dict[View, TreeRecord]) -> None:
        found = changes_of(move.earlier, move.later, list(records.values()))
        move.changes.update(zip(records, found, strict=True))

    def _move(self, move: _Move) -> None:
        for view, changes in move.changes.items():
            if changes and changes.deleted and (tree := same_tree(move.earlier, view.tree.record)):
                self._nodes.keep_open_files(view, changes.deleted, tree)
        if move.earlier.origin:
            move.earlier.origin.release()
        self._serve(move.later)

    def _serve(self, fs: FileSystem) -> None:
        if self._fs.origin:
            self._fs.origin.hand_over(fs.origin)
        self._fs = fs
        self._calls.move_to(fs)
        self._on_move(fs)

    def _io(self) -> PublishedPageIO:
        io = self._fs.store.io
        assert isinstance(io, PublishedPageIO)
        return io

    def _open_state(self, io: PublishedPageIO, cache_bytes: int) -> FileSystem:
        return FileSystem(self._fs.store.open_state(io, cache_bytes), cache_bytes)

    def _note_failure(self, error: Exception) -> None:
        is_ours = not isinstance(error, OSError)
        reason = getattr(error, "strerror", None) or repr(error)
        if self._failure is None:
            _log.error("cannot follow the writer for now: %s", reason, exc_info=is_ours)
        self._failure = reason

    async def _give_up(self, reason: str) -> None:
        self._failure = reason
        _log.critical("the mount can follow its writer no more, and gives ESTALE: %s", reason)
        await self._transitions.abandon()
