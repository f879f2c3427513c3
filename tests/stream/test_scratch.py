"""A daemon keeps a stream's tables out of its own mount, where it would wait for itself."""

import os
from contextlib import closing

import pytest

from fusefs.control.socket import client
from fusefs.host import mount_table
from fusefs.jobs import Input
from fusefs.stream import scratch
from tests.commands.running import named
from tests.stream.streams import decode, encode, send, two_snapshots


def fill(table, count):
    for key in range(count):
        table.put(key * 0x9E3779B97F4A7C15 % (1 << 64), key)


def open_files(pid):
    folder = f"/proc/{pid}/fd"
    links = (f"{folder}/{name}" for name in os.listdir(folder))
    return [os.readlink(link) for link in links if os.path.islink(link)]


@pytest.mark.parametrize("has_folder", [True, False])
def test_a_large_table_goes_to_the_first_folder_that_takes_it(tmp_path, monkeypatch, has_folder):
    monkeypatch.setattr(scratch, "_folders", None)
    scratch.keep_to([str(tmp_path / "gone"), *[str(tmp_path)] * has_folder])
    with scratch.open_scratch() as tables:
        tables.execute("PRAGMA cache_size = 8")
        table = scratch.NumberMap(tables, "numbers")
        fill(table, 10_000)
        assert sorted(map(table.get, table)) == list(range(10_000))
        assert sum(path.startswith(str(tmp_path)) for path in open_files("self")) == has_folder
        assert not os.listdir(tmp_path)


@pytest.mark.parametrize("tmpdir", ["mount", "mount/covered", "mount/d", "link", "outside"])
def test_a_daemon_keeps_its_tables_outside_its_mount(tmp_path, image, mounts, tmpdir):
    (tmp_path / "mount/covered").mkdir(parents=True)
    (tmp_path / "outside").mkdir()
    (tmp_path / "link").symlink_to("mount")
    environment = {"TMPDIR": str(tmp_path / tmpdir), "SQLITE_TMPDIR": ""}
    mounted = mounts.mount(image, path=tmp_path / "mount", env=environment)
    begin = decode(send(two_snapshots().volume, b"one"))[0]
    daemon = client.daemon_of_mount(mount_table.at(str(mounted.path)))
    with daemon, closing(daemon.steps(named("receive", {"keep_secret": False}), ())) as steps:
        assert isinstance(next(steps), Input)
        assert isinstance(steps.send(encode([begin])), Input)
        (path,) = [path for path in open_files(mounted.pid) if path.endswith(" (deleted)")]
    assert path.startswith(f"{tmp_path}/outside/") == (tmpdir == "outside")
    assert not path.startswith(f"{mounted.path}/")
