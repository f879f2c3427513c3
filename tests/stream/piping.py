"""Running `send` and `receive` as commands."""

from contextlib import closing

from fusefs.control import target
from fusefs.control.images.opening import open_io
from fusefs.storage.file_block.header import load_header
from fusefs.storage.store import open_cache
from tests.cli.running import run_cli
from tests.commands.running import named


def save(driver, path):
    driver.reopen()
    path.write_bytes(driver.volume.store.io.data)
    return path


def sent(*arguments, **options):
    return run_cli("send", *arguments, text=False, **options).stdout


def received(stream, *arguments, **options):
    return run_cli("receive", *arguments, input=stream, text=False, **options).stderr.decode()


def refused(stream, *arguments, **options):
    message = received(stream, *arguments, code=1, **options)
    assert message.startswith("fusefs: ") and message.count("\n") == 1, message
    return message


def names_in(place):
    return [
        tree["name"] for tree in target.run(str(place), named("list_trees", {"kind": "snapshot"}))
    ]


def is_encrypted(path):
    with closing(open_io(str(path), writable=False)) as pages:
        return load_header(open_cache(pages, 0))[0].encrypted
