"""The PageIO on each real store, with faults put in its way."""

import errno
import json
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.location import open_page_io
from tests.cli.running import refusal as cli_refusal
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.gateway import closed_port
from tests.storage.pages.backends.s3.proxy import FAULTS

DATA = random.Random(0).randbytes(512 * 4096)


def store(url, data=DATA):
    with closing(open_page_io(url, writable=True, create=True)) as io:
        io.resize(len(data) // 4096)
        io.write(0, data)
        io.sync()


def load(url):
    with closing(open_page_io(url, writable=False)) as io:
        return io.read(0, io.page_count())


def refusal(url, **how):
    with pytest.raises(ImageError) as caught:
        open_page_io(url, **{"writable": True, "create": True, **how})
    assert caught.value.strerror.isprintable()
    return caught.value.strerror


@pytest.mark.parametrize("prefix", ["", "/a b/é+%2F&?#"])
def test_pages_come_back_under_any_prefix(proxy, bucket_name, prefix, monkeypatch):
    monkeypatch.setenv("FUSEFS_S3_GRACE_SECONDS", "0")
    url = f"s3://{bucket_name}{prefix}"
    with pytest.raises(FileNotFoundError):
        load(url)
    store(url, DATA[::-1])
    store(url)
    assert load(url) == DATA
    assert any(
        request.method == "DELETE" and "/data/" in request.path for request in proxy.requests
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_at_every_kind_of_request_is_waited_out(
    gateway, proxy, bucket_name, url, fault, monkeypatch
):
    store(url, DATA[::-1])
    monkeypatch.setenv("FUSEFS_S3_GRACE_SECONDS", "0")
    monkeypatch.setattr("fusefs.storage.pages.backends.backoff._FIRST_PAUSE_SECONDS", 0.001)
    seen = set()

    def spoil_first_try(request):
        kind = request.method, request.path, request.headers.get("Content-MD5")
        if fault == "stall":  # Each costs a time-out, so stall once for each method.
            kind = request.method
        if kind in seen:
            return None
        seen.add(kind)
        return fault

    if fault == "stall":
        monkeypatch.setattr("fusefs.storage.pages.backends.s3.bucket._SILENCE_SECONDS", 1)
    proxy.fault = spoil_first_try
    store(url)
    seen.clear()
    assert load(url) == DATA
    objects = gateway.objects_in(bucket_name)
    assert set(objects) == read_bucket(objects)[2]


def test_an_outage_fails_clearly_and_damages_nothing(proxy, url, monkeypatch):
    store(url)
    monkeypatch.setenv("FUSEFS_S3_TIMEOUT_SECONDS", "2")
    with closing(open_page_io(url, writable=True)) as io:
        io.write(0, DATA[::-1])
        proxy.fault = lambda request: "throttle" if request.path.endswith("/head") else None
        with pytest.raises(ImageError, match=r"unavailable for \d+ s \(503 SlowDown\)") as caught:
            io.sync()
        proxy.fault = lambda request: None
    assert caught.value.errno == errno.ETIMEDOUT
    assert load(url) == DATA


def test_of_racing_writers_exactly_one_gets_the_hold(url):
    def attempt(_):
        try:
            return open_page_io(url, writable=True, create=True)
        except ImageBusyError:
            return None

    for _ in ("creating", "opening"):
        with ThreadPoolExecutor(4) as pool:
            winners = [io for io in pool.map(attempt, range(4)) if io]
        for io in winners:
            io.close()
        assert len(winners) == 1


def test_reading_needs_only_the_permission_to_get(gateway, proxy, bucket_name, url, point_at):
    store(url)
    gateway.allow(bucket_name, "s3:GetObject")
    point_at(proxy.port, "reader")
    assert load(url) == DATA
    assert "denied access" in refusal(url)


def test_a_listing_is_followed_through_all_its_pages(gateway, proxy, bucket_name):
    from fusefs.storage.pages.backends.s3.bucket import Bucket

    client, keys = gateway.client(), [f"garbage/{number:02}" for number in range(12)]
    for key in keys:
        client.put_object(Bucket=bucket_name, Key=f"é +/{key}", Body=b"x")
    with closing(Bucket(bucket_name, "é +/", 60)) as bucket:
        bucket._client.meta.events.register(
            "provide-client-params.s3.ListObjectsV2", lambda params, **_: params.update(MaxKeys=4)
        )
        proxy.fault = lambda request: {2: "internal", 3: "empty"}.get(len(proxy.requests))
        assert [listed.key for listed in bucket.scan("garbage/", keys[1])] == keys[2:]
    assert len(proxy.requests) == 5


def test_a_store_that_ignores_conditions_is_refused(gateway, proxy, bucket_name, url):
    gateway.allow(bucket_name, "s3:PutObject", anybody=True)
    proxy.fault = lambda request: "unconditional" if request.method == "PUT" else None
    assert "ignores conditional writes" in refusal(url)


@pytest.mark.parametrize("writable", [True, False])
def test_a_missing_bucket_is_not_a_missing_image(proxy, writable):
    assert "bucket does not exist" in refusal("s3://no-such-bucket/x", writable=writable)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("AWS_ACCESS_KEY_ID", "nobody", "does not know this access key"),
        ("AWS_SECRET_ACCESS_KEY", "wrong", "rejected the secret key"),
        ("AWS_SECRET_ACCESS_KEY", "", "AWS_SECRET_ACCESS_KEY"),
        ("AWS_ACCESS_KEY_ID", "", "no S3 credentials"),
        ("AWS_PROFILE", "absent", "absent"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "Invalid endpoint"),
    ],
)
def test_a_bad_setting_gets_one_line_with_the_cause(url, monkeypatch, name, value, message):
    monkeypatch.setenv(name, value)
    assert message in refusal(url)


