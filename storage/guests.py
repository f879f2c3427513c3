"""Guests: clients of the page allocator that live outside the image, and come and go.

A guest's updates are transactions under its own number, so its last slot says which of them have
been applied. The journal has no record of an arrival or a departure, so each needs a checkpoint.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import count

from fusefs.storage.counts.page_allocator import MAX_ATTACHMENTS, PageAllocator
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.transaction import Client, Transaction

MAX_GUESTS = 8000  # So that the anchor is no larger than a block.


class Guests:
    """The caller first gives the image `Feature.ATTACHED`."""

    def __init__(self, manager: TransactionManager) -> None:
        self._manager, self._allocator = manager, manager.allocator

    @property
    def cap(self) -> int:
        return self._allocator.guest_cap

    def set_cap(self, cap: int) -> None:
        assert 0 <= cap <= MAX_GUESTS
        self._allocator.guest_cap = cap
        self._manager.abandon_journal()

    def last_slot(self, guest: int) -> int:
        return self._allocator.last_slot(guest)

    @contextmanager
    def attaching(self) -> Iterator[tuple[int, Transaction]]:
        """A new guest's number, and the transaction that gives it a reference. Both or neither."""
        taken = self._allocator.last_slots()
        guest = next(number for number in count(MAX_ATTACHMENTS + 1) if number not in taken)
        self._allocator.attach_user(guest)
        try:
            with self._manager.transaction(Client.OWNER) as transaction:
                yield guest, transaction
        except BaseException:
            self._allocator.detach_user(guest)
            raise
        self._manager.abandon_journal()

    def sync(self, guest: int, commit: Callable[[], None]) -> None:
        """Make its last slot durable, unless it is."""

        def seal() -> bool:
            commit()
            return True

        self._allocator.sync(self._allocator.log_slot_of(guest), seal)

    @contextmanager
    def detaching(self, guest: int) -> Iterator[Transaction]:
        """The transaction that takes its references away. Call `sync` first."""
        with self._manager.transaction(Client.OWNER) as transaction:
            yield transaction
        if guest > MAX_ATTACHMENTS and guest in self._allocator.last_slots():
            self._allocator.detach_user(guest)
        self._manager.abandon_journal()

    def restore(self, guests: Collection[int], old: PageAllocator | None) -> None:
        """After a rebuild. A slot that was lost starts again at 0."""
        slots = old.last_slots() if old else {}
        self._allocator.guest_cap = max(old.guest_cap if old else self.cap, len(guests))
        for guest in guests:
            if MAX_ATTACHMENTS < guest <= MAX_ATTACHMENTS + MAX_GUESTS:
                self._allocator.attach_user(guest, slots.get(guest, 0))
