"""`fusefs send` and `fusefs receive`, on images and on mounts."""

import io
import os
import pty
import subprocess

import pytest

from fusefs.cli import main
from fusefs.control.images.opening import open_io
from tests.cli.running import TIMEOUT_SECONDS, command_line, refusal, run_cli
from tests.model.driver import PASSPHRASE, Data, Options, open_volume, problems_in
from tests.storage.pages.backends.s3.memory_store import MemoryBucket
from tests.stream.piping import is_encrypted, names_in, received, refused, save, sent
from tests.stream.streams import looks, new_driver, send, snapshot_looks, two_snapshots, wrap

SECRET = bytes(Data("noise", 5000))
WITH_PASSPHRASE = {"FUSEFS_PASSPHRASE": PASSPHRASE}


@pytest.fixture
def secret_image(tmp_path):
    driver = new_driver(Options(dedup=True, encrypt=True))
    driver.create(b"", b"file")
    driver.write(b"", b"file", 0, SECRET)
    driver.fork(b"", b"@one")
    return save(driver, tmp_path / "secret.img")


def test_a_pipe_makes_a_replica_and_keeps_it_current(tmp_path):
    source, replica = two_snapshots(), tmp_path / "replica.img"
    image = save(source, tmp_path / "source.img")
    with subprocess.Popen(command_line("send", image, "one"), stdout=subprocess.PIPE) as sender:
        assert not run_cli("receive", replica, stdin=sender.stdout).stderr
    assert sender.returncode == 0
    assert not received(sent(image, "two", "--since", "one"), replica)
    assert not problems_in(replica.read_bytes())
    with open_volume(open_io(str(replica), writable=False)) as volume:
        assert snapshot_looks(volume, b"two") == snapshot_looks(source.volume, b"two")
        assert looks(volume.main) == looks(source.volume.main)
    assert "no snapshot is named 'zero'" in refusal("send", image, "two", "--since", "zero")


def test_a_refused_stream_leaves_no_new_image(tmp_path):
    volume, replica = two_snapshots().volume, tmp_path / "replica.img"
    data = send(volume, b"one")
    stream = wrap(data[:200], data[200:])
    for message, bad in {
        "empty": b"",
        "not a fusefs stream": b"Welcome to the server\n" + stream,
        "cut short": wrap(data[:200]),
        "checksum": stream[:-1] + bytes([stream[-1] ^ 1]),
        "damaged": stream + stream,
        "not here": wrap(send(volume, b"two", b"one")),
    }.items():
        assert message in refused(bad, replica)
        assert not replica.exists()
    assert "add --encrypt" in received(stream, replica, "--passfile", os.devnull, code=2)
    replica.write_text("notes")
    assert "not a fusefs image" in refused(stream, replica)
    assert replica.read_text() == "notes"


@pytest.mark.parametrize("is_bucket", [False, True])
def test_a_refused_stream_leaves_an_empty_place_empty(is_bucket, tmp_path, monkeypatch):
    data, bucket = send(two_snapshots().volume, b"one"), MemoryBucket()
    monkeypatch.setattr(
        "fusefs.storage.pages.backends.s3.open_url",
        lambda _, writable, create, **__: bucket.open(writable=writable, create=create),
    )
    (tmp_path / "empty").touch()
    location = "s3://bucket/new" if is_bucket else str(tmp_path / "empty")

    def receive(stream):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(stream)))
        return main(["receive", location])

    assert receive(wrap(data[:-200])) == 1
    assert not bucket.objects and not (tmp_path / "empty").read_bytes()
    assert receive(wrap(data)) == 0
    assert names_in(location) == [b"one"]
    assert main(["fsck", location]) == 0


def test_a_terminal_is_no_place_for_a_stream(image):
    leader, follower = pty.openpty()
    try:
        assert "redirect" in refusal("send", image, "one", stdout=follower, code=2)
        assert "pipe" in refusal("receive", image, stdin=follower, code=2)
    finally:
        os.close(leader)
        os.close(follower)


