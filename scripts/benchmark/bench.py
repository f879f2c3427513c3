"""What every suite is given: the options, a scratch folder and the sample tree."""

import functools
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from scripts.benchmark.source_tree import SourceTree
from scripts.benchmark.table import Table


@dataclass
class Bench:
    scratch: Path
    scale: float = 1
    rounds: int = 3
    systems: Sequence[str] = ()  # Empty means the suite's own choice.
    only: Sequence[str] = ()  # Workloads; likewise.
    chart: Path | None = None
    runs: int = 1

    def scaled(self, amount: int, step: int = 1) -> int:
        """Scale a count or a size, to a multiple of `step` that is not 0."""
        return max(1, round(amount * self.scale / step)) * step

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    @functools.cached_property
    def source(self) -> SourceTree:
        return SourceTree(self.scratch, self.scale)

    def interleave(
        self, table: Table, columns: Sequence[str], measure: Callable[[str], dict[str, float]]
    ) -> Table:
        """Fill a table in rounds. Each starts one column later, so that none is always first."""
        for number in range(self.rounds):
            for index in range(len(columns)):
                column = columns[(number + index) % len(columns)]
                announce(f"round {number + 1} of {self.rounds}: {column}")
                table.add(column, measure(column))
        return table


def announce(step: str) -> None:
    if sys.stderr.isatty():
        print(step, file=sys.stderr)
