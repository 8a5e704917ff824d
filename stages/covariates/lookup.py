"""The model's covariates at any places, from the files of `source.map_covariates`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from haarcast.arrays import Floats
from haarcast.quadtree.tiles import EVERYWHERE
from haarcast.trend.covariates import Covariate
from haarcast.trend.imputation import FURTHEST
from stages.contract import Context, InputError
from stages.covariates.layers import Layers
from stages.covariates.netcdf_grids import netcdf_layers
from stages.covariates.rasters import Bands, RasterQuery, geotiff_layers
from stages.covariates.tables import table_layers
from stages.facts.source import read_source
from stages.models.stored import StoredModel
from stages.parsing.cells import as_categories, category_key
from stages.readers.map_covariates import CovariateFile, CovariateFiles
from stages.readers.paths import GEOTIFF_SUFFIXES, NETCDF_SUFFIXES, suffix_of
from stages.tiling.tiles import index_of

_KEY = CovariateFile.block
_SHOWN = 5

Yearly = Mapping[int, Floats]
"""A covariate in each year: numbers, or positions among its categories, and NaN where it has none.
Years with the same layer share one array."""


@dataclass(frozen=True)
class PlaceCovariates:
    values: Mapping[Covariate, Yearly]

    @cached_property
    def covered(self) -> NDArray[np.bool_]:
        """The places that have every covariate in every year."""
        layers = (layer for each in self.values.values() for layer in _layers(each))
        return np.asarray(np.isfinite(sum(layers)))

    @property
    def vary_by_year(self) -> bool:
        return any(len(_layers(each)) > 1 for each in self.values.values())

    def in_year(self, year: int) -> dict[str, pa.Array]:
        """For the covered places alone, as `design_matrix` takes them."""
        columns = {}
        for covariate, yearly in self.values.items():
            values, categories = yearly[year][self.covered], covariate.categories
            columns[covariate.name] = (
                pa.array(categories).take(values.astype(np.int64))
                if categories
                else pa.array(values)
            )
        return columns


def _layers(yearly: Yearly) -> list[Floats]:
    return list({id(layer): layer for layer in yearly.values()}.values())


def covariates_at(
    places: pa.Table,
    years: Sequence[int],
    files: CovariateFiles,
    fitted: StoredModel,
    context: Context,
) -> PlaceCovariates:
    """`places` has `x` and `y` in the source's system, and `_east` and `_north` in the plane.

    The stage must read `screened`. This tells the user of all but the places left uncovered.
    """
    columns = read_source(context).columns
    axes = {columns.x: places["x"].to_numpy(), columns.y: places["y"].to_numpy()}
    names = [each.name for each in fitted.covariates if each.name not in axes]
    layers, values = _open_all(files, names, places, context), {}
    for covariate in fitted.covariates:
        if covariate.name in layers:
            values[covariate] = _read(covariate, layers[covariate.name], years, context)
        elif covariate.name in axes and not covariate.categories:
            values[covariate] = dict.fromkeys(years, axes[covariate.name])
        else:
            usual = _usual_value(covariate, fitted, context)
            values[covariate] = dict.fromkeys(years, np.full(len(places), usual))
    if not (found := PlaceCovariates(values)).covered.any():
        raise InputError(f"{_KEY} has no place with all its covariates near the sites.")
    return found


def _open_all(
    files: CovariateFiles, names: list[str], places: pa.Table, context: Context
) -> dict[str, Layers]:
    if not isinstance(files, dict):
        return _open(files, {name: name for name in names}, True, places, context)
    layers: dict[str, Layers] = {}
    for name, file in files.items():
        layers |= _open(file, {name: file.band or name}, not file.band, places, context)
    return layers


def _open(
    file: CovariateFile, bands: Bands, in_order: bool, places: pa.Table, context: Context
) -> dict[str, Layers]:
    x, y = (places[axis].to_numpy() for axis in ("x", "y"))
    path, crs = context.folder / file.path, read_source(context).crs
    query = RasterQuery(path, file.path, x, y, crs, cache(context.notice))
    if suffix_of(path) in GEOTIFF_SUFFIXES:
        layers = geotiff_layers(query, bands, in_order)
    else:
        grid = netcdf_layers(query, bands, in_order) if suffix_of(path) in NETCDF_SUFFIXES else None
        columns = {name: str(band) for name, band in bands.items()}
        layers = grid or table_layers(file, columns, places, context)
    if bands and not layers:
        sought = " or ".join(map(repr, bands.values()))
        raise InputError(
            f"{file.path} has no band, variable or column {sought}. "
            f"Under {_KEY}, give each covariate its own, as in "
            f"{next(iter(bands))}: {{path: {file.path}, band: ...}}."
        )
    return layers


def _read(covariate: Covariate, layers: Layers, years: Sequence[int], context: Context) -> Yearly:
    name, chosen = covariate.name, {year: layers.standing_for(year) for year in years}
    if borrowed := [
        f"{year} takes {own}" for year, own in chosen.items() if own not in (None, year)
    ]:
        context.notice(f"{_KEY} lacks {name} for some years, so {_listed(borrowed)}.")
    read = {year: layers.read(year) for year in dict.fromkeys(chosen.values())}
    if covariate.categories:
        numbers = _category_positions(covariate, read, context)
    else:
        numbers = {year: each.cast(pa.float64()).to_numpy(False) for year, each in read.items()}
        _mention_extrapolation(name, list(numbers.values()), context)
    for year, layer in numbers.items():
        if np.isnan(layer).all():
            raise InputError(
                f"{_KEY} has no usable {name} near the sites{f' in {year}' if year else ''}. "
                "Check the file's extent, coordinate system and categories."
            )
    return {year: numbers[layer] for year, layer in chosen.items()}


def _category_positions(
    covariate: Covariate, layers: Mapping[int | None, pa.Array], context: Context
) -> dict[int | None, Floats]:
    known = {
        category_key(category): position
        for position, category in enumerate(covariate.categories or ())
    }
    positions, unknown = {}, set()
    for year, layer in layers.items():
        distinct = pc.unique(layer).drop_null()
        labels = as_categories(pa.chunked_array([distinct])).to_pylist()
        unknown |= {repr(label) for label in labels if category_key(label) not in known}
        found = pa.array([known.get(category_key(label)) for label in labels], pa.float64())
        positions[year] = found.take(pc.index_in(layer, distinct)).to_numpy(False)
    if unknown:
        context.notice(
            f"{_KEY} has categories of {covariate.name} that no site has, which count as no "
            f"value: {_listed(sorted(unknown))}."
        )
    return positions


def _mention_extrapolation(name: str, layers: list[Floats], context: Context) -> None:
    """Other units, or a code for no data that the file does not declare, show in this way."""
    batches = index_of(context.inputs["screened"].files).batches(EVERYWHERE, [name])
    ends = [end for batch in batches for end in pc.min_max(batch[name]).as_py().values()]
    known = [end for end in ends if end is not None]
    low, high = min(known, default=-np.inf), max(known, default=np.inf)
    far = [each[(each < 2 * low - high) | (each > 2 * high - low)] for each in layers]
    if len(values := np.concatenate(far)):
        context.notice(
            f"{_KEY} has {name} as far out as {max(values, key=lambda v: abs(v - low)):g}, where "
            f"the sites have {low:g} to {high:g}. Its effect is extrapolated, and counts as "
            f"unknown beyond {FURTHEST} times that range; check the file's units and nodata."
        )


def _usual_value(covariate: Covariate, fitted: StoredModel, context: Context) -> float:
    """The average, or the position of the commonest category."""
    before = fitted.covariates[: fitted.covariates.index(covariate)]
    first = sum(len(each.terms) for each in before)
    centre = fitted.method.effects.centre[first : first + len(covariate.terms)]
    if covariate.categories:
        usual = float(np.argmax([1 - sum(centre), *centre]))
        told = f"its commonest category, '{covariate.categories[int(usual)]}'"
    else:
        usual, told = centre[0], f"its average, {centre[0]:g}"
    context.notice(f"{_KEY} lacks {covariate.name}, which is held at {told}.")
    return usual


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_SHOWN] + ["..."] * (len(items) > _SHOWN))
