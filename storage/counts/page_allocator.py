"""PageAllocator: PageIds, and the life of their reference counts.

    0   free
    2   born: the allocator's own hold, and one link
    3+  shared
    1   collectable: nothing links to it, but what it links to is still counted
    0   dropped, which only an explicit request can do

Clients attach, and number their updates with slots. An update is applied exactly once, however
often the journal replays it. The store's own clients stay for good, and guests come and go.
"""

import errno
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Final

from fusefs.storage.counts.space_map import SpaceMap
from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import GENERATION_LIMIT, KEY_BITS, KEY_MASK, PageId, describe

COLLECTABLE, ONE_OWNER = 1, 2
MAX_COUNT: Final = (1 << 32) - 1
MAX_ATTACHMENTS: Final = 8  # Of the store's own clients. Guests have the numbers above.
DEFAULT_GUEST_CAP: Final = 4096

_ATTACHMENT: Final = struct.Struct("<QQ")  # User, and its last slot. User 0 marks an unused place.
_GUESTS: Final = struct.Struct("<II")  # Their cap, and their number.
_USER_BITS: Final = 16


class Phase(Enum):
    NORMAL = auto()
    HALTED = auto()
    JOINED = auto()


@dataclass(slots=True)
class RefUpdates:
    """Applied in the order of the fields."""

    born: list[PageId] = field(default_factory=list)
    changes: dict[PageId, int] = field(default_factory=dict)
    dropped: list[PageId] = field(default_factory=list)


@dataclass(frozen=True)
class AllocatorStatistics:
    allocations: int
    back_outs: int
    updates: int
    repeated_updates: int
    pages_in_use: int
    attachments: int


