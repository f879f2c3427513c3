"""Carrying a push or a pull between a fork and its origin, whoever holds either.

Either may be cut off at any point and run again. A push first makes its state pending in the fork.
The origin applies it only as the fork's next slot, and the fork then learns which state that was.
"""

import errno
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from fusefs.commands import pushing
from fusefs.commands.attachments import detach_fork
from fusefs.commands.command import Request
from fusefs.commands.merging import MergeFacts
from fusefs.commands.pushing import Answer, Begun, Standing
from fusefs.control.visiting import WAIT_SECONDS, Visit, attempts
from fusefs.jobs import Job, Result, Step, Steps, finish, outputs
from fusefs.storage import Progress

_READY_BYTES = 64 << 20
_NO_ORIGIN = "the fork's origin is not there: say where it is now with --origin"
_HAD_LANDED = "an earlier try had reached the origin, and was not applied again"


class Runner(Protocol):
    def __call__(self, request: Request[Result], /) -> Steps[Result]: ...


@dataclass
class Exchange:
    fork: Runner
    wait: float = WAIT_SECONDS
    on_wait: Callable[[], None] | None = None
    progress: Callable[[Progress], object] | None = None

    def push(
        self,
        *,
        branch: bytes | None = None,
        merges_lines: bool = False,
        is_plan: bool = False,
        is_last: bool = False,
    ) -> MergeFacts:
        """With conflicts, nothing was pushed. One that `is_last` and lands detaches the fork."""
        notes: list[str] = []
        for attempt in attempts():
            begun = finish(self.fork(pushing.begin_push(branch is not None)))
            if begun["unsettled"]:
                return begun["unsettled"]
            if begun["uuid"] is None and not self._is_in_step(begun):
                begun = finish(self.fork(pushing.begin_push(True)))  # The origin's answer decides.
                if begun["unsettled"]:
                    return begun["unsettled"]
            if begun["uuid"] is None:
                if is_last:
                    notes += self._detach(begun)
                return MergeFacts(changes=[], conflicts=[], snapshot=None, warnings=notes)
            request = pushing.take_push(
                begun["ticket"], begun["uuid"], branch, merges_lines, is_plan
            )
            with attempt:
                if merged := self._send(begun, request, notes, is_plan, is_last):
                    merged["warnings"] += notes + begun["warnings"]
                    return merged
        raise _outrun()

    def pull(self, *, is_plan: bool = False) -> MergeFacts:
        """Conflicts are left in the fork."""
        for attempt in attempts():
            standing, uuid = finish(self.fork(pushing.describe_fork())), os.urandom(16)
            with attempt:
                if request := self._offered(standing, uuid):
                    with self._origin(standing) as origin, _Feed(origin(request)) as feed:
                        feed.get_ready()
                        steps = self.fork(pushing.take_pull(standing["ticket"], uuid, is_plan))
                        return finish(steps, self.progress, read=feed.read)
        raise _outrun()

    def _is_in_step(self, standing: Standing) -> bool:
        """An origin that was put back from a copy, or rolled back, may lack the fork's pushes."""
        _, _, slot, _ = ticket = standing["ticket"]
        if slot == 1:
            return True
        with self._origin(standing) as origin:
            return finish(origin(pushing.is_in_step(ticket)))

    def _offered(self, standing: Standing, uuid: bytes) -> Request[None] | None:
        """How to ask for the origin's changes. None if the fork was out of step."""
        ticket = standing["ticket"]
        if not standing["is_attached"]:
            return pushing.send_main(ticket[-1], uuid)
        with self._origin(standing) as origin:
            answer = finish(origin(pushing.offer_pull(ticket, uuid), is_last=True))
        self._learn(answer)
        return pushing.send_pull(ticket, uuid) if uuid in answer["held"] else None

    def _detach(self, standing: Standing, origin: Visit | None = None) -> list[str]:
        """The fork must have learned of its last slot. A failure is only a warning."""
        name, identity, *_ = standing["ticket"]
        try:
            (origin or self._origin(standing)).end_with(detach_fork(name, identity))
        except OSError as error:
            remedy = "use `fusefs fork delete`"
            return [
                f"the fork '{os.fsdecode(name)}' is still attached ({error.strerror}): {remedy}"
            ]
        return []

    def _send(
        self, begun: Begun, request: Request[Answer], notes: list[str], is_plan: bool, is_last: bool
    ) -> MergeFacts | None:
        uuid = begun["uuid"] or b""
        feed = _Feed(self.fork(pushing.send_push(uuid)))
        try:
            with feed, self._origin(begun) as origin:
                feed.get_ready()
                answer = finish(origin(request, is_last=not is_last), self.progress, read=feed.read)
                if is_last and uuid in answer["held"]:  # One turn at the origin serves both.
                    self._learn(answer)
                    notes += self._detach(begun, origin)
                    return answer["merged"]
        except Exception:
            if is_plan or not feed.has_ended:
                with suppress(OSError):  # The first failure is the one to report.
                    finish(self.fork(pushing.withdraw_push(uuid)))
            raise
        merged = answer["merged"]
        if self._learn(answer) and not merged:
            notes.append(_HAD_LANDED)
        finish(self.fork(pushing.withdraw_push(uuid)))
        return merged

    def _learn(self, answer: Answer) -> bool:
        return finish(self.fork(pushing.learn_slot(answer["slot"], answer["held"])))

    def _origin(self, standing: Standing) -> Visit:
        def passphrase() -> str:
            from fusefs.storage import MasterKey

            return MasterKey(standing["master_key"])

        location = os.fsdecode(standing["location"])
        return Visit(location, passphrase, self.wait, self.on_wait, _NO_ORIGIN)


class _Feed(Job[Step, Any]):
    """One request's output, as another's input."""

    def __init__(self, steps: Steps[None]) -> None:
        super().__init__(steps)
        self.has_ended = False  # Whether the reader has been given the end.
        self._pieces = outputs(self)
        self._ready: deque[bytes] = deque()

    def get_ready(self) -> None:
        """Read ahead, so that the other image is locked for less time."""
        size_bytes = 0
        while size_bytes < _READY_BYTES and (piece := next(self._pieces, b"")):
            self._ready.append(piece)
            size_bytes += len(piece)

    def read(self, size_bytes: int) -> bytes:
        piece = self._ready.popleft() if self._ready else next(self._pieces, b"")
        if len(piece) > size_bytes:
            self._ready.appendleft(piece[size_bytes:])
        self.has_ended = not piece
        return piece[:size_bytes]


def _outrun() -> OSError:
    return OSError(errno.EAGAIN, "other pushes or pulls of this fork keep coming first: try again")
