"""The pixel under each place in a NetCDF grid, found by its axes or by its cells' degrees."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from haarcast.arrays import Floats
from stages.contract import InputError
from stages.covariates.layers import Layers
from stages.covariates.rasters import Bands, RasterQuery, east_of, read_pixels
from stages.projection import EARTH_RADIUS_KM, directions
from stages.readers import cf, netcdf
from stages.readers.header import matching

_DEGREES = "EPSG:4326"
_DEGREE_NAMES = (("lon", "lat"), ("longitude", "latitude"), ("nav_lon", "nav_lat"))
_CELLS_AT_ONCE = 250_000
_KM_ASTRAY = 2.0
"""How far a file's axes and its degrees may disagree, as they do when their datums differ."""


@dataclass(frozen=True)
class _Pixels:
    """The grid's two dimensions, and each place's index along them, or NaN outside the grid."""

    dimensions: tuple[str, str]
    row: Floats
    col: Floats


@dataclass(frozen=True)
class _Axes:
    """A grid's two dimensions, with the centres along each in the unit of `crs`."""

    dimensions: tuple[str, str]
    y: Floats
    x: Floats
    crs: str | None


def netcdf_layers(query: RasterQuery, bands: Bands, in_order: bool) -> dict[str, Layers] | None:
    """Open each covariate's variable. Gives None unless they all lie on grids."""
    with netcdf.opened(query.path, query.name) as variables:
        netcdf.require_whole(query.path, variables)
        named_as_degrees = netcdf.named_axes(variables, _DEGREE_NAMES) or ()
        grids = {
            key: each
            for key, each in netcdf.data_variables(variables).items()
            if len(each.sizes) > 1 and not each.is_marked(*netcdf.LONGITUDE, *netcdf.LATITUDE)
            if key not in named_as_degrees
        }
        keys = {name: key for name, band in bands.items() for key in matching([*grids], str(band))}
        if not keys and in_order and len(grids) == len(bands) == 1:
            keys = dict(zip(bands, grids, strict=True))
            query.notice(f"{query.name}: read {next(iter(grids))} as {next(iter(bands))}.")
        found = {name: _variable_layers(query, variables, key) for name, key in keys.items()}
    layers = {name: each for name, each in found.items() if each}
    return layers if layers and len(layers) == len(found) else None


def _variable_layers(query: RasterQuery, variables: netcdf.Variables, key: str) -> Layers | None:
    if (pixels := _locate(query, variables, variables[key])) is None:
        return None
    steps = _year_steps(query, variables, key, pixels.dimensions)

    def read(year: int | None) -> pa.Array:
        with netcdf.opened(query.path, query.name) as reopened:
            window = partial(_window, reopened[key], pixels.dimensions, steps[year])
            values = read_pixels(window, pixels.row, pixels.col)
        return pa.array(values, mask=~np.isfinite(values))

    return Layers(read, [year for year in steps if year is not None])


def _locate(query: RasterQuery, variables: netcdf.Variables, data: Any) -> _Pixels | None:
    """Use the axes, which is fast, unless the cells' own degrees show that they mean no place."""
    degrees = _cell_degrees(variables, data)
    try:
        axes = _axes(query, variables, data)
    except InputError:
        if degrees is None:
            raise
        axes = None
    if degrees and not (axes and _agree(axes, degrees, query.crs)):
        return _nearest_cells(query, degrees)
    if axes is None:
        return None
    x, y, wraps = query.places_in(axes.crs)
    return _Pixels(axes.dimensions, _along(axes.y, y, wraps=False), _along(axes.x, x, wraps))


