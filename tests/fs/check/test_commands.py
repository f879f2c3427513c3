"""`fusefs fsck` and `fusefs scrub`, as a user runs them."""

import errno
import json

import pytest

from fusefs.cli import main
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.cli.running import run_cli
from tests.fs.check.images import editing, entries_of, flipped, noise, put, ruined, sample

BIG_PATHS = ["/.snapshots/before/docs/big", "/.branches/work/docs/big", "/docs/big"]


def block_of(image, raw_bytes):
    return next(entry for entry in entries_of(image).values() if entry.raw_bytes == raw_bytes)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sample.img"


def fsck(path, *flags):
    return main(["fsck", str(path), *flags])


def test_the_exit_codes_are_those_of_fsck(path):
    image = sample(journal=True)
    path.write_bytes(image)
    assert [fsck(path), fsck(path, "-p"), fsck(path, "-y")] == [0, 0, 0]
    assert path.read_bytes() == image
    path.write_bytes(flipped(image, 10))
    assert [fsck(path), fsck(path, "-n"), fsck(path, "-a"), fsck(path)] == [4, 4, 1, 0]
    path.write_bytes(ruined(sample(), block_of(sample(), 65536)))
    assert [fsck(path, "-p"), fsck(path, "--repair"), fsck(path)] == [4, 1, 0]
    path.write_bytes(bytes(1 << 20))
    assert fsck(path, "-y") == 8
    assert path.read_bytes() == bytes(1 << 20)


def test_the_report_keeps_odd_names_as_text(path, capsys):
    io = MemoryPageIO(sample())
    with editing(io) as volume:
        put(volume.main, "/a\x1b[2J\nb", noise(7777))
    path.write_bytes(ruined(io.data, block_of(io.data, 7777)))
    message = "7777 bytes of data are lost, between offsets 0 and 7777"
    assert fsck(path) == 4
    assert capsys.readouterr().out.splitlines()[0] == f"/a\\033[2J\\nb: {message}"
    assert fsck(path, "--json") == 4
    report = json.loads(capsys.readouterr().out)
    problem = {"message": message, "path": "/a\x1b[2J\nb", "repaired": False, "lossy": True}
    assert report == {"files": 70, "blocks": report["blocks"], "problems": [problem]}


def test_a_mount_gives_eio_for_a_damaged_block_and_scrub_names_it_and_mends_the_rest(path, mounts):
    image = sample()
    nodes = [entry for (kind, _), entry in entries_of(image).items() if kind == "metadata"]
    path.write_bytes(flipped(ruined(image, block_of(image, 65536)), nodes[-1].mirror))
    mounted = mounts.mount(path, check=False)
    with pytest.raises(OSError, match="Input/output") as caught:
        (mounted.path / "docs/big").read_bytes()
    assert caught.value.errno == errno.EIO
    assert (mounted.path / "new").read_bytes() == noise(9000, 3)
    for mended_count in (1, 0):
        found = json.loads(run_cli("scrub", mounted.path, "--json", code=4).stdout)["problems"]
        assert sum(problem["repaired"] for problem in found) == mended_count
        assert [problem["path"] for problem in found if not problem["repaired"]] == BIG_PATHS
    mounted.unmount()
    assert fsck(path, "-y") == 1
    mounted = mounts.mount(path)
    salvaged = (mounted.path / "lost+found/#5-big").read_bytes()
    assert salvaged == bytes(65536) + noise(140_000, 1)[65536:]
    run_cli("scrub", mounted.path)
