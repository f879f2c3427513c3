"""Real mounts for tests. Each is unmounted afterwards, and its image and its log are checked."""

import contextlib
import errno
import functools
import importlib.util
import json
import os
import select
import shutil
import signal
import subprocess
import time

import pytest

from fusefs.cli import main
from fusefs.control import target, unmount
from fusefs.host import mount_table
from tests import linux
from tests.cli.running import TIMEOUT_SECONDS, run_cli
from tests.commands.running import named


def unavailable(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@functools.cache
def why_no_mount():
    if importlib.util.find_spec("pyfuse3") is None:
        return "pyfuse3 is not installed"
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        return "/dev/fuse cannot be opened"
    if not shutil.which("fusermount3"):
        return "fusermount3 is not installed"
    return None


def need_root():
    if os.geteuid():
        pytest.skip("only root can set this up")


def write_durably(path, data):
    with open(path, "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def fails_with(code):
    with pytest.raises(OSError) as raised:
        yield
    assert errno.errorcode[raised.value.errno] == errno.errorcode[code]


class Mounted:
    """An image on the folder `path`, served by the daemon `pid`."""

    def __init__(self, image, path, flags, options):
        self.image, self.path, self.pid = image, path, None
        self._flags, self._options = flags, options
        self._process = None

    def mount(self):
        run_cli("mount", self.image, self.path, *self._flags, **self._options)
        self.pid = self.info()["pid"]
        self._process = linux.pidfd_open(self.pid)

    def is_mounted(self):
        return mount_table.at(os.path.realpath(self.path)) is not None

    def info(self):
        return json.loads(
            json.dumps(target.run(str(self.path), named("info")), default=os.fsdecode)
        )

    def unmount(self):
        unmount.unmount(str(self.path))

    def remount(self):
        self.unmount()
        self.wait()
        self.mount()

    def kill(self, number=signal.SIGKILL):
        """Signal the daemon and wait for its end. SIGKILL leaves a dead mount."""
        with contextlib.suppress(ProcessLookupError):
            linux.pidfd_send_signal(self._process, number)
        self.wait()

    def wait(self):
        assert select.select([self._process], [], [], TIMEOUT_SECONDS)[0]

    def clear(self):
        try:
            if self.is_mounted():
                self.unmount()
        finally:
            if self._process is not None:
                self.kill()
                os.close(self._process)
                self._process = None
            if self.is_mounted():
                subprocess.run(["fusermount3", "-uz", self.path], check=True)


class Mounts:
    def __init__(self, folder, log, *, front=True):
        self._way = () if front else ("-o", "nofront")
        self._folder = folder
        self._log = log
        self._mounts = []
        self._to_check = {}

    def mount(self, image, *flags, path=None, check=True, **options):
        """Run `fusefs mount IMAGE PATH FLAGS`. Give check=False if the image is damaged on purpose.

        An encrypted image is checked with the `env` or the `--passfile` that mounted it.
        """
        if path is None:
            path = self._folder / f"mount{len(self._mounts)}"
            path.mkdir()
        mounted = Mounted(image, path, (*flags, *self._way), options)
        self._mounts.append(mounted)
        mounted.mount()
        if check:
            index = flags.index("--passfile") if "--passfile" in flags else len(flags)
            self._to_check[image] = (flags[index : index + 2], options)
        return mounted

    def log_text(self):
        return self._log.read_text() if self._log.exists() else ""

    def close(self):
        with contextlib.ExitStack() as stack:
            for mounted in self._mounts:
                stack.callback(mounted.clear)
        assert "Traceback" not in self.log_text(), self.log_text()
        for image, (flags, options) in self._to_check.items():
            if options:
                run_cli("fsck", image, *flags, **options)
            else:
                assert main(["fsck", *map(os.fsdecode, (image, *flags))]) == 0
