"""Fitting the profile and the covariates' effects to a sample, by penalised likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.layout import OUTER_LEVELS, join_layouts, lay_out, random_frames
from haarcast.multiscale.levels import choose_levels
from haarcast.multiscale.likelihood import LeafRows, WindowLikelihood
from haarcast.multiscale.model import FLOOR, MultiscaleModel
from haarcast.multiscale.objective import Objective, Parametrisation
from haarcast.multiscale.panels import bin_rows, sum_by_entry
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.priors import mean_pass
from haarcast.multiscale.window import WINDOW_YEARS, Window, fitting_windows
from haarcast.observations import Observations, YearlySummary
from haarcast.optimisation import Estimate, Optimum, information_at
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.frames import Frame
from haarcast.sampling import subsample_of
from haarcast.trend.covariates import Effects
from haarcast.trend.imputation import Imputation
from haarcast.trend.moments import within_years
from haarcast.trend.regression import least_squares, solve_effects

MOST_MEAN_VARIANCE = 1.0
"""Of a year without data on a link's scale, where it allows a factor of seven either way. A few
years could not rule out far more, and a rate's mean grows exponentially with the variance."""
_PLACES_IN_ALL_FRAMES = 5_000
_MOST_FRAMES = 16
_NUDGE = 1e-6
_FEWEST_REPEATS = 20
_STEPS_PER_UNIT = 2.0**12


@dataclass(frozen=True)
class MultiscaleFit:
    model: MultiscaleModel
    effects: Effects
    objective: Objective
    optimum: Optimum
    sample: Observations
    subsample: Observations
    """The part of the sample that set the profile. Both are less the covariates' effects."""
    has_repeats: bool
    """Whether enough sites have several values to split the nugget."""


def fit_multiscale(
    sample: Observations,
    domain: Domain,
    summarise: Callable[[Effects], YearlySummary],
    imputation: Imputation,
    *,
    frame_count: int,
    seed: int,
    random_walk: bool = False,
) -> MultiscaleFit:
    """Fit the profile and the effects in turn.

    `summarise` gives the yearly summary of all the data, less some covariates' effects.
    """
    sample = in_order(sample)
    effects = least_squares(sample, imputation)
    summary = summarise(effects)
    subsample = subsample_of(sample, domain)
    spacing_level, depth = choose_levels(subsample, domain)
    steady = sample.mostly_stand_in
    form = Parametrisation(depth, len(summary.years), random_walk=random_walk, steady=steady)
    unit = _unit(effects.removed_from(sample), summary)
    summary = with_sound_means(summary, unit, sample)
    point = _starting_point(form, summary)
    model = MultiscaleModel(
        domain, summary, unit, spacing_level, form.profile(point), frame_count, seed
    )
    if sample.all_stand_in:
        model = replace(model, most_mean_variance=MOST_MEAN_VARIANCE)
    if sample.covariates.size:
        objective = objective_for(form, model, effects.removed_from(subsample))
        point = objective.minimise(point).point
        model = replace(model, profile=form.profile(point))
    return _refined(form, point, model, effects, sample, summarise, imputation)


def refit_multiscale(
    fit: MultiscaleFit,
    sample: Observations,
    summarise: Callable[[Effects], YearlySummary],
    imputation: Imputation,
) -> MultiscaleFit:
    """Fit again to new values at the same places and years, starting from the last fit."""
    form, sample = fit.objective.parametrisation, in_order(sample)
    summary = with_sound_means(summarise(fit.effects), fit.model.unit, sample)
    model = replace(fit.model, summary=summary)
    return _refined(form, fit.optimum.point, model, fit.effects, sample, summarise, imputation)


def _refined(
    form: Parametrisation,
    point: Floats,
    model: MultiscaleModel,
    effects: Effects,
    sample: Observations,
    summarise: Callable[[Effects], YearlySummary],
    imputation: Imputation,
) -> MultiscaleFit:
    """Estimate the effects under a model's profile, and then the profile under those effects."""
    if sample.covariates.size:
        effects = _generalised_least_squares(model, sample, imputation, effects)
        model = replace(model, summary=with_sound_means(summarise(effects), model.unit, sample))
    residuals = effects.removed_from(subsample_of(sample, model.domain))
    objective = objective_for(form, model, residuals)
    optimum = objective.minimise(point)
    model = replace(model, profile=form.profile(optimum.point))
    sample, has_repeats = effects.removed_from(sample), _has_repeats(objective)
    return MultiscaleFit(model, effects, objective, optimum, sample, residuals, has_repeats)


