"""Finding the daemon, and the steps that a request may take with or without one."""

import contextlib
import errno
import json
import os
import socket

import pytest

from fusefs.control import target
from fusefs.control.socket import address, client
from fusefs.jobs import Output
from tests.cli.running import refusal, run_cli
from tests.commands.running import named
from tests.control import sample_requests
from tests.mount.mounts import need_root

NOBODY = 65534


@contextlib.contextmanager
def as_nobody():
    need_root()
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)


def test_the_daemon_is_found_by_any_path_in_any_environment(mounted, tmp_path):
    (mounted.path / "folder").mkdir()
    (tmp_path / "hard").hardlink_to(mounted.image)
    (tmp_path / "soft").symlink_to(mounted.path)
    elsewhere = dict.fromkeys(("HOME", "TMPDIR", "XDG_RUNTIME_DIR"), "/nowhere")
    for path in ("hard", "soft", mounted.path / "folder"):
        done = run_cli("info", path, "--json", cwd=tmp_path, env=elsewhere)
        assert json.loads(done.stdout)["pid"] == mounted.pid


@pytest.mark.parametrize("name", ["AWS_ENDPOINT_URL", "AWS_DEFAULT_PROFILE", "AWS_CONFIG_FILE"])
def test_a_bucket_of_the_same_name_in_another_store_is_another_image(name, monkeypatch):
    key = address.image_key("s3://data/work")
    assert address.image_key("s3://data/work/") == key
    monkeypatch.setenv(name, "another")
    assert address.image_key("s3://data/work") != key


def test_a_file_in_a_mount_is_an_image_of_its_own(mounted):
    run_cli("mkfs", mounted.path / "inner.img")
    assert target.run(str(mounted.path / "inner.img"), named("info"))["pid"] is None
    assert "no such image" in refusal("snapshot", "create", mounted.path / "typo.img", "name")


def test_the_daemon_serves_no_other_user(mounted):
    (name,) = address.find_addresses(key=address.image_key(str(mounted.image)))
    connection = socket.socket(socket.AF_UNIX)
    with as_nobody():
        connection.connect(name)
    with pytest.raises(PermissionError):
        client.Daemon(connection)


def test_a_client_trusts_no_other_users_socket(image):
    with socket.socket(socket.AF_UNIX) as stranger:
        stranger.bind(address.new_address(address.image_key(str(image)), "0:0"))
        with as_nobody():
            stranger.listen()
        assert target.run(str(image), named("info"))["pid"] is None
        with stranger.accept()[0] as connection:
            assert connection.recv(1) == b""


@pytest.mark.parametrize("is_mounted", [False, True])
def test_streams_files_and_failures_pass_alike(is_mounted, image, mounts, tmp_path):
    if is_mounted:
        mounts.mount(image, **sample_requests.OPTIONS)
    data, echoed = os.urandom(3 << 20), []
    (tmp_path / "data").write_bytes(data)
    with open(tmp_path / "data", "rb", buffering=0) as file:
        arguments = {"last": b"\xff\0"}
        result = target.run(
            str(image), named("echo", arguments), read=file.read, write=echoed.append
        )
        assert (b"".join(echoed), result) == (data, b"\xff\0")
        assert target.run(str(image), named("measure"), files=[file.fileno()]) == len(data)
    with pytest.raises(OSError, match="no file was given") as raised:
        target.run(str(image), named("measure"))
    assert (raised.value.errno, raised.value.filename) == (errno.EBADF, str(image))


def test_a_client_that_stalls_or_leaves_holds_up_nobody(image, mounts):
    mounted = mounts.mount(image, **sample_requests.OPTIONS)
    with contextlib.closing(target.steps(str(image), named("flood"))) as steps:
        assert isinstance(next(steps), Output)
        (mounted.path / "file").write_text("served meanwhile")
        assert mounted.info()["pid"] == mounted.pid
    with open(mounted.path / "file") as file, pytest.raises(OSError, match="mount itself"):
        target.run(str(image), named("measure"), files=[file.fileno()])
    with contextlib.closing(target.steps(str(image), named("flood"))) as steps:
        next(steps)
        mounted.unmount()
        with pytest.raises(OSError, match=r"unmounted meanwhile|daemon stopped"):
            for _ in steps:
                pass
