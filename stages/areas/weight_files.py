"""The weighted places in a polygon, from a raster or a table that may not fit in memory."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import shapely

from haarcast.arrays import Bools, Floats, Ints
from haarcast.quadtree.tiles import EVERYWHERE, Box
from stages.areas.settings import WeightFile
from stages.contract import Context, InputError
from stages.covariates.rasters import RasterQuery, band_numbers, east_of, opened_geotiff, system_of
from stages.facts.source import CovariateFacts, read_source
from stages.parsing.targets import stage_targets
from stages.projection import Projection
from stages.readers.paths import GEOTIFF_SUFFIXES, suffix_of
from stages.storage import SpatialIndex

_WEIGHT = "weight"
_ID = re.compile(r"(.*[_ ])?(id|fid|objectid|index|code)|unnamed.*|", re.IGNORECASE)
"""The names of columns whose numbers only label the rows."""
_PARTS = 20_000
"""Large pixels are cut, so that a polygon's bounding box has up to this many parts of them."""
_BLOCK_SIDE = 512
_PROBES_ACROSS = 32
_NUDGE = 1e-9
"""A share of an outline's length that is far above rounding."""


class Places(NamedTuple):
    """Places in the plane, and their weights."""

    east: Floats
    north: Floats
    weight: Floats


def open_weights(file: WeightFile, context: Context) -> "WeightRaster | WeightTable":
    is_raster = suffix_of(context.folder / file.path) in GEOTIFF_SUFFIXES
    return (WeightRaster if is_raster else WeightTable).open(file, context)


@dataclass(frozen=True)
class WeightTable:
    """Each row's weight belongs to the polygons that hold its place."""

    index: SpatialIndex
    column: str | None
    """None if each row counts once."""

    @classmethod
    def open(cls, file: WeightFile, context: Context) -> "WeightTable":
        column: str | None = str(file.band or _WEIGHT)
        index = _staged(file, str(column), context)
        if column not in index.schema.names and (column := _only_column(file, index, context)):
            index = _staged(file, column, context)
        years = {
            year
            for batch in index.batches(EVERYWHERE, ["_year"])
            for year in batch["_year"].unique().to_pylist()
        }
        if len(years) > 1:
            raise InputError(
                f"{file.path} has weights for several years. Keep one year, since all years' "
                "figures must have the same weights to be compared."
            )
        return cls(index, column)

    def places_in(self, shape: Any) -> Iterator[Places]:
        """Yield the places that have a weight, a batch at a time."""
        names = ["_east", "_north", *filter(None, [self.column])]
        for rows in self.index.batches(Box(*shape.bounds).widened(_NUDGE * shape.length), names):
            east, north = rows["_east"].to_numpy(), rows["_north"].to_numpy()
            weight = rows[self.column].to_numpy() if self.column else np.ones(len(rows))
            kept = _holds(shape, east, north) & ~np.isnan(weight)
            yield Places(east[kept], north[kept], weight[kept])

    def share_beyond(self, nodes: Places) -> float:
        """A table lists only the places that count, so it has no edge to lie beyond."""
        return 0.0


def _staged(file: WeightFile, column: str, context: Context) -> SpatialIndex:
    source = read_source(context)
    wanted = CovariateFacts(name=column, kind="numeric", levels=[])
    roles = source.columns.model_copy(
        update={"year": source.columns.year or "year", "standard_error": None}
    )
    as_in_file = source.model_copy(update={"covariates": (wanted,), "columns": roles})
    return stage_targets(file, as_in_file, context, for_maps=True)


def _only_column(file: WeightFile, index: SpatialIndex, context: Context) -> str | None:
    """Find the weights where no column is named for them. A table of bare places has none."""
    roles = read_source(context).columns
    known = {roles.x, roles.y, roles.site, "target_row", "_year", "_east", "_north"}
    others = [
        each for each in index.schema if each.name not in known and not _ID.fullmatch(each.name)
    ]
    numbers = [
        each.name
        for each in others
        if pa.types.is_integer(each.type) or pa.types.is_floating(each.type)
    ]
    if not file.band and not others:
        context.notice(f"{file.path} has only places, so each row has the weight 1.")
        return None
    if file.band or len(numbers) != 1:
        raise InputError(
            f"{file.path} has no column '{file.band or _WEIGHT}'. Set {file.block}.band to the one "
            f"with the weights, among: {', '.join(each.name for each in others) or 'none'}."
        )
    context.notice(f"{file.path}: read {numbers[0]} as the weights.")
    return str(numbers[0])


