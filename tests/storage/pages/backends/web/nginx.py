"""A real web server of our own, on loopback only, with and without TLS."""

import contextlib
import datetime
import ipaddress
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.storage.pages.backends.s3.gateway import START_SECONDS, free_port

PROGRAM = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")

_CONFIG = """
daemon off; master_process off; pid pid; events {{}}
http {{
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t;
    scgi_temp_path t;
    log_format brief '$server_port $status $body_bytes_sent $uri $http_authorization';
    access_log log brief;
    server {{
        listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl; listen 127.0.0.1:{other} ssl;
        listen 127.0.0.2:{secure} ssl;
        ssl_certificate cert.pem; ssl_certificate_key key.pem;
        root files;
        location /whole/ {{ max_ranges 0; alias files/; }}
        location /private/ {{ auth_basic x; auth_basic_user_file users; alias files/; }}
        location ~ ^/here/(.*) {{ return 302 /private/$1; }}
        location ~ ^/away/(.*) {{ return 307 https://127.0.0.1:{other}/$1?token=secret; }}
        location ~ ^/down/(.*) {{ return 301 http://127.0.0.1:{plain}/$1; }}
        location /loop {{ return 302 /loop; }}
        location /local {{ return 302 file:///etc/passwd; }}
    }}
}}
"""


class Nginx:
    """It serves `files`. /private/ wants me:p@ss, and /whole/ ignores ranges. The rest redirect."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.files, self.certificate = folder / "files", folder / "cert.pem"
        self.ports: dict[str, int] = {}
        while len(set(self.ports.values())) < 3:
            self.ports = {name: free_port() for name in ("plain", "secure", "other")}
        self.http = f"http://127.0.0.1:{self.ports['plain']}"
        self.https = f"https://127.0.0.1:{self.ports['secure']}"

    def __enter__(self) -> Self:
        folder = self._folder
        self.files.mkdir()
        _certify(folder)
        (folder / "users").write_text("me:{PLAIN}p@ss\n")
        (folder / "config").write_text(_CONFIG.format(**self.ports))
        line = [PROGRAM or "nginx", "-p", str(folder), "-c", "config", "-e", "errors"]
        # setpriv ends it even if this process is killed.
        self._process = subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *line])
        _wait_until(self._is_listening)
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    def take_log(self) -> list[list[str]]:
        """Each request since the last call: its port, status, bytes, path and authorization."""
        with socket.create_connection(("127.0.0.1", self.ports["plain"])) as connection:
            connection.sendall(b"GET /end HTTP/1.0\r\n\r\n")  # Logged after all the earlier ones.
        log = self._folder / "log"
        _wait_until(lambda: " /end " in log.read_text())
        lines = log.read_text().splitlines()
        log.write_text("")
        return [line.split(" ", 4) for line in lines if " /end " not in line]

    def _is_listening(self) -> bool:
        assert self._process.poll() is None, (self._folder / "errors").read_text()
        with contextlib.suppress(OSError):
            socket.create_connection(("127.0.0.1", self.ports["other"])).close()
            return True
        return False


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def _certify(folder: Path) -> None:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    day = datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
