"""An image as a compressed archive, beside mksquashfs and squashfuse."""

from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, Argument, run, timed
from scripts.benchmark.source_tree import digests
from scripts.benchmark.systems.fusefs import Fusefs
from scripts.benchmark.systems.system import System
from scripts.benchmark.table import Table

_MAKING = "Seconds to make"
_SMALL_BYTES, _FILES_A_FOLDER = 4000, 100


class _Packed(Fusefs):
    def __init__(self, folder: Path, source: Path, level: int) -> None:
        super().__init__(folder, "--from", str(source), "--compress", f"zstd:{level}")
        self.figures: dict[str, float] = {}

    def format(self) -> None:
        with timed(self.figures, _MAKING):
            super().format()
            self.on_image("compact")

    def daemon_command(self) -> list[Argument]:
        return [*super().daemon_command(), "-o", "ro"]


class _Squashed(System):
    def __init__(self, folder: Path, source: Path, level: int) -> None:
        super().__init__(folder)
        self.figures: dict[str, float] = {}
        self._source = source
        self._options = ("-comp", "zstd", "-Xcompression-level", str(level), "-quiet")

    def format(self) -> None:
        with timed(self.figures, _MAKING):
            run("mksquashfs", self._source, self.image, *self._options)

    def daemon_command(self) -> list[Argument]:
        return ["squashfuse", "-f", self.image, self.root]


_WAYS: dict[str, tuple[type[_Packed | _Squashed], int]] = {
    "`zstd:19`": (_Packed, 19),
    "`zstd`": (_Packed, 1),
    "squashfs, zstd 19": (_Squashed, 19),
}


def measure(bench: Bench) -> Iterator[Table]:
    source = bench.source

    def pack_and_read(name: str) -> dict[str, float]:
        kind, level = _WAYS[name]
        with kind(bench.new_folder(), source.folder, level) as system:
            figures, status = system.figures, system.image.stat()
            figures["Size of the file, MiB"] = status.st_size / MIB
            figures["As a multiple of the tar.gz"] = status.st_size / source.gzipped_bytes
            system.make_cold()
            with timed(figures, "Seconds to read it all, cold"):
                source.verify(system.root)
        return figures

    table = Table("The standard library as an archive", source.describe())
    yield bench.interleave(table, list(_WAYS), pack_and_read)
    yield _small_files(bench)


def _small_files(bench: Bench) -> Table:
    source, count = bench.new_folder(), bench.scaled(10_000)
    text = " ".join(map(str, range(count + _SMALL_BYTES))).encode()
    for number in range(count):
        path = source / str(number // _FILES_A_FOLDER) / str(number)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text[number : number + _SMALL_BYTES])
    expected = digests(source)
    kinds: dict[str, type[_Packed | _Squashed]] = {"fusefs": _Packed, "squashfuse": _Squashed}

    def read(name: str) -> dict[str, float]:
        seconds: dict[str, float] = {}
        with kinds[name](bench.new_folder(), source, 1) as system:
            system.make_cold()
            with timed(seconds, f"Read {count:,} text files of {_SMALL_BYTES:,} bytes, cold"):
                require(digests(system.root) == expected, f"{name} shows other files")
        return seconds

    table = bench.interleave(Table("Seconds, mounted read-only"), list(kinds), read)
    table.add_ratio("fusefs over squashfuse", "fusefs", "squashfuse")
    return table
