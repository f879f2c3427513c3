"""Session: the one way from any thread into an open image, and the end of its life."""

import atexit
import errno
import os
import threading
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NoReturn, TypeVar, TypeVarTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.locate import split_tree
from fusefs.library import interpreter
from fusefs.library.commit_timer import CommitTimer
from fusefs.library.handles import Handle, Handles
from fusefs.library.transactions import Scope, Transactions, out_of_turn
from fusefs.storage.location import is_on_backend_thread, is_remote

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

_EXIT_WAIT_SECONDS = 5.0

_sessions: "weakref.WeakSet[Session]" = weakref.WeakSet()
# The collector finalizes in any order, and a session must not go before its files have flushed.
_sessions_with_files: set["Session"] = set()


class Session:
    """Take `lock` before any file object's own lock, and before holding signals."""

    def __init__(self, fs: FileSystem, location: str, *, is_file: bool) -> None:
        self.fs = fs
        self.location = location
        self.lock = threading.RLock()
        self.handles = Handles()
        self.transactions = Transactions(fs, self.handles)
        self.closed = False
        self.umask = _umask()
        self._image_file = _status(location) if is_file else None
        self._is_file = is_file
        self._pid = os.getpid()
        self._opened_for_writing = fs.writable
        self._is_busy = False
        self._timer = CommitTimer(self._commit_if_free, is_remote=is_remote(location))
        self._deferred: deque[Callable[[], object]] = deque()
        _sessions.add(self)

    def __del__(self) -> None:
        if is_on_backend_thread():
            threading.Thread(target=self.abandon).start()
        else:
            self.abandon()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an open image cannot be pickled or copied: pass on its name, and str(path)"
        )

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
            return self.run(function, *arguments, names=names)

    def run(
        self,
        function: Callable[[*Arguments], Result],
        *arguments: *Arguments,
        names: tuple[str, ...] = (),
    ) -> Result:
        """The same, for one that does no harm in a transaction that is not the caller's."""
        with self.lock, interpreter.signals_held:
            self._catch_up()
            try:
                self._is_busy = True
                result = function(*arguments)
                self._recycle()
                if self._timer.is_overdue and not self.transactions.open:
                    self._commit_unasked()
                return result
            except OSError as error:
                error.filename = names[0] if names else error.filename or self.location
                if len(names) > 1:
                    error.filename2 = names[1]
                raise
            except BaseException as error:
                if not isinstance(error, Exception):  # It would not wait, and cut into the change.
                    self.fs.interrupt()
                raise
            finally:
                if self.fs.has_unsynced_changes:
                    self._timer.note_change()
                else:
                    self._timer.note_commit()
                self._is_busy = False
                self._run_deferred()

    def call_in_steps(
        self, job: Callable[[], Iterator[object]], names: tuple[str, ...] = ()
    ) -> None:
        """Run a long job. Signals are handled between its steps, and other threads wait."""
        with self.lock:
            steps = self.call(job, names=names)
            try:
                while self.call(lambda: next(steps, None), names=names) is not None:
                    continue
            except BaseException:
                if isinstance(steps, Generator) and not self.closed:
                    self.run(steps.close)
                raise

    def read_in_steps(self, steps: Generator[None, None, Result]) -> Result:
        """The same, for a job that changes nothing and has a result."""
        with self.lock, closing(steps):
            while not (results := self.run(_advance, steps)):
                continue
            return results[0]

    def when_free(self, action: Callable[[], object]) -> None:
        """For finalizers, which the collector may run in any thread, and in mid-operation."""
        if self._is_inherited:
            return
        self._deferred.append(action)
        self._if_free(self._run_deferred)
        if self._deferred:
            self._timer.note_change()  # In case no operation follows.

    def split(self, path: bytes) -> tuple[FileTree, bytes]:
        return split_tree(self.fs, self.fs.main, path)

    def is_image(self, host_path: str) -> bool:
        other = _status(host_path)
        return bool(self._image_file and other and os.path.samestat(self._image_file, other))

    def hold(self, tree: FileTree, number: int) -> Handle:
        _sessions_with_files.add(self)
        return self.handles.add(tree, number)

    def let_go(self, handle: Handle) -> None:
        self.handles.remove(handle)
        if not self.handles.open:
            _sessions_with_files.discard(self)

    def flush_files(self) -> None:
        """Flush every file, even if one fails. Hold the lock."""
        self._catch_up()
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

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """It keeps the lock, so that no other thread's change joins it or sees it half made."""
        scope = Scope()
        try:
            with self.lock, interpreter.signals_held:
                self.flush_files()
                self.call(self._begin, scope)
            yield
            self._leave(scope, None)
        except BaseException as error:
            self._leave(scope, error)
            raise

    def close(self) -> None:
        with self.lock, interpreter.signals_held:
            if self.closed or self._is_inherited:
                return
            self._catch_up()
            if self.transactions.open:
                raise OSError(errno.EBUSY, "a transaction is open: leave it before closing")
            self._close()

    def abandon(self) -> None:
        """Close what its user did not. An open transaction is undone by the next open."""
        if self.closed or self._is_inherited:
            return
        self._timer.stop()
        if self.lock.acquire(timeout=_EXIT_WAIT_SECONDS):
            try:
                with interpreter.signals_held:
                    self._close()
            finally:
                self.lock.release()

    def disown(self) -> None:
        """In a forked child, whose copy of the descriptor would keep the image locked."""
        if not self._is_inherited:
            return
        self.lock = threading.RLock()  # The thread that had it may not exist here.
        if not self.closed and self._is_file:
            self.fs.store.io.close()

    def _close(self) -> None:
        with ExitStack() as closing:
            closing.callback(self._close_volume)
            for _, file in self.handles.files():
                closing.callback(file.close)

    def _close_volume(self) -> None:
        try:
            if not self.closed:
                self.run(self.fs.close)
        finally:
            self.closed = True
            self._timer.stop()
            _sessions_with_files.discard(self)

    @property
    def _is_inherited(self) -> bool:
        """Whether this is a forked copy that would write over its parent's work."""
        return self._opened_for_writing and self._pid != os.getpid()

    def _check_usable(self) -> None:
        if self.closed:
            raise ValueError("the image is closed")
        if self._is_inherited:
            raise OSError(errno.EBUSY, "the image belongs to the parent process: use it there")
        if self._is_busy:
            raise OSError(errno.EDEADLK, "a signal handler cannot use an image in mid-operation")

    def _catch_up(self) -> None:
        """Check that the volume can be used, and do what had to wait for that."""
        self._check_usable()
        if self._deferred:
            self._run_deferred()
        while self.transactions.open and (scope := self.transactions.innermost) and scope.is_left:
            scope.is_left = False  # Undoing it takes operations, which come through here.
            with interpreter.signals_held:
                self._end(scope, out_of_turn())

    def _if_free(self, action: Callable[[], object]) -> None:
        with interpreter.signals_held:
            if not is_on_backend_thread() and self.lock.acquire(blocking=False):
                try:
                    if not self._is_busy:
                        action()
                finally:
                    self.lock.release()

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
        self._if_free(lambda: self.closed or self.run(self._commit_unasked))

    def _commit_unasked(self) -> None:
        """The changes still wait after a failure, so the next `sync` or `close` reports it."""
        try:
            if self.fs.has_unsynced_changes:
                self.fs.commit()
        except OSError:
            self._timer.note_failure()

    def _begin(self, scope: Scope) -> None:
        if not self.transactions.open:
            self._commit_unasked()  # Earlier changes must not wait for its end, however far off.
        self.transactions.begin(scope)
        self.lock.acquire()

    def _leave(self, scope: Scope, error: BaseException | None) -> None:
        """One that cannot end now is undone as soon as it can be."""
        if scope.is_left or scope not in self.transactions.open or self._is_inherited:
            scope.leave()
            if error is None:
                self._check_usable()
            return
        with interpreter.signals_held:
            is_in_turn = scope.thread == threading.get_ident() and not self._is_busy
            if is_in_turn and not self.closed:
                self._catch_up()
            if not is_in_turn or scope is not self.transactions.innermost:
                scope.leave()
                if error is None:
                    raise out_of_turn()
            elif error is None and self.transactions.are_doomed:
                raise out_of_turn()
            else:
                self._end(scope, error)
                if self.transactions.are_doomed and not self.closed:
                    self._catch_up()

    def _end(self, scope: Scope, error: BaseException | None) -> None:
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
            self.lock.release()


def _close_dropped_file(close: Callable[[], object]) -> None:
    try:
        close()
    except OSError as error:
        message = f"a file was dropped unclosed, and its last writes are lost: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _status(host_path: str) -> os.stat_result | None:
    try:
        return os.stat(host_path)
    except OSError:
        return None


def _advance(steps: Generator[None, None, Result]) -> list[Result]:
    try:
        next(steps)
    except StopIteration as stop:
        return [stop.value]
    return []


def _umask() -> int:
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                return int(line.split()[1], 8)
    mask = os.umask(0o077)  # Elsewhere it can only be read by setting it.
    os.umask(mask)
    return mask


@atexit.register
def _close_all() -> None:
    with ExitStack() as closing:
        for session in list(_sessions):
            closing.callback(session.abandon)


def _disown_all() -> None:
    for session in list(_sessions):
        session.disown()


os.register_at_fork(after_in_child=_disown_all)
