"""What every reader gives: a table in pieces that tasks can read independently."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stages.contract import InputError


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a file. Cells are text unless the format has types of its own."""

    cells: pa.Table
    lines: NDArray[np.int64]
    """Where each row starts, from 1: its line in a text file, otherwise its row number."""
    ragged: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """The lines left out of `cells` because they have more or fewer cells than the header."""


class Piece(Protocol):
    """A stretch of a file. It is small to pickle and says where to read, not what is there."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        """The stretch's rows in order, each batch within the size that the file was split by."""


@dataclass(frozen=True)
class TableFile:
    """A file whose header has been read and whose rows have been divided into pieces."""

    name: str
    columns: tuple[str, ...]
    pieces: tuple[Piece, ...]
    typed: bool
    """Whether the format records the columns' types."""

    def require(self, columns: Iterable[str], remedy: str) -> None:
        """Refuse a file that lacks one of the columns, or has it twice."""
        for column in columns:
            if self.columns.count(column) > 1:
                raise InputError(f"{self.name} has two columns named '{column}'. Rename one.")
            if column not in self.columns:
                near = get_close_matches(column, self.columns, n=1)
                hint = f"Did you mean '{near[0]}'?" if near else remedy
                has = ", ".join(self.columns)
                raise InputError(f"{self.name} has no column '{column}'. It has: {has}. {hint}")
