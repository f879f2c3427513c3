"""What the origin holds, and changing a tree at random beside a model of it."""

import contextlib
import errno
import random

from fusefs.cli import main
from fusefs.control import forking

_RANDOM = random.Random(0)
FILES = {
    **{
        f"top{n % 3}/folder{n % 7}/file{n}": _RANDOM.randbytes(3000 if n % 10 == 0 else 900)
        for n in range(210)
    },
    "large": _RANDOM.randbytes(600_000),
    "twin": (twin := _RANDOM.randbytes(200_000)),
    "top0/twin": twin,
}


def fill_origin(fs):
    for name, data in FILES.items():
        (fs.root / name).parent.mkdir(parents=True, exist_ok=True)
        (fs.root / name).write_bytes(data)


def contents(top):
    return {
        (folder / name).relative_to(top).as_posix(): (folder / name).read_bytes()
        for folder, _, names in top.walk(on_error=_raise)
        for name in names
    }


def _raise(error):
    raise error


def change(top, model, chance):
    name = chance.choice([chance.choice(sorted(model)), max(model, key=lambda it: len(model[it]))])
    other, data = f"top{chance.randrange(3)}/new{chance.randrange(40)}", model[name]
    start, piece = chance.randint(0, len(data)), chance.randbytes(chance.choice((5, 5000, 70_000)))
    match chance.randrange(6):
        case 0:
            (top / name).unlink()
            del model[name]
        case 1:
            (top / name).replace(top / other)
            model[other] = model.pop(name)
        case 2 if other not in model:
            (top / name).clone(top / other)
            model[other] = data
        case 3:
            with (top / name).open("r+b") as file:
                file.truncate(start)
            model[name] = data[:start]
        case 4:
            (top / other).write_bytes(piece)
            model[other] = piece
        case _:
            with (top / name).open("r+b") as file:
                file.seek(start)
                file.write(piece)
            model[name] = data[:start] + piece + data[start + len(piece) :]


def run(*words, code=0):
    assert main([str(word) for word in words]) == code, words


@contextlib.contextmanager
def only_reading(monkeypatch):
    """The tests may run as root, whom no mode keeps from writing."""

    def refuse(*_):
        raise OSError(errno.EACCES, "permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(forking, "attach_fork", refuse)
        yield
