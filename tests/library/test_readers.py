"""Readers beside a file's writer: each keeps one committed state, and holds no more than that."""

import errno
import itertools
import os
import pickle
import random
import subprocess
import sys
from contextlib import suppress

import pytest

import fusefs
from fusefs.cli import main
from fusefs.host import mount_table
from fusefs.storage.pages.sharing import Sharing
from tests import releases
from tests.cli.running import refusal, run_cli
from tests.library.images import assert_clean, contents

MIB = 1 << 20


@pytest.fixture(autouse=True)
def _refuse_at_once(monkeypatch):
    monkeypatch.setattr("fusefs.control.images.opening._LOCK_WAIT_SECONDS", 0)


def fill(volume, size_bytes, name="a"):
    data = os.urandom(size_bytes)
    (volume.root / name).write_bytes(data)
    volume.sync()
    return {name: data}


def checkpoint(volume):
    volume.sync()
    volume._session.run(volume._session.fs.checkpoint)


@pytest.mark.parametrize("seed", range(3))
def test_each_reader_keeps_its_state_whatever_writers_come_and_go(location, seed):
    draw = random.Random(seed)
    writer = fusefs.open(location, create=True, dedup=seed == 1)
    if seed == 2:
        writer.set(copies=2)
    model, readers = {}, []
    for _ in range(120):
        name, step = f"f{draw.randrange(6)}", draw.random()
        if step < 0.45:
            model[name] = draw.randbytes(draw.choice([10, 5000, 70_000, 300_000]))
            (writer.root / name).write_bytes(model[name])
            writer.sync()
        elif step < 0.55:
            model.pop(name, None)
            (writer.root / name).unlink(missing_ok=True)
            writer.sync()
        elif step < 0.65:
            checkpoint(writer)
        elif step < 0.69:
            writer.compact()
        elif step < 0.76:
            if draw.random() < 0.5:
                writer._session.fs.interrupt()  # As after a crash, it writes no more.
            with suppress(OSError):
                writer.close()
            writer = fusefs.open(location)
        elif step < 0.9:
            readers.append((fusefs.open(location, readonly=True), dict(model)))
        elif readers:
            reader, expected = readers.pop(draw.randrange(len(readers)))
            with reader:
                assert contents(reader.root) == expected
    writer.close()
    for reader, expected in readers:
        with reader:
            assert contents(reader.root) == expected
    assert_clean(location)


@pytest.mark.sweep
@pytest.mark.parametrize("pause", ["freeze", "narrow"])
@pytest.mark.parametrize("has_new_writer", [False, True])
def test_a_writer_may_do_anything_while_a_reader_opens(
    location, monkeypatch, pause, has_new_writer
):
    writers = [fusefs.open(location, create=True)]
    states, real = [fill(writers[0], MIB)], getattr(Sharing, pause)

    def late(*arguments):
        monkeypatch.undo()
        for _ in range(4 if has_new_writer else 8):
            if has_new_writer:
                writers.pop().close()
                writers.append(fusefs.open(location))
            states.append(fill(writers[0], MIB))
            writers[0].compact()
        real(*arguments)

    monkeypatch.setattr(Sharing, pause, late)
    with fusefs.open(location, readonly=True) as reader, writers[0] as writer:
        for _ in range(3):
            fill(writer, MIB)
            checkpoint(writer)
        assert contents(reader.root) == states[-1 if pause == "freeze" else 0]
    assert_clean(location)


def test_a_reader_sees_neither_unsynced_changes_nor_half_a_transaction(volume, location):
    before = fill(volume, 100)
    with volume.transaction():
        fill(volume, MIB, "b")
        with fusefs.open(location, readonly=True) as reader:
            assert contents(reader.root) == before