def _axes(query: RasterQuery, variables: netcdf.Variables, data: Any) -> _Axes | None:
    lines = {
        key: each
        for key, each in variables.items()
        if len(each.sizes) == len(each.spread & data.spread) == 1
    }
    descriptions = variables.keys() - netcdf.data_variables(variables).keys()
    usable = lines | {key: each for key, each in variables.items() if key in descriptions}
    crs = metres = None
    if position := netcdf.position_of(usable, data, list(lines), query.name):
        names, metres = position.axes, position.geometry.metres
        crs = position.rotated or position.geometry.crs
    elif found := netcdf.named_axes(lines, _DEGREE_NAMES):
        names, crs = found, _DEGREES if query.crs else None
    elif found := netcdf.plane_axes(lines):
        names = found
    else:
        return None
    x, y = (lines[name] for name in names)
    if x.spread == y.spread:
        return None
    system, scale = CRS(crs or query.crs) if crs or query.crs else None, 1.0
    if metres and system and system.is_projected:
        scale = metres / system.axis_info[0].unit_conversion_factor
    elif metres and system and not crs:
        raise InputError(
            f"{query.name} has {' and '.join(names)} as lengths, and no grid mapping that says "
            "where they lie. Add one, or save the grid as a GeoTIFF with its coordinate system."
        )
    dimensions = next(iter(y.sizes)), next(iter(x.sizes))
    return _Axes(dimensions, _values(y) * scale, _values(x) * scale, crs)


def _along(centres: Floats, at: Floats, wraps: bool) -> Floats:
    """The index of the nearest centre, or NaN past the ends.

    >>> _along(np.array([179.0, -179.0]), np.array([178.5, -178.5, 170.0]), wraps=True)
    array([ 0.,  1., nan])
    """
    centres = np.unwrap(centres, period=360) if wraps else centres
    order = np.argsort(centres)
    rising = np.pad(centres[order], 1, "reflect", reflect_type="odd")
    edges = (rising[1:] + rising[:-1]) / 2
    index = np.searchsorted(edges, east_of(edges[0], at) if wraps else at, "right")
    return np.asarray(np.array([np.nan, *order, np.nan])[index])