def _unit(residuals: Observations, summary: YearlySummary) -> float:
    """Give the values' typical distance from their yearly means, which rough rows do not set."""
    variance = float(np.average(summary.variances, weights=summary.counts))
    if residuals.all_stand_in:  # A link has no units, and a few positive rows would set these.
        return 1.0
    if residuals.has_own_errors and variance:
        spread = residuals.spread()
        variance = spread / float(residuals.weights(spread).mean())
    return math.sqrt(variance) or abs(summary.means[0]) * 1e-6 or 1.0


def with_sound_means(summary: YearlySummary, unit: float, sample: Observations) -> YearlySummary:
    """Give a year whose rows are too rough to show its mean that of the years around it.

    The trees take each year's mean to lie within about ten units of the summary's.
    """
    sound = np.array(summary.variances) / summary.counts <= unit**2
    if not sample.has_own_errors or sound.all() or not sound.any():
        return summary
    years = np.array(summary.years)
    means = np.interp(years, years[sound], np.array(summary.means)[sound])
    variances = np.where(sound, summary.variances, unit**2)
    return replace(summary, means=tuple(means.tolist()), variances=tuple(variances.tolist()))


def in_order(sample: Observations) -> Observations:
    """Sort a sample by place and year, so that the order of the source cannot matter."""
    keys = -sample.precision, sample.value, sample.year, sample.y, sample.x
    return without_equal_values(sample.select(np.lexsort(keys)))


def without_equal_values(sample: Observations) -> Observations:
    """Keep the first row where a place's values in a year are all equal, as they show no noise."""
    moved = np.any([np.diff(each) != 0 for each in (sample.x, sample.y, sample.year)], axis=0)
    first, last = np.append(True, moved), np.append(moved, True)
    varies = sample.value[first] < sample.value[last]
    return sample.select(first | varies[np.cumsum(first) - 1] | sample.is_stand_in)


def _has_repeats(objective: Objective) -> bool:
    repeats = sum(each.rows_by_year.sum() - each.forest.leaves for each in objective.windows)
    return bool(repeats >= _FEWEST_REPEATS * objective.frames)


def _starting_point(form: Parametrisation, summary: YearlySummary) -> Floats:
    point = form.prior_mean.copy()
    if "scale" in form.parts:
        counts, variances = np.array(summary.counts), np.array(summary.variances)
        pooled = np.average(variances, weights=counts) or 1.0
        log_scales = np.log((counts * variances / pooled + 5) / (counts + 5)) / 2
        point[form.parts["scale"]] = _rounded(log_scales - log_scales.mean())
    return point


def _rounded(values: Floats) -> Floats:
    """Drop the last digits, in which runs may differ and which the search would magnify."""
    return np.round(values * _STEPS_PER_UNIT) / _STEPS_PER_UNIT


