"""The failures that a user can meet. Each `strerror` is one line with the cause and the remedy."""

import errno
from typing import Any

UPGRADE_FOR_READERS = " (after `fusefs upgrade`, it can have readers beside its one writer)"


class _Failure(OSError):
    def __reduce__(self) -> tuple[Any, ...]:
        """OSError's own would give its arguments to a constructor that takes others."""
        return _restore, (type(self), super().__reduce__()[1]), vars(self)


def _restore(kind: type[_Failure], arguments: tuple[Any, ...]) -> _Failure:
    error = kind.__new__(kind)
    OSError.__init__(error, *arguments)
    return error


class ImageError(_Failure):
    """The file cannot be used as an image: foreign, empty, cut short or too new."""

    def __init__(self, message: str, code: int = errno.EINVAL) -> None:
        super().__init__(code, message)


class NotAnImageError(ImageError):
    """The file bears no mark of an image."""


class ImageBusyError(ImageError):
    """Another process holds the image."""

    def __init__(self, message: str) -> None:
        super().__init__(message, errno.EBUSY)


class ImageGoneError(ImageError):
    """The image's file was deleted while open. What it holds can be saved until it is closed."""

    def __init__(self, remedy: str) -> None:
        super().__init__(f"the image's file was deleted or replaced: {remedy}", errno.ENOENT)


class StateGoneError(ImageError):
    """A writer elsewhere has replaced the state that is being read, and has deleted it since."""

    def __init__(self) -> None:
        super().__init__(
            "the state that is being read has been replaced and its grace period is over: mount"
            " again or follow more often, and raise the writer's FUSEFS_S3_GRACE_SECONDS",
            errno.ESTALE,
        )


class PassphraseError(ImageError):
    """The passphrase is missing or wrong. Damage is never reported as this."""

    def __init__(self, message: str) -> None:
        super().__init__(message, errno.EACCES)


class Doubtful(str):
    """A passphrase that may not be the one meant. If it is wrong, the error gives the `doubt`."""

    doubt = ""


class DamageError(_Failure):
    """Stored bytes failed their checksum or make no sense."""

    def __init__(self, message: str) -> None:
        super().__init__(errno.EIO, message)


class OriginError(_Failure):
    """A fork cannot read its origin. That is no damage to the fork, and nothing must mend it."""

    def __init__(self, message: str) -> None:
        super().__init__(errno.EIO, message)


def no_space(*, has_readers: bool = False) -> OSError:
    first = "close its readers, which hold what was deleted, " if has_readers else ""
    return OSError(
        errno.ENOSPC,
        f"No space left in the image: {first}delete something, raise its cap, or make room on its "
        "disk",
    )


def read_only_url() -> ImageError:
    return ImageError(
        "an image on a web server can only be read: add -o ro or readonly=True, or write to a "
        "fork of it, from `fusefs fork create`",
        errno.EROFS,
    )


def is_no_space(error: OSError) -> bool:
    """Whether the cap, the host's disk, a quota or the host's file size limit was reached."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class JournalDamageError(DamageError):
    """Only the first `good_records` of the journal can be replayed."""

    def __init__(self, good_records: int, cause: DamageError) -> None:
        super().__init__(
            f"the journal is damaged at record {good_records} ({cause.strerror}): "
            "run `fusefs fsck -y` on a copy of the image, to keep what came before"
        )
