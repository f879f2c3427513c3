"""A slow line is waited for, a silent one is not, and certificates are found from any folder."""

import errno
import ipaddress
import random
import ssl
import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.bucket import Bucket
from fusefs.storage.pages.backends.s3.retry import BadReplyError, Retrier
from tests.storage.pages.backends.s3.loopback_store import LoopbackStore


@pytest.fixture
def secure_server(tmp_path, monkeypatch):
    """Its certificate is ca.pem, in the current folder."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=store")
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - timedelta(days=1), now + timedelta(days=1)
    )
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (tmp_path / "ca.pem").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca.pem", tmp_path / "key")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    with LoopbackStore(tls) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"https://127.0.0.1:{server.port}")
        yield server


@pytest.fixture(params=["server", "secure_server"])
def either_server(request, monkeypatch):
    monkeypatch.setenv("AWS_CA_BUNDLE", "ca.pem")
    return request.getfixturevalue(request.param)


@pytest.mark.sweep
@pytest.mark.parametrize("size_bytes", [1 << 20, 6 << 20])
def test_an_upload_goes_on_while_bytes_move(either_server, monkeypatch, size_bytes):
    """The small one ends in the kernel's buffer, and the large one waits for room there."""
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.bucket._CONNECT_SECONDS", 0.5)
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.bucket._SILENCE_SECONDS", 0.5)
    data, pieces = random.Random(0).randbytes(size_bytes), []

    def slow_at_first():
        pieces.append(None)
        time.sleep(0.025 if len(pieces) < 60 else 0)

    either_server.before_piece = slow_at_first
    with closing(Bucket("data", "", 10)) as bucket:
        bucket.put("key", data)
    assert either_server.objects == {"key": data}
    assert len(pieces) == size_bytes // LoopbackStore.PIECE_BYTES  # It was sent once.


@pytest.mark.sweep
@pytest.mark.parametrize("size_bytes", [200_000, 6 << 20])
def test_an_upload_that_stands_still_times_out(either_server, size_bytes):
    ended = threading.Event()
    either_server.before_piece = lambda: ended.wait(60)
    try:
        with closing(Bucket("data", "", 1)) as bucket, pytest.raises(ImageError) as caught:
            bucket.put("key", bytes(size_bytes))
    finally:
        ended.set()
    assert caught.value.errno == errno.ETIMEDOUT


def test_the_time_that_an_upload_made_progress_is_no_outage(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, sleep=lambda _: None)
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.retry.time", clock)
    retrier, tries_seconds = Retrier("store", 120, None), [500, 0, 300]
    retrier.run(lambda: None)

    def upload():
        if not tries_seconds:
            return "stored"
        clock.now += tries_seconds.pop()
        raise BadReplyError

    assert retrier.run(upload) == "stored"


@pytest.mark.parametrize("setting", ["AWS_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "ca_bundle"])
def test_a_relative_bundle_is_found_after_a_change_of_folder(
    secure_server, tmp_path, monkeypatch, setting
):
    if setting.isupper():
        monkeypatch.setenv(setting, "ca.pem")
    else:
        (tmp_path / "config").write_text("[default]\nca_bundle = ca.pem\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", "config")
    with closing(Bucket("data", "", 1)) as bucket:
        bucket.put("before", b"1")
        monkeypatch.chdir("/")
        bucket.put("after", b"2")
    assert secure_server.objects == {"before": b"1", "after": b"2"}


def test_a_certificate_that_is_in_no_bundle_is_refused(secure_server):
    with closing(Bucket("data", "", 1)) as bucket, pytest.raises(ImageError, match="not trusted"):
        bucket.put("key", b"1")
