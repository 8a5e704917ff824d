"""Running the splits on a bounded sample, and writing `scores` and `residuals`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import delayed

from haarcast.evaluation.holdouts import site_keys
from haarcast.evaluation.scores import Scores, score, score_family
from haarcast.observation.families.base import Family
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations, YearlySummary
from haarcast.sampling import needs_sampling
from stages.columns import QUANTILE_RESIDUAL, SIZE, censored_in
from stages.contract import Attrs, Context
from stages.facts.scores import SampleFacts, SchemeFacts, ScoreFacts
from stages.facts.source import read_source
from stages.facts.verdicts import MODEL, Verdict
from stages.models.stored import read_model
from stages.storage import write_table
from stages.tiling.points import as_observations, observation_columns, sample_points
from stages.validate.declarations import RESIDUALS, ValidateSettings
from stages.validate.trials import Scheme, plan_schemes, run_family_trial, run_trial

_SCORES = pa.schema(
    [
        ("scheme", pa.string()),
        ("method", pa.string()),
        ("year", pa.int32()),
        ("rows", pa.int64()),
        *((name, pa.float64()) for name in Scores._fields[1:]),
    ]
)
_RESIDUALS = pa.schema(
    (column.name, pa.string() if column.name in ("scheme", "site") else pa.float64())
    for column in RESIDUALS.columns
)
_OF_FAMILIES = "deviance", "sum_ratio", QUANTILE_RESIDUAL
"""The columns that Gaussian values do not get."""


def build_scores(settings: ValidateSettings, context: Context) -> Attrs:
    fitted, family = read_model(context), read_source(context).family
    points = sample_points(context, context.inputs["screened"].files, fitted.domain)
    order = ["year", "site", *observation_columns(fitted.covariates, points.column_names)]
    if family is not None:  # The stand-ins have seen all the rows, so they may set no order.
        order = ["year", "site", "east", "north", "original", SIZE]
        order += [each.name for each in fitted.covariates]
    points = points.sort_by([(key, "ascending") for key in order])
    data, site = as_observations(points, fitted.covariates), site_keys(points["site"].to_numpy())
    facts = _describe_sample(len(data), fitted.method.summary, context)
    truth = _truth(points, family)
    if reason := _nothing_to_score(data, truth):
        context.notice(f"Skipped: {reason}.")
        return _as_attrs(facts, reason, {})
    schemes = [_exact_only(each, points) for each in plan_schemes(data, site, settings)]
    trials = [(scheme.name, split) for scheme in schemes for split in scheme.splits]
    if family is None:
        shared, run = (delayed(data, traverse=False), delayed(site)), delayed(run_trial)
    else:
        shared = delayed(data, traverse=False), delayed(_evidence(truth, family), traverse=False)
        run = delayed(partial(run_family_trial, seed=settings.seed))
    tasks = [run(*shared, split, fitted.options) for _, split in trials]
    results = zip(trials, context.compute("refit", tasks), strict=True)
    guesses = [rows.assign(scheme=name) for (name, _), rows in results]
    scores = _write(guesses, truth, family, context)
    verdicts = {each.name: _conclude(each, scores.get(each.name, {}), context) for each in schemes}
    return _as_attrs(facts, None, verdicts)


def _as_attrs(sample: SampleFacts, skipped: str | None, schemes: dict[str, SchemeFacts]) -> Attrs:
    scores = ScoreFacts(**dict(sample), skipped=skipped, schemes=schemes)
    return {"scores": scores.as_attrs(), "residuals": sample.as_attrs()}


def _exact_only(scheme: Scheme, points: pa.Table) -> Scheme:
    """A value that the screen filled in beyond a detection limit is no truth to score against."""
    exact = points[censored_in(points.column_names)].to_numpy() == 0
    if exact.all():
        return scheme
    splits = (split._replace(test=split.test & exact) for split in scheme.splits)
    return replace(scheme, splits=[split for split in splits if split.test.any()])


def _describe_sample(used: int, summary: YearlySummary, context: Context) -> SampleFacts:
    """A change across a gap is scored once, so fewer rows alone do not make a sample."""
    by_year, total = dict(zip(summary.years, summary.counts, strict=True)), sum(summary.counts)
    if sampled := used < total and needs_sampling(by_year):
        context.notice(f"Scores come from a sample of {used:,} of the {total:,} rows, in patches.")
    return SampleFacts(sampled=sampled, rows_used=used, rows_in_all=total)


def _truth(points: pa.Table, family: Family | None) -> pd.DataFrame:
    """Give the rows with the values to predict, which under a family are in the source's units."""
    truth = pd.DataFrame(points.select(["site", "x", "y", "year", "value"]).to_pandas())
    if family is None:
        return truth
    return truth.assign(value=points["original"].to_numpy(), size=points[SIZE].to_numpy())


