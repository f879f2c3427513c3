"""The half of a path that never looks into the image."""

import errno
import os
import pathlib
import re
from functools import total_ordering
from pathlib import PurePosixPath
from typing import Self, TypeAlias

from fusefs.library.session import Session

Segment: TypeAlias = "str | os.PathLike[str] | PurePath"

# A relative path that pathlib would leave as it is: none of its names is empty or ".".
_is_plain = re.compile(r"(?!\.?(?:/|\Z))[^/]+(?:/(?!\.?(?:/|\Z))[^/]+)*").fullmatch


@total_ordering
class PurePath:
    """It is not an `os.PathLike`, or `open` and `shutil` would take it for a path of the host."""

    __slots__ = ("_parsed", "_session", "_text")

    def __init__(self, session: Session, path: str | PurePosixPath) -> None:
        """Text must be as pathlib would write it."""
        self._session = session
        self._text = str(path)
        self._parsed = None if isinstance(path, str) else path

    @property
    def _pure(self) -> PurePosixPath:
        """Made at need, since that costs a fifth as much as reading a small file."""
        if self._parsed is None:
            self._parsed = PurePosixPath(self._text)
        return self._parsed

    def __str__(self) -> str:
        return self._text

    def __bytes__(self) -> bytes:
        return encode(self._text)

    def __repr__(self) -> str:
        return f"<fusefs.Path {str(self)!r} in {self._session.location!r}>"

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PurePath):
            return NotImplemented
        return self._session.is_like(other._session) and self._text == other._text

    def __lt__(self, other: Self) -> bool:
        return self._pure < other._pure if isinstance(other, PurePath) else NotImplemented

    def __deepcopy__(self, _memo: object) -> Self:
        """It never changes, and a copy must still lead into the same open image."""
        return self

    def __truediv__(self, segment: Segment) -> Self:
        if type(segment) is str and _is_plain(segment):
            return type(self)(self._session, f"{self._text.removesuffix('/')}/{segment}")
        return self.joinpath(segment)

    @property
    def parts(self) -> tuple[str, ...]:
        return self._pure.parts

    @property
    def name(self) -> str:
        return self._pure.name

    @property
    def stem(self) -> str:
        return self._pure.stem

    @property
    def suffix(self) -> str:
        return self._pure.suffix

    @property
    def suffixes(self) -> list[str]:
        return self._pure.suffixes

    @property
    def anchor(self) -> str:
        return self._pure.anchor

    root = anchor
    drive = ""

    @property
    def parent(self) -> Self:
        return self._with(self._pure.parent)

    @property
    def parents(self) -> tuple[Self, ...]:
        return tuple(map(self._with, self._pure.parents))

    def joinpath(self, *segments: Segment) -> Self:
        return self._with(self._pure.joinpath(*map(as_text, segments)))

    def with_name(self, name: str) -> Self:
        return self._with(self._pure.with_name(name))

    def with_stem(self, stem: str) -> Self:
        return self._with(self._pure.with_stem(stem))

    def with_suffix(self, suffix: str) -> Self:
        return self._with(self._pure.with_suffix(suffix))

    def relative_to(self, other: Segment) -> PurePosixPath:
        return self._pure.relative_to(as_text(other))

    def is_relative_to(self, other: Segment) -> bool:
        return self._pure.is_relative_to(as_text(other))

    def match(self, pattern: str) -> bool:
        return self._pure.match(pattern)

    def as_posix(self) -> str:
        return str(self)

    def is_absolute(self) -> bool:
        return True

    def absolute(self) -> Self:
        return self

    def _with(self, pure: PurePosixPath) -> Self:
        return type(self)(self._session, pure)

    def _sibling(self, other: Segment) -> Self:
        """Another path of this image. The root stands for the working directory."""
        is_foreign = isinstance(other, PurePath) and not self._session.is_like(other._session)
        if is_foreign or isinstance(other, pathlib.Path):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV), str(self), None, str(other))
        return self.joinpath("/", other)


def as_text(segment: Segment) -> str:
    return str(segment) if isinstance(segment, PurePath) else os.fspath(segment)


def encode(text: str | bytes) -> bytes:
    raw = os.fsencode(text)
    if 0 in raw:
        raise ValueError("embedded null byte")
    return raw
