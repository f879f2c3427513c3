"""How a command appears in `fusefs --help`, and how it exits."""

import enum
from typing import NamedTuple


class Group(enum.Enum):
    MOUNT = "make and mount"
    TRY = "try a command on an ordinary folder"
    HISTORY = "history"
    TRANSFER = "move data in and out, with no mount"
    UPKEEP = "look after an image"
    ABOUT = "about fusefs"


class Listing(NamedTuple):
    group: Group
    rank: int  # Within the group.
    summary: str
    failure_code: int = 1
    usage_code: int = 2
