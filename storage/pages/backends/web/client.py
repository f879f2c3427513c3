"""Fetching ranges of one URL, through proxies, redirects and passing faults.

No message holds a URL or what urllib3 says of one, since that may have a password or a token in it.
"""

import errno
import os
import re
import ssl
import threading
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote, urljoin
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import urllib3
from urllib3 import exceptions
from urllib3.util import Url, make_headers, parse_url

from fusefs.quoting import printable
from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.backoff import BRIEF_SECONDS, Backoff
from fusefs.storage.pages.chunk_cache import GUESSING_THREADS, URGENT_THREADS

_TIMEOUT = urllib3.Timeout(connect=5, read=20)
_PATIENCE_SECONDS = 120
_MAX_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)
_PASSING = (408, 429, 500, 502, 503, 504)
_PORTS = {"http": 80, "https": 443}
_BUNDLE_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})")
_DOWNLOAD = "download the image, or serve it with another server"
_PROXY_REFUSAL = "the proxy denied access: check https_proxy, http_proxy and no_proxy"


class ServedVersion(NamedTuple):
    """What a server says of a file, and would say differently of another."""

    size_bytes: int
    tag: str = ""


class _PassingError(Exception):
    """Another try may do better."""


class WebClient:
    """Any thread may call it. The environment's settings are those of when it was made."""

    def __init__(self, url: str) -> None:
        self._given = _parse(url, "this is no URL of an image: check it, and escape its password")
        self._found = self._given  # Where the redirects last led.
        self._proxies = getproxies_environment()
        bundle = next(filter(None, map(os.environ.get, _BUNDLE_VARIABLES)), None)
        self._bundle = bundle and os.path.abspath(bundle)
        self._managers: dict[tuple[str | None, bool], urllib3.PoolManager] = {}
        self._patience_seconds = BRIEF_SECONDS
        self._closing = threading.Event()

    def get(self, start: int, end: int) -> tuple[bytes, ServedVersion]:
        """It is short only where the file ends."""
        tries = Backoff()
        while True:
            try:
                found = self._get_once(start, end)
            except (_PassingError, exceptions.HTTPError) as error:
                cause = _passing_cause(error)
            else:
                self._patience_seconds = _PATIENCE_SECONDS
                return found
            is_over = tries.is_over(self._patience_seconds)
            if is_over or self._closing.wait(tries.next_pause_seconds()):
                what = f"the server was unavailable for {tries.waited_seconds:.0f} s ({cause})"
                raise ImageError(f"{what}: check the network and the URL", errno.ETIMEDOUT)

    def hurry(self) -> None:
        """Stop waiting out faults, in calls under way too."""
        self._closing.set()

    def close(self) -> None:
        for manager in list(self._managers.values()):
            manager.clear()

    def _get_once(self, start: int, end: int) -> tuple[bytes, ServedVersion]:
        """The address that a redirect gave may lapse, and then the first one is asked again."""
        if (found := self._found) != self._given:
            try:
                return self._follow(found, start, end)
            except (OSError, _PassingError, exceptions.HTTPError):
                self._found = self._given
        return self._follow(self._given, start, end)

    def _follow(self, url: Url, start: int, end: int) -> tuple[bytes, ServedVersion]:
        for _ in range(_MAX_REDIRECTS + 1):
            reply = self._request(url, start, end)
            try:
                if reply.status not in _REDIRECTS:
                    found, self._found = _range_in(reply, start, end), url
                    return found
                url = _redirected(url, reply.headers.get("Location", ""))
            finally:
                if reply.length_remaining != 0:
                    reply.close()  # The rest may be the whole image.
                reply.release_conn()
        raise ImageError("the server redirects without end: check the URL", errno.ELOOP)

    def _request(self, url: Url, start: int, end: int) -> urllib3.BaseHTTPResponse:
        headers = {"Range": f"bytes={start}-{end - 1}", "Accept-Encoding": "identity"}
        headers["User-Agent"] = "fusefs"
        if self._given.auth and _is_same_site(self._given, url):
            headers |= make_headers(basic_auth=_credentials(self._given.auth))
        return self._manager(url).urlopen(
            "GET",
            url._replace(auth=None, fragment=None).url,
            headers=headers,
            redirect=False,
            retries=False,
            timeout=_TIMEOUT,
            preload_content=False,
            decode_content=False,
        )

    def _manager(self, url: Url) -> urllib3.PoolManager:
        proxy = self._proxies.get(url.scheme or "") or self._proxies.get("all")
        if proxy and proxy_bypass_environment(url.netloc, self._proxies):
            proxy = None
        key = (proxy, url.scheme == "https")
        if key not in self._managers:
            self._managers.setdefault(key, self._new_manager(*key))
        return self._managers[key]

    def _new_manager(self, proxy: str | None, is_secure: bool) -> urllib3.PoolManager:
        maxsize, context = URGENT_THREADS + GUESSING_THREADS, self._context if is_secure else None
        if proxy is None:
            return urllib3.PoolManager(maxsize=maxsize, ssl_context=context)
        url = _parse(
            proxy if "://" in proxy else f"http://{proxy}",
            "the proxy that the environment names is not http:// or https://: change or unset it",
        )
        return urllib3.ProxyManager(
            url._replace(auth=None).url,
            proxy_headers=make_headers(proxy_basic_auth=url.auth and _credentials(url.auth)),
            proxy_ssl_context=self._context if url.scheme == "https" else None,
            maxsize=maxsize,
            ssl_context=context,
        )

    @cached_property
    def _context(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self._bundle)
        except OSError:
            raise ImageError(
                f"no certificates can be read from {self._bundle}: check SSL_CERT_FILE"
            ) from None


