"""A private SeaweedFS server with its S3 gateway, on loopback only."""

import contextlib
import json
from pathlib import Path

from tests.storage.pages.backends.s3.gateway import USERS, Gateway, closed_port

_PORTS = ("master.port", "volume.port", "filer.port")


class Seaweed(Gateway):
    programs = ("weed",)
    reader = "arn:aws:iam::000000000000:user/reader"

    def _start(self) -> None:
        identities = [
            {
                "name": user,
                "credentials": [{"accessKey": user, "secretKey": f"{user}-secret"}],
                "actions": ["Admin"] if user == "writer" else [],
            }
            for user in (*USERS, "anonymous")
        ]
        (self._folder / "users.json").write_text(json.dumps({"identities": identities}))
        with contextlib.ExitStack() as taken:
            names = [*_PORTS, *(f"{name}.grpc" for name in (*_PORTS, "s3.port"))]
            ports = {name: taken.enter_context(closed_port()) for name in names}
        settings = ports | {
            "dir": self._folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "s3.port": self.port,
            "s3.port.iceberg": 0,
            "s3.config": self._folder / "users.json",
            "s3.localSocket": self._folder / "s3.socket",
            "filer.localSocket": self._folder / "filer.socket",
            "master.telemetry": "false",
            "master.peers": "none",  # So that it holds no election.
            "volume.max": 10_000,  # Each bucket takes several.
            "volume.minFreeSpace": 0,
        }
        for part in ("master", "volume", "filer", "s3"):  # No setting moves these.
            path = Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock")
            self._cleanup.callback(path.unlink, missing_ok=True)
        flags = [f"-{name}={value}" for name, value in settings.items()]
        self._wait_for(self._spawn("weed", "server", "-s3", *flags))
