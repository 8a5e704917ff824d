"""The `parameters` dataset: fit, add any later years, and take from the last run what holds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from haarcast.methods.interface import (
    YEARS_TO_EXTEND,
    Method,
    Options,
    ParameterSurface,
    method_named,
)
from haarcast.optimisation import Estimate
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.frames import Frame
from haarcast.trend.bands import effect_table
from haarcast.trend.imputation import Imputation
from stages.contract import Attrs, Context, InputError
from stages.facts.base import Facts
from stages.facts.maps import MapFacts
from stages.facts.source import SourceDescription, read_source
from stages.files import link
from stages.fit.estimates import SCHEMA, Estimates, Row
from stages.fit.fits import add_year, fit_models
from stages.fit.settings import FitSettings
from stages.fit.training import StoredTrainingData
from stages.maps import cells_around, sample_map_sites
from stages.models.stored import StoredModel, as_attrs, data_key, from_attrs, with_version
from stages.storage import open_parquet, write_table
from stages.tiling.points import covariates_of

_LONGEST_SPAN = 300
_MOST_TERMS = 200
_SURFACE_CELLS = 5000
_MAP_DATASETS = ("surfaces", "map_sites")


class _Checkpoint(Facts):
    """What a later run needs to go on from a fit, under `progress` in its attrs."""

    data: str
    """The key of the data that it has seen."""
    rows: int
    """How many of the rows of `parameters` are its own."""
    notices: tuple[tuple[str, bool], ...]


class _Resumable(Facts):
    """The attrs of `parameters`, apart from the model."""

    progress: _Checkpoint
    start: dict[str, Any] | None = None
    """The attrs as they were before any later year was added, if one was."""


@dataclass(frozen=True)
class _Progress:
    """The fit up to some year."""

    fitted: StoredModel
    estimates: Estimates

    def as_attrs(self, context: Context, start: "_Progress | None" = None) -> dict[str, Any]:
        checkpoint = _Checkpoint(
            data=data_key(context, self.fitted.method.summary.years[-1]),
            rows=len(self.estimates.rows),
            notices=tuple(self.estimates.notices.items()),
        )
        resumable = _Resumable(
            progress=checkpoint, start=start.as_attrs(context) if start else None
        )
        return as_attrs(self.fitted) | resumable.as_attrs()

    @classmethod
    def resumed(
        cls, attrs: Mapping[str, Any], rows: list[Row], context: Context
    ) -> "_Progress | None":
        """Restore a fit from the last run's attrs and rows, unless its years' data have changed."""
        fitted, checkpoint = from_attrs(attrs), _Resumable.model_validate(attrs).progress
        if checkpoint.data != data_key(context, fitted.method.summary.years[-1]):
            return None
        return cls(fitted, Estimates(rows[: checkpoint.rows], dict(checkpoint.notices)))


def build_parameters(settings: FitSettings, context: Context) -> Attrs:
    points = context.inputs["screened"]
    _require_usable(read_source(context), method_named(settings.method))
    _require_plausible_span(points.years)
    years = _years_to_fit(points.years, settings.through)
    if resumed := _resume(years, context):
        start, progress = resumed
        for name in _MAP_DATASETS:
            for file in context.previous[name].files:
                link(file.path, context.destination(name).file())
        map_attrs = {name: dict(context.previous[name].attrs) for name in _MAP_DATASETS}
    else:
        start, map_attrs = _fit(settings, years, context)
        progress = start
    for end in range(len(progress.fitted.method.summary.years), len(points.years)):
        recent = StoredTrainingData.of(
            context,
            points.years[: end + 1][-YEARS_TO_EXTEND:],
            cell_years=1,
            imputation=_imputation_of(progress.fitted),
        )
        fitted, estimates = add_year(progress.fitted, recent, context)
        progress = _Progress(with_version(fitted), progress.estimates + estimates)
    for notice, quiet in progress.estimates.notices.items():
        context.notice(notice, quiet=quiet)
    table = pa.Table.from_pylist((progress.estimates + _of_family(context)).rows, SCHEMA)
    write_table(table, context.destination("parameters").file())
    _write_effects(context, progress.fitted)
    attrs = progress.as_attrs(context, None if progress is start else start)
    return {"parameters": attrs, **map_attrs}


def _of_family(context: Context) -> Estimates:
    """Give the family's parameters, which the screen has fitted."""
    own = read_source(context).transform.parameters
    return Estimates.of("family", (Estimate(*each, math.nan) for each in own.items()))


