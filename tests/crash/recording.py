"""Running a workload once, and judging every image that a power cut during it could leave."""

import random
from collections import Counter
from typing import NamedTuple

from xxhash import xxh3_128_digest

from tests.crash.aside import DURABLE, AsideDriver
from tests.crash.faulty_io import Fate, FaultyPageIO, cuts_of
from tests.crash.judging import CrashError, Judge, State
from tests.model.driver import PASSPHRASE, Data, attempt, open_volume, problems_of

CACHE_BYTES = 256 << 10

# Once one of these has returned, it and everything before it must survive.
_DURABLE = {
    *("open", "sync", "checkpoint", "reopen", "compact", "resize", "rewrite"),
    *("fork", "delete_tree", "restore", "clone", "import_tar", "sync_tar", "receive"),
    *("auto_snapshot", "prune", "restore_paths", "clone_slowly", "mend_from_copy", "purge_paths"),
    *("merge", "ask"),
}
_AFTER_RECOVERY = [
    ("create", b"", b"after"),
    ("write", b"", b"after", 0, Data("noise", 150_000, 99)),
    ("checkpoint",),
    ("maintain",),
]
_CUTS_PER_SECOND_CRASH = 200


class Step(NamedTuple):
    operation: tuple
    end: int  # How many events had been issued when it returned.
    state: State
    promised: int  # The latest step that must survive from then on.


class Recording:
    """A volume opened on `image`, with the state that each operation leaves.

    `unsynced` is what a killed writer left in the host's cache, and `earlier` holds the states
    that the image may show until it has been opened.
    """

    def __init__(self, image, passphrase=PASSPHRASE, unsynced=(), earlier=(), driver=AsideDriver):
        self._image, self._unsynced, self._earlier = image, list(unsynced), list(earlier)
        for cut in cuts_of(image, unsynced):
            if cut.position == len(unsynced):
                image = cut.image(None, Fate.KEEP_ALL)
        self.io = FaultyPageIO(image)
        self.driver = driver(open_volume(self.io, passphrase, cache_bytes=CACHE_BYTES), passphrase)
        self.steps = []
        self._promised = self._sealing_step = 0
        self._note(("open",))

    def apply(self, operation):
        """Returns False if it was refused."""
        result = attempt(self.driver, operation)
        was_done = not isinstance(result, str)
        commits = operation[0] in _DURABLE or (operation[0] == "transaction" and operation[2])
        if operation[0] == "seal":
            self._sealing_step = len(self.steps)
        if commits and was_done:
            self._promised = len(self.steps)
        elif result is DURABLE:
            self._promised = max(self._promised, self._sealing_step)
        self._note(operation)
        return was_done

    def note_request(self, request):
        """One that was run on the volume directly. If it changed anything, that must survive."""
        self._note((request.command.name,))
        before, step = self.steps[-2:]
        if step.state != before.state:
            self._promised = len(self.steps) - 1
            self.steps[-1] = step._replace(promised=self._promised)

    def allowed_states(self, position):
        """From the last operation that was durable by then, to the one that was under way."""
        steps = self.steps
        done = [step.promised for step in steps if step.end <= position]
        running = next(at for at, step in enumerate(steps) if step.end >= position)
        first = max(done, default=0)
        states = [step.state for step in steps[first : max(first, running) + 1]]
        return states if done else self._earlier + states

    def cut_everywhere(self, rng, first_step=0, may_crash_again=True, tally=None):
        """Cut after each event from a step on. Returns the counts of a Tally."""
        tally, oldest = tally or Tally(), None
        start = self.steps[first_step - 1].end if first_step else 0
        for cut in cuts_of(self._image, self._unsynced + self.io.events):
            position = cut.position - len(self._unsynced)
            if not start < position <= self.steps[-1].end:
                continue
            allowed = self.allowed_states(position)
            at, step = next(pair for pair in enumerate(self.steps) if pair[1].end >= position)
            during = "recovery" if self._earlier else step.operation[0]
            for fate in _fates(cut, more_is_promised=allowed[0] is not oldest):
                try:
                    found = tally.judge(cut.image(rng, fate), allowed, during)
                    if may_crash_again and not rng.randrange(_CUTS_PER_SECOND_CRASH):
                        _crash_again(cut, fate, rng, allowed, found, tally)
                except (OSError, CrashError) as error:
                    kind = self.io.events[position - 1].kind
                    raise CrashError(
                        f"{fate.name} after event {position}, a {kind} in step {at}, "
                        f"{step.operation!r:.200}: {error}"
                    ) from error
            oldest = allowed[0]
        return tally.counts

    def _note(self, operation):
        state = State.of(self.driver.volume, self.driver.passphrase)
        self.steps.append(Step(operation, len(self.io.events), state, self._promised))


class Tally:
    """Judges a workload's images, and counts each different one as a cut."""

    def __init__(self):
        self.counts = Counter()
        self._judge, self._digests = Judge(), set()

    def judge(self, image, allowed, during):
        verdict, digest = self._judge(image, allowed), xxh3_128_digest(image)
        self.counts["examined"] = self._judge.examined_count
        if digest in self._digests:
            self.counts["repeats"] += 1
        else:
            self._digests.add(digest)
            self.counts.update(["cuts", f"during {during}"] + ["page sums"] * verdict.has_page_sums)
        return verdict.state


def _fates(cut, more_is_promised):
    """Those that can give an image that no earlier cut has been judged on, as strictly."""
    if not cut.pending:
        return [Fate.DROP_ALL]
    fates = [Fate.KEEP_ALL, Fate.MIX]
    return fates + [Fate.KEEP_LAST] * (len(cut.pending) > 1) + [Fate.DROP_ALL] * more_is_promised


def _crash_again(cut, fate, rng, allowed, found, tally):
    """Recover, go on working, and cut all of that too."""
    if fate is Fate.KEEP_ALL:  # Only the process died, and the power fails later.
        recording = Recording(bytes(cut.durable), found.passphrase, cut.pending, allowed)
    else:
        image = cut.image(random.Random(rng.random()), fate)
        recording = Recording(
            image, tally.judge(image, allowed, "recovery").passphrase, (), allowed
        )
    for operation in _AFTER_RECOVERY:
        recording.apply(operation)
    volume = recording.driver.volume
    if volume.store.layers.recycler.has_work or (problems := problems_of(volume)):
        raise CrashError(f"after recovery: {volume.store.layers.recycler.has_work or problems}")
    recording.cut_everywhere(rng, may_crash_again=False, tally=tally)
