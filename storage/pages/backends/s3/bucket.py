"""An ObjectStore on boto3."""

import base64
import contextlib
import email.utils
import functools
import hashlib
import re
import time
from collections.abc import Iterator
from typing import Any

import boto3
import urllib3
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from fusefs.storage.pages.backends.s3.aws_settings import AwsSettings
from fusefs.storage.pages.backends.s3.connection import allow_slow_uploads
from fusefs.storage.pages.backends.s3.credentials import RenewableCredentials
from fusefs.storage.pages.backends.s3.hold import require_conditions
from fusefs.storage.pages.backends.s3.options import Signing
from fusefs.storage.pages.backends.s3.retry import (
    BadReplyError,
    BadRequestError,
    Retrier,
    settings_error,
)
from fusefs.storage.pages.backends.s3.store import (
    ConditionError,
    Fetched,
    Listed,
    MissingObjectError,
)
from fusefs.storage.pages.chunk_cache import GUESSING_THREADS, URGENT_THREADS

_CONNECTIONS = URGENT_THREADS + GUESSING_THREADS + 16  # The rest upload and delete.
_CONNECT_SECONDS = 5
_SILENCE_SECONDS = 20
_SMALL_BODY_BYTES = 1 << 20

Reply = dict[str, Any]

_tested: dict[tuple[str, str], tuple[str, ...]] = {}  # Each bucket's form of ETag, by endpoint.


class Bucket:
    def __init__(
        self, name: str, prefix: str, timeout_seconds: float, signing: Signing = Signing.ALWAYS
    ) -> None:
        self._name, self._prefix = name, prefix
        self._client, credentials = _connect(timeout_seconds, signing)
        self._retrier = Retrier(self._client.meta.endpoint_url, timeout_seconds, credentials)
        # HTTP asks for quotes, Ceph matches only a bare ETag, and a store whose own are weak may
        # want that said. A form may be refused as malformed or as no match. A success decides.
        self._etag_forms: tuple[str, ...] = ('"{}"', "{}", 'W/"{}"')

    def test_conditions(self) -> None:
        """As each writer must, but only once in a process."""
        place = (self._client.meta.endpoint_url, self._name)
        if place not in _tested:
            require_conditions(self)
            _tested[place] = self._etag_forms
        self._etag_forms = _tested[place]

    def get(self, key: str, start: int, size_bytes: int) -> Fetched:
        return self._retrier.run(lambda: self._get_once(key, start, size_bytes))

    def _get_once(self, key: str, start: int, size_bytes: int) -> Fetched:
        try:
            reply = self._client.get_object(
                **self._address(key), Range=f"bytes={start}-{start + size_bytes - 1}"
            )
        except exceptions.ClientError as error:
            if error.response.get("Error", {}).get("Code") == "InvalidRange":
                return Fetched(b"", "", 0)
            raise
        with contextlib.closing(reply["Body"]) as body:
            if reply.get("ContentLength") != _expected_bytes(reply, start, size_bytes):
                raise BadReplyError
            try:
                data = body.read()
            except urllib3.exceptions.HTTPError:  # botocore lets a TLS fault in a body through.
                raise BadReplyError from None
        return Fetched(data, _etag(reply), _age_seconds(reply, reply))

    def put(self, key: str, data: bytes) -> str:
        return self._put(key, data)

    def swap(self, key: str, data: bytes, etag: str | None) -> str:
        if etag is None:
            return self._put(key, data, IfNoneMatch="*")
        refusals: list[Exception] = []
        for form in self._etag_forms:
            try:
                new_etag = self._put(key, data, IfMatch=form.format(etag))
            except (ConditionError, MissingObjectError):
                refusals.insert(0, ConditionError())
            except BadRequestError as error:
                refusals.append(error)
            else:
                self._etag_forms = (form,)
                return new_etag
        raise refusals[0]

    def _put(self, key: str, data: bytes, **condition: str) -> str:
        digest = base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
        request = self._address(key) | condition | {"Body": data, "ContentMD5": digest}
        return self._retrier.run(lambda: _etag(self._client.put_object(**request)))

    def delete(self, key: str) -> None:
        with contextlib.suppress(MissingObjectError):
            self._retrier.run(lambda: self._client.delete_object(**self._address(key)))

    def scan(self, prefix: str, after: str = "") -> Iterator[Listed]:
        position: dict[str, str] | None = {"StartAfter": self._prefix + after} if after else {}
        while position is not None:
            page, position = self._retrier.run(functools.partial(self._list, prefix, position))
            yield from page

    def _list(
        self, prefix: str, position: dict[str, str]
    ) -> tuple[list[Listed], dict[str, str] | None]:
        """One page, which may be empty without being the last, and where the next starts."""
        reply = self._client.list_objects_v2(
            Bucket=self._name, Prefix=self._prefix + prefix, **position
        )
        page = [
            Listed(entry.get("Key", "").removeprefix(self._prefix), _age_seconds(entry, reply))
            for entry in reply.get("Contents", ())
        ]
        if "IsTruncated" not in reply:  # A reply of 200 may still have an empty body.
            raise BadReplyError
        if not reply["IsTruncated"]:
            return page, None
        following = {"ContinuationToken": reply.get("NextContinuationToken", "")}
        if following in (position, {"ContinuationToken": ""}):
            raise BadReplyError
        return page, following

    def hurry(self) -> None:
        self._retrier.hurry()

    def close(self) -> None:
        self._client.close()

    def _address(self, key: str) -> dict[str, str]:
        return {"Bucket": self._name, "Key": self._prefix + key}


