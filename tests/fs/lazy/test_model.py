"""A lazy tree against a plain folder that is given the same generated changes."""

import os
import stat

import pytest

from fusefs.commands.trees import list_trees
from tests.mount.mounts import wait_until
from tests.trial.operations import contents, shake

SEEDS = range(*map(int, os.environ.get("FUSEFS_LAZY_SEEDS", "0:4").split(":")))


def seen(top):
    return contents(top, times=False)


def twins(tree, name, seed):
    host, model = tree.host / name, tree.host.parent / f"model-{name}"
    for top in (host, model):
        top.mkdir()
        shake(top, seed, 60)
    return host, model


@pytest.mark.both_ways
def test_it_does_as_a_folder_does_through_rollbacks_and_mounts(tree):
    for seed in SEEDS:
        host, model = twins(tree, f"{seed}", seed)
        before, top = contents(host), tree.start(f"t{seed}") / host.name
        states = {}
        for step in range(3):
            tree.snapshot(f"{seed}-{step}")
            states[f"{seed}-{step}"] = seen(model)
            for each in (top, model):
                shake(each, 1000 * step + seed + 1, 15)
            assert seen(top) == seen(model), seed
            if (seed, step) == (SEEDS[0], 1):
                tree.mounted.remount()
                tree.give()
        for name, state in states.items():
            assert seen(tree.mounted.path / ".snapshots" / name / host.name) == state, name
            undone = tree.roll_back(name)
            assert seen(top) == state, name
            tree.roll_back(undone)
            assert seen(top) == seen(model), name
        assert contents(host) == before


def test_the_completed_pair_holds_every_change(tree):
    for seed in SEEDS:
        host, model = twins(tree, f"{seed}", seed)
        top = tree.start(f"t{seed}") / host.name
        for each in (top, model):
            shake(each, seed + 1, 25)
        assert tree.complete() == []
        old, new = (it / host.name for it in tree.freeze())
        before, after = seen(host), seen(model)
        for path in before.keys() | after.keys():
            states = [it.get(path) for it in (before, after)]
            if _but_links(states[0]) != _but_links(states[1]):
                assert [_stored(it, path) for it in (old, new)] == list(map(_stored_as, states))
        assert seen(top) == after


def _but_links(state):
    return state and (*state[:3], *state[4:])


def _stored_as(state):
    return state and (state[0], state[5])


def _stored(top, path):
    full = os.path.join(os.fsencode(top), path)
    folder = os.path.dirname(full)
    if not os.path.lexists(full) or os.path.realpath(folder) != folder:
        return None
    mode, data = os.lstat(full).st_mode, None
    if stat.S_ISREG(mode):
        with open(full, "rb") as file:
            data = file.read()
    return oct(mode), os.readlink(full) if stat.S_ISLNK(mode) else data


def test_what_the_host_changes_shows_and_nothing_is_stored(tree):
    pairs = [twins(tree, f"{seed}", seed) for seed in SEEDS]
    ours, model = twins(tree, "ours", 99)
    top = tree.start()
    assert contents(top) == contents(tree.host)
    assert [it["files"] for it in tree.ask(list_trees("branch"))] == [1]
    for seed, (host, _) in enumerate(pairs):
        shake(host, seed + 50, 30)
        for each in (top / ours.name, model):
            shake(each, seed, 10)

    def has_caught_up():
        try:
            return all(contents(top / host.name) == contents(host) for host, _ in pairs)
        except OSError:
            return False

    wait_until(has_caught_up)
    assert seen(top / ours.name) == seen(model)
