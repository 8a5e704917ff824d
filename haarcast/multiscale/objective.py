"""The profile as a vector with a weak prior, and the search for its most probable value."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from haarcast.arrays import Floats, Ints
from haarcast.multiscale.covariances import WindowYears, noise_variances, offset_parts
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.likelihood import Slopes, WindowLikelihood
from haarcast.multiscale.model import FLOOR, Profile
from haarcast.optimisation import Optimum, minimise_curved

_RHO_LIMIT = 0.998
_LOG_SCALE_LIMIT = 4.0
"""A year of identical values would otherwise drive its scale to zero."""
_KNOT_SPACING = 2
_NUDGE = 1e-3
_LARGE_SAMPLE, _LARGE_STAND_INS = 8_000, 1_000
_PLAIN_PRIORS = {
    "noise": (-2.0, 5.0),
    "scale": (0.0, 0.5),
    "coupling": (0.0, 1.5),
    "damping": (2.0, 2.0),
}
"""Mean and standard deviation."""
_CURVE_PRIORS = {"rho": (0.7, 0.0, 0.5), "trend": (-6.0, -0.2, 1.2)}
"""The start, the slope over the levels, and the standard deviation of a step between knots."""
STEADY_SCALE_SD = 0.05
"""Where most rows are stand-ins, a few values would set their year's scale, and so its mean."""
_TILT_SD = 0.002
_FINE_LEVELS = 3
_TOWARDS_NOISE = 8.0
"""The deviance charged for each e-fold by which the finest levels enlarge the nugget.

Without repeats the likelihood is flat between those levels and measurement error. Calling it
error is the cautious side, since a second value at a site then owes nothing to the first.
"""


class Parametrisation:
    """Turns a vector of free numbers into a profile, and gives the vector a weak prior.

    Log variances and atanh rho are straight between knots on every second level. Each curve has a
    last entry for the site's own offset. The prior makes a curve a random walk over its knots, so
    that levels which the data cannot see follow their neighbours.
    """

    def __init__(
        self,
        depth: int,
        years: int,
        *,
        random_walk: bool,
        trends: bool = False,
        steady: bool = False,
    ) -> None:
        """`steady` is for rows that are mostly stand-ins, which say little of either the years'
        scales or the nugget's parts. The scales then stay at 1, and the nugget has no charge.
        """
        self.steady = steady
        levels = np.arange(OUTER_LEVELS, depth)
        self.knots = np.unique(np.append(levels[::-_KNOT_SPACING], OUTER_LEVELS))
        hats = np.array([np.interp(levels, self.knots, row) for row in np.eye(len(self.knots))])
        self.design = block_diag(hats.T, 1.0)
        self.random_walk = random_walk and years > 1
        curve = len(self.knots) + 1
        sizes = {"yearly": curve, "noise": 1}
        if years > 1:
            sizes |= {"persistent": curve, "scale": years, "coupling": 1}
            sizes |= {} if random_walk else {"rho": curve}
        if trends:  # They come last, so that a fit without them is a start for one with.
            sizes |= {"trend": curve, "damping": 1}
        ends = np.cumsum(list(sizes.values()))
        self.parts = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        means, precisions = zip(
            *(self._prior(name, size) for name, size in sizes.items()), strict=True
        )
        self.prior_mean, self.prior_precision = np.concatenate(means), block_diag(*precisions)

    def hold_scales_level(self) -> None:
        """Forbid a steady rise or fall in the years' scales.

        Such scales can stand in for local trends, but they forecast no change.
        """
        scales = self.parts["scale"]
        line = np.linspace(-1.0, 1.0, scales.stop - scales.start)
        self.prior_precision[scales, scales] += np.outer(line, line) / (line @ line * _TILT_SD) ** 2

    def entries_for(self, columns: WindowYears) -> Ints:
        """List the entries that a window depends on: all but the other years' scales."""
        entries = np.arange(len(self.prior_mean))
        if "scale" not in self.parts:
            return entries
        return np.delete(entries, np.delete(entries[self.parts["scale"]], columns.nearest))

    def _prior(self, name: str, size: int) -> tuple[Floats, Floats]:
        if name in _PLAIN_PRIORS:
            mean, sd = _PLAIN_PRIORS[name]
            sd = STEADY_SCALE_SD if name == "scale" and self.steady else sd
            return np.full(size, mean), np.eye(size) / sd**2
        start, slope, step_sd = _CURVE_PRIORS.get(name, (-2.5, -0.2, 1.2))
        steps = np.eye(size) - np.eye(size, k=-1)
        steps /= step_sd * np.array([2.5, *np.ones(size - 2), 2.0])[:, None]
        levels = np.append(self.knots, self.knots[-1] + 1) - OUTER_LEVELS
        return start + slope * levels, steps.T @ steps

    def profile(self, point: Floats) -> Profile:
        part = {name: point[where] for name, where in self.parts.items()}
        yearly = FLOOR + np.exp(self.design @ part["yearly"])
        persistent, rho = np.zeros((2, len(yearly)))
        scale = part.get("scale", np.zeros(1))
        if "persistent" in part:
            persistent = np.exp(self.design @ part["persistent"])
        if "rho" in part:
            rho = _RHO_LIMIT * np.tanh(self.design @ part["rho"])
        return Profile(
            tuple(persistent.tolist()),
            tuple(yearly.tolist()),
            None if self.random_walk else tuple(rho.tolist()),
            FLOOR + math.exp(part["noise"][0]),
            tuple(np.exp(_LOG_SCALE_LIMIT * np.tanh(scale / _LOG_SCALE_LIMIT)).tolist()),
            (1 + math.tanh(part["coupling"][0])) / 2 if "coupling" in part else 0.0,
            tuple(np.exp(self.design @ part["trend"]).tolist()) if "trend" in part else (),
            float(expit(part["damping"][0])) if "damping" in part else 0.0,
        )

    def gradient(self, profile: Profile, columns: WindowYears, slopes: Slopes) -> Floats:
        """Carry a window's derivatives back to the vector, by the chain rule."""
        persistent, yearly = (
            each * slopes.by_covariance for each in offset_parts(profile, columns)
        )
        parts, gradient = self.parts, np.zeros(len(self.prior_mean))
        by_log_noise = slopes.by_log_noise * (1 - FLOOR / noise_variances(profile, columns))
        above_floor = 1 - FLOOR / np.array(profile.yearly)
        gradient[parts["yearly"]] = yearly.sum(axis=(1, 2)) * above_floor @ self.design
        gradient[parts["noise"]] = by_log_noise.sum() * (1 - FLOOR / profile.noise)
        if "persistent" in parts:
            coupling, by_year = profile.coupling, 2 * persistent.sum(axis=(0, 1))
            gradient[parts["persistent"]] = persistent.sum(axis=(1, 2)) @ self.design
            by_scale = coupling * by_year + 2 * yearly.sum(axis=(0, 1)) + 2 * by_log_noise
            log_scale = np.log(columns.scales(profile))
            by_scale *= 1 - (log_scale / _LOG_SCALE_LIMIT) ** 2
            gradient[parts["scale"]] = np.bincount(columns.nearest, by_scale, len(profile.scales))
            gradient[parts["coupling"]] = by_year @ log_scale * 2 * coupling * (1 - coupling)
        if "rho" in parts:
            gradient[parts["rho"]] = _by_atanh_rho(profile, columns, slopes) @ self.design
        if "trend" in parts:
            damping, by_level = profile.damping, slopes.by_covariance
            at, below = (np.tensordot(by_level, columns.trend(damping - h)) for h in (0.0, 1e-7))
            gradient[parts["trend"]] = at * profile.trend @ self.design
            by_damping = (at - below) @ profile.trend / 1e-7
            gradient[parts["damping"]] = by_damping * damping * (1 - damping)
        return gradient

    def nugget_penalty(self, profile: Profile) -> tuple[float, Floats]:
        """Give the charge for variance in the finest levels, and its gradient."""
        if self.steady:
            return 0.0, np.zeros(len(self.prior_mean))
        fine = np.arange(len(profile.yearly)) >= len(profile.yearly) - _FINE_LEVELS
        curves = {"yearly": np.array(profile.yearly) - FLOOR, "persistent": profile.persistent}
        nugget = profile.noise + sum(fine @ curve for curve in curves.values())
        gradient = np.zeros(len(self.prior_mean))
        gradient[self.parts["noise"]] = (profile.noise - FLOOR) * (1 / nugget - 1 / profile.noise)
        for name in curves.keys() & self.parts.keys():
            gradient[self.parts[name]] = fine * curves[name] @ self.design / nugget
        return _TOWARDS_NOISE * math.log(nugget / profile.noise), _TOWARDS_NOISE * gradient


