"""A dataset's own dimensions: their coordinates, and the cell that each row belongs in.

`pipeline.cube` fills a layout on demand, and the NetCDF export streams rows into one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyproj import CRS

from haarcast.lattice.gridding import Grid
from pipeline.errors import LoadError
from pipeline.loading.georeference import DEGREES, Georeference
from pipeline.loading.published import Published
from pipeline.store.lockfile import YEAR

GRID_MAPPING = "crs"

# Off a grid, a dataset's dimensions are the first of these whose columns its stage declares.
_KEYS = (
    ("site",),
    ("area",),
    ("method", "freq_year", "freq_y", "freq_x"),
    ("method", "freq_y", "freq_x"),
)
_LONGEST_GRID_AXIS = 10_000_000
_LATTICE = "lattice"


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension. A row's place on it is its `column` among `labels`, or less `first`."""

    name: str
    column: str
    labels: pa.Array
    attrs: dict[str, str]
    first: int | None = None
    step: float = 1.0
    """On a grid, from one label to the next, which an axis of one cell cannot show."""

    def __len__(self) -> int:
        return len(self.labels)

    def locate(self, table: pa.Table) -> NDArray[np.int64]:
        keys = decoded(table[self.column])
        if self.first is None:
            return np.asarray(pc.index_in(keys, self.labels), np.int64)
        return np.asarray(keys, np.int64) - self.first


@dataclass(frozen=True)
class Layout:
    """`axes` place a row within its year's folder, or within a dataset that has no such folders."""

    data: Published
    axes: tuple[Axis, ...]
    georeference: Georeference | None = None

    @property
    def crs(self) -> CRS | None:
        return self.georeference.crs if self.georeference else None

    @property
    def degree_coordinates(self) -> dict[str, dict[str, str]]:
        """The names and attributes of the cells' longitude and latitude, if a grid needs them."""
        if not (self.georeference and self.georeference.needs_degrees):
            return {}
        prefix = ""
        while any(prefix + name in self.data.columns for name in DEGREES):
            prefix += "cell_"
        return {prefix + name: attrs for name, attrs in DEGREES.items()}

    @property
    def dimensions(self) -> tuple[Axis, ...]:
        if not self.data.years:
            return self.axes
        years = pa.array(self.data.years, pa.int32())
        return (Axis(YEAR.name, YEAR.name, years, {"long_name": "year"}), *self.axes)

    @property
    def size(self) -> int:
        return math.prod(map(len, self.dimensions))

    @property
    def variables(self) -> dict[str, str]:
        """The column behind each variable. A grid's axes stand in for its `x` and `y`."""
        keys = {axis.column for axis in self.dimensions}
        taken = {axis.name for axis in self.dimensions} | ({GRID_MAPPING} if self.crs else set())
        if is_on_grid(self.data):
            keys |= {"x", "y"}
        columns = (name for name in self.data.columns if name not in keys)
        return {self.data.spare_name(name) if name in taken else name: name for name in columns}

    def attrs_of(self, column: str) -> dict[str, str]:
        record = self.data.columns[column]
        # Units come from the user's column name, and readers take any with "since" for dates.
        units = "comment" if "since" in record.units else "units"
        mapping = GRID_MAPPING if self.crs else ""
        attrs = {"long_name": record.meaning, units: record.units, "grid_mapping": mapping}
        return {key: text for key, text in attrs.items() if text}


def is_on_grid(data: Published) -> bool:
    has_grid = "grid" in data.record.attrs or _LATTICE in data.record.inputs
    return has_grid and data.declares("row", "col")


def layout_of(data: Published) -> Layout:
    """Reads a grid's footers only, and of any other dataset the columns that label its rows."""
    if not data.record.rows:
        raise without_cube(data, "has no rows")
    return _grid_layout(data) if is_on_grid(data) else _labelled_layout(data)


def without_cube(data: Published, reason: str) -> LoadError:
    return LoadError(
        f"{data.name!r} {reason}. Open it as a table with pipeline.load({data.name!r}), "
        "or export it as one."
    )


