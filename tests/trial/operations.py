"""Seeded changes to a folder through ordinary calls, and all that a folder then holds."""

import os
import random
import shutil
import stat
from contextlib import suppress

NAMES = [b"a", b"b", b"c", b"d", b"caf\xe9", b"-x y\n", b"a.b"]


def paths_in(top):
    found = [b""]
    for path in found:
        full = os.path.join(os.fsencode(top), path)
        if not path or stat.S_ISDIR(os.lstat(full).st_mode):
            found += [os.path.join(path, name) for name in sorted(os.listdir(full))]
    return found


def contents(top, *, times=True):
    """Hard links show as the first name of each file."""
    described, firsts = {}, {}
    for path in paths_in(top):
        full = os.path.join(os.fsencode(top), path)
        status, data = os.lstat(full), None
        if stat.S_ISREG(status.st_mode):
            with open(full, "rb") as file:
                data = file.read()
        elif stat.S_ISLNK(status.st_mode):
            data = os.readlink(full)
        names = os.listxattr(full, follow_symlinks=False)
        described[path] = (
            oct(status.st_mode),
            (status.st_uid, status.st_gid),
            status.st_mtime_ns if times else None,
            firsts.setdefault(status.st_ino, path),
            {name: os.getxattr(full, name, follow_symlinks=False) for name in names},
            data,
        )
    return described


def without_times(described):
    return {path: (*item[:2], None, *item[3:]) for path, item in described.items()}


def shake(top, seed, count):
    """The same seed does the same to equal folders."""
    rng, top = random.Random(seed), os.fsencode(top)
    for _ in range(count):
        paths = [os.path.join(top, path) for path in paths_in(top)]
        folders = [path for path in paths if stat.S_ISDIR(os.lstat(path).st_mode)]
        files = [path for path in paths if stat.S_ISREG(os.lstat(path).st_mode)]
        fresh = os.path.join(rng.choice(folders), rng.choice(NAMES))
        with suppress(OSError, IndexError):
            _one_change(rng, paths[1:], folders, files, fresh)


def _one_change(rng, paths, folders, files, fresh):
    data = rng.randbytes(rng.choice((0, 5, 5, 3000, 70_000)))
    match rng.choice("nnnmmmwwtrrrlldfsSpcuxXo"):
        case "n":
            with open(fresh, "xb") as file:
                file.write(data)
        case "m":
            os.mkdir(fresh)
        case "w":
            with open(rng.choice(files), "r+b") as file:
                file.seek(rng.choice((0, 2, 200_000)))
                file.write(data)
        case "t":
            os.truncate(rng.choice(files), rng.choice((0, 3, 100_000)))
        case "r":
            os.rename(rng.choice(paths), rng.choice((fresh, fresh, rng.choice(paths))))
        case "l":
            os.link(rng.choice(paths), fresh, follow_symlinks=False)
        case "d":
            _remove(rng.choice(paths))
        case "f":
            _remove(path := rng.choice(paths))
            os.mkdir(path)
        case "s":
            os.symlink(rng.choice((b"..", b"/nowhere", b"a")), fresh)
        case "S":
            _remove(path := rng.choice(paths))
            os.symlink(b"..", path)
        case "p":
            os.mkfifo(fresh)
        case "c":
            os.chmod(rng.choice(files + folders), rng.choice((0o700, 0o755, 0o2775, 0o1777)))
        case "u":
            os.utime(rng.choice(paths), ns=(1, rng.randrange(10**18)), follow_symlinks=False)
        case "x":
            os.setxattr(rng.choice(files + folders), "user.x", data[:20])
        case "X":
            os.removexattr(rng.choice(files + folders), "user.x")
        case "o":
            os.chown(rng.choice(paths), 12, 34, follow_symlinks=False)


def _remove(path):
    (shutil.rmtree if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)