def _evidence(truth: pd.DataFrame, family: Family) -> FamilyRows:
    return FamilyRows(family, truth["value"].to_numpy(), truth["size"].to_numpy())


def _nothing_to_score(data: Observations, truth: pd.DataFrame) -> str | None:
    if not data.has_two_places():
        return "no year of the sample has two places"
    if not np.ptp(truth["value"].to_numpy()):
        return "all values are equal, so every method is exact"
    return None


def _write(
    trials: list[pd.DataFrame], truth: pd.DataFrame, family: Family | None, context: Context
) -> dict[str, dict[str, Scores]]:
    """Write both datasets, and give the scores over all years by scheme and method."""
    if not trials:
        return {}
    guesses = pd.concat(trials, ignore_index=True).join(truth, on="row")
    for year, rows in guesses[guesses.method == MODEL].groupby("year"):
        table = pa.Table.from_pandas(rows, _columns(_RESIDUALS, family)).replace_schema_metadata()
        write_table(table, context.destination("residuals").file(year=year))
    return _write_scores(guesses, family, context)


def _columns(schema: pa.Schema, family: Family | None) -> pa.Schema:
    return pa.schema(each for each in schema if family or each.name not in _OF_FAMILIES)


def _write_scores(
    guesses: pd.DataFrame, family: Family | None, context: Context
) -> dict[str, dict[str, Scores]]:
    overall: dict[str, dict[str, Scores]] = {}
    records = []
    for (scheme, method), own in guesses.groupby(["scheme", "method"], sort=False):
        groups = [(None, own), *own.groupby("year")]
        by_year = {year: _score(rows, family) for year, rows in groups}
        overall.setdefault(scheme, {})[method] = by_year[None]
        labels = {"scheme": scheme, "method": method}
        records += [labels | {"year": year} | each._asdict() for year, each in by_year.items()]
    table = pa.Table.from_pylist(records, _columns(_SCORES, family))
    write_table(table, context.destination("scores").file())
    return overall


def _score(rows: pd.DataFrame, family: Family | None) -> Scores:
    if family is not None:
        columns = (rows[name].to_numpy() for name in ("mean", QUANTILE_RESIDUAL, "year"))
        return score_family(_evidence(rows, family), *columns)
    return score(*(rows[name].to_numpy() for name in ("value", "mean", "sd", "year")))


def _conclude(scheme: Scheme, scores: dict[str, Scores], context: Context) -> SchemeFacts:
    label = scheme.name.replace("_", " ")
    if not scheme.splits:
        context.notice(f"Skipped {label}: {scheme.if_none}.")
        return SchemeFacts(splits=0, skipped=scheme.if_none, verdict=None, **scheme.facts)
    verdict = Verdict.of(scores)
    facts = SchemeFacts(splits=len(scheme.splits), skipped=None, verdict=verdict, **scheme.facts)
    if years := facts.skipped_years:
        context.notice(f"Skipped {label} for {', '.join(map(str, years))}: {scheme.if_none}.")
    context.notice(verdict.in_words(scheme.name))
    return facts