def _resume(years: list[int], context: Context) -> tuple[_Progress, _Progress] | None:
    """Restore the last run's fit to the same years, and its later years if they still hold."""
    if not (stored := context.previous.get("parameters")):
        return None
    rows = open_parquet(stored.files[0].path).read().to_pylist()
    at_start = _Resumable.of(stored).start
    start = _Progress.resumed(at_start or stored.attrs, rows, context)
    if start is None or list(start.fitted.method.summary.years) != years:
        return None
    latest = _Progress.resumed(stored.attrs, rows, context) if at_start else None
    return start, latest or start


def _fit(settings: FitSettings, years: list[int], context: Context) -> tuple[_Progress, Attrs]:
    """Fit the models. This also writes `surfaces` and `map_sites`, and returns their attrs."""
    data = StoredTrainingData.of(context, years, cell_years=len(years))
    if data.cells is None:
        raise InputError(
            "No year has values at two different places, so there is no spatial pattern to "
            "fit. Check the x and y entries of source.columns."
        )
    options = replace(Options(**dict(settings)), surfaces=settings.surfaces_fitted)
    covariates = covariates_of(read_source(context))
    fitted, surfaces, estimates = fit_models(data, options, covariates, context)
    if "rho" in (settings.surfaces or ()) and "rho" not in surfaces:
        lack = "There is no surface of rho: it needs two years, and dynamics: ar1."
        estimates = Estimates.telling([lack]) + estimates
    sites, extent = sample_map_sites(context, settings.through)
    write_table(sites, context.destination("map_sites").file())
    attrs = {"map_sites": extent.as_attrs()}
    if surfaces:
        cells, grid = cells_around(sites, extent, _SURFACE_CELLS, read_source(context))
        _write_surfaces(context, surfaces, data.domain, cells)
        attrs["surfaces"] = MapFacts(grid=grid).as_attrs()
    return _Progress(with_version(fitted), estimates), attrs


def _years_to_fit(years: list[int], through: int | None) -> list[int]:
    if through is None or through >= years[-1]:
        return years
    if len(years) < 2 or through < years[1]:
        remedy = f"Raise it to {years[:2][-1]} or later, or remove it."
        raise InputError(
            f"stages.fit.through is {through}, which leaves under two years of data to show how "
            f"one year follows another. {remedy}"
        )
    return [year for year in years if year <= through]


def _require_usable(source: SourceDescription, kind: type[Method]) -> None:
    covariates, errors = covariates_of(source), source.has_standard_errors
    if refusal := kind.refusal(covariates=bool(covariates), standard_errors=errors):
        key = "source.covariates" if covariates else "source.columns.standard_error"
        raise InputError(
            f"{refusal.capitalize()}. Remove {key}, or set stages.fit.method to ensemble."
        )
    if (terms := sum(len(each.terms) for each in covariates)) > _MOST_TERMS:
        raise InputError(
            f"source.covariates have {terms} numbers and categories, and the limit is "
            f"{_MOST_TERMS}. Merge rare categories, or leave districts to the spatial model."
        )


def _imputation_of(fitted: StoredModel) -> Imputation:
    """Give the terms of both the method and the forecaster, which may have kept other curves."""
    own = [each.effects.imputation for each in (fitted.method, fitted.forecaster) if each]
    nonlinear = dict.fromkeys(term for each in own for term in each.nonlinear)
    return replace(own[0], nonlinear=tuple(nonlinear))


def _write_effects(context: Context, fitted: StoredModel) -> None:
    if fitted.covariates:
        rows = effect_table(fitted.method.effects, fitted.covariates)
        types = {name: pa.string() if rows[name].dtype == object else pa.float64() for name in rows}
        columns = {name: pa.array(rows[name], types[name], from_pandas=True) for name in rows}
        write_table(pa.table(columns), context.destination("effects").file())


def _write_surfaces(
    context: Context, surfaces: Mapping[str, ParameterSurface], domain: Domain, cells: pa.Table
) -> None:
    frame, places = Frame.of(domain), (cells["_east"].to_numpy(), cells["_north"].to_numpy())
    inside = frame.holds(*places)
    u, v = (each[inside] for each in frame.to_unit(*places))
    table = cells.filter(inside).drop_columns(["_east", "_north"])
    for name, surface in surfaces.items():
        value, error = surface(u, v)
        table = table.append_column(name, pa.array(value))
        table = table.append_column(f"{name}_se", pa.array(error, from_pandas=True))
    write_table(table, context.destination("surfaces").file())


def _require_plausible_span(years: list[int]) -> None:
    first, last = years[0], years[-1]
    if last - first >= _LONGEST_SPAN:
        raise InputError(
            f"The years run from {first} to {last}, and the limit is {_LONGEST_SPAN} years. "
            "Correct the stray years, or leave them out with source.years."
        )