def _by_atanh_rho(profile: Profile, columns: WindowYears, slopes: Slopes) -> Floats:
    rho, scale = np.array(profile.rho), columns.scales(profile)
    lags = np.arange(columns.lags.max() + 1)
    by_rho = (lags * rho[:, None] ** np.maximum(lags - 1, 0))[:, columns.lags]
    total = (by_rho * slopes.by_covariance) @ scale @ scale
    return np.asarray(total * profile.yearly * (_RHO_LIMIT - rho**2 / _RHO_LIMIT))


class Objective:
    """-2 log posterior, with the likelihood averaged over the frames."""

    def __init__(
        self, parametrisation: Parametrisation, windows: Sequence[WindowLikelihood], frames: int
    ) -> None:
        self.parametrisation, self.windows, self.frames = parametrisation, windows, frames

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        form = self.parametrisation
        profile, offset = form.profile(point), point - form.prior_mean
        pull = form.prior_precision @ offset
        value, gradient = form.nugget_penalty(profile)
        value, gradient = value + pull @ offset, gradient + 2 * pull
        for window in self.windows:
            slopes = window.slopes(profile)
            value += slopes.deviance / self.frames
            gradient += form.gradient(profile, window.columns, slopes) / self.frames
        return float(value), gradient

    def curvature(self, point: Floats) -> Floats:
        """Approximate the Hessian. It is doubled, since full steps would otherwise overshoot."""
        form = self.parametrisation
        nudged = [form.profile(each) for each in point + _NUDGE * np.eye(len(point))]
        profile, total = form.profile(point), np.zeros((len(point), len(point)))
        for window in self.windows:
            own = form.entries_for(window.columns)
            total[np.ix_(own, own)] += window.information(profile, [nudged[i] for i in own], _NUDGE)
        return np.asarray(2 * total / self.frames + 4 * form.prior_precision)

    def minimise(self, start: Floats) -> Optimum:
        """Find the most probable profile.

        A large sample settles the predictions long before the last units of deviance are won, so
        its tolerance is looser. For stand-ins, whose likelihood is approximate, that comes sooner.
        """
        rows = sum(window.rows_by_year.sum() for window in self.windows) / self.frames
        large = _LARGE_STAND_INS if self.parametrisation.steady else _LARGE_SAMPLE
        tolerance = float(np.clip((rows / large) ** 2, 0.01, 1.0)) / 2
        return minimise_curved(self, self.curvature, start, tolerance)
