"""The smallest rectangle of a grid that holds all of a dataset's cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.lattice.gridding import Grid
from pipeline.export.rows import Rows
from stages.contract import InputError

_LONGEST_AXIS = 10_000_000
_LATTICE = "lattice"


@dataclass(frozen=True)
class Axes:
    """The cells' centres. Longitudes rise without a break, past 180 if need be."""

    first_row: int
    first_col: int
    x: Floats
    y: Floats


def axes_of(rows: Rows) -> Axes:
    grid = _grid_of(rows)
    row, col = _span(rows, "row"), _span(rows, "col")
    if "bounds" in grid:
        x, y = Grid(tuple(grid["shape"]), tuple(grid["bounds"])).centres(row, col)
    else:
        x, y = grid["x0"] + col * grid["dx"], grid["y0"] - row * grid["dy"]
    if rows.position and rows.position.degrees and x[0] < -180:
        x = x + 360
    return Axes(int(row[0]), int(col[0]), x, y)


def _grid_of(rows: Rows) -> dict[str, Any]:
    """The dataset's own grid, or that of the lattice which it was built from."""
    record = rows.record
    if "grid" in record.attrs:
        return dict(record.attrs["grid"])
    if _LATTICE not in record.inputs or not {"row", "col"} <= rows.columns.keys():
        other = ".csv or .parquet" if rows.position else ".csv"
        raise InputError(f"{rows.name!r} is not on a grid, as NetCDF needs. Export it as {other}.")
    lattice = rows.store.record.datasets[_LATTICE]
    if lattice.content != record.inputs[_LATTICE]:
        raise InputError(
            f"{rows.name!r} was built on an earlier lattice. Run `haarcast run` first."
        )
    return dict(lattice.attrs["grid"])


def _span(rows: Rows, name: str) -> Ints:
    indexes = (table[name].to_numpy() for table in rows.tables([name]))
    ends = [int(end) for index in indexes for end in (index.min(), index.max())]
    if not ends:
        raise InputError(f"{rows.name!r} has no cells to put in a NetCDF file.")
    if max(ends) - min(ends) >= _LONGEST_AXIS:
        raise InputError(
            f"The cells of {rows.name!r} lie more than {_LONGEST_AXIS:,} apart, which is the limit "
            "for NetCDF. Export it as .parquet."
        )
    return np.arange(min(ends), max(ends) + 1)
