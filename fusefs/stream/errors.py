"""Why a stream is refused."""

import errno


class StreamError(OSError):
    def __init__(self, message: str, code: int = errno.EBADMSG) -> None:
        super().__init__(code, message)


def cut_short() -> StreamError:
    return StreamError("the stream is cut short: check the sender, and send it again")


def damaged(reason: str) -> StreamError:
    return StreamError(f"the stream is damaged ({reason}): send it again")


def missing_base() -> StreamError:
    return StreamError(
        "the stream holds the changes since a snapshot that is not here (one of the same name "
        "is not enough): receive that first, or send without --since",
        errno.ENOENT,
    )
