"""A session that ends is waited for, and is renewed from where it first came."""

import errno
import hashlib
import json
import re
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.bucket import Bucket

ROLE = "arn:aws:iam::123456789012:role/writer"
START_URL = "http://127.0.0.1/start"
PROFILES = {
    "file": "",
    "process": "credential_process = cat process.json",
    "script": "credential_process = ./script",
    "role": f"role_arn = {ROLE}\nsource_profile = base",
    "token in profile": f"role_arn = {ROLE}\nweb_identity_token_file = token",
    "token in environment": "",
    "container": "",
    "sso": f"sso_start_url = {START_URL}\nsso_region = us-east-1\n"
    "sso_account_id = 123456789012\nsso_role_name = writer",
}


class Sessions:
    """A store and its token services, which honour only the key of the current session."""

    def __init__(self, server, folder):
        self.folder, self.source = folder, None
        self.key, self.number = None, 0
        self.lifetime = timedelta(hours=2)
        server.refusal, server.answer, server.issue = self.refusal, self.answer, self.issue

    def log_in(self):
        self.number += 1
        self.key = key = f"session{self.number}"
        keys = f"aws_access_key_id = {key}\naws_secret_access_key = x\naws_session_token = y\n"
        profile = "default" if self.source == "file" else "base"
        (self.folder / "credentials").write_text(f"[{profile}]\n{keys}")
        (self.folder / "token").write_text(key)
        (self.folder / "process.json").write_text(json.dumps({"Version": 1, **self.keys()}))
        cached = self.folder / f"{hashlib.sha1(START_URL.encode()).hexdigest()}.json"
        cached.write_text(json.dumps({"accessToken": key, "expiresAt": "2999-01-01T00:00:00Z"}))

    def keys(self):
        end = (datetime.now(UTC) + self.lifetime).isoformat()
        secrets = dict.fromkeys(("SecretAccessKey", "SessionToken", "Token"), "x")
        return {"AccessKeyId": self.key, "Expiration": end, **secrets}

    def refusal(self, request):
        signer = re.search(r"Credential=(\w+)", request.headers["Authorization"])[1]
        return None if signer == self.key else (400, "ExpiredToken")

    def answer(self, request):
        if not request.path.startswith(("/federation/", "/container")):
            return None
        token = request.headers.get("x-amz-sso_bearer_token", request.headers["Authorization"])
        if token != self.key:
            return 401, b"{}", {"x-amzn-ErrorType": "UnauthorizedException"}
        keys = self.keys()
        role = {name[0].lower() + name[1:]: value for name, value in keys.items()}
        role["expiration"] = int((time.time() + self.lifetime.total_seconds()) * 1000)
        return 200, json.dumps({"roleCredentials": role, **keys}).encode()

    def issue(self, form):
        if not self.key or form.get("WebIdentityToken", [self.key]) != [self.key]:
            return 403, "<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>"
        fields = "".join(f"<{name}>{value}</{name}>" for name, value in self.keys().items())
        result = form["Action"][0] + "Result"
        return 200, f"<Reply><{result}><Credentials>{fields}</Credentials></{result}></Reply>"


@pytest.fixture
def sessions(server, tmp_path, monkeypatch):
    """Every path in the settings is relative."""
    sessions = Sessions(server, tmp_path)

    def use(source):
        sessions.source = source
        (tmp_path / "config").write_text(f"[default]\n{PROFILES[source]}\n")
        if source == "token in environment":
            monkeypatch.setenv("AWS_ROLE_ARN", ROLE)
            monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", "token")
        elif source == "container":
            address = f"http://127.0.0.1:{server.port}/container"
            monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", address)
            monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token")
        sessions.log_in()

    sessions.use = use
    (tmp_path / "script").write_text("#!/bin/sh\ncat process.json\n")
    (tmp_path / "script").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_CONFIG_FILE", "config")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", "credentials")
    monkeypatch.setattr("botocore.credentials.SSOProvider._SSO_TOKEN_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("botocore.utils.ContainerMetadataFetcher.SLEEP_TIME", 0)
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.credentials._RELOAD_SECONDS", 0)
    return sessions


def log_in_at_third_pause(sessions, monkeypatch):
    pauses = []

    def sleep(seconds):
        pauses.append(seconds)
        if len(pauses) == 3:
            sessions.log_in()

    clock = SimpleNamespace(monotonic=time.monotonic, sleep=sleep)
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.retry.time", clock)


@pytest.mark.parametrize("source", PROFILES)
def test_a_session_that_ends_is_waited_for_in_any_folder(server, sessions, monkeypatch, source):
    sessions.use(source)
    log_in_at_third_pause(sessions, monkeypatch)
    with closing(Bucket("data", "", 20)) as bucket:
        bucket.put("before", b"1")
        monkeypatch.chdir("/")
        monkeypatch.setenv("AWS_PROFILE", "for-another-image")
        sessions.key = None
        bucket.put("after", b"2")
    assert server.objects == {"before": b"1", "after": b"2"}


@pytest.mark.parametrize("source", ["role", "sso"])
def test_a_token_service_that_refuses_is_waited_for(server, sessions, monkeypatch, source):
    sessions.lifetime = timedelta(seconds=50)  # So short that each request asks for more.
    sessions.use(source)
    log_in_at_third_pause(sessions, monkeypatch)
    with closing(Bucket("data", "", 20)) as bucket:
        bucket.put("before", b"1")
        sessions.key = None
        bucket.put("after", b"2")
    assert server.objects == {"before": b"1", "after": b"2"}


def test_a_session_that_nobody_renews_is_named_and_no_other_source_is_tried(sessions):
    sessions.use("file")
    with closing(Bucket("data", "", 1)) as bucket:
        bucket.put("before", b"1")
        sessions.use("process")
        with pytest.raises(ImageError, match=r"no valid credentials .*: renew them") as caught:
            bucket.put("after", b"2")
    assert caught.value.errno == errno.ETIMEDOUT


@pytest.mark.parametrize("source", ["file", "role", "sso"])
def test_a_session_that_had_ended_before_is_refused_at_once(sessions, source):
    sessions.use(source)
    sessions.key = None
    with closing(Bucket("data", "", 10**6)) as bucket, pytest.raises(ImageError) as caught:
        bucket.put("key", b"1")
    assert caught.value.errno != errno.ETIMEDOUT
    assert re.search("expired|AccessDenied", caught.value.strerror)