def _parse(text: str, refusal: str) -> Url:
    try:
        url = parse_url(text)
    except ValueError:
        raise ImageError(refusal) from None
    if url.scheme not in _PORTS or not url.host:
        raise ImageError(refusal)
    return url


def _credentials(quoted: str) -> str:
    """urllib3 sends each character as one byte."""
    return unquote(quoted if ":" in quoted else f"{quoted}:", "latin-1")


def _is_same_site(given: Url, url: Url) -> bool:
    """Or the same with TLS, each on its usual port."""
    first, second = ((it.scheme, it.port or _PORTS[it.scheme or ""]) for it in (given, url))
    return given.host == url.host and (first == second or (first, second) == (*_PORTS.items(),))


def _redirected(url: Url, location: str) -> Url:
    refusal = "the server redirects to something that is no web address: check the URL"
    try:
        target = _parse(location and urljoin(url.url, location), refusal)
    except ValueError:
        raise ImageError(refusal) from None
    if url.scheme == "https" and target.scheme != "https":
        raise ImageError(
            "the server redirects from https to http, where anyone on the way could change the "
            "image: give the http:// address itself if you trust the network",
            errno.EACCES,
        )
    return target


def _range_in(reply: urllib3.BaseHTTPResponse, start: int, end: int) -> tuple[bytes, ServedVersion]:
    status, headers = reply.status, reply.headers
    if status == 416 or (status == 200 and headers.get("Content-Length") == "0"):
        return b"", ServedVersion(0)
    if status != 206:
        raise _refusal(status, headers.get("Content-Type", ""))
    found = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
    if headers.get("Content-Encoding", "identity") != "identity":
        raise ImageError(f"the server compresses what it sends: {_DOWNLOAD}", errno.ENOTSUP)
    if not found or (int(found[1]), int(found[2]) + 1) != (start, min(end, int(found[3]))):
        raise ImageError(f"the server sends other ranges than it is asked for: {_DOWNLOAD}")
    size_bytes = max(0, int(found[2]) + 1 - start)
    data = reply.read(size_bytes)
    if len(data) != size_bytes or reply.read(1):  # Only at its end is the connection free again.
        raise _PassingError("the connection broke")
    # A proxy may weaken in one reply the ETag that it leaves strong in another.
    tag = headers.get("ETag", "").removeprefix("W/") or headers.get("Last-Modified", "")
    return data, ServedVersion(int(found[3]), tag)


def _refusal(status: int, content_type: str) -> Exception:
    if status in _PASSING:
        return _PassingError(f"status {status}")
    if status in (404, 410):
        return FileNotFoundError(
            errno.ENOENT, f"the server has no such file ({status}): check the URL"
        )
    if status in (401, 403):
        remedy = "check the URL, or give a password as https://USER:PASSWORD@HOST/..."
        return ImageError(f"the server denied access ({status}): {remedy}", errno.EACCES)
    if status == 407:
        return ImageError(_PROXY_REFUSAL, errno.EACCES)
    if status != 200:
        return ImageError(f"the server refused the request ({status}): check the URL")
    if content_type.startswith("text/html"):
        return ImageError(
            "the server ignores ranges, and sends a web page: give the file's own URL"
        )
    return ImageError(f"the server ignores requests for ranges: {_DOWNLOAD}", errno.ENOTSUP)


def _passing_cause(error: Exception) -> str:
    """Name a fault that is worth another try, and raise any other."""
    if isinstance(error, _PassingError):
        return str(error)
    inner = error.original_error if isinstance(error, exceptions.ProxyError) else error
    reason = inner.args[0] if inner.args else None
    if isinstance(reason, ssl.SSLCertVerificationError):
        why = printable(
            str(getattr(reason, "verify_message", "it is for another host")).rstrip(".")
        )
        remedy = "check the URL, or name its authority in SSL_CERT_FILE"
        raise ImageError(
            f"the server's certificate is not trusted ({why}): {remedy}", errno.EACCES
        ) from None
    if inner is not error:
        if re.search(r"Tunnel connection failed: 40[37]", str(inner)):
            raise ImageError(_PROXY_REFUSAL, errno.EACCES) from None
        return "could not connect through the proxy"
    if isinstance(error, exceptions.NewConnectionError):
        return "could not connect"
    if isinstance(error, exceptions.SSLError):
        return "TLS failed"
    return "timed out" if isinstance(error, exceptions.TimeoutError) else "the connection broke"
