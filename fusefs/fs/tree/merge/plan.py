"""What a merge is asked, and what it answers."""

import enum
import stat
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.diff import PathChange
from fusefs.fs.tree.image import Link


class Side(enum.Enum):
    OURS = "ours"  # The tree that takes the changes.
    THEIRS = "theirs"


class Rules(NamedTuple):
    lines: bool = True  # Whether text that both sides edited is merged.
    # Whether any two changes of one file conflict, and so does work in a folder that has moved.
    strict: bool = False
    prefer: Side = Side.OURS  # Whose version the changes give, where there is a conflict.
    # With names for ours and theirs, each conflict leaves markers or a second file instead.
    labels: tuple[bytes, bytes] | None = None


class Attributes(NamedTuple):
    permissions: int
    owner: tuple[int, int]
    xattrs: Mapping[bytes, bytes]


class FileChange(NamedTuple):
    """What becomes of one file of any type. A folder that moves is one change."""

    key: int  # Its number in ours. A new one has a key that is no inode's number.
    ours: Inode | None
    theirs: Inode | None
    links: frozenset[Link]  # Its names afterwards, each under a folder's key. Empty if deleted.
    old_paths: list[bytes]  # In ours.
    paths: list[bytes]  # Afterwards.
    is_moved: bool  # Whether its own names change, and not just those of folders above it.
    data: Side | bytes  # Whose type and data it has, or the text of a regular file.
    attributes: Attributes
    is_edited: bool  # Whether its data or its attributes are not those that it has in ours.
    mtime_ns: int | None  # None if writing it may set the time.

    @property
    def is_merged(self) -> bool:
        return isinstance(self.data, bytes) and self.ours is not None

    def listed(self) -> Iterator[PathChange]:
        """As a diff would show it. A change of time alone does not show."""
        source = self.theirs if self.data is Side.THEIRS else self.ours
        old_mode = self.ours.mode if self.ours else None
        mode = stat.S_IFMT(source.mode if source else stat.S_IFREG) | self.attributes.permissions
        gone = sorted({*self.old_paths} - {*self.paths}) if self.is_moved else []
        come = sorted({*self.paths} - {*self.old_paths}) if self.is_moved else []
        for old_path, path in zip(gone, come, strict=False):
            yield PathChange("R", path, old_path, old_mode, mode)
        yield from (PathChange("D", path, None, old_mode, None) for path in gone[len(come) :])
        yield from (PathChange("A", path, None, None, mode) for path in come[len(gone) :])
        if self.is_edited:
            for path in sorted({*self.paths} - {*come[len(gone) :]}):
                yield PathChange("M", path or b".", None, old_mode, mode)


ConflictKind = Literal[
    "contents", "attributes", "deleted", "renamed", "name", "cycle", "database", "repository", "ref"
]


class Conflict(NamedTuple):
    path: bytes  # In ours, if it is there. The top is ".".
    kind: ConflictKind  # "name" is two files for one name, and "ref" a git branch or tag.
    ours: str  # What that side did, such as "deleted it". It may hold a user's names, unquoted.
    theirs: str


class Plan(NamedTuple):
    """Its changes always give a sound tree, since the rules settle every conflict somehow."""

    changes: list[FileChange]
    conflicts: list[Conflict]  # In order of path.
