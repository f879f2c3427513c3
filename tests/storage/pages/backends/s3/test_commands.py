"""The commands that need no mount, on each real store."""

import json
import random
import subprocess

import pytest

from fusefs.cli import main
from tests.cli.running import TIMEOUT_SECONDS, command_line, refusal, run_cli
from tests.storage.pages.backends.s3.documented_reader import read_bucket

DATA = random.Random(0).randbytes(3 << 20)


@pytest.fixture
def fusefs(capfdbinary):
    """Runs a command in this process, which saves loading boto3, and returns what it printed."""

    def run(*arguments, code=0):
        status = main([str(argument) for argument in arguments])
        printed = capfdbinary.readouterr()
        assert status == code, printed
        return printed.out + printed.err

    return run


@pytest.fixture
def add_file(fusefs, tmp_path_factory):
    def add(url, name, data):
        folder = tmp_path_factory.mktemp("source")
        (folder / name).write_bytes(data)
        fusefs("import", url, folder)

    return add


def send_and_receive(send_arguments, destination):
    with subprocess.Popen(command_line("send", *send_arguments), stdout=subprocess.PIPE) as sender:
        run_cli("receive", destination, stdin=sender.stdout)
        assert sender.wait(TIMEOUT_SECONDS) == 0


def test_mkfs_erases_an_image_only_by_force(url, fusefs, add_file):
    fusefs("mkfs", url)
    add_file(url, "file", DATA)
    assert b"--force" in fusefs("mkfs", url, code=1)
    assert fusefs("cat", url, "file") == DATA
    fusefs("mkfs", url, "--force")
    assert fusefs("ls", url) == b""
    fusefs("fsck", url)


def test_a_whole_replica_is_rewritten_and_mends_its_source(url, fusefs, add_file, tmp_path):
    image = tmp_path / "local.img"
    fusefs("mkfs", image)
    add_file(image, "file", DATA)
    send_and_receive((image, "--all"), url)
    fusefs("set", url, "copies=2", "compress=none")
    fusefs("rewrite", url)
    assert json.loads(fusefs("info", url, "--json"))["used_bytes"] > 2 * len(DATA)
    fusefs("fsck", url)
    image.write_bytes(image.read_bytes().replace(DATA[:64], bytes(64)))
    fusefs("scrub", image, code=4)
    fusefs("scrub", image, "--from", url, code=1)
    assert fusefs("cat", image, "file") == DATA


def test_rollback_and_compact_give_the_buckets_space_back(
    gateway, bucket_name, url, fusefs, add_file, monkeypatch
):
    monkeypatch.setenv("FUSEFS_S3_GRACE_SECONDS", "0")
    fusefs("mkfs", url)
    add_file(url, "small", b"kept")
    fusefs("snapshot", "create", url, "before")
    add_file(url, "large", 4 * DATA)
    assert fusefs("diff", url, "before") == b"A\tlarge\n"
    assert sum(map(len, gateway.objects_in(bucket_name).values())) > 4 * len(DATA)
    fusefs("rollback", url, "before")
    for snapshot in json.loads(fusefs("snapshot", "list", url, "--json")):
        fusefs("snapshot", "delete", url, snapshot["name"])
    fusefs("compact", url)
    objects = gateway.objects_in(bucket_name)
    assert set(objects) == read_bucket(objects)[2]
    # An image keeps about 1 MiB back for deleting, and a pack may be half dead.
    image_bytes = json.loads(fusefs("info", url, "--json"))["image_bytes"]
    assert sum(map(len, objects.values())) < 2 * image_bytes < 3 << 20
    assert fusefs("cat", url, "small") == b"kept"
    fusefs("fsck", url)


