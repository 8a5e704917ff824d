"""Dask arrays over the columns of Parquet files: flat for `load`, and in a layout for `cube`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from numpy.typing import NDArray

from pipeline.errors import LoadError
from pipeline.loading.georeference import Georeference
from pipeline.loading.layout import GRID_MAPPING, Axis, Layout, decoded, layout_of, without_cube
from pipeline.loading.published import Published
from pipeline.store.hashing import digest
from pipeline.store.lockfile import YEAR

_RECORD = "record"
_GRID_CHUNK_SIDE = 2048

# A cube is refused if it is both sparse and large.
_SPARSE_SHARE = 0.01
_LARGE_YEAR_CELLS = 100_000_000
_LARGE_CUBE_CELLS = 1_000_000_000


@dataclass(frozen=True)
class _OpenedFile:
    """A file as it was when its dataset was opened. A later run may put another in its place."""

    path: Path
    size: int
    mtime_ns: int

    @classmethod
    def at(cls, path: Path) -> Self:
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)

    def read(self, columns: list[str]) -> pa.Table:
        if not self.path.is_file() or self.at(self.path) != self:
            raise LoadError(f"{self.path} was rebuilt after the dataset was opened. Load it again.")
        with pq.ParquetFile(self.path) as file:
            return file.read(columns)


def open_records(data: Published) -> xr.Dataset:
    variables = {}
    for name, column in data.columns.items():
        attrs = {"long_name": column.meaning, "units": column.units}
        described = {key: text for key, text in attrs.items() if text}
        variables[name] = (_RECORD, _record_array(data, name), described)
    return xr.Dataset(variables, attrs=_facts(data))


def open_cube(data: Published) -> xr.Dataset:
    # Noted before the labels are read, so that no later run's rows can be placed by them.
    files: dict[int | None, list[_OpenedFile]] = {}
    for file in data.files:
        files.setdefault(file.year, []).append(_OpenedFile.at(file.path))
    layout = layout_of(data)
    _check_density(layout)
    coords: dict[str, Any] = {
        axis.name: (axis.name, _to_numpy(axis.labels), axis.attrs) for axis in layout.dimensions
    }
    variables = {
        name: (tuple(coords), _cube_array(layout, files, column), layout.attrs_of(column))
        for name, column in layout.variables.items()
    }
    if place := layout.georeference:
        coords[GRID_MAPPING] = ((), np.int32(0), place.grid_mapping)
        for index, (name, attrs) in enumerate(layout.degree_coordinates.items()):
            coords[name] = (("y", "x"), _degrees_array(place)[index], attrs)
    return xr.Dataset(variables, coords, _facts(data))


def _degrees_array(place: Georeference) -> Any:
    def block(block_info: Any) -> NDArray[Any]:
        _, rows, cols = block_info[None]["array-location"]
        return place.degrees(slice(*rows), slice(*cols))

    shape = (2, len(place.y), len(place.x))
    chunks = da.core.normalize_chunks((2, _GRID_CHUNK_SIDE, _GRID_CHUNK_SIDE), shape)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0)), dtype=np.float64)


def _facts(data: Published) -> dict[str, Any]:
    # Nested facts stay in the lock file, so that the result can be saved as NetCDF.
    flat = {key: fact for key, fact in data.record.attrs.items() if type(fact) in (str, int, float)}
    return {"summary": data.record.summary} | flat


def _record_array(data: Published, column: str) -> Any:
    if column == YEAR.name and data.years:
        years = [da.full(file.rows, file.year, dtype=np.int32, chunks=-1) for file in data.files]
        return da.concatenate(years)
    dtype, name = _dtype(data, column), f"load-{_token(data, column)}"
    graph = {
        (name, index): (partial(_read_records, _OpenedFile.at(file.path), column, dtype),)
        for index, file in enumerate(data.files)
    }
    return da.Array(graph, name, chunks=(tuple(file.rows for file in data.files),), dtype=dtype)


def _read_records(file: _OpenedFile, column: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    return _to_numpy(file.read([column]).column(0)).astype(dtype, copy=False)


def _check_density(layout: Layout) -> None:
    rows, year_cells = layout.data.record.rows, math.prod(map(len, layout.axes))
    large = year_cells > _LARGE_YEAR_CELLS or layout.size > _LARGE_CUBE_CELLS
    if large and rows < _SPARSE_SHARE * layout.size:
        shape = " by ".join(f"{len(axis):,} {axis.name}" for axis in layout.dimensions)
        reason = f"is too sparse for a cube: its {rows:,} rows would be spread over {shape}"
        raise without_cube(layout.data, reason)


def _cube_array(layout: Layout, files: dict[int | None, list[_OpenedFile]], column: str) -> Any:
    """No chunk spans two years' folders, so selecting a year reads only its files."""
    data = layout.data
    dtype = _dtype(data, column, has_gaps=data.record.rows < layout.size)
    name, spans = f"cube-{_token(data, column)}", [_chunk_spans(axis) for axis in layout.axes]
    years: Sequence[int | None] = data.years or [None]
    graph = {}
    for layer, year in enumerate(years):
        for index in product(*(range(len(each)) for each in spans)):
            window = [each[number] for each, number in zip(spans, index, strict=True)]
            read = partial(_read_cells, files[year], layout.axes, window, column, dtype)
            graph[name, layer, *index] = (read,)
    chunks = ((1,) * len(years), *(tuple(map(len, each)) for each in spans))
    layers = da.Array(graph, name, chunks=chunks, dtype=dtype)
    return layers if data.years else layers[0]


