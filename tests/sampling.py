"""What `scripts/test` runs without --all: every test in some form, but for a few long ones."""

from collections import defaultdict

# For the tests that loop over seeds themselves.
FEWER_SEEDS = {
    "FUSEFS_FUZZ_SEEDS": "0:60",
    "FUSEFS_LAZY_SEEDS": "0:1",
    "FUSEFS_TRIAL_SEEDS": "0:2",
    "FUSEFS_WRITER_SEEDS": "0:1",
}
# Of these parameters one value is enough: the first seed, the front, and the latest release.
_ENOUGH = {"seed": 0, "front": 0, "release": -1}


def sample(items):
    """The set of those to run. A file's sweeps each start at another case, so more are tried."""
    tests, kept, turns = defaultdict(list), set(), defaultdict(int)
    for item in items:
        tests[item.parent, item.originalname].append(item)
    for (file, _), cases in tests.items():
        if mark := cases[0].get_closest_marker("sweep"):
            count, start = mark.kwargs.get("sample", 1), turns[file] % len(cases)
            cases = (cases[start:] + cases[:start])[:count]
            turns[file] += count
        else:
            for name, index in _ENOUGH.items():
                wanted = _value(cases[index], name)
                cases = [case for case in cases if _value(case, name) == wanted]
        kept.update(cases)
    return kept


def _value(case, name):
    return case.callspec.params.get(name) if hasattr(case, "callspec") else None
