"""Session: the one way from any thread into an open image, and the end of its life."""

import errno
import threading
import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, TypeVarTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.locate import split_tree
from fusefs.host import this_process
from fusefs.library import exits_and_forks, interpreter, workers
from fusefs.library.commit_timer import CommitTimer
from fusefs.library.handles import Handle, Handles
from fusefs.library.open_image import OpenImage
from fusefs.library.source import Source
from fusefs.library.transactions import Transactions, TransactionScope, out_of_turn
from fusefs.storage.location import is_on_backend_thread, is_remote

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

_EXIT_WAIT_SECONDS = 5.0

_sessions_for_paths: "weakref.WeakValueDictionary[bytes, Session]" = weakref.WeakValueDictionary()
# The collector finalizes in any order, and a session must not go before its files have flushed.
_sessions_with_files: set["Session"] = set()
_parents_state: list[object] = []  # Kept, so that no finalizer undoes or closes any of it.


class Session:
    """Take `lock` before any file object's own lock, and before holding signals."""

    def __init__(self, source: Source, fs: FileSystem | None = None) -> None:
        self.location = source.name
        self.handles = Handles()
        self.transactions = Transactions(self.handles)
        self.closed = False
        self.is_parents = False  # A forked copy, which would write over its parent's work.
        self.umask = this_process.umask()
        self.image = OpenImage(source, fs, self.handles)
        self.bare_lock = threading.RLock()  # `lock`, with no wait for a transaction.
        self.is_busy = False  # In mid-operation.
        self._timer = CommitTimer(self._commit_if_free, is_remote=is_remote(source.name))
        self._deferred: deque[Callable[[], object]] = deque()
        exits_and_forks.watch(self)
        if fs:
            _sessions_for_paths[source.token] = self
        if fs and workers.is_worker():
            workers.at_exit(exits_and_forks.close_all)

    @property
    def fs(self) -> FileSystem:
        """A read-only session that was forked or unpickled opens the image at its first use.

        An error in unpickling would kill a pool's worker, and the pool would wait for ever.
        """
        return self.image.fs or self._reopen(writable=False)

    @property
    def lock(self) -> "threading.RLock":
        """Threads wait for a transaction here, and not in the lock, where they might for ever."""
        transactions = self.transactions
        if transactions.open and (scope := transactions.of_another_thread(shared_too=False)):
            transactions.wait_for(scope)
        return self.bare_lock

    def __del__(self) -> None:
        if is_on_backend_thread():
            threading.Thread(target=self.abandon).start()
        else:
            self.abandon()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.source_for_copy(),)

    def source_for_copy(self) -> Source:
        if self.image.is_writable or not isinstance(self.image.source.place, str):
            raise TypeError(
                "an open image cannot be pickled or copied, unless it was opened by name with "
                "readonly=True: do that, or pass on its name and str(path)"
            )
        if self.closed:
            raise ValueError("the image is closed")
        return self.image.source

    def is_like(self, other: "Session") -> bool:
        """Whether they are one, or copies of one."""
        return self.image.source.token == other.image.source.token

    def make_writable(self) -> None:
        if not self.image.is_writable:
            self.umask = this_process.umask()
            self._reopen(writable=True)

    def call(
        self,
        function: Callable[[*Arguments], Result],
        *arguments: *Arguments,
        names: tuple[str, ...] = (),
    ) -> Result:
        """Run one operation that may change the volume. An OSError is given these file names."""
        with self.lock:
            if self.transactions.open:
                self.run(self.transactions.check_may_change, names=names)
            result = self.run(function, *arguments, names=names)
            if workers.is_worker():
                self.run(self.commit_in_worker, names=names)
            return result

    def run(
        self,
        function: Callable[[*Arguments], Result],
        *arguments: *Arguments,
        names: tuple[str, ...] = (),
    ) -> Result:
        """The same, for one that does no harm in a transaction that is not the caller's."""
        with self.lock, interpreter.signals_held:
            self.catch_up()
            fs = self.fs
            try:
                self.is_busy = True
                result = function(*arguments)
                if self.image.is_writable:
                    self._recycle()
                    if self._timer.is_overdue and not self.transactions.open:
                        self.commit_unasked()
                return result
            except OSError as error:
                error.filename = names[0] if names else error.filename or self.location
                if len(names) > 1:
                    error.filename2 = names[1]
                raise
            except BaseException as error:
                if not isinstance(error, Exception):  # It would not wait, and cut into the change.
                    fs.interrupt()
                raise
            finally:
                if self.transactions.open:
                    self.transactions.used_at = time.monotonic()
                if self.image.is_writable:
                    if fs.has_unsynced_changes:
                        self._timer.note_change()
                    else:
                        self._timer.note_commit()
                self.is_busy = False
                if self._deferred:
                    self._run_deferred()

    def when_free(self, action: Callable[[], object]) -> None:
        """For finalizers, which the collector may run in any thread, and in mid-operation."""
        if self.is_parents:
            return
        self._deferred.append(action)
        self._if_free(self._run_deferred)
        if self._deferred:
            self._timer.note_change()  # In case no operation follows.

    def split(self, path: bytes) -> tuple[FileTree, bytes]:
        return split_tree(self.fs, self.fs.main, path)

    def commit_in_worker(self) -> None:
        """A worker may be killed, or call `os._exit`, as soon as it has reported its result."""
        if workers.is_worker() and self.fs.has_unsynced_changes:
            workers.at_exit(exits_and_forks.close_all)
            self.fs.commit()

    def hold(self, handle: Handle) -> Handle:
        _sessions_with_files.add(self)
        return handle

    def let_go(self, handle: Handle) -> None:
        self.handles.remove(handle)
        if not self.handles.open and not self.handles.loose:
            _sessions_with_files.discard(self)

    def flush_files(self) -> None:
        """Flush every file, even if one fails. Hold the lock."""
        self.catch_up()
        with interpreter.signals_held, ExitStack() as flushing:
            for handle, file in self.handles.files():
                if not handle.is_stale:
                    flushing.callback(file.flush)

    def sync(self) -> None:
        with self.lock:
            self.flush_files()
            self.run(self.fs.commit)
            while self.run(self._recycle):
                continue

    def suspend(self) -> bool:
        """Unlock an image that was only read, and keep what was decoded. False if it cannot."""
        fs = self.image.fs
        if not fs or fs.failure or self.closed or self.is_busy or self.handles.open:
            return False
        if fs.origin and fs.origin.is_in_the_way:
            fs.origin.release()
        return fs.store.suspend()

    def resume(self) -> bool:
        """Lock it again. False if it has changed or is held, and then it must be closed."""
        with workers.delaying_forks():
            return not self.closed and self.image.fs is not None and self.image.fs.store.resume()

    def close(self) -> None:
        with self.lock, interpreter.signals_held:
            if self.closed or self.is_parents:
                return
            if self.image.fs:
                self.catch_up()
            if self.transactions.open:
                raise OSError(errno.EBUSY, "a transaction is open: leave it before closing")
            self._close()

    def abandon(self) -> None:
        """Close what its user did not. An open transaction is undone by the next open."""
        if self.closed or self.is_parents:
            return
        self._timer.stop()
        if self.bare_lock.acquire(timeout=_EXIT_WAIT_SECONDS):
            try:
                with interpreter.signals_held:
                    self._close()
            finally:
                self.bare_lock.release()

    def after_fork(self) -> None:
        """In the child. The parent's threads, locks and connections are of no use here.

        What it had open is put aside untouched, since any thread may have been in mid-operation.
        """
        self.bare_lock = threading.RLock()
        self._timer = CommitTimer(self._commit_if_free, is_remote=False)
        self.is_busy = False
        self.is_parents = self.image.is_writable
        _parents_state.append((self.image.fs, self.transactions))
        self.transactions = Transactions(self.handles)
        for _, file in self.handles.files():
            if after_fork := getattr(file, "after_fork", None):
                after_fork()
        if not self.closed:
            self.image.after_fork()

    def _reopen(self, *, writable: bool) -> FileSystem:
        with self.lock, workers.delaying_forks():
            self.check_usable()
            if self.image.fs and (self.image.is_writable or not writable):
                return self.image.fs  # Another thread was quicker.
            try:
                self.is_busy = True  # A finalizer must not start to open it too.
                return self.image.reopen(writable=writable)
            finally:
                self.is_busy = False

    def close_files(self) -> None:
        """Every one, even if one fails."""
        with self.lock, ExitStack() as closing:
            for _, file in self.handles.files():
                closing.callback(file.close)

    def _close(self) -> None:
        with ExitStack() as closing:
            closing.callback(self._close_volume)
            for _, file in self.handles.files():
                closing.callback(file.close)

    def _close_volume(self) -> None:
        try:
            if self.image.fs and not self.closed:
                self.run(self.image.fs.close)
        finally:
            self.closed = True
            self._timer.stop()
            _sessions_with_files.discard(self)

    def check_usable(self) -> None:
        if self.closed:
            raise ValueError("the image is closed")
        if self.is_parents:
            raise OSError(
                errno.EBUSY,
                "the image belongs to the parent process: use it there, "
                "or open it with readonly=True before forking",
            )
        if self.is_busy:
            raise OSError(errno.EDEADLK, "a signal handler cannot use an image in mid-operation")

    def catch_up(self) -> None:
        """Check that the volume can be used, and do what had to wait for that."""
        self.check_usable()
        if self._deferred:
            self._run_deferred()
        while self.transactions.open and (scope := self.transactions.innermost) and scope.is_left:
            scope.is_left = False  # Undoing it takes operations, which come through here.
            with interpreter.signals_held:
                self.end_transaction(scope, out_of_turn())

    def _if_free(self, action: Callable[[], object]) -> None:
        with interpreter.signals_held:
            if not is_on_backend_thread() and self.bare_lock.acquire(blocking=False):
                try:
                    if not self.is_busy:
                        action()
                finally:
                    self.bare_lock.release()

    def _run_deferred(self) -> None:
        while self._deferred:
            # All are taken first, since each is an operation that would start on the next.
            with ExitStack() as running:
                while self._deferred:
                    running.callback(_close_dropped_file, self._deferred.pop())

    def _recycle(self) -> bool:
        """One step, since no daemon does it. A failure here is not the operation's."""
        try:
            return self.fs.maintain(idle=False)
        except OSError:
            return False

    def _commit_if_free(self) -> None:
        self._if_free(lambda: self.closed or not self.image.fs or self.run(self.commit_unasked))

    def commit_unasked(self) -> None:
        """The changes still wait after a failure, so the next `sync` or `close` reports it."""
        try:
            if self.fs.has_unsynced_changes:
                self.fs.commit()
        except OSError:
            self._timer.note_failure()

    def end_transaction(self, scope: TransactionScope, error: BaseException | None) -> None:
        if error is None:
            self.flush_files()
        try:
            if not self.closed:
                if error is not None:
                    with suppress(OSError):  # What is buffered must be undone too.
                        self.flush_files()
                self.run(self.transactions.end, error)
        finally:
            scope.leave()
            if not scope.is_shared:
                self.bare_lock.release()


def _close_dropped_file(close: Callable[[], object]) -> None:
    try:
        close()
    except OSError as error:
        message = f"a file was dropped unclosed, and its last writes are lost: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _unpickled(source: Source) -> Session:
    """Paths share a session, whichever pickles they came in."""
    session = _sessions_for_paths.get(source.token)
    if session is None or session.closed:
        session = _sessions_for_paths[source.token] = Session(source)
    return session


exits_and_forks.install()
