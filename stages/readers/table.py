"""What every reader gives: a table in pieces that tasks can read independently."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stages.contract import InputError
from stages.readers.header import NO_HEADER_REMEDY, are_no_names, respell

SHAPES = "\0geometry"
"""The name for a geometry that its file leaves unnamed. No real column can have it."""


@dataclass(frozen=True)
class Decimals:
    """The decimal mark of the numbers that a file holds as text."""

    usual: str | None = None
    """A point or a comma. With neither, only numbers as programs write them are read."""
    own: Mapping[str, str] = field(default_factory=dict)
    """The columns that prove their own mark."""
    doubts: Mapping[str, str] = field(default_factory=dict)
    """For each column whose numbers could be read in two ways, the message that says so."""

    def mark(self, column: str) -> str | None:
        return self.own.get(column, self.usual)


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a file. Cells are text unless the format has types of its own."""

    cells: pa.Table
    lines: NDArray[np.int64]
    """Where each row starts, from 1: its line in a text file, otherwise its row number."""
    ragged: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """The lines left out of `cells` because they have more or fewer cells than the header."""
    decimals: Decimals = field(default_factory=Decimals)

    def only(self, rows: NDArray[np.bool_]) -> "Batch":
        if rows.all():
            return self
        return replace(self, cells=self.cells.filter(rows), lines=self.lines[rows])


class Piece(Protocol):
    """A stretch of a file. It is small to pickle and says where to read, not what is there."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        """The stretch's rows in order, each batch within the size that the file was split by."""


@dataclass(frozen=True)
class _Respelled:
    piece: Piece
    in_file: Mapping[str, str]

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        names = {self.in_file[name]: name for name in columns}
        for batch in self.piece.batches(list(names)):
            own, doubts = (
                {names[name]: entry for name, entry in entries.items() if name in names}
                for entries in (batch.decimals.own, batch.decimals.doubts)
            )
            cells = batch.cells.select(list(names)).rename_columns(list(columns))
            yield replace(batch, cells=cells, decimals=Decimals(batch.decimals.usual, own, doubts))


@dataclass(frozen=True)
class Geometry:
    """A file's own column of shapes: well-known binary or text, or records of x and y."""

    column: str
    crs: str | None
    may_be_points: bool = True
    metres: float | None = None
    """The length of the coordinates' unit, where the file states it apart from their system."""
    encoding: str = "WKB"
    """Or the name that GeoParquet gives to its nested lists, such as `multipolygon`."""
    edges: str = "planar"
    """Or `spherical`, or the name of a way to find geodesics on the ellipsoid."""


@dataclass(frozen=True)
class TableFile:
    """A file whose header has been read and whose rows have been divided into pieces."""

    name: str
    columns: tuple[str, ...]
    pieces: tuple[Piece, ...]
    typed: bool
    """Whether the format records the columns' types."""
    geometry: Geometry | None = None
    notes: tuple[str, ...] = ()
    """What the reader took the file to mean, where the user should hear of it."""
    text_columns: tuple[str, ...] = ()
    """In a format with types, the columns of text."""

    def respelled(self, wanted: Sequence[str]) -> "TableFile":
        """The table with the wanted spelling for names that differ in spaces, case or form."""
        columns = respell(self.columns, wanted)
        if columns == self.columns:
            return self
        in_file = dict(zip(columns, self.columns, strict=True))
        pieces = tuple(_Respelled(piece, in_file) for piece in self.pieces)
        return replace(self, columns=columns, pieces=pieces)

    def require(self, columns: Iterable[str], remedy: str) -> None:
        """Refuse a file that lacks one of the columns, or has it twice."""
        for column in columns:
            if self.columns.count(column) > 1:
                raise InputError(f"{self.name} has two columns named '{column}'. Rename one.")
            if column not in self.columns:
                near = get_close_matches(column, self.columns, n=1)
                hint = f"Did you mean '{near[0]}'?" if near else remedy
                if not self.typed and are_no_names(self.columns):
                    hint = NO_HEADER_REMEDY
                has = ", ".join(name for name in self.columns if name != SHAPES)
                raise InputError(f"{self.name} has no column '{column}'. It has: {has}. {hint}")


def text_columns(schema: pa.Schema) -> tuple[str, ...]:
    kinds = (pa.string(), pa.large_string(), pa.string_view())
    return tuple(
        each.name for each in schema if getattr(each.type, "value_type", each.type) in kinds
    )
