"""A private Ceph cluster with a RADOS Gateway, in memory and on loopback only."""

import contextlib
import http.client
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

PROGRAMS = ("ceph", "ceph-mon", "ceph-osd", "monmaptool", "radosgw", "radosgw-admin")
START_SECONDS = 180
READER = {"AWS": ["arn:aws:iam:::user/reader"]}
CONFIGURATION = """
[global]
fsid = {fsid}
mon host = [v2:127.0.0.1:{monitor_port}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {folder}
admin socket =
crash dir = {folder}
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/monitor
mon data avail crit = 0
mon allow pool size one = true
paxos propose interval = 0.05
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = {capacity_bytes}
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default min size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
rgw data = {folder}
rgw frontends = beast endpoint=127.0.0.1:{gateway_port}
rgw thread pool size = 32
rgw override bucket index max shards = 1
"""


def missing_programs() -> list[str]:
    return [name for name in PROGRAMS if not shutil.which(name)]


@contextlib.contextmanager
def closed_port() -> Iterator[int]:
    """A loopback port that refuses connections, and that nobody else can take meanwhile."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield unused.getsockname()[1]


def free_port() -> int:
    with closed_port() as port:
        return port


def aws_environment(port: int, user: str = "writer") -> dict[str, str]:
    """Settings under which boto3 reaches only `port` and reads nothing of this machine's."""
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": user,
        "AWS_SECRET_ACCESS_KEY": f"{user}-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "no_proxy": "127.0.0.1",
    }


def inherited_settings() -> list[str]:
    """The names of the variables that must go before `aws_environment` is applied."""
    return [name for name in os.environ if name.startswith(("AWS_", "FUSEFS_S3_", "RCLONE_"))]


class Gateway:
    """A context manager. The users `writer` and `reader` exist, and no bucket does."""

    def __init__(self, capacity_bytes: int = 8 << 30) -> None:
        self.port = free_port()
        self._capacity_bytes = capacity_bytes
        self._cleanup = contextlib.ExitStack()
        self._client: Any = None

    def __enter__(self) -> Self:
        with self._cleanup:
            self._folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
            self._start()
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def client(self) -> Any:
        """A plain boto3 client, for setting up and for looking behind the product's back."""
        self._client = self._client or self._connect("writer")
        return self._client

    def objects_in(self, bucket_name: str, prefix: str = "image/") -> dict[str, bytes]:
        client = self.client()
        listing = client.get_paginator("list_objects_v2").paginate(Bucket=bucket_name)
        keys = [entry["Key"] for page in listing for entry in page.get("Contents", ())]
        return {
            key.removeprefix(prefix): client.get_object(Bucket=bucket_name, Key=key)["Body"].read()
            for key in keys
        }

    def allow(self, bucket_name: str, principal: object, action: str) -> None:
        statement = {
            "Effect": "Allow",
            "Principal": principal,
            "Action": action,
            "Resource": f"arn:aws:s3:::{bucket_name}/*",
        }
        policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
        self.client().put_bucket_policy(Bucket=bucket_name, Policy=policy)

    def _connect(self, user: str) -> Any:
        import boto3
        from botocore.config import Config

        return boto3.session.Session().client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{self.port}",
            aws_access_key_id=user,
            aws_secret_access_key=f"{user}-secret",
            region_name="us-east-1",
            config=Config(request_checksum_calculation="when_required", proxies={}),
        )

    def _start(self) -> None:
        fsid, monitor_port = str(uuid.uuid4()), free_port()
        (self._folder / "osd").mkdir()
        (self._folder / "ceph.conf").write_text(
            CONFIGURATION.format(
                fsid=fsid,
                folder=self._folder,
                monitor_port=monitor_port,
                gateway_port=self.port,
                capacity_bytes=self._capacity_bytes,
            )
        )
        monitors, address = str(self._folder / "monitors"), f"[v2:127.0.0.1:{monitor_port}]"
        self._run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", address, monitors)
        self._run("ceph-mon", "--mkfs", "-i", "a", "--monmap", monitors)
        self._spawn("ceph-mon", "-i", "a")
        disk = str(uuid.uuid4())
        self._run("ceph", "osd", "new", disk)
        self._run("ceph-osd", "--mkfs", "-i", "0", "--osd-uuid", disk)
        self._spawn("ceph-osd", "-i", "0")
        self._wait_for(self._spawn("radosgw"))
        for user in ("writer", "reader"):
            keys = (f"--access-key={user}", f"--secret-key={user}-secret", "--max-buckets=0")
            self._run("radosgw-admin", "user", "create", "--uid", user, "--display-name=x", *keys)

    def _command(self, program: str, *arguments: str) -> list[str]:
        return [program, "-c", str(self._folder / "ceph.conf"), *arguments]

    def _run(self, *command: str) -> None:
        done = subprocess.run(
            self._command(*command), capture_output=True, text=True, timeout=START_SECONDS
        )
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed: {done.stderr}")

    def _spawn(self, *command: str) -> subprocess.Popen[bytes]:
        # setpriv ends it even if this process is killed.
        line = ["setpriv", "--pdeathsig", "KILL", *self._command(*command, "-f")]
        with open(self._folder / "output", "ab") as output:
            process = subprocess.Popen(line, stdout=output, stderr=output)
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        return process

    def _wait_for(self, gateway: subprocess.Popen[bytes]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while gateway.poll() is None and time.monotonic() < deadline:
            connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=5)
            with contextlib.suppress(OSError), contextlib.closing(connection):
                connection.request("GET", "/")
                connection.getresponse().read()
                return
            time.sleep(0.1)
        raise RuntimeError(f"the gateway did not start: {(self._folder / 'output').read_text()}")