class PageAllocator:
    def __init__(self, counts: SpaceMap) -> None:
        self.counts = counts
        self.phase = Phase.NORMAL
        self.log_slot = 0  # The position of the latest update in the log.
        self._durable_slot = 0
        self.guest_cap = DEFAULT_GUEST_CAP
        self._attachments: dict[int, int] = {}
        self._own_count = 0
        self._log_slots: dict[int, int] = {}  # Where each client's last update lies in the log.
        self._in_flight: set[int] = set()  # Keys that are handed out and not yet counted.
        self._allocations = self._back_outs = self._repeats = 0

    @classmethod
    def recover(cls, counts: SpaceMap, state: Cursor) -> "PageAllocator":
        """Resume from a checkpoint. The caller then replays the journal's updates."""
        allocator = cls(counts)
        for _ in range(MAX_ATTACHMENTS):
            user, slot = state.unpack(_ATTACHMENT)
            if slot >> 62 or user > MAX_ATTACHMENTS:
                raise DamageError("a client of the page allocator has an impossible slot")
            if user:
                allocator.attach_user(user, slot)
        return allocator

    def recover_guests(self, state: Cursor) -> None:
        if state.left_bytes:
            self.guest_cap, count = state.unpack(_GUESTS)
            for entry in state.numbers("Q", count):
                slot, user = divmod(entry, 1 << _USER_BITS)
                if user <= MAX_ATTACHMENTS or self.guest_count >= self.guest_cap:
                    raise DamageError("the page allocator has an impossible client")
                self.attach_user(user, slot)

    def encode_state(self) -> bytes:
        own = [item for item in self._attachments.items() if item[0] <= MAX_ATTACHMENTS]
        attached = b"".join([_ATTACHMENT.pack(*item) for item in own])
        return attached.ljust(MAX_ATTACHMENTS * _ATTACHMENT.size, b"\0")

    def encode_guests(self) -> bytes:
        """Nothing, for a store that has no use for them."""
        if not self.guest_count and self.guest_cap == DEFAULT_GUEST_CAP:
            return b""
        slots = self._attachments.items()
        entries = [slot << _USER_BITS | user for user, slot in slots if user > MAX_ATTACHMENTS]
        head = _GUESTS.pack(self.guest_cap, len(entries))
        return head + struct.pack(f"<{len(entries)}Q", *entries)

    @property
    def guest_count(self) -> int:
        return len(self._attachments) - self._own_count

    def last_slots(self) -> dict[int, int]:
        return dict(self._attachments)

    def attach_user(self, user: int, user_slot: int = 0) -> None:
        """Attaching again changes nothing."""
        if user in self._attachments:
            return
        if user <= MAX_ATTACHMENTS:
            self._own_count += 1
        elif self.guest_count >= self.guest_cap:
            raise OSError(errno.EUSERS, "the page allocator has no room for another client")
        self._attachments[user] = user_slot

    def detach_user(self, user: int) -> None:
        """From then on nothing can tell whether an update of a guest was applied, so sync first."""
        if self.log_slot_of(user) > self._durable_slot:
            raise RuntimeError("a client must sync its last slot before it detaches")
        del self._attachments[user]
        self._log_slots.pop(user, None)

    def log_slot_of(self, user: int) -> int:
        """What to `sync`, to make the client's last update durable."""
        return self._log_slots.get(user, 0)

    def last_slot(self, user: int) -> int:
        if user not in self._attachments:
            raise DamageError(f"client {user} is not attached to the page allocator")
        return self._attachments[user]

    def allocate_page(self) -> PageId:
        """Take a never-used PageId. Its count stays 0 until an update says that it was born."""
        key = self.counts.find_free(self._in_flight)
        if self.counts.laps >= GENERATION_LIMIT:
            raise OSError(errno.ENOSPC, "the image has used up its block names: copy it afresh")
        self._in_flight.add(key)
        self._allocations += 1
        return self.counts.laps << KEY_BITS | key

    def deallocate_page(self, page_id: PageId) -> None:
        """Back out of an allocation that was never counted."""
        self._in_flight.remove(page_id & KEY_MASK)
        self._back_outs += 1

    def ref_count(self, page_id: PageId) -> int:
        key = page_id & KEY_MASK
        return self.counts.count(key) if key in self.counts.keys else 0

    def update_page_ref_counts(
        self, user: int, user_slot: int, updates: RefUpdates
    ) -> list[PageId]:
        """Apply all the updates or none. Return the pages left collectable, on a repeat too."""
        if self.phase is not Phase.NORMAL:
            raise OSError(errno.EBADF, "the image is closed")
        if user_slot <= self.last_slot(user):
            self._repeats += 1
            return [page for page in updates.changes if self.ref_count(page) == COLLECTABLE]
        counts = self._new_counts(updates)
        for page_id in updates.born:
            if page_id & KEY_MASK in self._in_flight:
                self._in_flight.remove(page_id & KEY_MASK)
            else:  # It is replayed.
                self.counts.skip_past(page_id & KEY_MASK, page_id >> KEY_BITS)
        self.counts.set_counts(counts, len(updates.born) - len(updates.dropped))
        self._attachments[user] = user_slot
        self.log_slot += 1
        self._log_slots[user] = self.log_slot
        return [page for page in updates.changes if counts[page & KEY_MASK] == COLLECTABLE]

    def sync(self, min_slot: int, seal: Callable[[], bool]) -> bool:
        """Have the log sealed, unless it is durable up to `min_slot`. False if `seal` could not."""
        return min_slot <= self._durable_slot or seal()

    def mark_durable(self, slot: int) -> None:
        self._durable_slot = slot

    def halt(self) -> None:
        if self.phase is Phase.NORMAL:
            self.phase = Phase.HALTED

    def join(self) -> None:
        """There are no background tasks to wait for: this backs out what was still in flight."""
        if self.phase is Phase.NORMAL:
            raise RuntimeError("the page allocator must be halted before it is joined")
        self._back_outs += len(self._in_flight)
        self._in_flight.clear()
        self.phase = Phase.JOINED

    def statistics(self) -> AllocatorStatistics:
        return AllocatorStatistics(
            self._allocations,
            self._back_outs,
            self.log_slot,
            self._repeats,
            self.counts.allocated,
            len(self._attachments),
        )

    def _new_counts(self, updates: RefUpdates) -> dict[int, int]:
        counts: dict[int, int] = {}
        for page_id in updates.born:
            key = page_id & KEY_MASK
            if key not in self._in_flight and (key not in self.counts.keys or self.ref_count(key)):
                raise DamageError(f"{describe(page_id)} cannot be born")
            counts[key] = ONE_OWNER
        for page_id, change in updates.changes.items():
            key = page_id & KEY_MASK
            count = counts.get(key) or self.ref_count(key)
            if count < ONE_OWNER or count + change < COLLECTABLE:
                raise DamageError(f"{describe(page_id)} has more links than its count says")
            if count + change > MAX_COUNT:
                raise OSError(errno.EMLINK, "a block is shared too many times")
            counts[key] = count + change
        for page_id in updates.dropped:
            key = page_id & KEY_MASK
            if (counts[key] if key in counts else self.ref_count(key)) != COLLECTABLE:
                raise DamageError(f"{describe(page_id)} was dropped without being collectable")
            counts[key] = 0
        return counts
