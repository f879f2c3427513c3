"""What `scripts/test` leaves to `--all`: further seeds, and most cases of a test marked `sweep`."""

from collections import defaultdict


def sample(items):
    """The set of those to run. A file's sweeps start at different cases, so more are tried."""
    tests, kept, turns = defaultdict(list), set(), defaultdict(int)
    for item in items:
        tests[item.parent, item.originalname].append(item)
    for (file, _), cases in tests.items():
        cases = _only_first(cases, "seed")
        if mark := cases[0].get_closest_marker("sweep"):
            count, start = mark.kwargs.get("sample", 1), turns[file] % len(cases)
            cases = (cases[start:] + cases[:start])[:count]
            turns[file] += count
        kept.update(cases)
    return kept


def _only_first(cases, name):
    def value(case):
        return case.callspec.params.get(name) if hasattr(case, "callspec") else None

    return [case for case in cases if value(case) == value(cases[0])]
