"""The graph of `diagnose`: for each year and hypothesis a fit, batches of draws and a verdict."""

import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from haarcast.arrays import Floats
from haarcast.lattice.field import UnsuitableLatticeError
from haarcast.lattice.gridding import Grid
from haarcast.lattice.models import Factor, Model
from haarcast.lattice.specification import Diagnosis, Specification
from haarcast.lattice.whittle import fit_whittle
from stages.columns import QUANTILE_RESIDUAL
from stages.contract import Attrs, Context, Stored
from stages.facts.lattice import DiagnosisFacts, ResidualPattern, YearDiagnosis
from stages.lattice.settings import DiagnoseSettings
from stages.lattice.years import (
    Defer,
    Outcome,
    Skipped,
    YearLattice,
    build_years,
    on_grid,
    require_memory,
    unless_unsuitable,
)
from stages.storage import open_parquet

_TEXT, _REAL = pa.string(), pa.float64()
_SCHEMAS = {
    "tests": pa.schema(
        dict.fromkeys(("subject", "model", "test"), _TEXT)
        | {"statistic": _REAL, "p_value": _REAL, "cells": pa.int64()}
    ),
    "whittle_fits": pa.schema(
        dict.fromkeys(("model", "parameter"), _TEXT)
        | {"estimate": _REAL, "standard_error": _REAL, "at_bound": pa.bool_()}
    ),
}
_BATCH = 100
_LEVEL = 0.05
_BYTES_PER_CELL = 1000
_RESIDUAL_WORDS = {
    "none": "show no leftover structure",
    "clustered": "are clustered (the model misses structure)",
    "alternating": "alternate in sign (usual when neighbours predict each other)",
    "untested": "could not be tested",
}


def build_tests(settings: DiagnoseSettings, context: Context) -> Attrs:
    graph = partial(_year_graph, settings, context.inputs["residuals"], context.task_bytes)
    years = build_years(context, _SCHEMAS, graph, also_from=("residuals",))
    found = DiagnosisFacts(**dict(years))
    if found.facts:
        context.notice(_overview(list(found.facts.values()), settings))
    return dict.fromkeys(_SCHEMAS, found.as_attrs())


def _year_graph(
    settings: DiagnoseSettings,
    held_out: Stored,
    task_bytes: int,
    lattice: YearLattice,
    defer: Defer,
) -> Any:
    if skipped := unless_unsuitable(
        require_memory, lattice.grid.shape, _BYTES_PER_CELL, task_bytes
    ):
        return skipped
    step, values = defer(unless_unsuitable), defer(YearLattice.read)(lattice)
    calibrated = partial(_calibrated, step, settings, lattice.year)
    paths = [file.path for file in held_out.of_year(lattice.year)]
    residuals = calibrated("residuals", step(_of_residuals, lattice.grid, paths))
    data = {
        name: calibrated(name, step(_of_data, values, name, settings.by_axis))
        for name in settings.models
    }
    return defer(_outcome)(data, residuals)


def _calibrated(
    step: Callable[..., Any], settings: DiagnoseSettings, year: int, name: str, specification: Any
) -> Any:
    """Seeds depend on nothing but the year, the hypothesis and the batch."""
    seed = (settings.seed, zlib.crc32(f"{year} {name}".encode()))
    batches = [
        step(Specification.draw, specification, min(_BATCH, settings.draws - done), (*seed, done))
        for done in range(0, settings.draws, _BATCH)
    ]
    return step(_conclude, specification, *batches)


def _of_data(lattice: xr.DataArray, name: str, by_axis: bool) -> Specification:
    values = lattice.squeeze()
    return Specification.of(fit_whittle(values.to_numpy(), _model(name, values, by_axis)))


def _model(name: str, values: xr.DataArray, by_axis: bool) -> Model:
    """A coefficient of one axis is named after its dimension, as in `ar_x`."""
    model = Model.named(name, max(values.ndim, 1), by_axis)
    if len(model.names) == len(model.factors):
        return model
    factors = []
    for factor in model.factors:
        terms = zip(values.dims, factor.terms.values(), strict=True)
        factors.append(Factor(factor.kind, {f"{factor.kind}_{dim}": lags for dim, lags in terms}))
    return Model(tuple(factors))


def _of_residuals(grid: Grid, paths: list[Path]) -> Specification:
    cells = _gridded_residuals(grid, paths)
    return Specification.of_residuals(cells["mean"].to_numpy(), cells["count"].to_numpy())


