"""Each tool, on both kinds of tree, against the same done to plain data."""

import errno
import random
import stat

import pytest

from fusefs.fs.tree.copy import remove
from fusefs.fs.tree.diff import changes
from fusefs.fs.tree.resolve import Finder, find, resolve
from fusefs.fs.tree.same import same, same_at
from fusefs.fs.tree.walk import Walk
from fusefs.jobs import finish
from tests.fs.tree.models import (
    KIND_PAIRS,
    KINDS,
    changed,
    copying,
    is_within,
    link_groups,
    random_path,
    state_of,
    states,
    states_in,
    without,
)


@pytest.fixture(params=range(4))
def rng(request):
    return random.Random(request.param)


@pytest.fixture
def model(rng):
    return changed(rng, {}, 70)


@pytest.mark.parametrize("kind", KINDS)
def test_a_walk_gives_every_file_in_order(build, kind, model):
    tree = build(kind, model)
    found = states_in(tree)
    assert found == states(model)
    assert list(found) == sorted(model, key=lambda path: path.split(b"/"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_walk_can_skip_leave_and_put_folders_last(build, kind, model):
    def expected(prefix):
        here = sorted(path for path in model if path.rpartition(b"/")[0] == prefix)
        for path in sorted(here, key=lambda path: stat.S_ISDIR(model[path].mode)):
            yield path, False
            if stat.S_ISDIR(model[path].mode) and not path.endswith(b"0"):
                yield from expected(path)
                yield path, True

    tree, found = build(kind, model), []
    walk = Walk(tree, tree.top(), leaving=True, folders_last=True)
    for _ in walk:
        found.append((walk.path, walk.is_leaving))
        if walk.name == b"a0":
            walk.skip()
    assert found == list(expected(b""))


def resolved(model, folder, path, follow, budget):
    """The path that it leads to. It raises the errno."""
    place = b"" if path.startswith(b"/") else folder
    names = path.split(b"/")
    for count, name in enumerate(names, 1):
        if place and not stat.S_ISDIR(model[place].mode):
            raise OSError(errno.ENOTDIR, "")
        if name == b"..":
            place = place.rpartition(b"/")[0]
        elif name not in (b"", b"."):
            above, place = place, (place + b"/" + name).lstrip(b"/")
            if place not in model:
                raise OSError(errno.ENOENT, "")
            if model[place].target and (follow or count < len(names)):
                if next(budget, None) is None:
                    raise OSError(errno.ELOOP, "")
                place = resolved(model, above, model[place].target, True, budget)
    return place


@pytest.mark.parametrize("kind", KINDS)
def test_resolve_follows_symlinks_within_the_tree_and_find_follows_none(build, kind, model, rng):
    tree = build(kind, model)
    finder = Finder(tree)
    for path in [*model, *(random_path(rng) for _ in range(100))]:
        follow = rng.random() < 0.7
        try:
            place = resolved(model, b"", path, follow, iter(range(40)))
        except OSError as error:
            with pytest.raises(OSError, match=f"Errno {error.errno}]"):
                resolve(tree, path, follow=follow)
        else:
            assert resolve(tree, path, follow=follow).number == find(tree, place).number
        if not {b".", b".."} & set(path.split(b"/")):
            node = finder.find(path)
            assert (node and state_of(tree, node)) == (model.get(path) and model[path].state)


def expected_changes(old, new):
    for path in sorted(old.keys() | new.keys()):
        before, after = old.get(path), new.get(path)
        if before and after and stat.S_ISDIR(before.mode) == stat.S_ISDIR(after.mode):
            yield from [("M", path)] * (before.state != after.state)
        else:
            yield from [("D", path)] * bool(before) + [("A", path)] * bool(after)


@pytest.mark.parametrize("kinds", KIND_PAIRS, ids="-".join)
def test_same_and_diff_see_just_what_differs(build, kinds, model, rng):
    later = changed(rng, model, 8)
    old, new = build(kinds[0], model), build(kinds[1], later)
    expected = list(expected_changes(model, later))
    if "host" not in kinds:
        assert [change[:2] for change in changes(old, new) if change] == expected
    assert finish(same_at(old, new, b"")) == (not expected)
    for top in model.keys() | later.keys():
        is_changed = any(is_within(path, top) for _, path in expected)
        assert finish(same_at(old, new, top)) != is_changed
    for one, other in zip(model, rng.choices(list(later), k=len(model)), strict=True):
        is_same = finish(same(old, find(old, one), new, find(new, other)))
        assert is_same == (model[one].state == later[other].state)


@pytest.mark.parametrize("kinds", KIND_PAIRS, ids="-".join)
def test_a_copy_has_the_same_files_times_and_hard_links(build, kinds, model):
    source, target = build(kinds[0], model), build(kinds[1], {})
    finish(copying(source, source.top(), target, b"copy"))
    copies = {b"copy/" + path: file for path, file in model.items()}
    assert states_in(target) == {b"copy": (0o40755, 0, b"", b""), **states(copies)}
    assert link_groups((path, find(target, path).number) for path in copies) == link_groups(
        (path, file.identity) for path, file in copies.items()
    )
    for path in model:
        assert find(target, b"copy/" + path).mtime_ns == find(source, path).mtime_ns


@pytest.mark.parametrize("kind", KINDS)
def test_remove_takes_a_name_with_all_below_it_and_nothing_else(build, kind, model, rng):
    tree = build(kind, model)
    while model:
        path = rng.choice(list(model))
        above, _, name = path.rpartition(b"/")
        finish(remove(tree, find(tree, above), name))
        model = without(model, path)
        assert states_in(tree) == states(model)
    with pytest.raises(FileNotFoundError):
        finish(remove(tree, tree.top(), b"a"))
