"""The cube of a grid as NetCDF-4 under the CF conventions.

Its rows are streamed, not its arrays, so only the chunks that hold a cell take any time or space.
"""

import math
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pyarrow as pa

from pipeline.export.grids import by_chunk, grid_layout, refusal
from pipeline.loading.georeference import Georeference
from pipeline.loading.layout import GRID_MAPPING, Axis, Layout
from pipeline.loading.published import Published

_CHUNK_SIDE = 128
_CHUNK_CACHE_BYTES = 4_000_000
_MOST_CELLS_ALL_PLACED = 4_000_000


def write_netcdf(data: Published, path: Path) -> None:
    layout = grid_layout(data, "NetCDF")
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "title": data.record.summary})
        file.setncattr("source", f"haarcast, dataset {data.name}")
        for axis in layout.dimensions:
            _add_axis(file, axis)
        if layout.georeference:
            file.createVariable(GRID_MAPPING, "i4").setncatts(layout.georeference.grid_mapping)
            _add_degrees(file, layout, layout.georeference)
        variables = {
            column: _add_variable(file, name, column, layout)
            for name, column in layout.variables.items()
        }
        for table in data.tables():
            _write_cells(variables, table, layout)


def _add_axis(file: Any, axis: Axis) -> None:
    values = axis.labels.to_numpy()
    file.createDimension(axis.name, len(axis))
    variable = file.createVariable(axis.name, values.dtype, (axis.name,))
    variable.setncatts(axis.attrs)
    variable[:] = values


def _add_degrees(file: Any, layout: Layout, place: Georeference) -> None:
    """Add each cell's longitude and latitude, where the grid mapping cannot place the cells."""
    if not layout.degree_coordinates:
        return
    chunks = [min(len(axis), _CHUNK_SIDE) for axis in layout.axes]
    for name, attrs in layout.degree_coordinates.items():
        variable = file.createVariable(
            name, "f8", ("y", "x"), "zlib", chunksizes=chunks, fill_value=np.nan
        )
        variable.set_var_chunk_cache(_CHUNK_CACHE_BYTES)
        variable.setncatts(attrs)
    for corner in _chunks_to_place(layout):
        window = [slice(start, start + _CHUNK_SIDE) for start in corner]
        for name, degrees in zip(layout.degree_coordinates, place.degrees(*window), strict=True):
            file[name][*window] = degrees


def _chunks_to_place(layout: Layout) -> Iterable[tuple[int, ...]]:
    """The first row and column of every chunk, or in a vast grid of those that hold a cell."""
    if math.prod(map(len, layout.axes)) <= _MOST_CELLS_ALL_PLACED:
        return product(*(range(0, len(axis), _CHUNK_SIDE) for axis in layout.axes))
    corners = set()
    for table in layout.data.tables([axis.column for axis in layout.axes]):
        row, col = (axis.locate(table) for axis in layout.axes)
        corners |= {(rows.start, cols.start) for (rows, cols), _ in by_chunk(row, col, _CHUNK_SIDE)}
    return sorted(corners)


def _add_variable(file: Any, name: str, column: str, layout: Layout) -> Any:
    dtype, fill = _storage(layout.data, column)
    year = [1] if layout.data.years else []
    chunks = [*year, *(min(len(axis), _CHUNK_SIDE) for axis in layout.axes)]
    variable = file.createVariable(
        name, dtype, tuple(file.dimensions), "zlib", chunksizes=chunks, fill_value=fill
    )
    variable.set_var_chunk_cache(_CHUNK_CACHE_BYTES)
    variable.set_auto_mask(False)
    variable.setncatts(layout.attrs_of(column))
    if layout.degree_coordinates:
        variable.setncattr("coordinates", " ".join(layout.degree_coordinates))
    return variable


def _storage(data: Published, column: str) -> tuple[str, float]:
    """A type that CF 1.8 allows, and the value that marks a missing cell."""
    kind = data.schema.field(column).type
    if pa.types.is_boolean(kind):
        return "i1", -1
    if pa.types.is_integer(kind):
        return "i4", np.iinfo(np.int32).min
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "f8", np.nan
    raise refusal(data, f"has {kind} in its column {column!r}, where NetCDF needs one number")


def _write_cells(variables: dict[str, Any], table: pa.Table, layout: Layout) -> None:
    *year, row, col = (axis.locate(table) for axis in layout.dimensions)
    layer, groups = [int(each[0]) for each in year], list(by_chunk(row, col, _CHUNK_SIDE))
    for name, variable in variables.items():
        try:
            column = table[name].cast(pa.from_numpy_dtype(variable.dtype))
        except pa.ArrowInvalid:
            raise refusal(layout.data, f"has whole numbers past 32 bits in {name!r}") from None
        values = column.fill_null(variable.getncattr("_FillValue")).to_numpy()
        for window, cells in groups:
            block = variable[*layer, *window]  # An earlier table may have filled part of it.
            block[row[cells] % _CHUNK_SIDE, col[cells] % _CHUNK_SIDE] = values[cells]
            variable[*layer, *window] = block
