"""A database and its side files, which make sense only together. They are known by their names."""

_SIDE_SUFFIXES = (b"-wal", b"-shm", b"-journal", b".wal")  # SQLite's, and DuckDB's.
_SQLITE_START = b"SQLite format 3\0"

START_BYTES = len(_SQLITE_START)
LEFT_BEHIND = "it is not copied with its database, and may hold the latest commits: copy it too"


def is_side_file(name: bytes) -> bool:
    return name.endswith(_SIDE_SUFFIXES) and name not in _SIDE_SUFFIXES


def database_of(path: bytes) -> bytes:
    """The database that has a side file of this name. Any other path may be one itself."""
    stems = (path.removesuffix(suffix) for suffix in _SIDE_SUFFIXES)
    return next((stem for stem in stems if stem != path and stem.rpartition(b"/")[2]), path)


def unit_of(path: bytes) -> list[bytes]:
    """The database's path, and then each that a side file of it may have."""
    database = database_of(path)
    return [database, *(database + suffix for suffix in _SIDE_SUFFIXES)]


def is_unit(database: bytes, sides: list[bytes], starts: list[bytes]) -> bool:
    """Given the side files that exist, and the first bytes of each version of the database."""
    # A person's "travel" and "travel-journal" are no database.
    is_plain = b"." not in database.rpartition(b"/")[2] and sides == [database + b"-journal"]
    return any(map(is_database, starts)) or bool(starts and sides and not is_plain)


def logs_of(path: bytes) -> list[bytes]:
    """The side files that a copy of the database at this path needs, if they are not empty."""
    return [path + suffix for suffix in _SIDE_SUFFIXES if suffix != b"-shm"]


def is_database(start: bytes) -> bool:
    """By a file's first bytes. An encrypted one shows only by its side files."""
    return start.startswith(_SQLITE_START)
