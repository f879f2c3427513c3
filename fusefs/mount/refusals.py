"""What the kernel is told of a request that has failed."""

import errno
import logging

from fusefs.storage.errors import ImageError

_log = logging.getLogger(__name__)

# The kernel fails a reply whose errno is larger, and its caller would wait for ever.
_ERRNO_LIMIT = 512


def errno_for(request: str, error: Exception) -> int:
    """Keep apart the caller's error, damage or a failing disk, and a bug of ours."""
    if not isinstance(error, OSError):
        _log.error("%s failed, which is a bug in fusefs", request, exc_info=error)
        return errno.EIO
    code = error.errno or errno.EIO
    # ENOSYS would make the kernel stop sending this request, and report success for fsync.
    if code in (errno.EIO, errno.ENOSYS) or not 0 < code < _ERRNO_LIMIT:
        _log.error("%s: %s", request, error)
        return errno.EIO
    if isinstance(error, ImageError):  # The caller gets only a number, such as ETIMEDOUT.
        _log.error("%s: %s", request, error)
    return code
