"""The areas' figures by year and their outlines, as many as the page holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pyarrow.parquet as pq
import shapely
from dask.delayed import delayed

from haarcast.arrays import Floats
from stages.contract import Context, StoredFile
from stages.facts.source import SourceDescription, read_source
from stages.report.packing import Geometries, names_within
from stages.report.rates import Rates
from stages.report.reading import batches
from stages.report.surface import Canvas, Surface

_MOST_AREAS = 10_000
_AREAS_IN_ALL_YEARS = 50_000
_BYTES_OF_NAMES = 600_000
_FINEST_DETAIL = 0.01
"""In cells."""
_SHAPES_AT_ONCE = 64
_COLUMNS = ("mean", "lower", "upper", "sites", "index", "index_lower", "index_upper")
_ORIGINAL = ("original_mean", "original_lower", "original_upper")
_TOTALS = ("total", "total_lower", "total_upper")


@dataclass(frozen=True)
class AreaRecords:
    names: list[str]
    total: int
    shapes: Geometries
    """On the canvas."""
    years: list[int]
    columns: dict[str, Floats]
    """Those of `area_means`, each of shape (years, areas). Under a family, `mean`, `lower` and
    `upper` are the logs of the mean rate and of its interval."""
    lacks_years: bool
    weight_file: str | None
    """The name of the file that gave the weights, if one did."""


def read_areas(context: Context, surface: Surface) -> AreaRecords:
    means, files = context.inputs["area_means"], list(context.inputs["area_shapes"].files)
    [(ids, shapes)] = context.compute("outlines", [delayed(_shapes)(files, surface.canvas)])
    names = names_within(ids, _BYTES_OF_NAMES)
    ids, shapes = ids[: len(names)], shapes[: len(names)]
    # Those nearest to the last year of data, which the table and the first lines speak of.
    last = surface.years[surface.past - 1]
    nearest = sorted(means.years, key=lambda year: (abs(year - last), year))
    weights = context.origins["area_means"].settings["weights"]
    weight_file = None if isinstance(weights, str) else PurePath(weights["path"]).name
    wanted = _columns_shown(means.files[0], source := read_source(context), bool(weight_file))
    room = _AREAS_IN_ALL_YEARS * len(_COLUMNS) // max(len(wanted), len(_COLUMNS))
    years = sorted(nearest[: room // len(ids)])
    tasks = [delayed(_of_areas)(means.of_year(year), wanted, ids) for year in years]
    columns = dict(zip(wanted, np.stack(context.compute("areas", tasks), axis=1), strict=True))
    if source.family:  # The page holds rates as logs.
        with np.errstate(divide="ignore"):
            columns |= {
                name.removeprefix("original_"): np.log(columns.pop(name)) for name in _ORIGINAL
            }
    total = sum(file.rows for file in files)
    return AreaRecords(names, total, shapes, years, columns, len(years) < len(nearest), weight_file)


def _columns_shown(file: StoredFile, source: SourceDescription, has_weights: bool) -> list[str]:
    """Choose the columns. Without weights, only a rate for each unit of exposure has a total."""
    names, transform = [*_COLUMNS], source.transform
    if rates := Rates.of(source):
        names = [*_ORIGINAL, *_COLUMNS[3:], *_TOTALS * (has_weights or not rates.are_shares)]
    elif transform.has_expected_values:
        names += _ORIGINAL * transform.is_log + _TOTALS * has_weights
    stored = pq.read_schema(file.path).names
    return [name for name in names if name in stored]


def _shapes(files: Sequence[StoredFile], canvas: Canvas) -> tuple[list[str], Geometries]:
    ids: list[str] = []
    shapes = []
    for batch in batches(files, ("area", "geometry"), _SHAPES_AT_ONCE):
        read = shapely.from_wkb(batch["geometry"].to_pylist())
        placed = shapely.transform(read, lambda corners: canvas.place(*corners.T))
        shapes.append(shapely.simplify(placed, _FINEST_DETAIL))
        ids += batch["area"].to_pylist()
        if len(ids) >= _MOST_AREAS:
            break
    return ids[:_MOST_AREAS], np.concatenate(shapes)[:_MOST_AREAS]


def _of_areas(files: Sequence[StoredFile], columns: list[str], ids: list[str]) -> Floats:
    position = {name: number for number, name in enumerate(ids)}
    found = np.full((len(columns), len(ids)), np.nan)
    for batch in batches(files, ["area", *columns]):
        rows = batch.to_pandas()
        at = rows["area"].map(position).dropna().astype(int)
        found[:, at] = rows.loc[at.index, columns].to_numpy(float).T
    return found
