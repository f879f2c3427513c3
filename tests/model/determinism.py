"""Seeded keys, nonces and clocks, so that a seed gives the same image byte for byte."""

import itertools
import random
import sys
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from fusefs.fs.records import inode

_EPOCH_NS = 1_700_000_000 * 10**9


@contextmanager
def deterministic(seed):
    clock = itertools.count(_EPOCH_NS, 1001).__next__
    strftime, moment = time.strftime, time.gmtime(_EPOCH_NS // 10**9)
    with ExitStack() as stack:
        stack.enter_context(patch("os.urandom", random.Random(f"urandom {seed}").randbytes))
        stack.enter_context(patch("time.time_ns", clock))
        stack.enter_context(patch("time.strftime", lambda form, at=moment: strftime(form, at)))
        real_clock = inode.now_ns
        _replace_clock(real_clock, clock)
        stack.callback(_replace_clock, clock, real_clock)  # In modules imported meanwhile too.
        yield


def _replace_clock(old, new):
    for name, module in list(sys.modules.items()):
        if name.startswith("fusefs.") and vars(module).get("now_ns") is old:
            module.now_ns = new