def _connect(timeout_seconds: float, signing: Signing) -> tuple[Any, RenewableCredentials]:
    silence_seconds = min(_SILENCE_SECONDS, timeout_seconds / 3)
    config = Config(
        connect_timeout=min(_CONNECT_SECONDS, timeout_seconds / 3),
        read_timeout=silence_seconds,
        max_pool_connections=_CONNECTIONS,
        # botocore's retries count tries instead of time, and do not cover reading a body.
        retries={"mode": "standard", "total_max_attempts": 1},
        # Many stores reject the newer checksums. Content-MD5 protects uploads instead.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    try:
        settings = AwsSettings()
        session = settings.new_session()
        credentials = RenewableCredentials(settings, session, may_look=signing is not Signing.NEVER)
        if signing is not Signing.ALWAYS and credentials.are_missing:
            config = config.merge(Config(signature_version=UNSIGNED))
        session.register_component("credential_provider", credentials)
        client = boto3.session.Session(botocore_session=session).client("s3", config=config)
    except (exceptions.BotoCoreError, exceptions.ClientError, OSError, ValueError) as error:
        raise settings_error(error) from None
    client.meta.events.register("before-sign.s3.PutObject", _send_small_body_at_once)
    allow_slow_uploads(client, silence_seconds)
    return client, credentials


def _send_small_body_at_once(request: Any, **_: object) -> None:
    """Waiting for 100 Continue would double the round trips of an fsync."""
    if len(request.data.getvalue()) <= _SMALL_BODY_BYTES:
        del request.headers["Expect"]


def _expected_bytes(reply: Reply, start: int, size_bytes: int) -> int:
    """How long the body of a true answer to this range is."""
    if "ContentRange" not in reply and start == 0:
        return min(size_bytes, int(reply.get("ContentLength", 0)))
    found = re.fullmatch(r"bytes (\d{1,20})-\d+/(\d{1,20})", reply.get("ContentRange", ""))
    if not found or int(found[1]) != start:
        raise BadReplyError
    return min(size_bytes, int(found[2]) - start)


def _etag(reply: Reply) -> str:
    """Bare, since a proxy may weaken in one reply the ETag that it leaves strong in another."""
    if not (etag := str(reply.get("ETag", "")).removeprefix("W/").strip('"')):
        raise BadReplyError
    return etag


def _age_seconds(entry: Reply, reply: Reply) -> float:
    if "LastModified" not in entry:
        raise BadReplyError
    date = email.utils.parsedate_tz(reply["ResponseMetadata"]["HTTPHeaders"].get("date", ""))
    now = email.utils.mktime_tz(date) if date else time.time()
    return max(0.0, now - float(entry["LastModified"].timestamp()))
