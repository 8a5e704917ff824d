"""Counting the rows that lack a covariate, and telling the user where they are."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from haarcast.trend.covariates import GAPS_ARE_KEPT

_LINES_NAMED = 3


@dataclass(frozen=True)
class Gaps:
    """How many rows of a file lack one covariate, and the first few of their lines."""

    rows: int = 0
    lines: tuple[int, ...] = ()

    @classmethod
    def of(cls, column: pa.Array | pa.ChunkedArray, lines: NDArray[np.int64]) -> "Gaps":
        """Find the nulls in a column, given each row's line."""
        own = lines[np.asarray(column.is_null(), bool)]
        return cls(len(own), tuple(own[:_LINES_NAMED].tolist()))

    def __add__(self, other: "Gaps") -> "Gaps":
        lines = sorted({*self.lines, *other.lines})[:_LINES_NAMED]
        return Gaps(self.rows + other.rows, tuple(lines))


def gap_notices(parts: Iterable[tuple[str, Mapping[str, Gaps]]]) -> Iterator[str]:
    """Give one notice for each covariate with gaps. Each part is a file's name and its gaps."""
    found: dict[str, dict[str, Gaps]] = {}
    for file, gaps in parts:
        for name in (name for name in gaps if gaps[name].rows):
            by_file = found.setdefault(name, {})
            by_file[file] = by_file.get(file, Gaps()) + gaps[name]
    for name, by_file in found.items():
        rows, (file, first) = sum(each.rows for each in by_file.values()), min(by_file.items())
        lines = ", ".join(f"line {line}" for line in first.lines)
        where = f"{rows:,} of the rows, first in {file}, {lines}"
        yield f"{name} is missing in {where}. {GAPS_ARE_KEPT}"
