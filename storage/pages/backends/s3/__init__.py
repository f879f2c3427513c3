"""An image in an S3 bucket: immutable objects under one small head that is replaced conditionally.

1. A sync uploads what is new and then replaces the head, which publishes one whole state.
2. Only the head is ever overwritten, and only if it is still the one that this writer last wrote.
3. An object's name holds its writer's random number, so no two writers ever use the same name.
4. An object is deleted only after a durable head has retired it, and nothing retired comes back.

So a writer that has lost its hold can neither publish, overwrite nor delete anything needed.
"""

import errno
import os
from collections.abc import Callable
from functools import partial

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.hold import StoredHead
from fusefs.storage.pages.backends.s3.image import S3PageIO
from fusefs.storage.pages.backends.s3.options import BucketOptions, Signing, parse_url
from fusefs.storage.pages.backends.s3.queue import BucketQueue
from fusefs.storage.pages.queueing import in_turn


def open_url(
    url: str,
    *,
    writable: bool,
    create: bool = False,
    state: StoredHead | None = None,
    wait: float = 0,
    on_wait: Callable[[], None] | None = None,
) -> S3PageIO:
    """Open `s3://bucket/prefix` with the AWS and FUSEFS_S3 settings of the environment."""
    bucket, prefix = parse_url(url)
    options = BucketOptions.from_environment(os.environ)
    # Only this module, and what it imports, needs boto3.
    from fusefs.storage.pages.backends.s3.bucket import Bucket

    if writable and options.anonymous:
        raise ImageError(
            "FUSEFS_S3_ANONYMOUS is set, and only reads: unset it, or add -o ro", errno.EACCES
        )
    signing = (
        Signing.ALWAYS if writable else Signing.NEVER if options.anonymous else Signing.IF_ABLE
    )
    store = Bucket(bucket, prefix, options.timeout_seconds, signing)
    try:
        attempt = partial(S3PageIO, store, options, writable=writable, create=create, state=state)
        if not (wait and writable):
            return attempt()
        store.test_conditions()  # Now, so that nobody waits for it once our turn has come.
        return in_turn(partial(attempt, is_tested=True), BucketQueue(store), wait, on_wait)
    except BaseException as error:
        store.close()
        if isinstance(error, FileNotFoundError):
            error.filename = url
        raise
