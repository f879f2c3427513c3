"""One writer, on a host whose flock does not reach the others."""

import fcntl
import json
import os
import subprocess
import sys

import pytest

import fusefs
from fusefs.host import process_id
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.pages.backends.file import FilePageIO
from tests.cli.running import refusal, run_cli
from tests.host.pretending import NO_FLOCK, pretend_file_system, pretend_no_flock
from tests.releases import since


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    pretend_file_system(monkeypatch, "gpfs")
    return tmp_path / "image"


def leave_claim(path, **changes):
    """What a writer that was killed leaves."""
    writer = FilePageIO(path, create=True)
    (file,) = path.parent.glob(".*")
    holder = json.loads(file.read_text())
    writer.close()
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        file.write_text(json.dumps({**holder, "pid": ended.pid, **changes}))
    return file


def test_a_writer_keeps_out_writers_and_readers_and_leaves_nothing(path):
    writer = FilePageIO(path, create=True)
    for writable in (True, False):
        with pytest.raises(ImageBusyError, match="being written by pid"):
            FilePageIO(path, writable=writable)
    writer.close()
    assert list(path.parent.iterdir()) == [path]


def test_the_claim_of_a_dead_writer_of_this_machine_is_taken_over(path):
    leave_claim(path)
    FilePageIO(path).close()
    assert list(path.parent.iterdir()) == [path]


def test_only_the_user_can_say_that_a_writer_elsewhere_has_ended(path):
    file = leave_claim(path, host="node7")
    with pytest.raises(ImageBusyError, match=f"on node7: .* delete {file}"):
        FilePageIO(path)
    file.unlink()
    FilePageIO(path).close()


def test_a_lock_that_reaches_every_machine_proves_that_its_holder_has_ended(path, monkeypatch):
    pretend_file_system(monkeypatch, "nfs4")
    leave_claim(path, host="node7")
    FilePageIO(path).close()
    assert list(path.parent.iterdir()) == [path]


def test_a_dead_writer_is_known_for_one_without_proc(path, monkeypatch):
    monkeypatch.setattr(process_id.proc, "read", lambda _: b"")
    leave_claim(path)
    writer = FilePageIO(path)
    with pytest.raises(ImageBusyError):
        FilePageIO(path)
    writer.close()


def test_a_writer_in_another_container_has_ended_only_if_we_have_its_flock(path):
    file = leave_claim(path, pids="pid:[1]", device=None)
    with pytest.raises(ImageBusyError):
        FilePageIO(path)
    file.unlink()
    leave_claim(path, pids="pid:[1]")
    FilePageIO(path).close()


def test_a_claim_that_was_never_filled_is_taken_over_once_it_is_old(path):
    file = leave_claim(path)
    file.write_text("")
    with pytest.raises(ImageBusyError):
        FilePageIO(path)
    os.utime(file, (0, 0))
    FilePageIO(path).close()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("text", ["[" * 4000, "[]", '{"pid": -1}', '{"pid": 1e99}', "\xff"])
def test_a_claim_that_makes_no_sense_is_heeded(path, text):
    leave_claim(path).write_text(text)
    with pytest.raises(ImageBusyError, match="delete"):
        FilePageIO(path)


def test_a_writer_whose_claim_was_given_away_stops_and_leaves_the_new_one(path):
    writer = FilePageIO(path, create=True)
    (file,) = path.parent.glob(".*")
    file.write_text(json.dumps({"host": "node7", "pid": 7}))
    with pytest.raises(ImageError, match="pid 7 on node7 has opened it"):
        writer.verify()
    writer.close()
    assert file.exists()


@pytest.mark.sweep
@pytest.mark.parametrize("code", NO_FLOCK)
def test_with_no_flock_there_is_one_writer_or_many_readers(tmp_path, monkeypatch, code):
    pretend_no_flock(monkeypatch, code)
    path = tmp_path / "image"
    with fusefs.open(path, create=True) as fs:
        (fs.root / "file").write_text("work")
        for readonly in (False, True):
            with pytest.raises(ImageBusyError):
                fusefs.open(path, readonly=readonly)
    with fusefs.open(path, readonly=True), fusefs.open(path, readonly=True) as fs:
        assert (fs.root / "file").read_text() == "work"
        with pytest.raises(ImageBusyError):
            fusefs.open(path)
    assert list(tmp_path.iterdir()) == [path]


@since("1.1")
def test_a_release_heeds_our_claim_and_takes_it_over_when_we_are_dead(release, path):
    run_cli("mkfs", path, **release)
    with fusefs.open(path):
        assert "being written by" in refusal("snapshot", "create", path, "one", **release)
    leave_claim(path)
    run_cli("snapshot", "create", path, "one", **release)
    assert list(path.parent.iterdir()) == [path]


@since("1.1")
def test_we_heed_the_claim_of_a_release_and_take_it_over_when_it_is_dead(release, path):
    program = (
        "import sys, fusefs; from fusefs.storage.pages.backends import claim;"
        "claim._locks_on = lambda _: claim.Locks.THIS_MOUNT;"
        "fs = fusefs.open(sys.argv[1], create=True); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, path], **pipes, **release) as writer:
        assert writer.stdout.readline()
        with pytest.raises(ImageBusyError, match=f"pid {writer.pid} "):
            FilePageIO(path)
        writer.kill()
    FilePageIO(path).close()
