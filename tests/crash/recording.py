"""Running a workload once, and judging every image that a power cut during it could leave."""

import random
from collections import Counter
from typing import NamedTuple

from fusefs.storage.errors import PassphraseError
from tests.crash.aside import DURABLE, AsideDriver
from tests.crash.faulty_io import Fate, FaultyPageIO, cuts_of
from tests.model.driver import PASSPHRASE, Data, attempt, open_volume, problems_in, problems_of
from tests.model.state import differences, volume_state

CACHE_BYTES = 256 << 10

# Once one of these has returned, it and everything before it must survive.
_DURABLE = {
    *("open", "sync", "checkpoint", "reopen", "compact", "resize", "rewrite"),
    *("fork", "delete_tree", "restore", "clone", "import_tar", "sync_tar", "receive"),
    *("auto_snapshot", "prune", "restore_paths", "clone_slowly", "mend_from_copy", "purge_paths"),
}
_AFTER_RECOVERY = [
    ("create", b"", b"after"),
    ("write", b"", b"after", 0, Data("noise", 150_000, 99)),
    ("checkpoint",),
    ("maintain",),
]
_CUTS_PER_SECOND_CRASH = 200


class CrashError(AssertionError):
    """An image that a cut left breaks a promise."""


class State(NamedTuple):
    passphrase: str
    trees: dict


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

    def __init__(self, image, passphrase=PASSPHRASE, unsynced=(), earlier=()):
        self._image, self._unsynced, self._earlier = image, list(unsynced), list(earlier)
        for cut in cuts_of(image, unsynced):
            if cut.position == len(unsynced):
                image = cut.image(None, Fate.KEEP_ALL)
        self.io = FaultyPageIO(image)
        self.driver = AsideDriver(
            open_volume(self.io, passphrase, cache_bytes=CACHE_BYTES), passphrase
        )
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

    def allowed_states(self, position):
        """From the last operation that was durable by then, to the one that was under way."""
        steps = self.steps
        done = [step.promised for step in steps if step.end <= position]
        running = next(at for at, step in enumerate(steps) if step.end >= position)
        first = max(done, default=0)
        states = [step.state for step in steps[first : max(first, running) + 1]]
        return states if done else self._earlier + states

    def cut_everywhere(self, rng, first_step=0, may_crash_again=True):
        """Cut after each event from a step on. Returns how many cuts of each kind were judged."""
        counts, oldest = Counter(), None
        start = self.steps[first_step - 1].end if first_step else 0
        for cut in cuts_of(self._image, self._unsynced + self.io.events):
            position = cut.position - len(self._unsynced)
            if not start < position <= self.steps[-1].end:
                continue
            allowed = self.allowed_states(position)
            for fate in _fates(cut, more_is_promised=allowed[0] is not oldest):
                try:
                    found = judge(cut.image(rng, fate), allowed)
                    counts["cuts"] += 1
                    if may_crash_again and not rng.randrange(_CUTS_PER_SECOND_CRASH):
                        again = _crash_again(cut, fate, rng, allowed, found)
                        counts.update(cuts=again, cuts_after_a_cut=again)
                except (OSError, CrashError) as error:
                    raise CrashError(f"{self._describe(position, fate)}: {error}") from error
            oldest = allowed[0]
        return counts

    def _note(self, operation):
        state = State(self.driver.passphrase, volume_state(self.driver.volume))
        self.steps.append(Step(operation, len(self.io.events), state, self._promised))

    def _describe(self, position, fate):
        at, step = next(pair for pair in enumerate(self.steps) if pair[1].end >= position)
        kind = self.io.events[position - 1].kind
        return f"{fate.name} after event {position}, a {kind} in step {at}, {step.operation!r:.200}"


def judge(image, allowed):
    """The image passes fsck as it is, opens, and shows one of the allowed states."""
    volume, passphrase = _open_with_any(image, {state.passphrase: None for state in allowed})
    if problems := problems_in(image, passphrase):
        raise CrashError(f"fsck found {problems}")
    found = State(passphrase, volume_state(volume))
    # A change of passphrase closes the volume first, so the trees may be ahead of it.
    if not any(found.trees == state.trees for state in allowed):
        raise CrashError(
            f"it is no allowed prefix: {differences(allowed[0].trees, found.trees)} against the "
            f"oldest, {differences(allowed[-1].trees, found.trees)} against the newest"
        )
    return found


def _open_with_any(image, passphrases):
    *others, last = passphrases
    for passphrase in others:
        try:
            return open_volume(FaultyPageIO(image, record=False), passphrase), passphrase
        except PassphraseError:
            continue
    return open_volume(FaultyPageIO(image, record=False), last), last


def _fates(cut, more_is_promised):
    """Those that can give an image that no earlier cut has been judged on, as strictly."""
    if not cut.pending:
        return [Fate.DROP_ALL]
    fates = [Fate.KEEP_ALL, Fate.MIX]
    return fates + [Fate.KEEP_LAST] * (len(cut.pending) > 1) + [Fate.DROP_ALL] * more_is_promised


def _crash_again(cut, fate, rng, allowed, found):
    """Recover, go on working, and cut all of that too."""
    if fate is Fate.KEEP_ALL:  # Only the process died, and the power fails later.
        recording = Recording(bytes(cut.durable), found.passphrase, cut.pending, allowed)
    else:
        image = cut.image(random.Random(rng.random()), fate)
        recording = Recording(image, judge(image, allowed).passphrase, (), allowed)
    for operation in _AFTER_RECOVERY:
        recording.apply(operation)
    volume = recording.driver.volume
    if volume.store.layers.recycler.has_work or (problems := problems_of(volume)):
        raise CrashError(f"after recovery: {volume.store.layers.recycler.has_work or problems}")
    return recording.cut_everywhere(rng, may_crash_again=False)["cuts"]
