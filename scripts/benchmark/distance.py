"""Putting a store on loopback at a distance."""

import contextlib
import os
import re
import socket
import socketserver
import threading
import time
from typing import Self

_REQUEST = re.compile(rb"(GET|HEAD|PUT|POST|DELETE) /")
_PIPE_BYTES = 1 << 16


class Distance(socketserver.ThreadingTCPServer):
    """A context manager. It holds back the start of each request, and lets replies stream."""

    daemon_threads = True
    request_queue_size = 256

    def __init__(self, store_port: int, delay_seconds: float) -> None:
        super().__init__(("127.0.0.1", 0), _Relay)
        self.port = self.server_address[1]
        self.store_port, self.delay_seconds = store_port, delay_seconds
        self.request_count = self.reply_bytes = 0
        self.lock = threading.Lock()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Relay(socketserver.BaseRequestHandler):
    server: Distance

    def handle(self) -> None:
        with socket.create_connection(("127.0.0.1", self.server.store_port)) as store:
            for end in (store, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self._pass_replies, args=(store,), daemon=True)
            replies.start()
            with contextlib.suppress(OSError):
                while data := self.request.recv(_PIPE_BYTES):
                    if _REQUEST.match(data):
                        with self.server.lock:
                            self.server.request_count += 1
                        time.sleep(self.server.delay_seconds)
                    store.sendall(data)
            with contextlib.suppress(OSError):
                store.shutdown(socket.SHUT_RDWR)
            replies.join()

    def _pass_replies(self, store: socket.socket) -> None:
        outlet, inlet = os.pipe()
        with contextlib.suppress(OSError):
            while left_bytes := os.splice(store.fileno(), inlet, _PIPE_BYTES):
                with self.server.lock:
                    self.server.reply_bytes += left_bytes
                while left_bytes:
                    left_bytes -= os.splice(outlet, self.request.fileno(), left_bytes)
        with contextlib.suppress(OSError):
            self.request.shutdown(socket.SHUT_RDWR)
        os.close(outlet)
        os.close(inlet)
