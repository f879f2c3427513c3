"""What `info` says of the mount that holds an image."""

from typing import TypedDict


class MountFacts(TypedDict, total=False):
    """The first three are None for an unmounted image, and a program's own has none of these."""

    pid: int | None
    mount_point: bytes | None
    log: bytes | None
    kernel_inodes: int
    behind_seconds: float  # Of a mount that follows a writer.
    follow_failure: str | None