def test_an_encrypted_image_shows_the_store_no_name_or_content(
    gateway, bucket_name, url, fusefs, add_file, monkeypatch
):
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "first")
    monkeypatch.setenv("FUSEFS_NEW_PASSPHRASE", "second")
    fusefs("mkfs", url, "--encrypt", "--compress", "none")
    add_file(url, "secret name", b"secret content" * 20_000)
    assert not any(b"secret" in data for data in gateway.objects_in(bucket_name).values())
    fusefs("passwd", url)
    assert b"passphrase" in fusefs("ls", url, code=1)
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "second")
    assert fusefs("cat", url, "secret name") == b"secret content" * 20_000


def test_send_and_receive_carry_snapshots_between_buckets(url, fusefs, add_file):
    copy = f"{url}-copy"
    fusefs("mkfs", url)
    add_file(url, "first", DATA)
    fusefs("snapshot", "create", url, "one")
    send_and_receive([url, "one"], copy)
    add_file(url, "second", DATA[::-1])
    fusefs("snapshot", "create", url, "two")
    send_and_receive([url, "two", "--since", "one"], copy)
    assert (fusefs("cat", copy, "first"), fusefs("cat", copy, "second")) == (DATA, DATA[::-1])
    fusefs("fsck", copy)


def test_looking_and_checking_need_only_the_permission_to_get(
    gateway, proxy, bucket_name, url, fusefs, add_file, point_at
):
    fusefs("mkfs", url)
    add_file(url, "file", b"content")
    gateway.allow(bucket_name, "s3:GetObject")
    point_at(proxy.port, "reader")
    assert fusefs("cat", url, "file") == b"content"
    for command in (["info"], ["fsck"], ["scrub"], ["snapshot", "list"]):
        fusefs(*command, url)
    assert b"denied access" in fusefs("snapshot", "create", url, "new", code=1)


@pytest.mark.parametrize("fault", ["lost", "garbled"])
def test_fsck_names_the_file_in_a_bad_pack_and_repairs_the_rest(
    gateway, bucket_name, url, fusefs, add_file, fault
):
    large = random.Random(1).randbytes(20 << 20)
    fusefs("mkfs", url)
    add_file(url, "victim", large)
    add_file(url, "bystander", DATA)
    middle = large[12 << 20 :][:100]
    ((key, pack),) = [pair for pair in gateway.objects_in(bucket_name).items() if middle in pair[1]]
    address = {"Bucket": bucket_name, "Key": f"image/{key}"}
    if fault == "lost":
        gateway.client().delete_object(**address)
    else:
        gateway.client().put_object(**address, Body=pack.replace(middle, bytes(100)))
    assert b"victim" in fusefs("fsck", url, code=4)
    fusefs("fsck", url, "-y", code=1)
    fusefs("fsck", url)
    assert fusefs("cat", url, "bystander") == DATA


def test_fsck_does_not_take_an_outage_for_damage(proxy, url, fusefs, add_file, monkeypatch):
    fusefs("mkfs", url)
    add_file(url, "file", DATA)
    proxy.requests.clear()
    fusefs("fsck", url)
    last = proxy.requests[-1]
    with monkeypatch.context() as patch:
        patch.setenv("FUSEFS_S3_TIMEOUT_SECONDS", "1")
        proxy.fault = lambda request: (
            "internal" if request.headers.get("Range") == last.headers["Range"] else None
        )
        assert b"was unavailable" in fusefs("fsck", url, "-y", code=8)
    proxy.fault = lambda request: None
    assert fusefs("cat", url, "file") == DATA
    fusefs("fsck", url)


def test_a_mistake_gets_one_line_with_its_cause(url):
    assert "no such image" in refusal("info", url)
    assert "bucket does not exist" in refusal("mkfs", "s3://no-such-bucket/image")
    assert "secret key" in refusal("fsck", url, code=8, env={"AWS_SECRET_ACCESS_KEY": "wrong"})


def test_a_failed_mkfs_leaves_the_bucket_empty(gateway, bucket_name, url, fusefs):
    fusefs("mkfs", url, "--size", "1", code=1)
    assert gateway.objects_in(bucket_name) == {}