def test_plaintext_has_to_be_asked_for(secret_image, image, tmp_path):
    replica = tmp_path / "replica.img"
    stream = sent(secret_image, "one", env=WITH_PASSPHRASE)
    assert SECRET[:32] not in stream
    assert SECRET[:32] in sent(secret_image, "one", "--plaintext", env=WITH_PASSPHRASE)
    assert "passphrase is needed" in refused(stream, replica)
    assert "wrong passphrase" in refused(stream, replica, env={"FUSEFS_PASSPHRASE": "other"})
    received(stream, replica, env=WITH_PASSPHRASE)
    assert is_encrypted(replica) and not problems_in(replica.read_bytes())
    assert "--plaintext" in refused(stream, image, env=WITH_PASSPHRASE)
    received(stream, image, "--plaintext", env=WITH_PASSPHRASE)
    assert names_in(image) == [b"one"]


def test_a_replica_may_have_its_own_passphrase(tmp_path):
    stream = wrap(send(two_snapshots().volume, b"one"), passphrase="the sender's")
    replica, passfile = tmp_path / "replica.img", tmp_path / "passphrase"
    passfile.write_text("the sender's\n")
    received(stream, replica, "--stream-passfile", passfile, env=WITH_PASSPHRASE)
    assert is_encrypted(replica) and not problems_in(replica.read_bytes(), PASSPHRASE)


def test_a_mount_encrypts_only_under_its_own_passphrase(secret_image, mounts, tmp_path):
    path = mounts.mount(secret_image, env=WITH_PASSPHRASE).path
    assert "passphrase is needed" in refusal("send", path, "one")
    assert "wrong passphrase" in refusal("send", path, "one", env={"FUSEFS_PASSPHRASE": "typo"})
    received(sent(path, "one", env=WITH_PASSPHRASE), tmp_path / "new.img", env=WITH_PASSPHRASE)


def test_a_mounted_replica_shows_each_stream_unless_it_is_being_written(image, mounts):
    source, path = two_snapshots(), mounts.mount(image).path
    source.create(b"", b"third")
    source.fork(b"", b"@three")
    assert not (path / "d").exists() and not os.listdir(path)
    received(wrap(send(source.volume, b"one")), path)
    assert (path / "d/e/small").stat().st_size == 10
    assert (path / "twin").read_bytes() == (path / "hard").read_bytes()
    received(wrap(send(source.volume, b"two", b"one")), image)
    assert not (path / "d").exists()
    assert (path / "e/small").read_bytes().endswith(b"grown")
    assert (path / "hard").read_bytes()[1000:2500] == bytes(1500)
    with open(path / "twin", "r+b", buffering=0) as file:
        assert "kept the main tree" in received(wrap(send(source.volume, b"three", b"two")), path)
        file.write(b"mine")
    assert (path / "twin").read_bytes().startswith(b"mine")
    assert (path / ".snapshots/three/third").exists() and not (path / "third").exists()


def test_a_mount_goes_on_while_its_clients_stall(mounts, tmp_path):
    image = save(two_snapshots(4 << 20), tmp_path / "source.img")
    path = mounts.mount(image).path
    stream = sent(path, "two")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command_line("send", path, "two"), **pipes) as sender:
        sender.stdout.read(1000)
        (path / "during-send").write_text("kept")
        run_cli("snapshot", "delete", path, "two")
        assert b"deleted meanwhile" in sender.communicate(timeout=TIMEOUT_SECONDS)[1]
    with subprocess.Popen(command_line("receive", path), stdin=subprocess.PIPE) as receiver:
        receiver.stdin.write(stream[:-1000])
        receiver.stdin.flush()
        (path / "during-receive").write_text("kept")
        run_cli("scrub", path)
        receiver.kill()
    assert names_in(path) == [b"one"]
    assert "kept the main tree" in received(stream, path)
    assert (path / ".snapshots/two/hard").read_bytes() == (path / "hard").read_bytes()
    assert (path / "during-send").read_text() == (path / "during-receive").read_text() == "kept"
