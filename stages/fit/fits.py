"""The tasks of `fit`: the fits to the years that set the parameters, and each later year."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from haarcast.matsuda.whittle import CellSample, MatsudaFit, fit_year
from haarcast.methods.interface import Fit, Method, Options, method_named
from haarcast.methods.paper import Paper, fit_space_time
from haarcast.trend.covariates import Covariate
from stages.contract import Context
from stages.fit.estimates import Estimates
from stages.fit.survey import StoredSurvey
from stages.models.stored import StoredModel
from stages.tasks import run_tasks

_BAD_FIT = (
    "{year} fits the parameters from the years through {through} badly: {reasons}. Check its "
    "data. If they are right, raise stages.fit.through to {year}."
)


class _Chosen(NamedTuple):
    method: Method
    outlook: Method | None
    converged: bool
    estimates: Estimates


def fit_models(
    survey: StoredSurvey, options: Options, covariates: tuple[Covariate, ...], context: Context
) -> tuple[StoredModel, MatsudaFit, Estimates]:
    """Matsuda's model is fitted under every method, since it describes the data."""
    cells, kind = survey.coefficients(), method_named(options.method)
    calls: list[partial[Any]] = [partial(fit_space_time, cells, survey.summary.years[0], options)]
    if kind is not Paper:
        calls.append(partial(_fit_method, survey, options, covariates))
    calls.append(partial(_fit_each_year, cells))
    space_time, *others, yearly = run_tasks(context, "fits", calls)
    paper, found = Paper.fitted(survey, space_time), Estimates.of_means(survey.summary) + yearly
    if kind is Paper:
        chosen = _describe(paper, covariates)
    else:
        [chosen] = others
        own = Estimates.of(Paper.label, paper.estimates(), converged=paper.converged)
        found += own.with_trouble(Paper.title, in_use=False)
    models = chosen.method, chosen.outlook, space_time.model, chosen.converged
    return (
        StoredModel(survey.domain, options, covariates, *models),
        space_time,
        found + chosen.estimates,
    )


def _fit_method(
    survey: StoredSurvey, options: Options, covariates: tuple[Covariate, ...]
) -> _Chosen:
    return _describe(method_named(options.method).fit(survey, options), covariates)


def _describe(fit: Fit, covariates: tuple[Covariate, ...]) -> _Chosen:
    method = fit.method
    own = Estimates.of(method.label, fit.estimates(), converged=fit.converged)
    found, notices = own.with_trouble(method.title, in_use=True), [*fit.notices, *fit.warnings]
    if outlook := fit.outlook():
        own = Estimates.of("forecast", outlook.estimates(), converged=outlook.converged)
        found += own.with_trouble(f"{method.title} for forecasts", in_use=True)
        notices += outlook.notices
    found += Estimates.telling(notices)
    for label, estimates in method.covariate_estimates(covariates).items():
        found += Estimates.of(label, estimates)
    return _Chosen(method, fit.outlook_method(), fit.converged, found.with_inseparable())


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
    fitted: StoredModel, recent: StoredSurvey, context: Context
) -> tuple[StoredModel, Estimates]:
    """The survey's last year, under the same parameters."""
    cells = recent.cells and recent.cells._replace(depth=fitted.matsuda.depth)
    calls: list[partial[Any]] = [partial(_extend, fitted, recent), partial(_fit_each_year, cells)]
    calls.append(partial(_extend_outlook, fitted.outlook, recent))
    (method, own), yearly, (outlook, ahead) = run_tasks(context, "later year", calls)
    means = Estimates.of_means(recent.summary.select(slice(-1, None)))
    return replace(fitted, method=method, outlook=outlook), means + yearly + own + ahead


def _extend(fitted: StoredModel, recent: StoredSurvey) -> tuple[Method, Estimates]:
    fit = fitted.method.extended(recent)
    found = Estimates.of(fit.method.label, fit.estimates())
    if reasons := "; ".join(fit.method.misfits(recent)):
        year, through = recent.summary.years[-1], fitted.options.through
        found += Estimates.telling([_BAD_FIT.format(year=year, through=through, reasons=reasons)])
    return fit.method, found


def _extend_outlook(
    outlook: Method | None, recent: StoredSurvey
) -> tuple[Method | None, Estimates]:
    if outlook is None:
        return None, Estimates()
    fit = outlook.extended(recent)
    return fit.method, Estimates.of("forecast", fit.estimates())
