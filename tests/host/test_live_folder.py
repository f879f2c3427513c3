"""A folder of the host that goes on changing."""

import errno
import os
from contextlib import closing

from fusefs.host.live_folder import LiveFolder, OwnMounts


def test_an_attribute_that_goes_while_they_are_read_hides_no_other(tmp_path, monkeypatch):
    def getxattr(path, name, **_):
        if name == "user.gone":
            raise OSError(errno.ENODATA, "it was removed meanwhile")
        return b"value"

    monkeypatch.setattr(os, "listxattr", lambda *_, **__: ["user.gone", "user.kept"])
    monkeypatch.setattr(os, "getxattr", getxattr)
    with closing(LiveFolder(bytes(tmp_path.resolve()), [], OwnMounts())) as folder:
        assert folder.xattrs(b"file") == {b"user.kept": b"value"}
