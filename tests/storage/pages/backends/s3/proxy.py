"""An HTTP proxy between two loopback ports that counts, delays and spoils requests."""

import contextlib
import http.client
import http.server
import socket
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Self

ERRORS = {
    "throttle": (503, "SlowDown"),
    "too many": (429, "TooManyRequests"),
    "internal": (500, "InternalError"),
    "conflict": (409, "ConditionalRequestConflict"),
}
FAULTS = (*ERRORS, "html", "reset", "stall", "lost reply", "short body")
_ONE_HOP_HEADERS = ("connection", "transfer-encoding")


class Request(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]


class Proxy(http.server.ThreadingHTTPServer):
    """A context manager. `fault` maps a Request to None, or to the name of what befalls it."""

    request_queue_size = 128

    def __init__(self, gateway_port: int, delay_seconds: float = 0.0) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.port = self.server_address[1]
        self.gateway_port = gateway_port
        self.delay_seconds = delay_seconds
        self.fault: Callable[[Request], str | None] = lambda request: None
        self.requests: list[Request] = []
        self.reply_sizes: list[int] = []

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    server: Proxy
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self.gateway = http.client.HTTPConnection("127.0.0.1", self.server.gateway_port, timeout=60)
        with contextlib.suppress(ConnectionError), contextlib.closing(self.gateway):
            super().handle()

    def handle_expect_100(self) -> bool:
        time.sleep(self.server.delay_seconds)
        return super().handle_expect_100()

    def log_message(self, format: str, *_: object) -> None:
        """Stay quiet."""

    def relay(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, dict(self.headers))
        self.server.requests.append(request)
        fault = self.server.fault(request)
        time.sleep(self.server.delay_seconds)
        self.close_connection = fault in ("reset", "stall", "lost reply", "short body")
        if fault and fault in ERRORS:
            self.refuse(*ERRORS[fault])
        elif fault == "skewed":
            self.refuse(403, "RequestTimeTooSkewed")
        elif fault == "html":
            self.reply(502, [], b"<html><body>Bad <b>gateway</body>")
        elif fault == "empty":
            self.reply(200, [], b"")
        elif fault == "stall":
            self.connection.recv(1, socket.MSG_PEEK)  # Until the client gives up.
        elif fault != "reset":
            self.forward(request, body, fault)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def forward(self, request: Request, body: bytes, fault: str | None) -> None:
        headers = {name: value for name, value in request.headers.items() if name != "Expect"}
        if fault == "unconditional":
            # The conditions are signed, so this goes anonymously, to a bucket that allows it.
            headers = {name: headers[name] for name in ("Host", "Content-Length")}
        self.gateway.request(request.method, request.path, body or None, headers)
        answer = self.gateway.getresponse()
        content = answer.read()
        self.server.reply_sizes.append(len(content))
        kept = [pair for pair in answer.getheaders() if pair[0].lower() not in _ONE_HOP_HEADERS]
        if fault != "lost reply":
            self.reply(answer.status, kept, content, cut=fault == "short body")

    def refuse(self, status: int, code: str) -> None:
        self.reply(status, [], f"<Error><Code>{code}</Code></Error>".encode())

    def reply(
        self, status: int, headers: list[tuple[str, str]], content: bytes, cut: bool = False
    ) -> None:
        self.send_response_only(status)
        if not any(name.lower() == "content-length" for name, _ in headers):
            self.send_header("Content-Length", str(len(content)))
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if cut else content)
