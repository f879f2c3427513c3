"""An image on a web server, through the library, the commands and a mount."""

import base64
import contextlib
import errno
import os
import pickle
import random
import select
import shutil
import socket
import socketserver
import threading
from urllib.parse import urlsplit

import fsspec
import pytest

import fusefs
from fusefs.cli import main
from fusefs.host import mount_table
from fusefs.storage.location import shown
from fusefs.storage.pages.backends.web import client
from tests.library.images import contents
from tests.mount.mounts import fails_with, unavailable
from tests.storage.pages.backends.s3.gateway import closed_port
from tests.storage.pages.backends.web.nginx import PROGRAM, Nginx

FILES = {"small": b"text", "large": random.Random(1).randbytes(6 << 20)}
AUTHORIZATION = "Basic " + base64.b64encode(b"me:p@ss").decode()


def publish(path, files):
    with fusefs.open(path, create=True) as volume:
        for name, data in files.items():
            (volume.root / name).write_bytes(data)
        volume.snapshot("v1")


def with_password(url, password="p%40ss"):
    return url.replace("://", f"://me:{password}@")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    if not PROGRAM:
        unavailable("nginx is not installed")
    with Nginx(tmp_path_factory.mktemp("nginx")) as server:
        publish(server.files / "a.img", FILES)
        (server.files / "empty.img").touch()
        yield server


@pytest.fixture(autouse=True)
def _settings(server, monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.lower().endswith(("_proxy", "_ca_bundle")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("SSL_CERT_FILE", str(server.certificate))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    server.take_log()


def read_all(url, **options):
    with fusefs.open(url, readonly=True, **options) as volume:
        return contents(volume.root)


def sent_bytes(server):
    return sum(int(request[2]) for request in server.take_log())


def test_it_fetches_what_is_read_and_a_cache_on_disk_keeps_that(server, tmp_path):
    url = f"{server.https}/a.img"
    with fusefs.open(url, readonly=True) as volume:
        assert (volume.root / "small").read_bytes() == FILES["small"]
        assert sent_bytes(server) < len(FILES["large"]) / 2
        with pickle.loads(pickle.dumps(volume)) as copy:
            assert contents(copy.root) == FILES
    assert main(["warm", url, "--cache-dir", str(tmp_path / "cache")]) == 0
    server.take_log()
    assert read_all(url, cache_dir=tmp_path / "cache") == FILES
    assert sent_bytes(server) < 1 << 20


def test_fsspec_asks_only_whether_it_has_changed(server):
    fs = fsspec.filesystem("fusefs", fo=f"{server.http}/a.img")
    assert fs.cat_file("small") == FILES["small"]
    server.take_log()
    assert fs.cat_file("small") == FILES["small"]
    assert len(server.take_log()) == 1
    with fails_with(errno.EROFS):
        fs.pipe_file("new", b"")


def test_a_password_follows_a_redirect_only_within_its_site(server):
    assert read_all(with_password(f"{server.https}/here/a.img")) == FILES
    assert {request[4] for request in server.take_log()} == {AUTHORIZATION}
    assert read_all(with_password(f"{server.https}/away/a.img")) == FILES
    first, *others = server.take_log()
    assert first[1::3] == ["307", AUTHORIZATION]
    assert {(int(request[0]), request[4]) for request in others} == {(server.ports["other"], "-")}


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("whole/a.img", "ignores requests for ranges"),
        ("absent.img", "no such file (404)"),
        ("private/a.img", "denied access (401)"),
        ("empty.img", "it is empty"),
        ("down/a.img", "from https to http"),
        ("loop", "redirects without end"),
        ("local", "no web address"),
    ],
)
def test_a_refusal_has_its_cause_and_no_secret(server, capsys, path, message):
    url = with_password(f"{server.https}/{path}?key=hush", "hush")
    assert main(["ls", url]) == 1
    said = capsys.readouterr().err
    assert said.startswith(f"fusefs: {server.https}/{path}: ") and said.count("\n") == 1
    with pytest.raises(OSError) as raised:
        read_all(url)
    assert message in said and message in str(raised.value)
    assert "hush" not in said + str(raised.value)


@pytest.mark.parametrize("secret", ["me:a@", "me:a@b@", "me:a/b@", "me:a?b#c@", "token@", ""])
def test_a_url_is_shown_without_its_secrets(secret):
    assert shown(f"https://{secret}host:1/a.img?key=1") == "https://host:1/a.img"
    assert shown("https://[::1]:1/a@b.img") == "https://[::1]:1/a@b.img"


