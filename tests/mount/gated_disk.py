"""A slow disk whose syncs a test can hold back and fail, for a daemon that is started on it."""

from tests.mount.mounts import wait_until

_SITECUSTOMIZE = """
import errno, os, time

folder, real = os.path.dirname(__file__), os.fdatasync

def fdatasync(file):
    with open(folder + "/begun", "ab") as begun:
        begun.write(b".")
        number = begun.tell()
    time.sleep(0.005)
    while os.path.exists(folder + "/held") and not os.path.exists(f"{folder}/pass{number}"):
        time.sleep(0.005)
    if os.path.exists(folder + "/failing"):
        raise OSError(errno.EIO, os.strerror(errno.EIO))
    real(file)

os.fdatasync = fdatasync
"""


class GatedDisk:
    def __init__(self, folder):
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(_SITECUSTOMIZE)
        self.env = {"PYTHONPATH": str(folder)}
        self._folder = folder
        self._before = 0

    @property
    def sync_count(self):
        """How many have begun since `hold`."""
        return (self._folder / "begun").stat().st_size - self._before

    def hold(self):
        self._before += self.sync_count
        (self._folder / "held").touch()

    def wait_for_sync(self, number):
        wait_until(lambda: self.sync_count >= number)

    def let_pass(self, number):
        (self._folder / f"pass{self._before + number}").touch()

    def release(self):
        (self._folder / "held").unlink(missing_ok=True)

    def fail(self):
        (self._folder / "failing").touch()
        self.release()
