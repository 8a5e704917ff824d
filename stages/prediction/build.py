"""The graphs of `predict` and `forecast`: a task for each tile kriges and writes its places."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from haarcast.methods.interface import group_years
from haarcast.observation.transforms import Transform
from stages.contract import Attrs, Context, InputError
from stages.covariates.lookup import PlaceCovariates, covariates_at
from stages.facts.maps import MapFacts
from stages.facts.source import read_source
from stages.maps import map_cells
from stages.models.kriging import WindowKriging, lightgbm_required, smooth_coarse_levels
from stages.models.stored import StoredModel, group_key, read_model
from stages.models.tilings import read_tilings
from stages.models.vague_years import mention_vague_years
from stages.parsing.targets import stage_targets
from stages.prediction.base_prices import BasePrices
from stages.prediction.far_covariates import mention_far_covariates
from stages.prediction.jobs import Job, OutputFormat
from stages.prediction.requests import PlaceRequest
from stages.prediction.settings import PredictSettings, target_files
from stages.prediction.target_sites import at_their_sites
from stages.readers.map_covariates import covariate_files
from stages.remedies import SET_A_FAMILY
from stages.storage import SpatialIndex, open_parquet, write_scratch_table
from stages.tasks import key_of, run_largest_first, run_tasks
from stages.tiling.tiles import index_of

_FURTHEST = 200


def stored_sites(context: Context) -> SpatialIndex:
    """Index the sites, including those whose values the screen left out and replaced."""
    return index_of(context.inputs["screened"].files + context.inputs["replaced"].files)


def user_targets(settings: PredictSettings, context: Context) -> SpatialIndex | None:
    """Check and index the file of targets, if the settings name one."""
    if settings.targets is None:
        return None
    targets = stage_targets(settings.targets, read_source(context), context)
    mention_far_covariates(targets, settings.targets.path, context)
    return targets


def write_predictions(
    settings: PredictSettings, context: Context, request: PlaceRequest, maps: str
) -> Attrs:
    """Krige the requested places, and a map that goes to the dataset `maps`."""
    fitted, source = read_model(context), read_source(context)
    if settings.threshold is not None:
        _check_threshold(settings.threshold, source.transform, context)
    shifts = 0
    if settings.targets:
        targets, shifts = at_their_sites(request.index, stored_sites(context), source, context)
        request = replace(request, index=targets)
    cells, grid = map_cells(context, settings.map_cells, settings.boundary)
    index, cells = _stage_map(cells, request.every_year, settings, fitted, context)
    given = tuple(each.name for each in fitted.covariates if settings.map_covariates)
    out = context.destination(maps)
    request = replace(request, has_errors=source.has_standard_errors)
    requests = [
        replace(request, has_sizes=source.transform.is_rate, size_name=source.columns.size_role),
        PlaceRequest(index, request.every_year, out, is_map=True, covariates=given),
    ]
    prices = BasePrices(stored_sites(context), source.columns.site, source.transform)
    output = OutputFormat(settings.coverage, source.transform, prices, settings.threshold)
    groups = group_years(
        fitted.method, lambda: fitted.forecaster, _years_needed(request, fitted, output)
    )
    mention_vague_years(groups, context)
    keys = [(group, group_key(fitted, group, context)) for group in groups]
    by_year = {year: key for group, key in keys for year in group.predicted}
    hashes = context.user_files
    of_targets = key_of([hashes[path] for path in target_files(settings, context.folder)], shifts)
    layers = covariate_files(settings.map_covariates, context.folder)
    of_map = key_of([hashes[path] for path in layers], _hash_places(cells))
    requests = [
        _with_stale_years(each, by_year, of_map if each.is_map else of_targets, context)
        for each in requests
    ]
    stale = {year for each in requests for year in each.stale}
    tilings = read_tilings(fitted, [s for s in groups if stale & set(s.predicted)], context)
    windows = smooth_coarse_levels(tilings, context)
    jobs = [job for each in windows for job in _jobs(each, requests, output, context)]
    threads = max(context.threads // max(len(jobs), 1), 1)
    jobs = [replace(job, kriging=replace(job.kriging, threads=threads)) for job in jobs]
    with lightgbm_required():
        run_largest_first(context, "krige", [job.run for job in jobs], [job.size for job in jobs])
    never_negative = not (
        source.transform.is_log or source.transform.is_rate or source.has_negatives
    )
    if never_negative and (negative := _count_negative(requests, context)):
        context.notice(
            f"{negative:,} intervals, the maps' included, have a negative lower bound, though no "
            "value in the source is negative. If none can be, "
            f"{SET_A_FAMILY}. For values that are all positive, set source.transform to log."
        )
    facts = MapFacts(
        grid=grid, covariates="given" if given else "average" if fitted.covariates else None
    )
    return {maps: facts.as_attrs()}


def _check_threshold(threshold: float, transform: Transform, context: Context) -> None:
    if not transform.accepts(np.array([threshold])).all():
        key = "source.family" if transform.is_rate else f"source.transform {transform.name}"
        raise InputError(
            f"threshold is {threshold:g}, but {key} takes only "
            f"{transform.requirement} values. Give the threshold in the source's own units, "
            "before any transform."
        )
    if transform.is_change:
        context.notice(
            f"Under {transform.name}, chance_above is the chance that a site's own value, and not "
            f"its change, exceeds {threshold:g}. It is null on maps and away from the sites. For a "
            "map of it, set source.transform to log."
        )


def _with_stale_years(
    request: PlaceRequest, model_keys: Mapping[int, str], places_key: str, context: Context
) -> PlaceRequest:
    """Mark the years whose model or places have changed since the last run."""
    keys = {year: key + places_key for year, key in model_keys.items()}
    return replace(request, stale=tuple(context.stale_years(request.out.folder.name, keys)))


def _hash_places(cells: pa.Table) -> str:
    columns = (cells[name].to_numpy().tobytes() for name in ("row", "col", "x", "y"))
    return hashlib.sha256(b"".join(columns)).hexdigest()


def _count_negative(requests: Sequence[PlaceRequest], context: Context) -> int:
    """Of the lower bounds, in the years written and in those kept."""
    folders = (folder for each in requests for folder in each.out.folder.iterdir())
    return sum(run_tasks(context, "check bounds", (partial(_negative_in, f) for f in folders)))


def _negative_in(folder: Path) -> int:
    tables = (open_parquet(path).read(["lower"]) for path in folder.glob("part-*"))
    return sum(int((table["lower"].to_numpy() < 0).sum()) for table in tables)


def _stage_map(
    cells: pa.Table,
    years: Sequence[int],
    settings: PredictSettings,
    fitted: StoredModel,
    context: Context,
) -> tuple[SpatialIndex, pa.Table]:
    """Write the cells to scratch, with their covariates: once, or for each year if those change.

    Also gives the cells that are left.
    """
    tables: Iterable[pa.Table] = [cells]
    if settings.map_covariates:
        found = covariates_at(cells, years, settings.map_covariates, fitted, context)
        if lost := len(cells) - int(found.covered.sum()):
            context.notice(
                f"{lost:,} of the map's {len(cells):,} cells are left out, since "
                "source.map_covariates has no value there."
            )
        cells = cells.filter(found.covered)
        tables = _with_covariates(cells, years, found)
    elif fitted.covariates:
        context.notice(
            "Maps show the surface for average covariates. For each cell's own, set "
            "source.map_covariates."
        )
    paths = []
    for number, table in enumerate(tables):
        write_scratch_table(table, path := context.scratch / f"map-{number}.parquet")
        paths.append(path)
    return SpatialIndex.of((path, None) for path in paths), cells


def _with_covariates(
    cells: pa.Table, years: Sequence[int], found: PlaceCovariates
) -> Iterator[pa.Table]:
    for year in years if found.vary_by_year else years[:1]:
        columns = {f"_{name}": values for name, values in found.in_year(year).items()}
        if found.vary_by_year:
            columns["_year"] = pa.repeat(year, len(cells))
        yield pa.table({name: cells[name] for name in cells.column_names} | columns)


def _jobs(
    kriging: WindowKriging, requests: Sequence[PlaceRequest], output: OutputFormat, context: Context
) -> Iterator[Job]:
    """One for each tile of the data, or for each part of one that has too many targets."""
    indexes = [request.index for request in requests if not request.is_each_years_sites]
    for number, (box, tile) in enumerate(kriging.parts(indexes, context)):
        # Only the row groups near the tile are sent along with the task.
        own = tuple(request.within(box, kriging.years) for request in requests)
        yield Job(number, box, tile, kriging, own, replace(output, prices=output.prices.near(box)))


def _years_needed(request: PlaceRequest, fitted: StoredModel, output: OutputFormat) -> list[int]:
    years, known = {*request.every_year, *request.named_years()}, fitted.method.summary.years
    if stray := [
        year for year in years if not known[0] - _FURTHEST <= year <= known[-1] + _FURTHEST
    ]:
        raise InputError(
            f"A target asks for the year {stray[0]}, and the limit is {_FURTHEST} years from the "
            f"data ({known[0]} to {known[-1]}). Correct or remove it."
        )
    if output.transform.is_change:  # A later value builds on every return before it.
        years.update(range(known[-1] + 1, max(years)))
    return sorted(years)
