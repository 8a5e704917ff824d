"""NetCDF as a table: points, stations by time, CF's ragged arrays, or a grid."""

import math
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stages.contract import InputError
from stages.readers import cf
from stages.readers.grid_mappings import is_grid_mapping, mappings_named, system_of
from stages.readers.header import matching
from stages.readers.systems import is_rotated, system_name
from stages.readers.table import SHAPES, Batch, Geometry, TableFile

_CELL_BYTES = 24
_ONE_THREAD = threading.Lock()  # The NetCDF library is not safe for more.
LONGITUDE = ("longitude", "degrees_east", "degree_east", "degrees_e", "degree_e", "degreese")
LATITUDE = ("latitude", "degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn")
_PLANE_NAMES = (("x", "y"), ("easting", "northing"), ("eastings", "northings"), ("rlon", "rlat"))

Indices = dict[str, np.ndarray]
"""For each dimension, where each row lies along it."""


@dataclass(frozen=True)
class _Variable:
    stored: Any

    @cached_property
    def attrs(self) -> dict[str, Any]:
        return dict(self.stored.__dict__)

    @property
    def is_characters(self) -> bool:
        """Whether the last dimension runs along the letters of a text."""
        return bool(self.stored.dtype == "S1" and self.stored.dimensions)

    @cached_property
    def sizes(self) -> dict[str, int]:
        sizes = list(zip(self.stored.dimensions, self.stored.shape, strict=True))
        return dict(sizes[:-1] if self.is_characters else sizes)

    @property
    def spread(self) -> set[str]:
        """The dimensions along which it varies. One of length 1 fits any table."""
        return {name for name, size in self.sizes.items() if size != 1}

    def is_marked(self, *marks: str) -> bool:
        return any(str(self.attrs.get(key)).lower() in marks for key in ("standard_name", "units"))

    def at(self, rows: Indices, count: int) -> np.ndarray:
        """The stored cells, read as one block around them since scattered reads are slow."""
        indices = [rows.get(name, np.zeros(count, int)) for name in self.sizes]
        block = np.asarray(self.stored[(*(slice(i.min(), i.max() + 1) for i in indices), ...)])
        if self.is_characters:
            block = np.ascontiguousarray(block).view(f"S{block.shape[-1]}")[..., 0]
        cells = block[tuple(each - each.min() for each in indices)]
        return np.asarray(cells) if indices else np.full(count, block)


Variables = Mapping[str, _Variable]


@dataclass(frozen=True)
class _PositionVariables:
    """The variables that CF's attributes mark as x and y."""

    axes: tuple[str, str]
    geometry: Geometry
    rotated: str | None = None
    """The system of a grid with a rotated pole, whose points are given as true degrees."""


@dataclass(frozen=True)
class _VariableRows:
    """A run of cells, counted through the dimensions in order."""

    path: Path
    name: str
    sizes: dict[str, int]
    span: range
    position: _PositionVariables | None
    measured: tuple[str, ...]
    """In a table of stations by time, a cell where all these have fill values is no row."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        numbers = np.arange(self.span.start, self.span.stop)
        with opened(self.path, self.name) as variables:
            where = np.unravel_index(numbers, tuple(self.sizes.values()))
            rows: Indices = dict(zip(self.sizes, where, strict=True))
            rows |= _stations(variables, rows)
            cells = {
                name: self._column(variables, name, rows) for name in {*columns, *self.measured}
            }
        valid = [cells[name].is_valid().to_numpy(False) for name in self.measured]
        filled = np.any(valid, axis=0) if valid else np.ones(len(numbers), bool)
        yield Batch(
            pa.table({name: cells[name] for name in columns}).filter(filled), numbers[filled] + 1
        )

    def _column(self, variables: Variables, name: str, rows: Indices) -> pa.Array:
        if name == SHAPES and self.position:
            return self._points(variables, self.position, rows)
        variable = variables[name]
        stored = variable.at(rows, len(self.span))
        if stored.dtype.kind == "S":
            return pa.array([text.decode(errors="backslashreplace") for text in stored])
        if stored.dtype.kind not in "iuf":
            return pa.array([str(cell) for cell in stored])
        values = cf.unpacked(stored.astype(stored.dtype.newbyteorder("=")), variable.attrs)
        if cf.is_time(variable.attrs):
            values = cf.years_of(self._middles(variables, variable, values, rows), variable.attrs)
        elif "%Y%m%d" in str(variable.attrs.get("units")):
            values = values // 10_000
        return pa.array(values.data, mask=np.ma.getmaskarray(values))

    def _middles(
        self, variables: Variables, time: _Variable, stamps: np.ma.MaskedArray, rows: Indices
    ) -> np.ma.MaskedArray:
        """A year's mean is often stamped with its end, which lies in the next year."""
        if (bounds := bounds_of(variables, time)) is None:
            return stamps
        side, count = list(bounds.sizes)[-1], len(self.span)
        start, end = (
            cf.unpacked(bounds.at(rows | {side: np.full(count, each)}, count), bounds.attrs)
            for each in (0, 1)
        )
        middles, absent = start.data / 2 + end.data / 2, start.mask | end.mask
        return np.ma.array(np.where(absent, stamps, middles), mask=absent & stamps.mask)

    def _points(
        self, variables: Variables, position: _PositionVariables, rows: Indices
    ) -> pa.Array:
        columns = (self._column(variables, axis, rows).cast(pa.float64()) for axis in position.axes)
        x, y = (column.to_numpy(zero_copy_only=False) for column in columns)
        if position.rotated:
            from pyproj import Transformer

            x, y = Transformer.from_crs(position.rotated, "EPSG:4326", always_xy=True).transform(
                x, y
            )
        return pa.StructArray.from_arrays([x, y], ["x", "y"])


