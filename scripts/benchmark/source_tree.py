"""The sample source tree: this Python's standard library."""

import functools
import os
import sysconfig
import tarfile
from collections.abc import Iterator
from pathlib import Path

import xxhash

from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, run

_LEFT_OUT = {"site-packages", "dist-packages", "__pycache__"}


class SourceTree:
    """A tar file of the tree, a copy unpacked on the host, and what each file should hold."""

    def __init__(self, scratch: Path, scale: float) -> None:
        self.tar = scratch / "source.tar"
        self.folder = scratch / "source"
        library = Path(sysconfig.get_path("stdlib"))
        files = list(_files_in(library))[:: max(1, round(1 / scale))]
        folders = {folder for file in files for folder in file.parents if folder.name}
        self.entry_count = len(files) + len(folders)
        with tarfile.open(self.tar, "w", format=tarfile.GNU_FORMAT) as archive:
            for path in sorted([*folders, *files]):
                archive.add(library / path, str(path), recursive=False, filter=_owned_by_us)
        self.size_bytes = sum((library / file).stat().st_size for file in files)
        self.unpack(self.folder)
        self.digests = digests(self.folder)

    @functools.cached_property
    def gzipped_bytes(self) -> int:
        return len(run("gzip", "--stdout", self.tar))

    def describe(self) -> str:
        return (
            f"The tree has {self.entry_count:,} entries and {self.size_bytes / MIB:.1f} MiB of "
            f"data. Its tar.gz takes {self.gzipped_bytes / MIB:.1f} MiB."
        )

    def unpack(self, folder: Path) -> None:
        folder.mkdir()
        run("tar", "-xf", self.tar, "-C", folder)

    def verify(self, folder: Path) -> None:
        """Read all of a copy."""
        wrong = sorted(digests(folder).items() ^ self.digests.items())
        require(not wrong, f"{folder} differs from what was written, at {wrong and wrong[0][0]}")


def digests(folder: Path) -> dict[str, int]:
    found = {}
    for parent, _, names in os.walk(folder):
        prefix = os.path.relpath(parent, folder)
        for name in names:
            with open(f"{parent}/{name}", "rb", buffering=0) as file:
                found[f"{prefix}/{name}"] = xxhash.xxh3_64_intdigest(file.read())
    return found


def _files_in(library: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(library):
        folders[:] = sorted(set(folders) - _LEFT_OUT)
        paths = (Path(parent, name) for name in sorted(names))
        yield from (path.relative_to(library) for path in paths if not path.is_symlink())


def _owned_by_us(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    entry.uid, entry.gid, entry.uname, entry.gname = os.getuid(), os.getgid(), "", ""
    entry.mode |= 0o200
    return entry
