"""The mark of a guarded command, which all that it starts inherit, whatever their environment.

It is the limit on file locks, which Linux stores and shows, but has not enforced since 2.4.
"""

import re

from fusefs.host import proc

_RLIMIT_LOCKS = 10
_MARK = 0x66757365


def mark() -> None:
    import resource

    resource.setrlimit(_RLIMIT_LOCKS, (_MARK, _MARK))


def is_guarded(pid: int | str = "self") -> bool:
    return bool(re.search(rb"Max file locks +\S+ +%d " % _MARK, proc.read(f"{pid}/limits")))
