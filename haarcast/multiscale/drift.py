"""The law of changes over many years.

Over a few years, places that drift apart steadily look much like a random walk, and both give the
same maps. But the drift between two far years grows with their distance, and a walk only with its
root. So the joint law takes its profile from a fit with local trends.
"""

from dataclasses import replace

import numpy as np

from haarcast.multiscale.fitting import MultiscaleFit, objective_for
from haarcast.multiscale.forecast_fit import fit_trends, shows_trends
from haarcast.multiscale.model import MultiscaleModel, Profile
from haarcast.multiscale.window import WINDOW_YEARS


def drifting_profile(fit: MultiscaleFit) -> Profile | None:
    """Fit the profile again with local trends, if they show or the record exceeds a window."""
    if len(fit.model.summary.years) <= WINDOW_YEARS and not shows_trends(fit):
        return None
    years = fit.model.summary.years
    objective = objective_for(
        fit.objective.parametrisation, _with_one_origin(fit.model, len(years)), fit.subsample
    )
    return fit_trends(replace(fit, objective=objective), None).model.profile


def with_drift(model: MultiscaleModel) -> MultiscaleModel:
    """Give the model under its drifting profile. Years added since follow their own scales."""
    if model.drifting is None:
        return model
    known = model.drifting.scales
    last, *later = model.profile.scales[len(known) - 1 :]
    scales = (*known, *(np.array(later) * known[-1] / last).tolist())
    return replace(
        _with_one_origin(model, len(known)), profile=replace(model.drifting, scales=scales)
    )


def _with_one_origin(model: MultiscaleModel, fitted_years: int) -> MultiscaleModel:
    """Start all windows' trends from one year, so that they describe one process when chained."""
    return replace(model, trend_origin=model.summary.years[fitted_years // 2])