@pytest.fixture
def issue_credentials(tmp_path, monkeypatch):
    """Credentials come from a program, and so near their end that each request asks it again."""
    issued = tmp_path / "issued"

    def issue(minutes_left):
        end = datetime.now(UTC) + timedelta(minutes=minutes_left)
        keys = {"AccessKeyId": "writer", "SecretAccessKey": "writer-secret"}
        issued.write_text(json.dumps({"Version": 1, "Expiration": end.isoformat(), **keys}))
        return issued

    (tmp_path / "config").write_text(f"[default]\ncredential_process = cat '{issued}'\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    return issue


@pytest.mark.parametrize("fault", ["fails", "expired", "garbled"])
def test_a_source_of_credentials_that_falters_is_waited_out(
    url, issue_credentials, fault, monkeypatch
):
    issued = issue_credentials(0.9)
    with closing(open_page_io(url, writable=True, create=True)) as io:
        io.resize(1)
        io.write(0, DATA[:4096])
        if fault == "fails":
            issued.unlink()
        elif fault == "expired":
            issue_credentials(-1)
        else:
            issued.write_text("{")
        clock = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: issue_credentials(60))
        monkeypatch.setattr("fusefs.storage.pages.backends.s3.retry.time", clock)
        io.sync()
    assert load(url) == DATA[:4096]


def test_a_source_of_expired_credentials_gets_one_line(url, issue_credentials, monkeypatch):
    monkeypatch.setenv("FUSEFS_S3_TIMEOUT_SECONDS", "1")
    issue_credentials(-1)
    assert "expired" in cli_refusal("mkfs", url)


def test_a_request_signed_before_a_long_suspension_is_signed_anew(proxy, url):
    store(url)
    proxy.requests.clear()
    proxy.fault = lambda request: "skewed" if len(proxy.requests) == 1 else None
    assert load(url) == DATA
    proxy.fault = lambda request: "skewed"
    assert "clock is too far" in refusal(url)


def test_an_endpoint_that_never_answers_is_named(point_at, monkeypatch):
    monkeypatch.setenv("FUSEFS_S3_TIMEOUT_SECONDS", "1")
    with closed_port() as port:
        point_at(port)
        assert f"127.0.0.1:{port} was unavailable" in refusal("s3://data/x")