def _chunk_spans(axis: Axis) -> list[range]:
    """Only a grid is cut up, as it can be far larger than its rows."""
    side = len(axis) if axis.first is None else _GRID_CHUNK_SIDE
    return [range(len(axis))[start : start + side] for start in range(0, len(axis), side)]


def _read_cells(
    files: list[_OpenedFile],
    axes: Sequence[Axis],
    window: Sequence[range],
    column: str,
    dtype: np.dtype[Any],
) -> NDArray[Any]:
    table = pa.concat_tables(file.read([*(axis.column for axis in axes), column]) for file in files)
    shape = tuple(map(len, window))
    places = [axis.locate(table) - span.start for axis, span in zip(axes, window, strict=True)]
    inside = np.all([(at >= 0) & (at < size) for at, size in zip(places, shape, strict=True)], 0)
    source_row = np.full(shape, -1)
    source_row[tuple(at[inside] for at in places)] = np.flatnonzero(inside)
    # Taking at a null index gives a null, so a missing row looks like a missing value of its type.
    values = table[column].take(pa.array(source_row.ravel(), mask=source_row.ravel() < 0))
    return _to_numpy(values).astype(dtype, copy=False).reshape(1, *shape)


def _token(data: Published, column: str) -> str:
    return digest([column, [(str(file.path), file.sha256) for file in data.files]])


def _dtype(data: Published, column: str, *, has_gaps: bool = False) -> np.dtype[Any]:
    """NumPy has no null, so whole numbers and booleans with nulls become floats with NaN."""
    dtype: np.dtype[Any] = _to_numpy(pa.chunked_array([], data.schema.field(column).type)).dtype
    if dtype.kind in "biu" and (has_gaps or _has_nulls(data, column)):
        return np.dtype(np.float64)
    return dtype


def _has_nulls(data: Published, column: str) -> bool:
    groups = list(data.statistics(column))
    counts = [group.null_count for group in groups if group and group.has_null_count]
    if len(counts) == len(groups):
        return any(counts)
    return any(table[column].null_count for table in data.tables([column]))


def _to_numpy(values: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    return np.asarray(decoded(values).to_numpy(zero_copy_only=False))
