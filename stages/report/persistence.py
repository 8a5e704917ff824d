"""The persistence surface and its error, as pictures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from dask.delayed import delayed

from haarcast.arrays import Floats
from stages.contract import Context, StoredFile
from stages.facts.maps import MapFacts, MapGrid
from stages.facts.source import SourceDescription, read_source
from stages.models.stored import StoredModel
from stages.report.framing import View
from stages.report.plots import ChartAxis, ColourScale, Heatmap, picture
from stages.report.reading import arrays, records
from stages.report.words import MINUS

_LONGEST_SIDE = 480
_COLOURS = ("viridis", "magma_r")


@dataclass(frozen=True)
class Viewport:
    """The cells of a grid that are in view, with `step` of them along each side of a pixel."""

    top: int
    left: int
    step: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, view: View, grid: MapGrid, most_pixels: int) -> "Viewport":
        top, bottom = (round((grid.y0 - y) / grid.dy + 0.5) for y in (view.north, view.south))
        left, right = (round((x - grid.x0) / grid.dx + 0.5) for x in (view.west, view.east))
        rows, cols = max(bottom - top, 1), max(right - left, 1)
        step = math.ceil(max(max(rows, cols) / _LONGEST_SIDE, math.sqrt(rows * cols / most_pixels)))
        return cls(top, left, step, (math.ceil(rows / step), math.ceil(cols / step)))

    def rasters(self, files: Sequence[StoredFile], columns: Sequence[str]) -> Floats:
        """Each column's mean in each pixel, or NaN. Shape (columns, *shape)."""
        (height, width), size = self.shape, math.prod(self.shape)
        sums, counts = np.zeros((2, len(columns), size))
        for row, col, *values in arrays(files, ("row", "col", *columns)):
            down, across = (row - self.top) // self.step, (col - self.left) // self.step
            inside = (down >= 0) & (down < height) & (across >= 0) & (across < width)
            for layer, value in enumerate(values):
                kept = inside & np.isfinite(value)
                pixel = down[kept] * width + across[kept]
                sums[layer] += np.bincount(pixel, value[kept], size)
                counts[layer] += np.bincount(pixel, minlength=size)
        return np.asarray(sums / np.where(counts, counts, np.nan)).reshape(-1, height, width)

    def axes(self, grid: MapGrid, source: SourceDescription) -> tuple[ChartAxis, ChartAxis]:
        west = grid.x0 + (self.left - 0.5) * grid.dx
        north = grid.y0 - (self.top - 0.5) * grid.dy
        east = west + self.shape[1] * self.step * grid.dx
        south = north - self.shape[0] * self.step * grid.dy
        units = f" ({source.coordinate_units})" if source.crs else ""
        x, y = source.columns.x + units, source.columns.y + units
        return ChartAxis.between(west, east, x), ChartAxis.between(south, north, y)


def describe_persistence(context: Context, model: StoredModel, view: View) -> dict[str, Any]:
    """The surface of rho and its error; failing that, the one value that holds everywhere."""
    files, rows = context.inputs["surfaces"].files, records(context.inputs["parameters"].files)
    if not any(model.method.summary.variances):
        return {"maps": [], "overall": None}  # No place departs from its year's mean.
    maps = []
    if files and files[0].rows and "rho" in pq.read_schema(files[0].path).names:
        titles = {"rho": "rho (no unit)", "rho_se": "standard error of rho"}
        maps = _heatmaps(context, titles, view)
    overall = (row for row in rows if (row["model"], row["name"]) == ("space_time", "rho"))
    return {"maps": maps, "overall": next(overall, None)}


def _heatmaps(context: Context, titles: Mapping[str, str], view: View) -> list[Heatmap]:
    surfaces = context.inputs["surfaces"]
    grid = MapFacts.of(surfaces).grid
    window = Viewport.of(view, grid, _LONGEST_SIDE**2)
    task = delayed(window.rasters)(list(surfaces.files), list(titles))
    [rasters] = context.compute("surfaces", [task])
    x, y = window.axes(grid, read_source(context))
    aspect = (x.high - x.low) / (y.high - y.low)
    if view.degrees:
        aspect *= math.cos(math.radians(_middle_latitude(y)))
        x = _as_longitudes(x)
    x, y = x.shortened(aspect), y.shortened(1 / aspect)
    heatmaps = []
    for raster, title, colours in zip(rasters, titles.values(), _COLOURS, strict=True):
        scale = ColourScale.shared_by([raster], title, colours)
        heatmaps.append(Heatmap(x, y, aspect, scale, {None: picture(raster, scale)}))
    return heatmaps


def _middle_latitude(axis: ChartAxis) -> float:
    return (max(axis.low, -90) + min(axis.high, 90)) / 2


def _as_longitudes(axis: ChartAxis) -> ChartAxis:
    """With labels from -180 to 180, also where the view runs across the antimeridian."""

    def wrapped(value: float, label: str) -> str:
        east, decimals = 180 - round(180 - value, 9) % 360, len(label.partition(".")[2])
        return f"{east:.{decimals}f}".replace("-", MINUS)

    return replace(axis, ticks=tuple((at, wrapped(at, label)) for at, label in axis.ticks))
