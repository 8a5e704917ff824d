"""The graph of `bootstrap`: per year and method a fit, batches of replicates, and intervals."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa
import xarray as xr

from haarcast.arrays import Floats
from haarcast.lattice.bootstrap import (
    Blocks,
    Bootstrap,
    Intervals,
    batch_sizes,
    block_bootstrap,
    normal_intervals,
    sieve_bootstrap,
)
from haarcast.lattice.statistics import Moments
from stages.contract import Attrs, Context
from stages.facts.lattice import IntervalFacts
from stages.lattice.settings import BootstrapSettings
from stages.lattice.years import (
    Defer,
    Outcome,
    Skipped,
    YearLattice,
    build_years,
    displacements,
    require_memory,
    to_table,
    unless_unsuitable,
)

_BYTES_PER_CELL = 80
_SCHEMA = pa.schema(
    dict.fromkeys(("statistic", "method"), pa.string())
    | dict.fromkeys(("lag_x", "lag_y", "pairs"), pa.int64())
    | dict.fromkeys(("estimate", "standard_error", "lower", "upper"), pa.float64())
)


@dataclass(frozen=True)
class _MethodResult:
    intervals: Intervals
    facts: dict[str, Any]


def build_intervals(settings: BootstrapSettings, context: Context) -> Attrs:
    graph = partial(_graph, settings, context.task_bytes)
    years = build_years(context, {"intervals": _SCHEMA}, graph, mostly_compiled=True)
    _give_notices(years.facts, context)
    return {"intervals": IntervalFacts(**dict(years), level=settings.level).as_attrs()}


def _graph(settings: BootstrapSettings, task_bytes: int, lattice: YearLattice, defer: Defer) -> Any:
    step = defer(unless_unsuitable)
    values = step(_read, lattice, task_bytes)
    results: dict[str, Any] = {}
    for method in dict.fromkeys(settings.methods):
        if method == "normal":
            results[method] = step(_approximate, values, settings)
            continue
        plan = step(_plan, values, method, settings, task_bytes)
        batches = [
            step(Bootstrap.batch, plan, size, (settings.seed, lattice.year, index))
            for index, size in enumerate(batch_sizes(settings.replicates))
        ]
        results[method] = step(_conclude, plan, settings.level, *batches)
    return step(_outcome, values, results)


def _read(lattice: YearLattice, task_bytes: int) -> xr.DataArray:
    require_memory(lattice.grid.shape, _BYTES_PER_CELL, task_bytes)
    return lattice.read()


def _plan(
    values: xr.DataArray, method: str, settings: BootstrapSettings, task_bytes: int
) -> Bootstrap:
    if method == "block":
        return block_bootstrap(
            values.to_numpy(), side=settings.block_side, max_lag=settings.max_lag
        )
    plan = sieve_bootstrap(values.to_numpy(), order=settings.order, max_lag=settings.max_lag)
    require_memory(plan.scheme.drawn_shape, _BYTES_PER_CELL, task_bytes)
    return plan


def _conclude(plan: Bootstrap, level: float, *batches: Floats) -> _MethodResult:
    intervals = plan.intervals(np.vstack(batches), level)
    if isinstance(plan.scheme, Blocks):
        return _MethodResult(intervals, {"side": plan.scheme.side})
    fit = plan.scheme.fit
    facts = {"order": fit.order, "root_radius": round(fit.radius, 4), "fallback": fit.fallback}
    return _MethodResult(intervals, facts)


def _approximate(values: xr.DataArray, settings: BootstrapSettings) -> _MethodResult:
    options = settings.model_dump(include={"cutoff", "max_lag", "level"})
    return _MethodResult(normal_intervals(values.to_numpy(), **options), {})


def _outcome(
    values: xr.DataArray, results: dict[str, _MethodResult | Skipped]
) -> Outcome | Skipped:
    """A year is skipped only if no method gives intervals."""
    tables = []
    facts: dict[str, Any] = {}
    for method, result in results.items():
        if isinstance(result, Skipped):
            facts[method] = {"skipped": result.reason}
        else:
            facts[method] = result.facts
            tables.append(_table(method, result.intervals, values))
    if not tables:
        return Skipped(next(iter(facts.values()))["skipped"])
    return Outcome({"intervals": pa.concat_tables(tables)}, facts)


def _table(method: str, intervals: Intervals, values: xr.DataArray) -> pa.Table:
    moments = cast(Moments, intervals.statistic)
    lags = displacements(moments.entry_lags, values)
    # A lag and its opposite are one statistic; the one that points north or due east is shown.
    lags = lags.where(lags["y"] >= 0, -lags).rename(x="lag_x", y="lag_y")
    columns = {
        "statistic": moments.names,
        "pairs": np.r_[int(values.count()), moments.pairs, moments.pairs],
        "estimate": intervals.estimate,
        "standard_error": intervals.standard_error,
        "lower": intervals.lower,
        "upper": intervals.upper,
    }
    entries = lags.assign({name: ("lag", each) for name, each in columns.items()})
    return to_table(entries.assign(method=method), ("lag",), _SCHEMA)


def _give_notices(facts: dict[int, dict[str, Any]], context: Context) -> None:
    years: dict[str, list[str]] = {}
    for year, methods in facts.items():
        for method, about in methods.items():
            if about.get("fallback"):
                message = (
                    "The sieve's first fit was not stable in {}; the lock file has the remedy."
                )
                years.setdefault(message, []).append(str(year))
            if "skipped" in about:
                message = f"No {method} intervals for {{}}: {about['skipped']}."
                years.setdefault(message, []).append(str(year))
    for message, which in years.items():
        context.notice(message.format(", ".join(which)))
