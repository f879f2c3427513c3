"""Reading a bucket with no credentials, and queueing for one through a real connection."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import fusefs
from tests.library.images import contents


def publish(url):
    with fusefs.open(url, create=True) as volume:
        (volume.root / "a").write_bytes(b"public")


def forget_credentials(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)


@pytest.mark.parametrize("is_told", [False, True])
def test_a_reader_signs_nothing(server, monkeypatch, is_told):
    publish("s3://data/set")
    monkeypatch.setenv("FUSEFS_S3_ANONYMOUS", "1") if is_told else forget_credentials(monkeypatch)
    server.refusal = lambda request: "Authorization" in request.headers and (400, "Signed")
    with fusefs.open("s3://data/set", readonly=True) as volume:
        assert contents(volume.root) == {"a": b"public"}
    with pytest.raises(fusefs.ImageError, match="only reads" if is_told else "no S3 credentials"):
        fusefs.open("s3://data/set")


def test_a_real_store_serves_what_is_public_and_nothing_else(
    gateway, bucket_name, url, monkeypatch
):
    publish(url)
    forget_credentials(monkeypatch)
    with pytest.raises(fusefs.ImageError, match="no S3 credentials were found, and no public"):
        fusefs.open(url, readonly=True)
    gateway.allow(bucket_name, "s3:GetObject", anybody=True)
    with fusefs.open(url, readonly=True) as volume:
        assert contents(volume.root) == {"a": b"public"}


def test_writers_that_wait_all_get_their_turn(url):
    def add(name):
        with fusefs.open(url, wait=120) as volume:
            (volume.root / name).touch()

    publish(url)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, "bcde"))
    with fusefs.open(url, readonly=True) as volume:
        assert sorted(contents(volume.root)) == list("abcde")
