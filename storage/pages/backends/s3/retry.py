"""Which failures of a request pass, how long to wait them out, and what to say of the rest."""

import errno
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from botocore import exceptions, parsers

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.backoff import BRIEF_SECONDS, Backoff
from fusefs.storage.pages.backends.s3.credentials import LapseError, RenewableCredentials
from fusefs.storage.pages.backends.s3.store import ConditionError, MissingObjectError, one_line

Result = TypeVar("Result")

_PASSING_STATUSES = (408, 409, 429)  # 409 is a race with another request for the same key.
_PASSING_CODES = ("BadDigest", "IncompleteBody", "RequestTimeout", "XAmzContentSHA256Mismatch")
_CREDENTIALS = "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_REFUSALS = {
    "AccessDenied": "the store denied access: check the prefix, credentials and bucket policy",
    "ExpiredToken": "the credentials have expired: renew them",
    "InvalidAccessKeyId": f"the store does not know this access key: {_CREDENTIALS}",
    "NoSuchBucket": "the bucket does not exist: create it, or check its name and the endpoint",
    "NotImplemented": "the store lacks conditional writes or another needed call: use another",
    "QuotaExceeded": "the bucket's quota is used up: raise it",
    "RequestTimeTooSkewed": "this machine's clock is too far from the store's: set it",
    "SignatureDoesNotMatch": f"the store rejected the secret key: {_CREDENTIALS}",
}
# A request that was signed just before its process was suspended gets these. A new one may not.
_AGED_SIGNATURE_CODES = ("ExpiredToken", "RequestTimeTooSkewed")
_ENDED_CODES = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired")


class BadReplyError(Exception):
    """A reply that is cut short or is not what was asked for."""


class BadRequestError(ImageError):
    """The store answered 400, with no code that we know."""


class _Fault(NamedTuple):
    """One that may pass, and what to say if it does not."""

    what: str
    cause: str
    remedy: str


class Retrier:
    def __init__(
        self, endpoint: str, timeout_seconds: float, credentials: RenewableCredentials
    ) -> None:
        self._endpoint = one_line(endpoint)
        self._timeout_seconds = timeout_seconds
        # A try that took longer was making progress, on a slow line, for the rest of its time.
        self._longest_stall_seconds = timeout_seconds / 3
        self._credentials = credentials
        self._has_answered = self._has_accepted = False

    def hurry(self) -> None:
        self._timeout_seconds = min(self._timeout_seconds, BRIEF_SECONDS)

    def run(self, request: Callable[[], Result]) -> Result:
        """Repeat `request`, which reads the whole reply, until it succeeds or time is up."""
        tries = Backoff()
        while True:
            tried_at = time.monotonic()
            try:
                result = request()
            except exceptions.ClientError as error:
                self._has_answered = True
                fault = self._refused(error, tries.is_first_try)
            except (LapseError, RuntimeError, ValueError) as error:
                fault = self._lapsed(error)
            except (exceptions.BotoCoreError, parsers.ResponseParserError, BadReplyError) as error:
                fault = self._outage(_passing_fault(error))
            else:
                self._has_answered = self._has_accepted = True
                return result
            tries.started_at += max(0, time.monotonic() - tried_at - self._longest_stall_seconds)
            if tries.is_over(self._patience_seconds()):
                what = f"{fault.what} for {tries.waited_seconds:.0f} s"
                raise ImageError(f"{what} ({fault.cause}): {fault.remedy}", errno.ETIMEDOUT)
            time.sleep(tries.next_pause_seconds())

    def _refused(self, error: exceptions.ClientError, first_try: bool) -> _Fault:
        status, code = _status_and_code(error)
        if status in (401, 403) and self._credentials.are_missing:
            raise ImageError(
                f"no S3 credentials were found, and no public image is there: {_CREDENTIALS}",
                errno.EACCES,
            ) from None
        # Stores differ in what they call a session that has ended.
        has_ended = code in _ENDED_CODES or (
            status in (400, 403) and self._credentials.have_expired()
        )
        if has_ended and self._has_accepted:
            return self._lapsed(LapseError(code))
        return self._outage(_passing_reply(status, code, first_try))

    def _lapsed(self, error: Exception) -> _Fault:
        """A source that has worked is waited for, like the store itself."""
        if not self._has_answered:
            raise settings_error(error) from None
        self._credentials.note_lapse()
        return _Fault("there were no valid credentials", one_line(str(error)), "renew them")

    def _outage(self, cause: str) -> _Fault:
        what = f"the store at {self._endpoint} was unavailable"
        return _Fault(what, cause, "check the network and the endpoint")

    def _patience_seconds(self) -> float:
        if self._has_answered:
            return self._timeout_seconds
        return min(self._timeout_seconds, BRIEF_SECONDS)


def settings_error(error: Exception) -> ImageError:
    if isinstance(error, exceptions.NoCredentialsError):
        return ImageError(f"no S3 credentials were found: {_CREDENTIALS}", errno.EACCES)
    return ImageError(f"cannot use the store ({one_line(str(error))}): check the AWS settings")


def _status_and_code(error: exceptions.ClientError) -> tuple[int, str]:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, one_line(str(error.response.get("Error", {}).get("Code")))


def _passing_reply(status: int, code: str, first_try: bool) -> str:
    """Name an error reply that is worth another try, and raise any other."""
    if code == "NoSuchKey":
        raise MissingObjectError from None
    if status == 412:
        raise ConditionError from None
    if first_try and code in _AGED_SIGNATURE_CODES:
        return code
    if code in _REFUSALS:
        raise ImageError(_REFUSALS[code], errno.EACCES) from None
    if status >= 500 or status in _PASSING_STATUSES or code in _PASSING_CODES:
        return f"{status} {code}"
    raise (BadRequestError if status == 400 else ImageError)(
        f"the store refused a request ({status} {code}): check the AWS settings",
        errno.EACCES,
    ) from None


def _passing_fault(error: Exception) -> str:
    """The same, for a request that got no usable reply."""
    if isinstance(error, exceptions.ConnectTimeoutError | exceptions.ReadTimeoutError):
        return "timed out"
    if isinstance(error, exceptions.SSLError) and "CERTIFICATE_VERIFY_FAILED" in str(error):
        raise ImageError("the store's certificate is not trusted: set AWS_CA_BUNDLE") from None
    if isinstance(error, exceptions.ConnectionError):
        return "could not connect"
    if isinstance(error, exceptions.HTTPClientError | exceptions.IncompleteReadError):
        return "the connection broke"
    if isinstance(error, BadReplyError | parsers.ResponseParserError):
        return "its replies make no sense"
    raise settings_error(error) from None
