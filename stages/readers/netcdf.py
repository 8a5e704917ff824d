"""NetCDF as a table: points, stations by time, CF's ragged arrays, or a grid."""

from __future__ import annotations

import math
import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from stages.contract import InputError
from stages.readers.geometry import system_name
from stages.readers.table import SHAPES, Batch, Geometry, TableFile

if TYPE_CHECKING:
    import xarray as xr

_CELL_BYTES = 24
_ONE_THREAD = threading.Lock()  # The NetCDF library is not safe for more.


@dataclass(frozen=True)
class _Cells:
    """A run of cells, counted through the dimensions in order."""

    path: Path
    name: str
    sizes: dict[Hashable, int]
    span: range
    axes: tuple[str, str] | None

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        numbers = np.arange(self.span.start, self.span.stop)
        with _opened(self.path, self.name) as data:
            where = np.unravel_index(numbers, tuple(self.sizes.values()))
            at = dict(zip(self.sizes, where, strict=True))
            at |= _stations(data, at)
            cells = pa.table({name: self._column(data, name, at) for name in columns})
            filled = self._filled(data, at)
        yield Batch(cells.filter(filled), numbers[filled] + 1)

    def _column(self, data: xr.Dataset, name: str, at: dict[Hashable, Any]) -> pa.Array:
        if name == SHAPES and self.axes:
            x, y = (_values(data[axis].variable, at).astype(float) for axis in self.axes)
            return pa.StructArray.from_arrays([x, y], ["x", "y"])
        return _as_arrow(_values(data[name].variable, at))

    def _filled(self, data: xr.Dataset, at: dict[Hashable, Any]) -> np.ndarray:
        """In a table of stations by time, a cell with nothing but fill values is no row."""
        full = [each for each in data.data_vars.values() if set(each.dims) == set(self.sizes)]
        measured = [each.variable for each in full if each.dtype.kind == "f"]
        if len(self.sizes) == 1 or not measured:
            return np.ones(len(self.span), bool)
        return np.asarray(np.any([~np.isnan(_values(each, at)) for each in measured], axis=0))


def open_netcdf(path: Path, name: str, batch_bytes: int) -> TableFile:
    """The rows are the cells of the largest variable, and the others are repeated to fit."""
    with _opened(path, name) as data:
        _require_whole(path, data)
        bounds = {each.attrs.get("bounds") for each in data.variables.values()}
        variables = {str(k): v for k, v in data.variables.items() if v.dims and k not in bounds}
        if not variables:
            return TableFile(name, (), (), typed=True)
        sizes = dict(max(variables.values(), key=lambda each: (each.size, each.ndim)).sizes)
        reached = {*sizes, *_stations(data, {each: np.empty(0, int) for each in sizes})}
        variables = {key: each for key, each in variables.items() if reached >= set(each.dims)}
        axes, crs = _position(data, variables, name)
    cells, rows = math.prod(sizes.values()), max(batch_bytes // (_CELL_BYTES * len(variables)), 1)
    spans = (range(start, min(start + rows, cells)) for start in range(0, cells, rows))
    pieces = tuple(_Cells(path, name, sizes, span, axes) for span in spans)
    if axes is None:
        return TableFile(name, tuple(variables), pieces, typed=True)
    return TableFile(name, (*variables, SHAPES), pieces, True, geometry=Geometry(SHAPES, crs))


def _require_whole(path: Path, data: xr.Dataset) -> None:
    """What a classic file has lost would read as zeros."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    stored = (each.encoding for each in data.variables.values())
    size = sum(math.prod(each["original_shape"]) * each["dtype"].itemsize for each in stored)
    if path.stat().st_size < size:
        raise OSError(f"its variables need {size:,} bytes")


def _values(variable: xr.Variable, at: dict[Hashable, Any]) -> np.ndarray:
    """Read one block around the cells, as scattered reads are slow."""
    if not len(at[variable.dims[0]]):
        return np.empty(0, variable.dtype)
    block = variable[tuple(slice(at[each].min(), at[each].max() + 1) for each in variable.dims)]
    return np.asarray(block.to_numpy()[tuple(at[each] - at[each].min() for each in variable.dims)])


def _stations(data: xr.Dataset, at: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Each row's station, where a ragged array gives it by an index or by counts."""
    found: dict[Hashable, Any] = {}
    for each in data.variables.values():
        if "instance_dimension" in each.attrs and set(each.dims) <= at.keys():
            found[each.attrs["instance_dimension"]] = _values(each, at).astype(int)
        elif (rows := each.attrs.get("sample_dimension")) in at:
            found[each.dims[0]] = np.searchsorted(np.cumsum(each.to_numpy()), at[rows], "right")
    return found


def _position(
    data: xr.Dataset, variables: dict[str, xr.Variable], name: str
) -> tuple[tuple[str, str] | None, str | None]:
    """The variables that CF's attributes mark as x and y, and their system."""

    def marked(*marks: str) -> str | None:
        for key, each in variables.items():
            if {str(each.attrs.get(attr)) for attr in ("standard_name", "units")} & set(marks):
                return key
        return None

    mapping = _grid_mapping(data, name)
    x, y = marked("projection_x_coordinate"), marked("projection_y_coordinate")
    lon = marked("longitude", "degrees_east", "degree_east")
    lat = marked("latitude", "degrees_north", "degree_north")
    if lon and lat:
        geographic = mapping is not None and mapping.is_geographic and not mapping.is_derived
        return (lon, lat), system_name(mapping.to_wkt(), name) if geographic else "EPSG:4326"
    if mapping is None:
        return None, None
    x, y = x or "x", y or "y"
    if not {x, y} <= variables.keys():
        return None, None
    if variables[x].attrs.get("units") == "km" and mapping.axis_info[0].unit_name == "metre":
        raise InputError(f"{name} has {x} in km and its system in metres. Convert {x} and {y}.")
    return (x, y), system_name(mapping.to_wkt(), name)


def _grid_mapping(data: xr.Dataset, name: str) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    for key, each in data.variables.items():
        if each.attrs.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"}:
            try:
                return CRS.from_cf(each.attrs)
            except (CRSError, KeyError):
                raise InputError(f"{name}: PROJ cannot read the grid mapping '{key}'.") from None
    return None


def _as_arrow(values: np.ndarray) -> pa.Array:
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
        return pa.array([date.year for date in values])  # Arrow knows only our own calendar.
    column = pa.array(values, from_pandas=True)
    if pa.types.is_binary(column.type):
        return pa.array([text.decode(errors="backslashreplace") for text in values])
    return column


@contextmanager
def _opened(path: Path, name: str) -> Iterator[xr.Dataset]:
    import xarray as xr

    try:
        with (
            _ONE_THREAD,
            xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False) as data,
        ):
            yield data
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read as NetCDF; it may be truncated or damaged. "
            f"Copy or export it again. ({str(error).strip()})"
        ) from error