def test_a_reader_holds_its_own_state_alone_and_nothing_once_it_is_killed(volume, location):
    fill(volume, 4 * MIB)
    program = "import fusefs, sys; v = fusefs.open(sys.argv[1], readonly=True); print(); input()"
    with subprocess.Popen(
        [sys.executable, "-uc", program, location], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as reader:
        reader.stdout.readline()
        assert volume.info()["reader_bytes"] < MIB
        for _ in range(15):
            fill(volume, 4 * MIB)
            checkpoint(volume)
        assert 4 * MIB <= volume.info()["reader_bytes"] < 5 * MIB
        assert location.stat().st_size < 32 * MIB
        (volume.root / "a").unlink()
        volume.compact()
        assert location.stat().st_blocks * 512 > 4 * MIB
        with fusefs.open(location, readonly=True) as other:
            assert 4 * MIB <= other.info()["reader_bytes"] < 5 * MIB
        reader.kill()
    assert volume.info()["reader_bytes"] == 0
    volume.compact()
    assert location.stat().st_size < 2 * MIB


def test_a_full_image_names_its_readers_and_has_room_once_they_leave(location):
    with fusefs.open(location, create=True, size=12 * MIB) as volume:
        before = fill(volume, 7 * MIB)
        with fusefs.open(location, readonly=True) as reader:
            (volume.root / "a").unlink()
            checkpoint(volume)
            assert volume.info()["available_bytes"] < 5 * MIB
            with pytest.raises(OSError, match="close its readers") as raised:
                fill(volume, 7 * MIB)
            assert raised.value.errno == errno.ENOSPC
            (volume.root / "a").unlink()
            with pytest.raises(OSError, match="readers hold"):
                volume.resize(4 * MIB)
            assert contents(reader.root) == before
        fill(volume, 7 * MIB)
    assert_clean(location)


def test_a_copy_of_a_reader_has_its_state(volume, location):
    before = fill(volume, MIB)
    with fusefs.open(location, readonly=True) as reader:
        pickled = pickle.dumps(reader)
        fill(volume, MIB)
        checkpoint(volume)
        copy = pickle.loads(pickled)
        assert copy.root.is_dir()
    with copy:
        for _ in range(3):
            after = fill(volume, MIB)
            checkpoint(volume)
        assert contents(copy.root) == before
    with pickle.loads(pickled) as late:
        assert contents(late.root) == after


def test_an_encrypted_image_is_shared_too(location):
    with fusefs.open(location, create=True, passphrase="hush") as writer:
        before = fill(writer, MIB)
        with fusefs.open(location, readonly=True, passphrase="hush") as reader:
            for _ in range(3):
                fill(writer, MIB)
                writer.compact()
            assert contents(reader.root) == before


def test_what_rewrites_the_file_in_place_has_it_alone(image, capsys):
    with fusefs.open(image, readonly=True) as reader:
        assert main(["mkfs", "--force", str(image)]) == 1
        assert main(["fsck", "-y", str(image)]) == 8
        assert capsys.readouterr().err.count("open in another program") == 2
        assert contents(reader.root) == {}


@pytest.mark.parametrize("host", ["nfs4", "fuse.unheard-of"])
def test_on_a_shared_or_unknown_host_there_is_a_writer_or_readers(image, monkeypatch, host):
    def open_there(readonly):
        with monkeypatch.context() as patch:
            patch.setattr(mount_table, "file_system_of", lambda *_: (host, set()))
            return fusefs.open(image, readonly=readonly)

    def open_here(readonly):
        return fusefs.open(image, readonly=readonly)

    pairs = [(open_there, open_there), (open_there, open_here), (open_here, open_there)]
    for (first, second), readonly in itertools.product(pairs, [False, True]):
        with first(readonly), pytest.raises(fusefs.ImageBusyError):
            second(not readonly)


@pytest.mark.sweep(sample=0)
def test_released_versions_stay_out(location, release):
    run_cli("mkfs", location, **release)
    with fusefs.open(location) as writer:
        before = fill(writer, 100)
        assert "open in another program" in refusal("ls", location, **release)
        with pytest.raises(fusefs.ImageBusyError, match="after `fusefs upgrade`"):
            fusefs.open(location, readonly=True)
    with fusefs.open(location, readonly=True):
        assert "open in another program" in refusal("compact", location, **release)
    assert main(["upgrade", str(location)]) == 0
    with fusefs.open(location, readonly=True) as reader:
        with fusefs.open(location):
            assert "newer fusefs" in refusal("ls", location, **release)
        assert contents(reader.root) == before


@releases.since("1.1")
def test_a_released_writer_keeps_a_reader_out(location, release, mounts):
    run_cli("mkfs", location, **release)
    mounts.mount(location, **release)
    with pytest.raises(fusefs.ImageBusyError):
        fusefs.open(location, readonly=True)
