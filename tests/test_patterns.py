"""Patterns match what their libraries say, and many stars take no exponential time."""

import random

from fsspec import AbstractFileSystem
from pathspec import GitIgnoreSpec

import fusefs
from fusefs.fs.history.selection import Selection
from fusefs.library.fsspec import FusefsFileSystem
from fusefs.patterns import PatternIndex

PARTS = ["*", "*", "**", "a", "b", "*a*", "a*b*", "?", "[!a]*", "*[ab]", r"*\*", "*.*"]
NAMES = ["a", "b", "ab", "aab", "a.b", "*a", "a\nb"]


def pattern(rng):
    return "/".join(rng.choices(PARTS, k=rng.randint(1, 4))) + rng.choice(["", "", "/"])


def test_exclusions_match_as_pathspec_does():
    rng = random.Random(0)
    for _ in range(300):
        lines = [rng.choice(["", "", "/", "!"]) + pattern(rng) for _ in range(rng.randint(1, 3))]
        spec, selection = GitIgnoreSpec.from_lines(lines), Selection([], [*map(str.encode, lines)])
        for _ in range(20):
            names, is_folder = rng.choices(NAMES, k=rng.randint(1, 5)), rng.random() < 0.3
            above = ["/".join(names[:count]) + "/" for count in range(1, len(names))]
            path = "/".join(names)
            is_excluded = any(map(spec.match_file, [*above, path + "/" * is_folder]))
            assert selection.takes_path(path.encode(), is_folder) != is_excluded, (lines, path)


def test_globs_match_as_fsspec_does(image):
    rng = random.Random(0)
    with fusefs.open(image) as volume:
        files = FusefsFileSystem(volume)
        for _ in range(15):
            files.pipe("/".join([*rng.choices(NAMES[:3], k=rng.randrange(4)), "a.b"]), b"")
        for _ in range(100):
            given, depth = pattern(rng), rng.choice([None, 1, 2])
            assert files.glob(given, depth) == AbstractFileSystem.glob(files, given, depth), given


def test_many_stars_end(image):
    name, deep = "a_" * 100, "/".join("a" * 30)
    stars, folders = "*_" * 20 + "*.log", "**/a/" * 12 + "b"
    selection = Selection([], [stars.encode(), folders.encode()])
    assert selection.takes_path(f"{deep}/{name}".encode())
    assert not selection.takes_path(f"{deep}/{name}.log".encode())
    with fusefs.open(image) as volume:
        files = FusefsFileSystem(volume)
        files.pipe(f"{deep}/{name}", b"")
        for given in (folders, f"**/{stars}"):
            assert files.glob(given) == [] == list(volume.root.glob(given))


def test_a_path_is_tried_only_against_the_listed_names_that_it_has():
    lines = ["*.o", *(f"src/d{number}/main.c" for number in range(1000)), "!/d7/"]
    assert PatternIndex(lines).may_match("src/d7/main.c") == (0, 8, 1001)
