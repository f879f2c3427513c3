"""File systems that keep their data in a bucket, at the endpoint that the environment names."""

import os
from pathlib import Path

from scripts.benchmark.processes import Argument
from scripts.benchmark.systems.fusefs import PROGRAM, fusefs
from scripts.benchmark.systems.system import System, fsync


class InBucket(System):
    """It keeps nothing between mounts, so a new mount is cold."""

    def __init__(self, folder: Path, bucket_name: str, *flags: str) -> None:
        super().__init__(folder)
        self.bucket_name, self.flags = bucket_name, flags

    def drop_host_cache(self) -> None:
        """There is no image on the host."""


class FusefsInBucket(InBucket):
    def format(self) -> None:
        fusefs("mkfs", f"s3://{self.bucket_name}")

    def daemon_command(self) -> list[Argument]:
        return [PROGRAM, "mount", "-f", f"s3://{self.bucket_name}", self.root, *self.flags]

    def sync(self) -> None:
        fsync(self.root)


class FusefsReader(FusefsInBucket):
    def format(self) -> None:
        """The image is there already."""

    def daemon_command(self) -> list[Argument]:
        return [*super().daemon_command(), "-o", "ro"]


class Rclone(InBucket):
    """With its default of no cache, a file is in the bucket once it is closed."""

    def format(self) -> None:
        self._settings = rclone_settings(self.folder)

    def daemon_command(self) -> list[Argument]:
        source = f"store:{self.bucket_name}"
        return ["rclone", "mount", source, self.root, *self._settings, *self.flags]

    def sync(self) -> None:
        """Closing each file has done it."""


def rclone_settings(folder: Path) -> list[Argument]:
    """The flags with which rclone knows the endpoint as `store:`, and writes only to `folder`."""
    (folder / "rclone.conf").write_text(
        "[store]\ntype = s3\nprovider = Ceph\nenv_auth = true\nno_check_bucket = true\n"
        f"endpoint = {os.environ['AWS_ENDPOINT_URL']}\n"
    )
    return ["--config", folder / "rclone.conf", "--cache-dir", folder]
