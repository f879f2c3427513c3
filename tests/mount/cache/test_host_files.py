"""What the kernel may keep of a lazy tree's files while they are the host's."""

import os
import time

import pytest

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lazy
from fusefs.fs.records.inode import ROOT
from fusefs.host.live_folder import LiveFolder
from fusefs.jobs import finish
from fusefs.mount.cache.host_files import HostFiles
from fusefs.mount.cache.notices import Notices
from fusefs.storage.location import open_page_io

SECOND_NS = 10**9
NOW_NS = 1_700_000_001 * SECOND_NS


@pytest.mark.parametrize(
    ("ctime_ns", "drops_pages"),
    [(NOW_NS - SECOND_NS, True), (NOW_NS - SECOND_NS + 1, False), (NOW_NS - 3 * SECOND_NS, False)],
)
def test_a_host_that_counts_in_seconds_may_change_a_file_and_keep_its_times(
    image, tmp_path, monkeypatch, ctime_ns, drops_pages
):
    def open_with_ctime(folder, path, real=LiveFolder.open):
        file, status = real(folder, path)
        fields, named = status.__reduce__()[1]
        return file, os.stat_result(fields, named | {"st_ctime_ns": ctime_ns})

    (tmp_path / "file").write_text("text")
    with FileSystem.open(open_page_io(str(image), writable=True)) as fs:
        host = fs.hosts.give(bytes(tmp_path.resolve()), [])
        overlay = fs.overlay(finish(lazy.start(fs, b"t", host, None, b"")))
        inode = overlay.lookup(overlay.inode(ROOT), b"file")
        with open(os.devnull, "wb") as kernel, monkeypatch.context() as patch:
            patch.setattr(LiveFolder, "open", open_with_ctime)
            patch.setattr(time, "time_ns", lambda: NOW_NS)
            files = HostFiles(notices := Notices())
            notices.device = kernel.fileno()
            answers = [files.open(overlay, inode, 2, handle, os.O_RDONLY) for handle in (1, 2)]
            for handle in (1, 2):
                files.close(handle)
    assert answers == [False, drops_pages]