@dataclass(frozen=True)
class _CellDegrees:
    """The variables that give each cell its own longitude and latitude."""

    lon: Any
    lat: Any
    dimensions: tuple[str, str]

    def directions(self, rows: slice) -> Floats:
        """Unit vectors of shape (3, rows, columns), which are NaN for a cell with no position."""
        blocks = (_window(v, self.dimensions, {}, rows, slice(None)) for v in (self.lon, self.lat))
        lon, lat = (np.ma.filled(block.astype(float), np.nan) for block in blocks)
        return directions(lon, np.where(np.abs(lat) <= 90, lat, np.nan))

    def strips(self) -> Iterator[tuple[int, Floats]]:
        """The first row and the directions of each run of rows. Runs share a row at each end."""
        rows, cols = (self.lon.sizes[name] for name in self.dimensions)
        step = max(_CELLS_AT_ONCE // cols, 1)
        for start in range(0, rows - 1, step):
            yield start, self.directions(slice(start, start + step + 1))


def _cell_degrees(variables: netcdf.Variables, data: Any) -> _CellDegrees | None:
    columns = netcdf.nearest_first(variables, data, [])
    planes = {k: v for k, v in columns.items() if len(v.spread) == 2 and v.spread <= data.spread}
    if not (names := netcdf.degree_axes(planes) or netcdf.named_axes(planes, _DEGREE_NAMES)):
        return None
    lon, lat = (planes[name] for name in names)
    up, across = (name for name in lon.sizes if name in lon.spread)
    return _CellDegrees(lon, lat, (up, across)) if lon.spread == lat.spread else None


def _agree(axes: _Axes, degrees: _CellDegrees, source_crs: str | None) -> bool:
    """Whether the axes put the first, middle and last rows where the cells' degrees do."""
    if {*axes.dimensions} != {*degrees.dimensions}:
        return False
    if axes.crs is None:
        # With no system at all, the axes are in the source's units unless they only count cells.
        return source_crs is None and not all((np.diff(at) == 1).all() for at in (axes.x, axes.y))
    upright = _CellDegrees(degrees.lon, degrees.lat, axes.dimensions)
    to_degrees = Transformer.from_crs(axes.crs, _DEGREES, always_xy=True)
    for row in (0, len(axes.y) // 2, len(axes.y) - 1):
        stated = upright.directions(slice(row, row + 1))[:, 0]
        with np.errstate(invalid="ignore"):
            found = directions(*to_degrees.transform(axes.x, np.full(len(axes.x), axes.y[row])))
        apart = np.linalg.norm(found - stated, axis=0)[np.isfinite(stated[0])]
        if not (apart * EARTH_RADIUS_KM < _KM_ASTRAY).all():
            return False
    return True


def _nearest_cells(query: RasterQuery, degrees: _CellDegrees) -> _Pixels:
    """The cell with the nearest centre, unless that is farther than the cell's corners."""
    lon, lat, _ = query.places_in(_DEGREES)
    row, col = np.full((2, len(lon)), np.nan)
    known, least = np.flatnonzero(np.isfinite(lon + lat)), np.full(len(lon), np.inf)
    places = directions(lon[known], lat[known]).T
    for start, centres in degrees.strips():
        sides = [np.linalg.norm(np.gradient(centres, axis=axis), axis=0) for axis in (1, 2)]
        reach = np.hypot(*(_with_gaps_filled(side) for side in sides)) / 2
        rows, cols = np.nonzero(np.isfinite(reach + centres[0]))
        if not len(rows):
            continue
        tree = KDTree(centres[:, rows, cols].T, balanced_tree=False, compact_nodes=False)
        distance, cell = tree.query(places, distance_upper_bound=reach[rows, cols].max())
        cell = np.minimum(cell, len(rows) - 1)
        nearer = (distance < least[known]) & (distance <= reach[rows[cell], cols[cell]])
        at, cell = known[nearer], cell[nearer]
        least[at], row[at], col[at] = distance[nearer], start + rows[cell], cols[cell]
    return _Pixels(degrees.dimensions, row, col)


def _with_gaps_filled(sides: Floats) -> Floats:
    """Give a cell beside one with no position the usual size."""
    known = np.isfinite(sides)
    return np.where(known, sides, np.median(sides[known])) if known.any() else sides


def _year_steps(
    query: RasterQuery, variables: netcdf.Variables, key: str, plane: tuple[str, str]
) -> dict[int | None, dict[str, int]]:
    """Each year's index along the dimension of time, if there is one."""
    if not (others := sorted(variables[key].spread - {*plane})):
        return {None: {}}
    time, years = variables.get(others[0]), np.empty(0)
    if time and cf.is_time(time.attrs):
        bounds = netcdf.bounds_of(variables, time)
        stamps = _values(bounds).mean(axis=1) if bounds else _values(time)
        years = cf.years_of(np.ma.masked_invalid(stamps), time.attrs).compressed()
    elif time and others[0].lower() in ("year", "years"):
        years = _values(time)
    if len(others) > 1 or len({*years}) != variables[key].sizes[others[0]]:
        raise InputError(
            f"{query.name}: {key} has several layers along {' and '.join(others)}. "
            "Keep one layer, or one for each year."
        )
    return {int(year): {others[0]: step} for step, year in enumerate(years)}


def _window(
    variable: Any, plane: tuple[str, str], step: dict[str, int], rows: slice, cols: slice
) -> np.ma.MaskedArray:
    where = step | dict(zip(plane, (rows, cols), strict=True))
    stored = np.asarray(variable.stored[tuple(where.get(name, 0) for name in variable.sizes)])
    block = cf.unpacked(stored.astype(stored.dtype.newbyteorder("=")), variable.attrs)
    is_upright = [name for name in variable.sizes if name in plane] == [*plane]
    return block if is_upright else block.T


def _values(variable: Any) -> Floats:
    values = cf.unpacked(np.asarray(variable.stored[:]), variable.attrs)
    return np.asarray(np.ma.filled(values.astype(float), np.nan))
