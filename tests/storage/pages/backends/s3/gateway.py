"""A real S3 store of our own, on loopback only."""

import abc
import contextlib
import http.client
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

START_SECONDS = 180
USERS = ("writer", "reader")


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


class Gateway(abc.ABC):
    """A context manager. The users `writer` and `reader` exist, and no bucket does."""

    programs: tuple[str, ...]
    reader: ClassVar[object]  # As a bucket's policy names that user.

    @classmethod
    def missing_programs(cls) -> list[str]:
        return [name for name in cls.programs if not shutil.which(name)]

    def __init__(self) -> None:
        self.port = free_port()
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

    def allow(self, bucket_name: str, action: str, *, anybody: bool = False) -> None:
        """Allow the user `reader`, or else even a request that is not signed."""
        statement = {
            "Effect": "Allow",
            "Principal": "*" if anybody else self.reader,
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

    @abc.abstractmethod
    def _start(self) -> None: ...

    def _spawn(self, *command: str) -> subprocess.Popen[bytes]:
        # setpriv ends it even if this process is killed.
        line = ["setpriv", "--pdeathsig", "KILL", *command]
        environment = {"PATH": os.environ["PATH"], "HOME": str(self._folder)}
        with open(self._folder / "output", "ab") as output:
            process = subprocess.Popen(
                line, stdout=output, stderr=output, cwd=self._folder, env=environment
            )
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