def decoded(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def _grid_layout(data: Published) -> Layout:
    """The smallest rectangle that holds every cell. Longitudes rise without a break."""
    grid, position = _grid_of(data), data.position
    row, col = _span(data, "row"), _span(data, "col")
    if "bounds" in grid:
        x, y = Grid(tuple(grid["shape"]), tuple(grid["bounds"])).centres(row, col)
        (west, south, east, north), (rows, cols) = grid["bounds"], grid["shape"]
        dx, dy = (east - west) / cols, (north - south) / rows
    else:
        dx, dy = grid["dx"], grid["dy"]
        x, y = grid["x0"] + col * dx, grid["y0"] - row * dy
    if position and position.degrees and x[0] < -180:
        x = x + 360
    place = Georeference(CRS(position.crs), x, y) if position and position.crs else None
    axes = (
        Axis("y", "row", pa.array(y), _grid_axis_attrs("y", place), int(row[0]), -dy),
        Axis("x", "col", pa.array(x), _grid_axis_attrs("x", place), int(col[0]), dx),
    )
    return Layout(data, axes, place)


def _grid_of(data: Published) -> dict[str, Any]:
    """The dataset's own grid, or that of the lattice which it was built from."""
    record = data.record
    if "grid" in record.attrs:
        return dict(record.attrs["grid"])
    lattice = data.store.record.datasets[_LATTICE]
    if lattice.content != record.inputs[_LATTICE]:
        raise LoadError(f"{data.name!r} was built on an earlier lattice. Run `haarcast run` first.")
    return dict(lattice.attrs["grid"])


def _span(data: Published, column: str) -> NDArray[np.int64]:
    known = list(data.statistics(column))
    ends = [end for group in known if group and group.has_min_max for end in (group.min, group.max)]
    if len(ends) < 2 * len(known):
        indexes = (table[column].to_numpy() for table in data.tables([column]))
        ends = [int(end) for index in indexes for end in (index.min(), index.max())]
    if max(ends) - min(ends) >= _LONGEST_GRID_AXIS:
        reason = f"has cells more than {_LONGEST_GRID_AXIS:,} apart, which is the limit for a grid"
        raise without_cube(data, reason)
    return np.arange(min(ends), max(ends) + 1)


def _grid_axis_attrs(name: str, place: Georeference | None) -> dict[str, str]:
    attrs = {"axis": name.upper(), "long_name": f"{name} of the cell's centre"}
    return attrs | place.axis_attrs(name) if place else attrs


def _labelled_layout(data: Published) -> Layout:
    """Labels are sorted, since the order of the stored rows may change with the memory limit."""
    keys = _key_columns(data)
    seen: dict[str, list[pa.Array]] = {column: [] for column in keys.values()}
    for year, table in _keys_by_year(data, list(seen)):
        _check_one_row_a_cell(data, keys, year, table)
        for column, labels in seen.items():
            seen[column] = [pa.chunked_array([*labels, *table[column].chunks]).unique()]
    axes = (
        Axis(name, column, seen[column][0].sort(), _label_attrs(data, column))
        for name, column in keys.items()
    )
    return Layout(data, tuple(axes))


def _key_columns(data: Published) -> dict[str, str]:
    """The column that labels each dimension, bar a year that is in the folders' names."""
    year = {YEAR.name: YEAR.name} if data.declares(YEAR.name) and not data.years else {}
    if data.declares("target_row"):
        return year | {"site": _target_key(data)}
    for names in _KEYS:
        if data.declares(*names):
            return year | {name: name for name in names}
    raise without_cube(data, "has no dimensions such as a grid, sites or areas")


def _target_key(data: Published) -> str:
    """The targets' ids if each has one, and otherwise their rows in the file."""
    column = data.target_column("site")
    if column in data.columns and all(_all_ids(table[column]) for table in data.tables([column])):
        return column
    return "target_row"


def _all_ids(values: pa.ChunkedArray) -> bool:
    values = decoded(values)
    if values.type in (pa.string(), pa.large_string()):
        return not values.null_count and bool(pc.all(pc.not_equal(values, "")).as_py())
    return pa.types.is_integer(values.type) and not values.null_count


def _keys_by_year(data: Published, columns: list[str]) -> Iterator[tuple[int | None, pa.Table]]:
    def year_of(table: pa.Table) -> int | None:
        return table[YEAR.name][0].as_py() if data.years else None

    for year, tables in groupby(data.tables(columns), year_of):
        table = pa.concat_tables(tables)
        yield year, pa.table({column: decoded(table[column]) for column in columns})


def _check_one_row_a_cell(
    data: Published, keys: dict[str, str], year: int | None, table: pa.Table
) -> None:
    for name, column in keys.items():
        if table[column].null_count:
            raise without_cube(data, f"has rows with no {name}")
    counts = table.group_by(table.column_names, use_threads=False).aggregate([([], "count_all")])
    repeated = counts.filter(pc.greater(counts["count_all"], 1))
    if len(repeated):
        first = repeated[:1].to_pylist()[0]
        cell = ", ".join(f"{name} {first[column]!r}" for name, column in keys.items())
        when = "" if year is None else f" in {year}"
        reason = f"repeats {cell}{when}: it has {first['count_all']:,} rows, and a cube holds one"
        raise without_cube(data, reason)


def _label_attrs(data: Published, column: str) -> dict[str, str]:
    record = data.columns[column]
    attrs = {"long_name": record.meaning or column, "units": record.units}
    return {key: text for key, text in attrs.items() if text}
