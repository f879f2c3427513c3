"""Judging an image that a cut left: it passes fsck, opens, and shows an allowed state."""

from collections import deque
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from fusefs.fs.check import Mode, fsck
from fusefs.fs.records.catalog import Kind
from fusefs.jobs import finish
from fusefs.storage.errors import PassphraseError
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.trees.page_sums import SUMS_ROOT
from tests.crash.faulty_io import FaultyPageIO
from tests.model.driver import open_volume
from tests.model.state import differences, volume_state

_SHARED_KINDS = (Kind.BASE, Kind.FORK, Kind.SENT, Kind.ORIGIN)
_VERDICTS_KEPT = 8


class CrashError(AssertionError):
    """An image that a cut left breaks a promise."""


class State(NamedTuple):
    passphrase: str
    trees: dict
    bookkeeping: dict  # What the next merge, push or pull goes by.

    @classmethod
    def of(cls, volume, passphrase):
        bookkeeping = {}
        for kind in _SHARED_KINDS:
            for it in volume.batch.catalog.records(kind):
                slot = volume.store.guests.last_slot(it.source_id) if kind is Kind.FORK else None
                bookkeeping[kind, it.name] = it.uuid, it.flags, it.source_id, it.spare, slot
        return cls(passphrase, volume_state(volume), bookkeeping)

    def shows(self, other):
        """A change of passphrase closes the volume first, so the trees may be ahead of it."""
        return (self.trees, self.bookkeeping) == (other.trees, other.bookkeeping)

    def differences(self, other):
        return differences(self.trees, other.trees) + differences(
            self.bookkeeping, other.bookkeeping
        )


class Verdict(NamedTuple):
    """What a sound image showed, and all that fsck, its recovery and the reader learned of it."""

    state: State
    has_page_sums: bool
    passphrases: list[str]
    size_bytes: int
    runs: list[tuple[int, bytes]]  # What was read, by offset.

    def holds_for(self, image, passphrases):
        return (len(image), passphrases) == (self.size_bytes, self.passphrases) and all(
            image.startswith(data, offset) for offset, data in self.runs
        )


class Judge:
    """Most cuts differ from the one before only in pages that nothing points to yet.

    The checks would read the same bytes of such an image, and so find the same. They are not run
    again, but the state that they found must be allowed each time.
    """

    def __init__(self):
        self.examined_count = 0
        self._verdicts = deque(maxlen=_VERDICTS_KEPT)

    def __call__(self, image, allowed):
        passphrases = [*{state.passphrase: None for state in allowed}]
        verdict = next((it for it in self._verdicts if it.holds_for(image, passphrases)), None)
        if verdict is None:
            verdict = _examine(image, passphrases)
            self._verdicts.appendleft(verdict)
            self.examined_count += 1
        found = verdict.state
        if not any(map(found.shows, allowed)):
            raise CrashError(
                f"it is no allowed prefix: {allowed[0].differences(found)} against the oldest, "
                f"{allowed[-1].differences(found)} against the newest"
            )
        return verdict


class _WatchedPageIO(FaultyPageIO):
    """It adds to `seen` each page that is read before it has been written."""

    def __init__(self, image, seen, *, writable):
        super().__init__(image, writable=writable, record=False)
        self._seen, self._written = seen, set()

    def read(self, page, count):
        self._seen.update(set(range(page, page + count)) - self._written)
        return super().read(page, count)

    def write(self, page, data):
        super().write(page, data)
        self._written.update(range(page, page + len(data) // PAGE_SIZE))


def _examine(image, passphrases):
    seen = set()
    volume, passphrase = _open_with_any(image, passphrases, seen)
    as_it_is = _WatchedPageIO(image, seen, writable=False)
    if problems := finish(fsck(lambda _: as_it_is, lambda: passphrase, Mode.CHECK)).problems:
        raise CrashError(f"fsck found {problems}")
    state, runs = State.of(volume, passphrase), []
    for _, run in groupby(enumerate(sorted(seen)), lambda pair: pair[1] - pair[0]):
        pages = [page for _, page in run]
        start, end = pages[0] * PAGE_SIZE, (pages[-1] + 1) * PAGE_SIZE
        if start < len(image):
            runs.append((start, image[start:end]))
    return Verdict(state, bool(volume.store.root(SUMS_ROOT)), passphrases, len(image), runs)


def _open_with_any(image, passphrases, seen):
    *others, last = passphrases
    for passphrase in others:
        with suppress(PassphraseError):
            return open_volume(_WatchedPageIO(image, seen, writable=True), passphrase), passphrase
    return open_volume(_WatchedPageIO(image, seen, writable=True), last), last