def open_netcdf(path: Path, name: str, batch_bytes: int, wanted: Sequence[str]) -> TableFile:
    """The rows are the cells of the largest variable asked for. Others are repeated to fit."""
    with opened(path, name) as variables:
        require_whole(path, variables)
        columns = data_variables(variables)
        asked = [each for want in wanted for each in matching(list(columns), want)]
        largest = max(
            (columns[each] for each in asked or columns),
            key=lambda each: (math.prod(each.sizes.values()), len(each.sizes)),
            default=None,
        )
        if largest is None or not largest.sizes:
            return TableFile(name, (), (), typed=True)
        position = position_of(variables, largest, asked, name)
        axes = position.axes if position else ()
        sizes = dict(largest.sizes)
        for each in (columns[each] for each in (*axes, *asked) if each in columns[each].sizes):
            sizes |= {} if each.spread <= _reached(variables, sizes) else each.sizes
        reached = _reached(variables, sizes)
        columns = {key: each for key, each in columns.items() if each.spread <= reached}
        measured = tuple(
            key
            for key in asked or columns
            if len(sizes) > 1 and key in columns and key not in axes
            if columns[key].sizes.keys() == sizes.keys()
        )
        notes = _notes(variables, columns, sizes, asked)
    cells, rows = math.prod(sizes.values()), max(batch_bytes // (_CELL_BYTES * len(columns)), 1)
    spans = (range(start, min(start + rows, cells)) for start in range(0, cells, rows))
    pieces = tuple(_VariableRows(path, name, sizes, span, position, measured) for span in spans)
    if position is None:
        return TableFile(name, tuple(columns), pieces, typed=True, notes=notes)
    return TableFile(name, (*columns, SHAPES), pieces, True, position.geometry, notes)


def data_variables(variables: Variables) -> Variables:
    """The variables that hold data, and do not just describe others."""
    keys = ("bounds", "climatology")
    helpers = {str(each.attrs.get(key)) for each in variables.values() for key in keys}
    helpers |= {key for each in variables.values() for key in mappings_named(each.attrs)}
    return {
        key: each
        for key, each in variables.items()
        if key not in helpers and not is_grid_mapping(each.attrs)
    }


def bounds_of(variables: Variables, time: _Variable) -> _Variable | None:
    bounds = variables.get(str(time.attrs.get("bounds")))
    return bounds if bounds and list(bounds.sizes.values()) == [*time.sizes.values(), 2] else None


def _notes(
    variables: Variables, columns: Variables, sizes: dict[str, int], asked: list[str]
) -> tuple[str, ...]:
    notes = []
    for key, each in columns.items():
        if cf.is_time(each.attrs) and bounds_of(variables, each):
            notes.append(f"{key} is read as the middle of its bounds")
        is_vertical = "positive" in each.attrs or each.attrs.get("axis") == "Z"
        if is_vertical and sizes.get(key, 1) > 1 and key not in asked:
            notes.append(f"each of the {sizes[key]} levels of {key} counts as an observation")
    return tuple(notes)


def require_whole(path: Path, variables: Variables) -> None:
    """What a classic file has lost would read as zeros."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    size = sum(int(each.stored.size) * each.stored.dtype.itemsize for each in variables.values())
    if path.stat().st_size < size:
        raise OSError(f"its variables need {size:,} bytes")


def _reached(variables: Variables, sizes: dict[str, int]) -> set[str]:
    """The rows' dimensions, and those that a ragged array leads to from them."""
    return {*sizes, *_stations(variables, {each: np.zeros(1, int) for each in sizes})}


def _stations(variables: Variables, rows: Indices) -> Indices:
    """Each row's station, where a ragged array gives it by an index or by counts."""
    found: Indices = {}
    count = len(next(iter(rows.values())))
    for each in (*variables.values(), *variables.values()):  # Profiles lead on to stations.
        known = rows | found
        if (station := each.attrs.get("instance_dimension")) and station not in known:
            if each.sizes.keys() <= known.keys():
                found[station] = each.at(known, count).astype(int)
        elif (sample := each.attrs.get("sample_dimension")) in known and each.sizes:
            ends = np.cumsum(each.stored[:])
            found[next(iter(each.sizes))] = np.searchsorted(ends, known[sample], "right")
    return found


def position_of(
    variables: Variables, data: _Variable, asked: list[str], name: str
) -> _PositionVariables | None:
    """The variables that place the data: its longitude and latitude, or else its x and y."""
    columns = nearest_first(variables, data, asked)
    plane, degrees = plane_axes(columns), degree_axes(columns)
    if degrees:
        system = _grid_mapping(variables, data, degrees, name)
        # A rotated grid's own axes may be labelled as true degrees.
        if not (system is not None and is_rotated(system) and degrees == plane):
            is_own = system is not None and system.is_geographic and not is_rotated(system)
            crs = system_name(system.to_wkt(), name) if is_own else None
            return _PositionVariables(degrees, Geometry(SHAPES, crs or "EPSG:4326"))
    if plane is None:
        return None
    metres, metres_up = (cf.metres_in(columns[axis].attrs) for axis in plane)
    system = _grid_mapping(variables, data, plane, name)
    if system is None and not (metres and set(plane) <= set(asked)):
        return None
    if system is not None and is_rotated(system):
        return _PositionVariables(plane, Geometry(SHAPES, "EPSG:4326"), rotated=system.to_wkt())
    units = [str(columns[axis].attrs.get("units", "")) for axis in plane]
    if metres != metres_up or (not metres and any(units) and system.is_projected):
        raise InputError(
            f"{name} has {plane[0]} in '{units[0]}' and {plane[1]} in '{units[1]}', which is not "
            "one known unit of length. Convert them to metres."
        )
    crs = None if system is None else system_name(system.to_wkt(), name)
    return _PositionVariables(plane, Geometry(SHAPES, crs, metres=metres))


def nearest_first(variables: Variables, data: _Variable, asked: list[str]) -> Variables:
    """The columns, with those of the data's own grid first, since a file may hold several."""
    columns, reached = data_variables(variables), _reached(variables, data.sizes)
    own = [*asked, *str(data.attrs.get("coordinates", "")).split()]
    own += [key for axes in mappings_named(data.attrs).values() for key in axes]
    ranked = sorted(columns, key=lambda key: (not columns[key].spread <= reached, key not in own))
    return {key: columns[key] for key in ranked}


def degree_axes(columns: Variables) -> tuple[str, str] | None:
    """The first variables that are marked as a longitude and a latitude."""
    return _pair(columns, ("standard_name", "units"), LONGITUDE, LATITUDE)


def named_axes(columns: Variables, names: Iterable[tuple[str, str]]) -> tuple[str, str] | None:
    """The first of some pairs of names that the variables have, in any letter case."""
    spelled = {key.lower(): key for key in reversed(list(columns))}
    return next(((spelled[x], spelled[y]) for x, y in names if {x, y} <= spelled.keys()), None)


def plane_axes(columns: Variables) -> tuple[str, str] | None:
    """The variables of a projected or rotated x and y, by the surest sign that the file gives."""
    across = ("projection_x_coordinate", "grid_longitude")
    up = ("projection_y_coordinate", "grid_latitude")
    return (
        _pair(columns, ("standard_name",), across, up)
        or _pair(columns, ("axis", "_CoordinateAxisType"), ("x", "geox"), ("y", "geoy"))
        or named_axes(columns, _PLANE_NAMES)
    )


def _pair(
    columns: Variables, keys: Sequence[str], across: Sequence[str], up: Sequence[str]
) -> tuple[str, str] | None:
    """The first variables that have a mark of x and a mark of y in one of the attributes `keys`."""
    marks = {name: {str(v.attrs.get(key)).lower() for key in keys} for name, v in columns.items()}
    x, y = ([name for name in columns if marks[name] & {*each}] for each in (across, up))
    return (x[0], y[0]) if x and y else None


def _grid_mapping(variables: Variables, data: _Variable, axes: tuple[str, str], name: str) -> Any:
    """The system of some axes, as a `pyproj.CRS` or None.

    The data may name one grid mapping, as `crs`, or one for each pair of axes, as `crs: x y`.
    If it names none, the file's first that could be in the axes' unit is taken.
    """
    named = {key: own for key, own in mappings_named(data.attrs).items() if key in variables}
    keys = [key for key, own in named.items() if not own or {*own} & {*axes}]
    metres = cf.metres_in(variables[axes[0]].attrs)
    if not named:
        keys = [key for key, each in variables.items() if is_grid_mapping(each.attrs)]
    systems = (system_of(variables[key].attrs, metres, f"{name}: '{key}'") for key in keys)
    return next((each for each in systems if not (metres and each.is_geographic)), None)


@contextmanager
def opened(path: Path, name: str) -> Iterator[Variables]:
    from netCDF4 import Dataset

    try:
        with _ONE_THREAD, Dataset(path) as data:
            data.set_auto_maskandscale(False)
            data.set_auto_chartostring(False)
            yield {key: _Variable(each) for key, each in data.variables.items()}
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"{name} cannot be read as NetCDF; it may be truncated or damaged. "
            f"Copy or export it again. ({str(error).strip()})"
        ) from error
