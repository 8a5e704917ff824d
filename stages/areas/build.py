"""The steps of `areas`: outlines, their nodes, the nodes' predictions and their joint errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from haarcast.arrays import Bools, Floats, Ints
from haarcast.methods.interface import YearGroup, group_years
from haarcast.observation.transforms import Transform
from stages.areas.census import count_sites
from stages.areas.covariates import terms_at_sites, with_covariates
from stages.areas.errors import nearest_predicted, sum_covariances
from stages.areas.figures import Figures, GroupLaw
from stages.areas.gaps import blur_of_gaps
from stages.areas.means import AreaSums, Averaging
from stages.areas.nodes import nodes_of_polygons, write_nodes
from stages.areas.pixels import even_pixels
from stages.areas.polygons import Areas, read_areas
from stages.areas.settings import AreaSettings, WeightFile
from stages.areas.skewness import warn_if_skewed
from stages.areas.weights import with_weights
from stages.contract import Attrs, Context, InputError
from stages.facts.areas import AreaFacts
from stages.facts.source import read_source
from stages.models.kriging import lightgbm_required, smooth_coarse_levels
from stages.models.stored import StoredModel, read_model
from stages.models.tilings import Tiling, read_tilings
from stages.models.vague_years import mention_vague_years
from stages.polygons.reading import some_of
from stages.storage import SpatialIndex, write_table

_TOTALS = {
    "original_mean": "total",
    "original_lower": "total_lower",
    "original_upper": "total_upper",
}
_MOST_UNOBSERVED = 12
"""The joint law's cost grows with the cube of its years, so long gaps are taken in parts."""


class _Staged(NamedTuple):
    """The nodes of the areas that are not averaged over their sites."""

    paths: list[Path]
    is_empty: Bools
    """The areas whose weights are all zero. Their nodes go by area instead."""
    terms_at_sites: Floats


def build_areas(settings: AreaSettings, context: Context) -> Attrs:
    points, fitted = context.inputs["screened"], read_model(context)
    transform, known = read_source(context).transform, points.years
    years = list(range(known[0], known[-1] + 1 + settings.horizon * (len(known) > 1)))
    base_year = _base_year(settings.base_year, years, transform)
    areas = read_areas(settings, context)
    warn_if_skewed(context)
    write_table(areas.table(), context.destination("area_shapes").file())
    sites, paths = count_sites(areas.planar, context, as_nodes=settings.weights == "sites")
    staged = _stage_nodes(areas, sites[:, -1], years, settings, fitted, context)
    nodes = SpatialIndex.of((path, None) for path in paths + staged.paths)
    planned = group_years(fitted.method, lambda: fitted.forecaster, years)
    if not transform.is_change:  # A sum of returns needs all of a gap's years in one law.
        planned = [part for group in planned for part in _in_parts(group)]
    mention_vague_years(planned, context)
    tilings = [each.for_averages() for each in read_tilings(fitted, planned, context)]
    averaging = Averaging(transform, fitted.method.effects, staged.terms_at_sites)
    with lightgbm_required():
        sums = averaging.run(smooth_coarse_levels(tilings, context), nodes, context)
    plain, *sloped = _figures(sums, tilings, np.array(years), context)
    plain = replace(plain, blur=blur_of_gaps(nodes, len(sites), context))
    if not plain.groups:
        context.notice(
            f"The intervals are upper bounds, often far too wide, since {fitted.method.title} "
            "has no joint law of its errors. The default method has one."
        )
    columns = plain.columns(settings.coverage, None if transform.is_rate else base_year, transform)
    if transform.is_rate and base_year is not None:
        columns |= sloped[0].index_of_totals(sums.expected, settings.coverage, base_year, transform)
    weight = sums.plain.weight
    columns |= dict.fromkeys(_TOTALS, np.full(weight.shape, np.nan))
    for each in sloped:
        columns |= each.original_columns(weight, sums.expected, settings.coverage, transform)
    with np.errstate(over="ignore", invalid="ignore"):
        weight = weight * ~staged.is_empty[:, None]
        columns |= {total: columns[mean] * weight for mean, total in _TOTALS.items()}
    _write_means(areas.names, years, columns, sites, context)
    return {"area_means": AreaFacts(base_year=base_year, coverage=settings.coverage).as_attrs()}


