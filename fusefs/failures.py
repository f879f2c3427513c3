"""Wording that failures share."""

import contextlib
import errno
from collections.abc import Iterator, Sequence


class ConflictError(OSError):
    """Both sides of a merge changed the same things. `paths` have no leading slash."""

    paths: Sequence[str] = ()


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    """Let an error that names no file name this one."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.strerror:
            from fusefs.storage.location import shown

            error.filename = shown(subject)
        raise


def malformed(reason: str) -> OSError:
    remedy = "if fusefs was upgraded meanwhile, mount the image again"
    return OSError(errno.EPROTO, f"a control message is malformed ({reason}): {remedy}")
