"""Images that are open only while somebody in this process is using them.

fsspec makes file systems freely and never closes one, while an image takes only one writer.
"""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from fusefs.library import opening, signals
from fusefs.library.volume import Volume


@dataclass
class _Loan:
    volume: Volume
    users: int = 0


_lock = threading.RLock()
_loans: dict[tuple[object, ...], _Loan] = {}


@contextmanager
def borrow(location: str, options: Mapping[str, Any]) -> Iterator[Volume]:
    """The last user to leave closes the image, which makes it durable and unlocks it."""
    key = (os.getpid(), location, options.get("readonly", False), options.get("passphrase"))
    loan = None
    try:
        with _lock:
            found = _loans.get(key) or _Loan(opening.open(location, **options))
            with signals.held:
                loan = _loans[key] = found
                loan.users += 1
        yield loan.volume
    finally:
        if loan:
            with _lock, signals.held:
                loan.users -= 1
                if not loan.users:
                    del _loans[key]
                    loan.volume.close()
