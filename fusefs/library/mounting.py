"""`fusefs.mounted`: a real mount, for the length of a block."""

import errno
import gc
import os
import pathlib
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from fusefs.control.unmount import detach, unmount
from fusefs.failures import naming
from fusefs.fs.history.snapshots import open_tree
from fusefs.fs.records.catalog import Kind
from fusefs.host import mount_table
from fusefs.host.paths import make_folders, remove_if_empty
from fusefs.library import opening
from fusefs.passphrase import VARIABLE


@contextmanager
def mounted(
    image: str | os.PathLike[str],
    *,
    dir: str | os.PathLike[str] | None = None,
    create: bool = False,
    readonly: bool = False,
    branch: str | None = None,
    snapshot: str | None = None,
    passphrase: str | None = None,
    wait: float = 0,
) -> Iterator[pathlib.Path]:
    """Mount an image on `dir`, or on a temporary folder, and give that folder.

    When the block has ended, everything is durable and the image is unlocked. `create` makes a
    missing image and `dir`. With `branch` or `snapshot`, only that tree is mounted.
    """
    if branch is not None and snapshot is not None:
        raise ValueError("branch and snapshot exclude each other")
    location = os.fsdecode(image)
    readonly = readonly or snapshot is not None
    # This raises the same errors as `open`, where the command could only print them.
    with opening.open(
        location, create=create, readonly=readonly, passphrase=passphrase, wait=wait
    ) as volume:
        options = ["ro"] if readonly else []
        for kind, name in ((Kind.BRANCH, branch), (Kind.SNAPSHOT, snapshot)):
            if name is not None:
                session = volume._session
                session.run(open_tree, session.fs, kind, os.fsencode(name), names=(name,))
                options.append(kind.name.lower() + "=" + re.sub(r"[\\,]", r"\\\g<0>", name))
    with ExitStack() as stack, ExitStack() as unless_mounted:
        if dir is None:
            dir = tempfile.mkdtemp(prefix="fusefs-")
            stack.callback(remove_if_empty, dir)
        elif create:
            make_folders(os.path.realpath(dir), unless_mounted)
        folder = os.path.realpath(dir, strict=True)
        earlier, pid = mount_table.at(folder), os.getpid()
        try:
            _mount(location, folder, options, passphrase, wait)
            unless_mounted.pop_all()
            yield pathlib.Path(folder)
        except BaseException as error:
            try:
                if os.getpid() == pid and mount_table.at(folder) != earlier:
                    _unmount(folder)
            except OSError as failure:
                error.add_note(f"Unmounting failed too: {failure}")
            raise
        if os.getpid() == pid:  # A forked child leaves its parent's mount alone.
            _unmount(folder)


def _mount(
    location: str, folder: str, options: list[str], passphrase: str | None, wait: float
) -> None:
    """The daemon is a process of its own, so this one may use the mount like any other."""
    package_home = pathlib.Path(__file__).parents[2]
    start = "import sys; sys.path[:1] = [sys.argv.pop(1)]; import runpy; runpy.run_module('fusefs')"
    command = [sys.executable, "-c", start, str(package_home), "mount", "-o", ",".join(options)]
    done = subprocess.run(
        [*command, f"--wait={wait}", "--", location, folder],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=None if passphrase is None else {**os.environ, VARIABLE: passphrase},
        start_new_session=True,
    )
    lines = [line.removeprefix("fusefs: ") for line in os.fsdecode(done.stderr).splitlines()]
    if done.returncode:
        raise OSError(errno.EIO, lines[-1] if lines else "the daemon ended as it started")
    for line in lines:
        warnings.warn(line, stacklevel=4)


def _unmount(folder: str) -> None:
    entry = mount_table.at(folder)
    if entry is None:
        return
    with naming(folder):
        if mount_table.is_dead(entry):
            unmount(folder)
            raise OSError(errno.ENOTCONN, "the daemon died, so the last changes may be lost")
        try:
            lines = _unmount_past_dropped_files(folder)
        except OSError as error:
            if error.errno == errno.EBUSY and "busy, in use" in str(error):
                detach(entry, lazily=True)  # The daemon commits and ends after its last user.
            raise
    for line in lines:
        warnings.warn(line, stacklevel=4)


def _unmount_past_dropped_files(folder: str) -> list[str]:
    try:
        return unmount(folder)
    except OSError as error:
        if error.errno != errno.EBUSY or not mount_table.at(folder):
            raise
    gc.collect()
    return unmount(folder)
