"""The tasks of `fit`: the fits to the years that set the parameters, and each later year."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from haarcast.haar.sample import CellSample
from haarcast.matsuda.whittle import fit_year
from haarcast.methods.interface import Method, Options, ParameterSurface, method_named
from haarcast.stand_ins.recalibration import recalibrated
from haarcast.trend.covariates import Covariate, inseparable
from stages.contract import Context
from stages.fit.estimates import Estimates
from stages.fit.training import StoredTrainingData
from stages.models.stored import StoredModel
from stages.tasks import run_tasks

_BAD_FIT = (
    "{year} fits the parameters from the years through {through} badly: {reasons}. Check its "
    "data. If they are right, raise stages.fit.through to {year}."
)
DESCRIPTIVE_METHOD = "paper"
"""This one is fitted whichever gives the results, since its parameters describe the data."""


class _Described(NamedTuple):
    """What a task hands back of a fit."""

    method: Method
    forecaster: Method | None
    converged: bool
    estimates: Estimates
    surfaces: Mapping[str, ParameterSurface]


def fit_models(
    data: StoredTrainingData, options: Options, covariates: tuple[Covariate, ...], context: Context
) -> tuple[StoredModel, Mapping[str, ParameterSurface], Estimates]:
    """Fit the chosen method and the descriptive one. Also gives the latter's surfaces."""
    names = list(dict.fromkeys([DESCRIPTIVE_METHOD, options.method]))
    calls: list[partial[Any]] = [partial(_fit, name, data, options, covariates) for name in names]
    *fits, yearly = run_tasks(context, "fits", [*calls, partial(_fit_each_year, data.cells)])
    descriptive, chosen = fits[0], fits[-1]
    found = sum((fit.estimates for fit in fits), Estimates.of_means(data.summary) + yearly)
    models = chosen.method, chosen.forecaster, descriptive.method.model, chosen.converged
    return StoredModel(data.domain, options, covariates, *models), descriptive.surfaces, found


def _fit(
    name: str, data: StoredTrainingData, options: Options, covariates: tuple[Covariate, ...]
) -> _Described:
    fit, in_use = method_named(name).fit(data, options), name == options.method
    fit = recalibrated(fit, data.rows, data.evidence, data.domain, options) if in_use else fit
    method = fit.method
    own = Estimates.of(method.label, fit.estimates(), converged=fit.converged)
    found, notices = own.with_trouble(method.title, in_use=in_use), [*fit.notices, *fit.warnings]
    if ahead := fit.for_forecasts():
        own = Estimates.of("forecast", ahead.estimates(), converged=ahead.converged)
        found += own.with_trouble(f"{method.title} for forecasts", in_use=in_use)
        notices += ahead.notices
    found += Estimates.telling(notices)
    of_covariates = method.covariate_estimates(covariates)
    for label, estimates in of_covariates.items():
        found += Estimates.of(label, estimates)
    found += Estimates.telling(inseparable(of_covariates.get("covariates", ())))
    return _Described(method, fit.forecaster(), fit.converged, found, fit.surfaces)


def _fit_each_year(sample: CellSample | None) -> Estimates:
    found = Estimates()
    if sample is None:
        return found
    for year in np.unique(sample.year).tolist():
        fit = fit_year(sample.cells.select(sample.year == year), sample.depth)
        estimates = (replace(each, year=year) for each in fit.estimates)
        found += Estimates.of("yearly", estimates, converged=fit.converged)
    return found.with_trouble("Matsuda's model for single years", in_use=False)


def add_year(
    fitted: StoredModel, recent: StoredTrainingData, context: Context
) -> tuple[StoredModel, Estimates]:
    """Add the last year of some recent data, under the same parameters."""
    cells = recent.cells and recent.cells._replace(depth=fitted.matsuda.depth)
    calls: list[partial[Any]] = [partial(_extend, fitted, recent), partial(_fit_each_year, cells)]
    calls.append(partial(_extend_forecaster, fitted.forecaster, recent))
    (method, own), yearly, (forecaster, ahead) = run_tasks(context, "later year", calls)
    means = Estimates.of_means(recent.summary.select(slice(-1, None)))
    return replace(fitted, method=method, forecaster=forecaster), means + yearly + own + ahead


def _extend(fitted: StoredModel, recent: StoredTrainingData) -> tuple[Method, Estimates]:
    fit = fitted.method.extended(recent)
    found = Estimates.of(fit.method.label, fit.estimates())
    if reasons := "; ".join(fit.method.misfits(recent)):
        year, through = recent.summary.years[-1], fitted.options.through
        found += Estimates.telling([_BAD_FIT.format(year=year, through=through, reasons=reasons)])
    return fit.method, found


def _extend_forecaster(
    forecaster: Method | None, recent: StoredTrainingData
) -> tuple[Method | None, Estimates]:
    if forecaster is None:
        return None, Estimates()
    fit = forecaster.extended(recent)
    return fit.method, Estimates.of("forecast", fit.estimates())
