"""How a command appears in `fusefs --help`, and how it exits."""

import enum
from typing import NamedTuple


class Group(enum.Enum):
    MOUNT = "mounting"
    TRY = "trial runs"
    HISTORY = "history"
    FORKS = "forks"
    TRANSFER = "copying data"
    UPKEEP = "maintenance"
    ABOUT = "help"


class Listing(NamedTuple):
    group: Group
    rank: int  # Within the group.
    summary: str
    failure_code: int = 1
    usage_code: int = 2
