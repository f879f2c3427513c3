"""A small S3 server on loopback, for tests of the connection that need no real gateway."""

import contextlib
import email.utils
import hashlib
import http.server
import re
import socket
import threading
import time
from urllib.parse import parse_qs, unquote, urlsplit


class LoopbackStore(http.server.ThreadingHTTPServer):
    """A context manager. `refusal` maps a request to None, or to a status and an error's code.

    It closes each connection after one reply. `before_piece` is called as a body is read.
    `issue` and `answer` play the services that give out credentials.
    """

    PIECE_BYTES = 8192
    request_queue_size = 128

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.PIECE_BYTES)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.port = self.server_address[1]
        self.objects = {}
        self.lock = threading.Lock()
        self.refusal = lambda request: None
        self.etag_form = '"{}"'  # As its replies have it.
        self.condition_form = '"{}"'  # As it wants it back.
        self.other_forms = 412  # The status that they get. With 200 the condition is ignored.
        self.answer = lambda request: None
        self.before_piece = lambda: None
        self.issue = lambda form: (400, "<Error><Code>InvalidAction</Code></Error>")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def _etag(data):
    return hashlib.md5(data).hexdigest()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def log_message(self, format, *_):
        """Stay quiet."""

    def serve(self):
        self.body, size_bytes = b"", int(self.headers.get("Content-Length", 0))
        while left_bytes := size_bytes - len(self.body):
            self.server.before_piece()
            if not (piece := self.rfile.read(min(left_bytes, self.server.PIECE_BYTES))):
                raise ConnectionError
            self.body += piece
        url = urlsplit(self.path)
        self.key, self.query = unquote(url.path[1:]).partition("/")[2], parse_qs(url.query)
        if self.command == "POST":  # The token service.
            status, text = self.server.issue(parse_qs(self.body.decode()))
            self.reply(status, text.encode())
        elif answer := self.server.answer(self):
            self.reply(*answer)
        elif refusal := self.server.refusal(self):
            self.refuse(*refusal)
        else:
            with self.server.lock:
                getattr(self, self.command.lower() if self.key else "list")(self.server.objects)

    do_GET = do_PUT = do_POST = do_DELETE = serve

    def get(self, objects):
        if self.key not in objects:
            return self.refuse(404, "NoSuchKey")
        whole = objects[self.key]
        start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        data = whole[start : last + 1]
        headers = {
            "ETag": self.server.etag_form.format(_etag(whole)),
            "Content-Range": f"bytes {start}-{start + len(data) - 1}/{len(whole)}",
            "Last-Modified": email.utils.formatdate(usegmt=True),
        }
        return self.reply(206, data, headers)

    def put(self, objects):
        etag = _etag(objects[self.key]) if self.key in objects else None
        is_taken = etag and "If-None-Match" in self.headers
        wanted = self.headers.get("If-Match")
        given = wanted and re.fullmatch(self.server.condition_form.format(r"(\w+)"), wanted)
        if wanted and not given and self.server.other_forms != 200:
            return self.refuse(self.server.other_forms, "InvalidArgument")
        if is_taken or (given and given[1] != etag):
            return self.refuse(412, "PreconditionFailed")
        objects[self.key] = self.body
        return self.reply(200, b"", {"ETag": self.server.etag_form.format(_etag(self.body))})

    def delete(self, objects):
        objects.pop(self.key, None)
        self.reply(204, b"")

    def list(self, objects):
        prefix, after = (self.query.get(name, [""])[0] for name in ("prefix", "start-after"))
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        found = "".join(
            f"<Contents><Key>{key}</Key><LastModified>{now}</LastModified></Contents>"
            for key in sorted(objects)
            if key.startswith(prefix) and key > after
        )
        text = f"<ListBucketResult><IsTruncated>false</IsTruncated>{found}</ListBucketResult>"
        self.reply(200, text.encode())

    def refuse(self, status, code):
        self.reply(status, f"<Error><Code>{code}</Code></Error>".encode())

    def reply(self, status, content, headers=None):
        self.send_response(status)
        fixed = {"Content-Length": str(len(content)), "Connection": "close"}
        for name, value in (fixed | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)
