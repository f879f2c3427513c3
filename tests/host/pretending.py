"""Making this machine's disk look like a cluster's, within the test's own process."""

import errno
import fcntl
import os

from fusefs.host import mount_table

NO_FLOCK = [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP]


def pretend_file_system(monkeypatch, name):
    monkeypatch.setattr(mount_table, "file_system_of", lambda *_: (name, {"rw"}))


def pretend_no_flock(monkeypatch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
