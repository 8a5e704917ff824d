"""Fitting local kriging to the trees' departures: to the values, and to each site's changes."""

from dataclasses import replace

import numpy as np

from haarcast.arrays import Floats
from haarcast.local.covariance import Covariance
from haarcast.local.fitting import Effort, LocalFit
from haarcast.local.model import Apart, LocalModel, SiteMeanShares
from haarcast.multiscale.covariances import offset_covariances
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.window import WINDOW_YEARS, Window
from haarcast.observations import Observations, distinct, group_means

MERGE_DISTANCE = 0.01
"""The share of the sites' spacing within which places may count as one."""
_LEAST_SHARE = 0.02


class LocalFits:
    """The searches for local kriging's covariances, which can be taken further.

    The changes at the sites may be far fainter, smoother or rougher than the lasting map, which
    would hide them in a fit to the values. So where sites repeat, they get a fit of their own.
    """

    def __init__(self, model: MultiscaleModel, sample: Observations) -> None:
        spacing = model.domain.side * 2.0 ** (OUTER_LEVELS - model.spacing_level)
        departures, weights = model.surface_departures(sample), model.weights(sample)
        self._model = model
        self._of_values = LocalFit(departures, weights, model.domain, MERGE_DISTANCE * spacing)
        self._of_changes = fit_of_changes(self._of_values, departures, weights)

    def refine(self, effort: Effort) -> LocalModel:
        """Improve the fits. Both parts share one plane, and so one search for neighbours."""
        local = self._of_values.refine(effort)
        if not self._of_changes:
            return local
        changes = self._of_changes.refine(effort, local.plane).covariance
        return replace(local, apart=Apart(_site_mean_shares(self._model), changes))


def fit_of_changes(of_values: LocalFit, data: Observations, weights: Floats) -> LocalFit | None:
    """Start a fit to the rows less their site's mean over a window's worth of years.

    The result is None unless most sites have most years.
    """
    plane, years = of_values.plane, np.unique(data.year)
    if (of_values.series.lag == 0).sum(axis=1).mean() < len(years) / 2 + 0.5:
        return None
    place = plane.places(data.x, data.y)[0]
    window = (len(years) - 1 - np.searchsorted(years, data.year)) // WINDOW_YEARS
    group = distinct(place + 1j * window)[0]
    repeats = np.bincount(distinct(group + 1j * data.year)[1].astype(np.int64))[group] > 1
    if len(np.unique(place[repeats])) < 2:
        return None
    changes = data.with_values(data.value - group_means(data, group, weights).value[group])
    return LocalFit(changes.select(repeats), weights[repeats], plane.domain, plane.merge_distance)


def _site_mean_shares(model: MultiscaleModel) -> SiteMeanShares:
    """Say how much variance is left in a site's mean over the years, by the trees' profile.

    The levels about the sites' spacing stand for the surface, and finer ones for the nugget.
    """
    years = model.summary.years[-WINDOW_YEARS:]
    window, finest = Window(model, years, years), model.spacing_level - OUTER_LEVELS
    K = offset_covariances(model.profile, window.columns)
    parts = (
        K[max(finest - 2, 0) : finest + 1].sum(0),
        K[finest + 2 :].sum(0) + np.diag(window.noise),
    )
    surface, nugget = (max(float(K.mean() / np.diag(K).mean()), _LEAST_SHARE) for K in parts)
    return SiteMeanShares(surface, nugget, 1 / len(years))


def in_yearly_scales(local: LocalModel, model: MultiscaleModel) -> LocalModel:
    """Rescale the variances from the surface's size to the year's scale, as the noise has it."""
    size = float(np.mean(model.surface_gains(np.array(model.summary.years)) ** -2))

    def rescaled(c: Covariance) -> Covariance:
        return c._replace(rough=c.rough / size, smooth=c.smooth / size, nugget=c.nugget / size)

    apart = local.apart and local.apart._replace(changes=rescaled(local.apart.changes))
    return replace(local, covariance=rescaled(local.covariance), apart=apart)
