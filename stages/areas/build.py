"""The steps of `areas`: outlines, their nodes, the nodes' predictions and their joint errors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from haarcast.arrays import Ints
from haarcast.methods.interface import group_years
from haarcast.observation.transforms import Transform
from stages.areas.census import count_sites
from stages.areas.errors import sum_covariances
from stages.areas.figures import Figures, GroupLaw
from stages.areas.gaps import blur_of_gaps
from stages.areas.means import average_predictions, covariate_column
from stages.areas.nodes import nodes_of_polygons, write_nodes
from stages.areas.polygons import Areas, read_areas
from stages.areas.settings import AreaSettings
from stages.areas.skewness import warn_if_skewed
from stages.contract import Attrs, Context, InputError
from stages.covariates.lookup import covariates_at
from stages.facts.areas import AreaFacts
from stages.facts.source import read_source
from stages.models.kriging import lightgbm_required, smooth_coarse_levels
from stages.models.stored import StoredModel, read_model
from stages.models.tilings import read_tilings
from stages.polygons.reading import some_of
from stages.storage import SpatialIndex, write_table


def build_areas(settings: AreaSettings, context: Context) -> Attrs:
    points, fitted = context.inputs["screened"], read_model(context)
    transform = read_source(context).transform
    years = _years(points.years, settings.horizon, with_gaps=transform.is_change)
    base_year = _base_year(settings.base_year, years, transform)
    areas = read_areas(settings, context)
    warn_if_skewed(context)
    write_table(areas.table(), context.destination("area_shapes").file())
    sites, paths = count_sites(areas.planar, context, as_nodes=settings.weights == "sites")
    paths += _stage_nodes(areas, sites[:, -1], years, settings, fitted, context)
    nodes, count = SpatialIndex.of((path, None) for path in paths), len(areas.names)
    planned = group_years(fitted.method, lambda: fitted.forecaster, years)
    tilings = [each.for_averages() for each in read_tilings(fitted, planned, context)]
    with lightgbm_required():
        windows = smooth_coarse_levels(tilings, context)
        averages, weights = average_predictions(windows, nodes, count, context)
    groups = []
    for tiling in tilings:
        if law := tiling.group.method.joint_law(tiling.group.used, tiling.group.predicted):
            covariances = sum_covariances(law, tiling, nodes, count, context)
            groups.append(GroupLaw(law, covariances / weights[:, None, None] ** 2))
    if not groups:
        context.notice(
            f"The intervals are upper bounds, often far too wide, since {fitted.method.title} "
            "has no joint law of its errors. The default method has one."
        )
    figures = Figures(np.array(years), averages, groups, blur_of_gaps(nodes, count, context))
    columns = figures.columns(settings.coverage, base_year, transform)
    out, names = context.destination("area_means"), pa.array(areas.names, pa.string())
    for column, year in enumerate(years):
        own = {
            name: pa.array(v[:, column], mask=np.isinf(v[:, column])) for name, v in columns.items()
        }
        counts = sites[:, points.years.index(year)] if year in points.years else 0 * sites[:, 0]
        facts = {"sites": counts, "is_forecast": np.full(count, year > points.years[-1])}
        index = {name: own.pop(name) for name in list(own) if name.startswith("index")}
        write_table(pa.table({"area": names} | own | facts | index), out.file(year=year))
    return {"area_means": AreaFacts(base_year=base_year, coverage=settings.coverage).as_attrs()}


def _years(known: Sequence[int], horizon: int, *, with_gaps: bool) -> list[int]:
    """An index of returns builds on every year, so it needs those without data too."""
    past = range(known[0], known[-1] + 1) if with_gaps else known
    return [*past, *range(known[-1] + 1, known[-1] + 1 + horizon * (len(known) > 1))]


def _base_year(given: int | None, years: Sequence[int], transform: Transform) -> int | None:
    if not transform.is_log:
        if given is not None:
            raise InputError(
                "stages.areas.base_year is for an index, which needs source.transform log or "
                "log_return. Set one of those, or remove the key."
            )
        return None
    # The first returns start from the year before.
    allowed = [years[0] - 1, *years] if transform.is_change else years
    if given is not None and given not in allowed:
        raise InputError(
            f"stages.areas.base_year is {given}, which has no data. Choose a year with data, "
            f"from {allowed[0]} on."
        )
    return years[0] if given is None else given


def _stage_nodes(
    areas: Areas,
    sites: Ints,
    years: Sequence[int],
    settings: AreaSettings,
    fitted: StoredModel,
    context: Context,
) -> list[Path]:
    """The file of the nodes of the areas that are averaged by area, if there are any."""
    by_sites = settings.weights == "sites"
    by_area = (sites == 0) | (not by_sites)
    if fitted.covariates and (by_sites or not settings.map_covariates):
        remedy = "weights: area and " * by_sites + "source.map_covariates"
        context.notice(f"The means are for average covariates. For each place's own, set {remedy}.")
    if not by_area.any():
        return []
    if by_sites:
        context.notice(f"Averaged by area, for want of sites: {some_of(areas.names, by_area)}.")
    nodes = nodes_of_polygons(areas.planar, np.flatnonzero(by_area), sites[by_area].sum(), context)
    if settings.map_covariates and not by_sites:
        nodes = _with_covariates(nodes, areas.names, years, settings, fitted, context)
    write_nodes(nodes, fitted.domain, path := context.scratch / "nodes.parquet")
    return [path]


def _with_covariates(
    nodes: pa.Table,
    names: Sequence[str],
    years: Sequence[int],
    settings: AreaSettings,
    fitted: StoredModel,
    context: Context,
) -> pa.Table:
    """Less the nodes that have none, as at sea."""
    assert settings.map_covariates
    projection = read_source(context).to_plane
    x, y = projection.inverse(nodes["_east"].to_numpy(), nodes["_north"].to_numpy())
    places = nodes.append_column("x", pa.array(x)).append_column("y", pa.array(y))
    found = covariates_at(places, years, settings.map_covariates, fitted, context)
    area, weight = nodes["area"].to_numpy(), nodes["weight"].to_numpy()
    covered = np.bincount(area, weight * found.covered) / np.bincount(area, weight)
    if not covered.all():
        raise InputError(
            f"source.map_covariates has no value in {some_of(names, covered == 0)}. "
            "Extend it, or remove each such area."
        )
    if (partly := covered < 0.9).any():
        context.notice(
            f"Averaged only where source.map_covariates has values: {some_of(names, partly)}."
        )
    nodes = nodes.filter(found.covered)
    for year in years if found.vary_by_year else years[:1]:
        for name, values in found.in_year(year).items():
            column = covariate_column(name, year if found.vary_by_year else None)
            nodes = nodes.append_column(column, values)
    return nodes
