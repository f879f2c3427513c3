"""Images with a past, for the tests of du, log --deleted and purge."""

import random
import stat
from contextlib import suppress

from fusefs.commands import upkeep
from fusefs.jobs import finish
from tests.commands.running import steps_on
from tests.crash.faulty_io import FaultyPageIO
from tests.model.driver import Data, Driver, Options

FOLDER = stat.S_IFDIR | 0o755
NAMES = (b"a", b"b", b"c")


def plain_driver(options=None, **keywords):
    """With compression off, so that the image can be searched."""
    io = FaultyPageIO(record=False, **keywords)
    return Driver((options or Options(compress=False)).create(io))


def put(driver, path, data, tree=b""):
    with suppress(FileExistsError):
        driver.create(tree, path)
    driver.write(tree, path, 0, data)


def run(driver, request):
    return finish(steps_on(driver.volume, request))


def purge(driver, *paths, may_be_missing=False):
    changed = run(driver, upkeep.purge(list(paths), may_be_missing))
    run(driver, upkeep.wipe())
    return changed


def crowd(driver, folder, count, size=1500):
    """Long names and inline data, so that a few files make many nodes."""
    driver.make(b"", folder, FOLDER)
    for number in range(count):
        put(driver, b"%s/%0200d" % (folder, number), Data("noise", size, number))


def some_path(rng):
    return b"/".join(rng.choices(NAMES, k=rng.choice((1, 1, 2, 2, 3))))


def change(rng, driver, tree):
    path, other = some_path(rng), some_path(rng)
    with suppress(OSError):
        match rng.randrange(12):
            case 0:
                driver.unlink(tree, path)
            case 1:
                driver.rmdir(tree, path)
            case 2 | 3 | 4:
                driver.make(tree, path, FOLDER)
            case 5 | 6:
                driver.rename(tree, path, other)
            case 7:
                driver.link(tree, path, other)
            case 8:
                driver.set_xattr(tree, path, b"user.note", rng.randbytes(rng.choice((9, 9000))))
            case _:
                size = rng.choice((100, 2000, 70_000))
                put(driver, path, Data("noise", size, rng.getrandbits(30)), tree)


def random_past(seed, options=None, rounds=14):
    """Snapshots of the main tree and of branches, with rollbacks between them."""
    rng, driver = random.Random(seed), plain_driver(options)
    crowd(driver, b"early", 20)
    trees = [b""]
    for number in range(rounds):
        tree = rng.choice(trees)
        for _ in range(rng.randrange(14)):
            change(rng, driver, tree)
        put(driver, b"late%d" % number, Data("noise", 2000, number), tree)
        driver.fork(tree, b"@%d" % number)
        if rng.random() < 0.15:
            trees.append(b"branch%d" % number)
            driver.fork(b"", trees[-1])
        elif rng.random() < 0.15:
            driver.restore(b"@%d" % rng.randrange(number + 1))
    return driver