def test_certificates_are_verified(server, monkeypatch):
    with pytest.raises(fusefs.ImageError, match="certificate is not trusted"):
        read_all(f"{server.https}/a.img".replace("127.0.0.1", "127.0.0.2"))
    monkeypatch.delenv("SSL_CERT_FILE")
    with pytest.raises(fusefs.ImageError, match="certificate is not trusted"):
        read_all(f"{server.https}/a.img")


@pytest.mark.parametrize("change", ["another", "unnoticed", "deleted"])
def test_a_file_that_changes_is_not_taken_for_damage(server, tmp_path, change):
    path, other = server.files / f"{change}.img", tmp_path / "other.img"
    shutil.copy(server.files / "a.img", path)
    publish(other, {"large": os.urandom(6 << 20)})
    with fusefs.open(f"{server.http}/{path.name}", readonly=True) as volume:
        before = path.stat()
        if change == "unnoticed":  # nginx's ETag is the size, and the time in seconds.
            os.truncate(other, before.st_size)
            os.utime(other, ns=(before.st_atime_ns, before.st_mtime_ns))
        else:
            os.utime(other, (0, 0))
        path.unlink() if change == "deleted" else other.replace(path)
        with pytest.raises(OSError, match="has changed since it was opened") as raised:
            (volume.root / "large").read_bytes()
        assert raised.value.errno == errno.ESTALE


class Relay(socketserver.ThreadingTCPServer):
    """A proxy that leads only to loopback. It cuts off the first `cut_count` long replies."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.heads, self.cut_count = [], 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, near, _):
        head = near.recv(1 << 16)
        self.heads.append(head.decode())
        method, target, _ = self.heads[-1].split(" ", 2)
        port = urlsplit(target if method == "GET" else f"//{target}").port
        with socket.create_connection(("127.0.0.1", port)) as far, contextlib.suppress(OSError):
            if method == "GET":
                far.sendall(head)
            else:
                near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            while True:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return None
                if len(data) > 20_000 and self.cut_count > 0:
                    self.cut_count -= 1
                    return near.sendall(data[:20_000])
                (far if source is near else near).sendall(data)


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_is_used_and_a_broken_reply_is_fetched_again(server, monkeypatch, scheme):
    url = f"{getattr(server, scheme)}/a.img"
    with Relay() as relay:
        relay.cut_count = 2
        proxy = with_password(f"http://127.0.0.1:{relay.server_address[1]}")
        monkeypatch.setenv(f"{scheme}_proxy", proxy)
        assert read_all(url) == FILES
        assert relay.cut_count <= 0
        assert all(f"authorization: {AUTHORIZATION}".lower() in it.lower() for it in relay.heads)
        relay.shutdown()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert read_all(url) == FILES


def test_a_server_that_is_down_is_given_up(monkeypatch):
    monkeypatch.setattr(client, "BRIEF_SECONDS", 0)
    with closed_port() as port, pytest.raises(fusefs.ImageError, match="could not connect"):
        read_all(f"http://127.0.0.1:{port}/a.img")


def test_the_reading_commands_work_and_the_others_refuse(server, tmp_path, capsys):
    url = with_password(f"{server.https}/private/a.img")
    for words in (["ls"], ["info"], ["fsck"], ["scrub"], ["cat", "small"], ["diff", "v1"]):
        assert main([words[0], url, *words[1:]]) == 0
    assert main(["export", url, str(tmp_path / "out")]) == 0
    assert contents(tmp_path / "out") == FILES
    assert "p%40ss" not in "".join(capsys.readouterr())
    for words in (["compact"], ["mkfs"], ["upgrade"], ["import", str(tmp_path / "out")]):
        assert main([words[0], url, *words[1:]]) == 1
        assert "can only be read" in capsys.readouterr().err


def test_it_mounts_and_its_password_stays_out_of_sight(server, mounts, tmp_path):
    url = with_password(f"{server.https}/here/a.img")
    mounted = mounts.mount(url, "-o", f"ro,cache_dir={tmp_path}/cache", check=False)
    assert contents(mounted.path) == FILES
    assert mount_table.at(str(mounted.path)).source == f"{server.https}/here/a.img"
    assert "p%40ss" not in mounts.log_text() + str(mounted.info())


def test_a_fork_rests_on_it(server, tmp_path):
    fork = tmp_path / "fork.img"
    assert main(["fork", "create", f"{server.https}/away/a.img", str(fork), "--from", "v1"]) == 0
    with fusefs.open(fork, cache_dir=tmp_path / "cache") as volume:
        (volume.root / "mine").write_bytes(b"mine")
        assert contents(volume.root) == FILES | {"mine": b"mine"}
    server.take_log()
    assert read_all(fork, cache_dir=tmp_path / "cache") == FILES | {"mine": b"mine"}
    assert sent_bytes(server) < 1 << 20