def fitting_frames(model: MultiscaleModel, sample: Observations) -> list[Frame]:
    """Choose the frames that the likelihood is averaged over.

    Small samples get more, since there it matters where one frame's edges fall.
    """
    places = 1 + np.count_nonzero((np.diff(sample.x) != 0) | (np.diff(sample.y) != 0))
    count = round(
        _PLACES_IN_ALL_FRAMES / places / math.ceil(len(model.summary.years) / WINDOW_YEARS)
    )
    if sample.all_stand_in:  # The rough fits that find the stand-ins have few frames, and are many.
        count = min(count, model.frame_count // 2)
    return random_frames(model.domain, min(max(count, 1), _MOST_FRAMES), model.seed)


def likelihood_of(window: Window, sample: Observations, frames: list[Frame]) -> WindowLikelihood:
    """Set up the likelihood of a window's rows, summed over some frames."""
    own, model = window.rows_of(sample), window.model
    (panel, place), (column, departure) = (
        bin_rows(window, own, own.x, own.y),
        window.standardise(own),
    )
    layout = join_layouts([lay_out(panel, frame, model.profile.depth) for frame in frames])
    leaf = layout.leaf.reshape(len(frames), -1)[:, place].ravel()
    fraction, exponent = np.frexp(1 / own.precision / model.unit**2)
    numbers = np.tile([_rounded(departure), np.ldexp(_rounded(fraction), exponent)], len(frames))
    rows = LeafRows(leaf, np.tile(column, len(frames)), *numbers)
    return WindowLikelihood(window.columns, layout.forest, rows)


def objective_for(form: Parametrisation, model: MultiscaleModel, sample: Observations) -> Objective:
    frames = fitting_frames(model, sample)
    windows = [likelihood_of(window, sample, frames) for window in fitting_windows(model, sample)]
    return Objective(form, windows, len(frames))


def _generalised_least_squares(
    model: MultiscaleModel, sample: Observations, imputation: Imputation, start: Effects
) -> Effects:
    """Estimate the covariates' effects under the model's covariance.

    Windows are solved apart but share their sites, so their errors are taken to be alike. The
    effects to `start` from say how much a gap in a covariate blurs its row.
    """
    sample = replace(sample, precision=start.removed_from(sample).precision)
    frames, windows = fitting_frames(model, sample), fitting_windows(model, sample)
    products = sum(_whitened_products(window, sample, imputation, frames) for window in windows)
    return solve_effects(sample, imputation, np.asarray(products) / len(frames), len(windows))


def _whitened_products(
    window: Window, sample: Observations, imputation: Imputation, frames: list[Frame]
) -> Floats:
    """Sum Z' S^-1 Z over the frames, for Z = [X y] and the rows' covariance S.

    S^-1 z is what the smoother leaves of z, over the variance of each row's error.
    """
    own, model = window.rows_of(sample), window.model
    (panel, place), weights = bin_rows(window, own, own.x, own.y), model.weights(own)
    Z = within_years(replace(own, covariates=imputation.all_terms(own.covariates)), weights)
    Z /= model.unit
    column = np.searchsorted(window.observed, own.year)
    smoother, left = mean_pass(window), len(frames) * Z
    for frame in frames:
        layout = lay_out(panel, frame, model.profile.depth)
        entry = layout.leaf[place] * len(window.observed) + column
        for term, z in enumerate(Z.T):
            sums = sum_by_entry(entry, weights * z, layout.sums.shape)
            left[:, term] -= over_whole(smoother, layout._replace(sums=sums)).ravel()[entry]
    left *= (weights / window.noise[column])[:, None]
    products = Z.T @ left
    return np.asarray(products + products.T) / 2


def multiscale_estimates(fit: MultiscaleFit) -> list[Estimate]:
    """List the parameters, with posterior standard errors by the delta method."""
    form, point = fit.objective.parametrisation, fit.optimum.point
    labels, values = zip(*_reported(fit, point), strict=True)
    nudged = [
        [value for _, value in _reported(fit, each)] for each in point + _NUDGE * np.eye(len(point))
    ]
    slopes = (np.array(nudged) - values) / _NUDGE
    # The search stops a little short, where the likelihood may curve down along a flat ridge.
    information = information_at(fit.objective, point, np.arange(len(point)))
    sizes, directions = np.linalg.eigh(information - form.prior_precision)
    precision = directions * np.maximum(sizes, 0) @ directions.T + form.prior_precision
    errors = np.sqrt((slopes * np.linalg.solve(precision, slopes)).sum(axis=0))
    at_floor = fit.model.profile.noise < 10 * FLOOR
    estimates = [
        Estimate(name, value, float(error), at_floor and name == "sigma2", year, size)
        for (name, year, size), value, error in zip(labels, values, errors, strict=True)
    ]
    return estimates + (fit.model.average.yearly_mean.estimates() if fit.model.average else [])


Label = tuple[str, int | None, float | None]


def _reported(fit: MultiscaleFit, point: Floats) -> list[tuple[Label, float]]:
    model, profile = fit.model, fit.objective.parametrisation.profile(point)
    curves = {"yearly_variance": model.unit**2 * np.array(profile.yearly)}
    rows: list[tuple[Label, float]] = [(("sigma2", None, None), model.unit**2 * profile.noise)]
    if len(model.summary.years) > 1:
        curves["persistent_variance"] = model.unit**2 * np.array(profile.persistent)
        curves |= {} if profile.rho is None else {"rho": np.array(profile.rho)}
        scales = zip(model.summary.years, profile.scales, strict=True)
        rows += [(("scale", year, None), scale) for year, scale in scales]
        rows.append((("coupling", None, None), profile.coupling))
    if profile.trend:
        curves["trend_variance"] = model.unit**2 * np.array(profile.trend)
        rows.append((("trend_damping", None, None), profile.damping))
    for name, curve in curves.items():
        by_size = zip(_cell_sizes(model), curve.tolist(), strict=True)
        rows += [((name, None, size), value) for size, value in by_size]
    return rows


def _cell_sizes(model: MultiscaleModel) -> list[float]:
    """Give the side of each inner level's cells, as a geometric mean over the frames."""
    levels = range(OUTER_LEVELS, model.profile.depth + 1)
    return [model.domain.side * 2.0 ** (OUTER_LEVELS - 0.5 - level) for level in levels]