@dataclass(frozen=True)
class WeightRaster:
    """Each pixel's weight is spread evenly over it, so a small polygon gets its share."""

    path: Path
    name: str
    band: int
    from_source: Projection
    """From the source's system to the raster's."""
    to_plane: Projection
    west: float | None
    """The longitude opposite the raster's middle, if it is in degrees."""
    affine: Any
    size: tuple[int, int]
    """In columns and rows."""

    @classmethod
    def open(cls, file: WeightFile, context: Context) -> "WeightRaster":
        source, path, nowhere = read_source(context), context.folder / file.path, np.empty(0)
        query = RasterQuery(path, file.path, nowhere, nowhere, source.crs, context.notice)
        with opened_geotiff(path, file.path) as raster:
            crs, names = system_of(raster, file.path), [each or "" for each in raster.descriptions]
            west = (raster.bounds.left + raster.bounds.right) / 2 - 180
            affine, size = raster.transform, (raster.width, raster.height)
        *_, in_degrees = query.places_in(crs)
        bands = band_numbers(query, names, {_WEIGHT: file.band or _WEIGHT}, not file.band)
        if not bands:
            raise InputError(
                f"{file.path} has no band '{file.band or _WEIGHT}'. Set {file.block}.band to the "
                f"name or number of the one with the weights, from 1 to {len(names)}."
            )
        systems = Projection(source.crs, crs), source.to_plane
        return cls(
            path, file.path, bands[_WEIGHT], *systems, west if in_degrees else None, affine, size
        )

    def places_in(self, shape: Any) -> Iterator[Places]:
        """Yield the centres of the pixels that have a value, or of their parts, block by block."""
        with opened_geotiff(self.path, self.name) as raster:
            for part in shapely.get_parts(shape):
                shapely.prepare(part)
                for col, row, weight in self._blocks(raster, part, part.area / shape.area):
                    x, y = self.from_source.inverse(*_moved(self.affine, col, row))
                    east, north = self.to_plane.forward(x, y)
                    inside = _holds(part, east, north)
                    yield Places(east[inside], north[inside], weight[inside])

    def share_beyond(self, nodes: Places) -> float:
        """Give the share of a polygon that lies beyond the raster's edge."""
        position = self._positions(nodes.east, nodes.north)
        within = ((position >= 0) & (position <= self.size)).all(axis=1)
        return float(np.average(~within, weights=nodes.weight))

    def _positions(self, east: Floats, north: Floats) -> Floats:
        """Give each place's column and row, with their fractions."""
        x, y = self.from_source.forward(*self.to_plane.inverse(east, north))
        with np.errstate(invalid="ignore"):
            x = x if self.west is None else east_of(self.west, x)
            return _moved(~self.affine, x, y).T

    def _boxes(self, polygon: Any) -> list[Floats]:
        """Give the least and greatest column and row of a polygon, on each side of the seam.

        Probes inside the polygon find a pole there.
        """
        outline = shapely.get_coordinates(polygon.exterior.segmentize(polygon.length / 200))
        axes = np.linspace(polygon.bounds[:2], polygon.bounds[2:], _PROBES_ACROSS).T
        probes = np.reshape(np.meshgrid(*axes), (2, -1)).T
        places = np.vstack([outline, probes[shapely.contains_xy(polygon, *probes.T)]])
        found = self._positions(*places.T)
        found = found[np.isfinite(found).all(axis=1)]
        if not len(found):
            return []
        cols, rows = np.sort(found.T)
        runs = [cols]
        if self.west is not None and (gaps := np.diff(cols) * abs(self.affine.a) > 180).any():
            before, after = np.split(cols, [gaps.argmax() + 1])
            runs = [np.append(0, before), np.append(after, self.size[0])]
        boxes = (np.array([[run.min(), rows[0]], [run.max(), rows[-1]]]) for run in runs)
        widened = (box + np.outer([-1, 1], box[1] - box[0]) / _PROBES_ACROSS for box in boxes)
        return [box.clip(0, self.size) for box in widened]

    def _blocks(
        self, raster: Any, polygon: Any, share: float
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the columns, rows and weights of the parts of pixels around a polygon."""
        boxes = self._boxes(polygon)
        if not (pixels := sum((high - low).prod() for low, high in boxes)) > 0:
            return
        cuts = max(math.isqrt(int(_PARTS * share / pixels)), 1)
        for cols, rows in (block for box in boxes for block in _in_blocks(box * cuts)):
            window = tuple((each[0] // cuts, each[-1] // cuts + 1) for each in (rows, cols))
            values = raster.read(self.band, window=window, masked=True).astype(float).filled(np.nan)
            values = values * raster.scales[self.band - 1] + raster.offsets[self.band - 1]
            parts = values[np.ix_(rows // cuts - window[0][0], cols // cuts - window[1][0])]
            row, col = np.nonzero(np.isfinite(parts))
            yield (cols[col] + 0.5) / cuts, (rows[row] + 0.5) / cuts, parts[row, col] / cuts**2


def _in_blocks(box: Floats) -> Iterator[tuple[Ints, ...]]:
    """Yield the whole columns and rows that a box touches, a bounded block at a time."""
    axes = (np.arange(math.floor(low), math.ceil(high)) for low, high in box.T)
    runs = (
        [each[at : at + _BLOCK_SIDE] for at in range(0, len(each), _BLOCK_SIDE)] for each in axes
    )
    return product(*runs)


def _holds(shape: Any, east: Floats, north: Floats) -> Bools:
    """Tell which places lie in a shape. One on a border counts on exactly one side of it."""
    nudge = _NUDGE * shape.length
    return np.asarray(shapely.contains_xy(shape, east + nudge, north + nudge / math.pi))


def _moved(affine: Any, x: Floats, y: Floats) -> Floats:
    return np.asarray(np.reshape(affine, (3, 3))[:2] @ [x, y, np.ones(len(x))])
