"""A program that gives every command on a TARGET, with whichever version of fusefs it imports.

    python every_command.py IMAGE TARGET VERSION

It works in the present folder, and VERSION is the release whose commands it keeps to. TARGET is
IMAGE, which is new, or its mount. All run in one process, which is many times quicker than one
for each. It prints the requests that went to a daemon.
"""

import json
import os
import re
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

MARK = b"where damage will strike"
DATA = bytes(range(256)) * 400 + MARK + bytes(range(256)) * 800


def run(*words, given=b"", code=0):
    """Give a command its input, and return its output."""
    from fusefs.cli import main

    with ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile(buffering=0)) for _ in range(2)]
        os.pwrite(files[0].fileno(), given, 0)
        for number, file in enumerate(files):
            stack.callback(os.close, saved := os.dup(number))
            stack.callback(os.dup2, saved, number)
            os.dup2(file.fileno(), number)
        try:
            status = main([os.fsdecode(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        sys.stdout.flush()
        assert status == code, (words, status)
        files[1].seek(0)
        return files[1].read()


def place(target, *paths):
    if os.path.isdir(target):
        return [f"{target}/{path}" for path in paths]
    return [*paths, "--image", target]


def first_release(target):
    Path("source").mkdir()
    Path("source/file").write_bytes(DATA)
    Path("source/link").symlink_to("file")
    run("import", target, "source")
    run("snapshot", "create", target, "first")
    run("branch", "create", target, "trial")
    run("clone", *place(target, "file", "copy"))
    assert run("diff", target, "first") == b"A\tcopy\n"
    assert run("ls", target) == b"copy\nfile\nlink\n"
    run("export", target, "out.tar.gz")
    run("import", target, "out.tar.gz", "again")
    run("export", target, "out")
    assert Path("out/again/link").read_bytes() == DATA
    stream = run("send", target, "first")
    run("snapshot", "delete", target, "first")
    run("receive", target, given=stream)
    assert run("cat", target, ".snapshots/first/file") == DATA
    for words in (["scrub"], ["compact"], ["snapshot", "list"], ["branch", "list"]):
        run(*words, target)
    run("resize", target, "1G")
    assert json.loads(run("info", target, "--json"))["max_bytes"] == 1 << 30
    kept_as = run("branch", "promote", target, "trial").strip()
    assert run("ls", target) == b"file\nlink\n"
    run("rollback", target, kept_as)
    run("branch", "create", target, "spare")
    run("branch", "delete", target, "spare")
    assert run("cat", target, "again/copy") == DATA


def second_release(image, target):
    run("upgrade", target)
    run("snapshot", "create", target, "--automatic")
    run("snapshot", "create", target, "older")
    run("snapshot", "rename", target, "older", "second")
    assert b"second" in run("snapshot", "list", target, "--sizes")
    assert len(json.loads(run("log", *place(target, "file"), "--json"))) == 1
    run("branch", "create", target, "side")
    run("rollback", target, "first", "--branch", "side")
    run("rollback", target, "first")
    assert b"copy" in run("diff", target, "second", "--stat")
    run("restore", *place(target, "again"), "--from", "second")
    run("set", target, "compress=none", "keep=last:3", "-y")
    assert b"last:3" in run("set", target)
    run("rewrite", target)
    run("snapshot", "prune", target, "--dry-run")
    run("snapshot", "prune", target)
    history = run("send", target, "--all")
    run("receive", "replica.img", given=history)
    run("snapshot", "create", target, "one")
    run("snapshot", "create", target, "two")
    run("snapshot", "delete", target, "one", "two")
    run("snapshot", "create", "replica.img", "third")
    run("receive", target, given=run("send", "replica.img", "--all", "--since", "second"))
    assert run("cat", target, ".snapshots/third/again/copy") == DATA
    run("set", "replica.img", "compress=none", "-y")
    run("rewrite", "replica.img")
    for damaged, source in (("replica.img", target), (target, "replica.img")):
        damage(image if damaged == target else damaged)
        run("scrub", damaged, "--from", source, code=1)
        assert run("cat", damaged, ".snapshots/third/file") == DATA


def damage(image):
    with open(image, "r+b") as file:
        for found in re.finditer(MARK, file.read()):
            os.pwrite(file.fileno(), b"!", found.start())


def note_requests():
    from fusefs.control.target import Daemon  # Where it is defined differs between releases.

    names, steps = set(), Daemon.steps

    def noting(daemon, request, *more):
        names.add(request if isinstance(request, str) else request.command.name)
        return steps(daemon, request, *more)

    Daemon.steps = noting
    return names


def give_all(image, target, version):
    first_release(target)
    if version != "1.0":
        second_release(image, target)


if __name__ == "__main__":
    del sys.path[0]  # The tests' folders are no packages of the version that runs.
    sent = note_requests()
    give_all(*sys.argv[1:])
    print(*sent)