def _in_parts(group: YearGroup) -> list[YearGroup]:
    """Split a group so that no part has many years without data."""
    years = np.array(group.predicted)
    part = (np.cumsum(~np.isin(years, group.used)).clip(1) - 1) // _MOST_UNOBSERVED
    return [group._replace(predicted=tuple(years[part == n].tolist())) for n in np.unique(part)]


def _figures(
    sums: AreaSums, tilings: Sequence[Tiling], years: Ints, context: Context
) -> list[Figures]:
    """Join the plain averages, and any sloped ones, with the covariances of their errors."""
    averages = [sums.plain, *filter(None, [sums.sloped])]
    groups: list[list[GroupLaw]] = [[] for _ in averages]
    for tiling, nodes in zip(tilings, sums.nodes, strict=True):
        if law := tiling.group.method.joint_law(tiling.group.used, tiling.group.predicted):
            found = sum_covariances(law, tiling, nodes, len(sums.expected), context)
            for own, each, covariances in zip(groups, averages, found, strict=True):
                weight = each.weight[:, np.searchsorted(years, nearest_predicted(law))]
                own.append(GroupLaw(law, covariances / (weight[:, None] * weight[:, :, None])))
    return [Figures(years, *each) for each in zip(averages, groups, strict=True)]


def _write_means(
    names: Sequence[str],
    years: Sequence[int],
    columns: Mapping[str, Floats],
    sites: Ints,
    context: Context,
) -> None:
    known, out = context.inputs["screened"].years, context.destination("area_means")
    for column, year in enumerate(years):
        own = {
            name: pa.array(each[:, column], mask=~np.isfinite(each[:, column]))
            for name, each in columns.items()
        }
        first = {name: own.pop(name) for name in ("mean", "sd", "lower", "upper")}
        counts = sites[:, known.index(year)] if year in known else 0 * sites[:, 0]
        facts = {"sites": counts, "is_forecast": np.full(len(names), year > known[-1])}
        table = pa.table({"area": pa.array(names, pa.string())} | first | facts | own)
        write_table(table, out.file(year=year))


def _base_year(given: int | None, years: Sequence[int], transform: Transform) -> int | None:
    if not (transform.is_log or transform.is_rate):
        if given is not None:
            raise InputError(
                "stages.areas.base_year is for an index, which needs source.transform log or "
                "log_return, or a source.family. Set one of those, or remove the key."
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
) -> _Staged:
    """Lay the nodes, give them their weights and covariates, and write them to scratch."""
    by_sites = settings.weights == "sites"
    is_empty, terms = (sites == 0) & by_sites, np.empty((len(sites), 0))
    maps = settings.map_covariates if fitted.covariates and not by_sites else None
    if fitted.covariates and not maps:
        remedy = "weights: area and " * by_sites + "source.map_covariates"
        context.notice(f"The means are for average covariates. For each place's own, set {remedy}.")
    if not (chosen := is_empty | (not by_sites)).any():
        return _Staged([], is_empty, terms)
    if by_sites:
        context.notice(f"Averaged by area, for want of sites: {some_of(areas.names, chosen)}.")
    nodes = nodes_of_polygons(areas.planar, np.flatnonzero(chosen), sites[chosen].sum(), context)
    pixels = None
    if isinstance(settings.weights, WeightFile):
        nodes, pixels, is_empty = with_weights(nodes, areas, settings.weights, context)
    if maps:
        pixels = pixels or even_pixels(nodes, areas.planar)
        nodes = with_covariates(nodes, pixels, areas.names, years, maps, fitted, context)
        terms = terms_at_sites(nodes, len(sites), fitted, context)
    write_nodes(nodes, fitted.domain, path := context.scratch / "nodes.parquet")
    return _Staged([path], is_empty, terms)