def _gridded_residuals(grid: Grid, paths: list[Path]) -> xr.Dataset:
    """The `mean` and `count` of the hidden sites' standardised residuals, over (y, x)."""
    tables = [open_parquet(path).read(use_threads=False) for path in paths]
    tables = [each.filter(pc.equal(each["scheme"], "hidden_sites")) for each in tables]
    if not any(tables):
        raise UnsuitableLatticeError("validate hid no sites in this year")
    rows = pa.concat_tables(tables)
    rows = rows.filter(pc.greater(rows["sd"], 0))
    x, y, value, mean, sd = (rows[name].to_numpy() for name in ("x", "y", "value", "mean", "sd"))
    # Plain residuals of counts would cluster wherever zeros do.
    has_quantiles = QUANTILE_RESIDUAL in rows.column_names
    residual = rows[QUANTILE_RESIDUAL].to_numpy() if has_quantiles else (value - mean) / sd
    means, counts = grid.means(x, y, residual)
    return xr.Dataset({"mean": on_grid(means, grid), "count": on_grid(counts, grid)})


def _conclude(specification: Specification, *batches: Floats) -> tuple[Diagnosis, int]:
    return specification.conclude(np.vstack(batches)), int(specification.fit.field.observed.sum())


def _outcome(data: dict[str, Any], residuals: Any) -> Outcome | Skipped:
    """Whatever could be tested is kept, so long as that includes a model of the data."""
    fitted = {name: each for name, each in data.items() if not isinstance(each, Skipped)}
    if not fitted:
        return Skipped(next(iter(data.values())).reason)
    tests = [row for name, each in fitted.items() for row in _test_rows("data", name, *each)]
    if not isinstance(residuals, Skipped):
        tests += _test_rows("residuals", "white_noise", *residuals)
    fits = [row for name, (diagnosis, _) in fitted.items() for row in _fit_rows(name, diagnosis)]
    tables = {"tests": _table("tests", tests), "whittle_fits": _table("whittle_fits", fits)}
    results = data | {"residuals": residuals}
    untested = {name: each.reason for name, each in results.items() if isinstance(each, Skipped)}
    facts = _verdict(
        {name: each[0] for name, each in fitted.items()}, _pattern(residuals), untested
    )
    return Outcome(tables, facts.as_attrs())


def _test_rows(subject: str, model: str, diagnosis: Diagnosis, cells: int) -> list[tuple[Any, ...]]:
    return [
        (subject, model, test, statistic, diagnosis.p_values[test], cells)
        for test, statistic in diagnosis.statistics.items()
    ]


def _fit_rows(model: str, diagnosis: Diagnosis) -> list[tuple[Any, ...]]:
    return [(model, e.name, e.value, e.standard_error, e.at_bound) for e in diagnosis.estimates]


def _table(dataset: str, rows: list[tuple[Any, ...]]) -> pa.Table:
    columns = [pa.array(column, from_pandas=True) for column in zip(*rows, strict=True)]
    return pa.table(columns, names=_SCHEMAS[dataset].names)


def _pattern(residuals: tuple[Diagnosis, int] | Skipped) -> ResidualPattern:
    """By the directional test, since only its sign tells missed structure from the usual kind."""
    if isinstance(residuals, Skipped):
        return "untested"
    if residuals[0].p_values["directional"] > _LEVEL:
        return "none"
    return "clustered" if residuals[0].statistics["directional"] > 0 else "alternating"


def _verdict(
    data: Mapping[str, Diagnosis], pattern: ResidualPattern, untested: dict[str, str]
) -> YearDiagnosis:
    """One test decides, so that a true model is rejected at the stated level."""
    rejected = [name for name, each in data.items() if each.p_values["portmanteau"] <= _LEVEL]
    kept = [name for name in data if name not in rejected]
    models = f"The data reject {', '.join(rejected) or 'no model'}"
    if rejected and kept:
        models += f", but not {', '.join(kept)}"
    verdict = f"{models}. The held-out residuals {_RESIDUAL_WORDS[pattern]}."
    return YearDiagnosis(
        rejected=rejected, not_rejected=kept, residuals=pattern, verdict=verdict, untested=untested
    )


def _overview(years: list[YearDiagnosis], settings: DiagnoseSettings) -> str:
    if len(years) == 1:
        return years[0].verdict
    rejected = Counter(name for facts in years for name in facts.rejected)
    patterns = Counter(facts.residuals for facts in years)
    models = ", ".join(f"{name} in {rejected[name]}" for name in settings.models)
    residuals = ", ".join(f"{_RESIDUAL_WORDS[p]} in {count}" for p, count in patterns.most_common())
    return f"Of {len(years)} years, the data reject {models}. The held-out residuals {residuals}."
