"""The yearly mean, in years that have no data.

A handful of means cannot tell a random walk from a reverting or a drifting series. So the
forecast averages over such models by their likelihoods, with their mean and variance unknown, and
its interval carries the uncertainty of all three. A year's mean counts by its standard error.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax

from haarcast.arrays import Floats, Ints
from haarcast.optimisation import Estimate

_RECENT_YEARS = 30
"""Older means say little more about the next, and much about regimes that have ended."""
WHOLE_RECORD_SHARE = 0.5
_LEAST_SHOCK = 1e-3
_SHOCK_SIZES = np.exp(np.arange(0.0, 22.0, 0.25))
"""Variances to sum over, as multiples of the least. They are even in the log, as the prior is."""

RATE_STEP, STEP_SPREAD = 0.25, 0.75
"""The usual sd of a year's change in the link of a rate, and the prior's sd for its log."""


@dataclass(frozen=True)
class YearlyMean:
    """The mean in each year with data, and the variance of its error."""

    years: tuple[int, ...]
    means: tuple[float, ...]
    errors: tuple[float, ...]
    recent: tuple[tuple[float, ...], ...] = ()
    """The whole covariance of the errors of the last few years."""
    scales: tuple[float, ...] = ()
    """How turbulent each year's pattern is, which its mean may be too."""
    changed_in: int | None = None
    """The first year of a new law that the pattern follows, and perhaps the mean too."""
    usual_step: float | None = None
    """The prior's median for the sd of a year's change, where the values' scale has no units.
    Without one, two or three years leave that sd almost unbounded."""

    @classmethod
    def exactly(cls, years: Iterable[int], means: Iterable[float]) -> "YearlyMean":
        listed = tuple(years)
        return cls(listed, tuple(means), (0.0,) * len(listed))

    @property
    def by_year(self) -> dict[int, float]:
        return dict(zip(self.years, self.means, strict=True))

    def estimates(self) -> list[Estimate]:
        rows = zip(self.years, self.means, self.errors, strict=True)
        return [Estimate("yearly_mean", mean, error**0.5, year=year) for year, mean, error in rows]

    def of(self, years: Iterable[int]) -> Floats:
        """Give each year's mean, and its variance if the year has no data; shape (2, years)."""
        known = self.by_year
        return np.array([(known[t], 0.0) if t in known else self.infer(t) for t in years]).T

    def infer(self, year: int) -> tuple[float, float]:
        """Estimate the mean of any year, given all the measured ones, and its variance.

        The variance is that of a normal distribution with the same central 95% interval.

        >>> rising = YearlyMean.exactly(range(2000, 2010), np.arange(10.0) + [0, 0.01] * 5)
        >>> mean, variance = rising.infer(2010)
        >>> round(mean, 1), variance < 0.01
        (10.0, True)
        """
        nearest = np.argsort(np.abs(np.array(self.years) - year), kind="stable")[:_RECENT_YEARS]
        whole = self._infer_from(nearest, year)
        if self.changed_in is None:
            return whole
        # The recent years give the size of a step. They are too few to be believed alone on where
        # it leads, so the whole record gets an equal say.
        since = nearest[np.array(self.years)[nearest] >= self.changed_in]
        mean, variance = self._infer_from(since, year) if len(since) > 1 else whole
        shift = WHOLE_RECORD_SHARE * (whole[0] - mean)
        return mean + shift, variance + shift**2

    def _infer_from(self, nearest: Ints, year: int) -> tuple[float, float]:
        """Estimate a year's mean from the years at some positions, the nearest first."""
        errors = np.diag(self.errors)
        if self.recent:
            errors[-len(self.recent) :, -len(self.recent) :] = self.recent
        known, errors = np.array(self.means)[nearest], errors[np.ix_(nearest, nearest)]
        unit = np.ptp(known) + np.sqrt(np.diag(errors).min())
        if unit == 0 or len(known) == 1:
            return float(known[0]), float(errors[0, 0])
        times = np.append(np.array(self.years)[nearest], year).astype(np.float64)
        steps, errors = (known[1:] - known[0]) / unit, errors / unit**2
        priors, variograms = zip(*self._variograms(times), strict=True)
        evidence, centres, sds, sizes = _condition(np.array(variograms), steps, errors)
        if self.usual_step:
            one_year = self._variograms(self.years[-1] + np.arange(2.0))
            step = unit * np.sqrt(sizes * [[variogram[0, 1]] for _, variogram in one_year])
            evidence -= (np.log(step / self.usual_step) / STEP_SPREAD) ** 2 / 2
        weights = softmax(np.log(priors)[:, None] + evidence).ravel()
        centre = weights @ centres.ravel()
        centres, sds = centres.ravel() - centre, sds.ravel()
        reach = _half_width(weights, centres, sds)
        return float(known[0] + unit * centre), float((unit * reach / ndtri(0.975)) ** 2)

    def _variograms(self, times: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield each model's prior weight, and the variance of the change between any two times."""
        for kind, (weight, settings) in MODELS.items():
            if kind is not turbulent_walk or self.scales:
                for setting in settings:
                    yield weight / len(settings), kind(self, times, setting)


def _lags(times: Floats) -> Floats:
    return np.abs(times[:, None] - times)


def drifting_walk(series: YearlyMean, times: Floats, drift: float) -> Floats:
    """A random walk plus a straight line, whose slope has `drift` times a step's variance."""
    return _lags(times) + drift * _lags(times) ** 2


def random_walk(series: YearlyMean, times: Floats, _: float) -> Floats:
    return _lags(times)


def calming_walk(series: YearlyMean, times: Floats, rate: float) -> Floats:
    """A walk whose steps have been shrinking, so that an old shock stops widening intervals."""
    past = np.maximum(times[:-1].max() - times, 0.0)
    clock = times + past - np.expm1(rate * np.minimum(past, _RECENT_YEARS)) / rate
    return _lags(clock - np.maximum(past - _RECENT_YEARS, 0.0) * np.exp(rate * _RECENT_YEARS))


def turbulent_walk(series: YearlyMean, times: Floats, _: float) -> Floats:
    """A walk whose steps are as large as the years' scales, since wild years move the mean too."""
    calendar = np.arange(times.min(), times.max() + 1)
    clock = np.cumsum(np.interp(calendar, series.years, series.scales) ** 2)
    return _lags(np.interp(times, calendar, clock) / series.scales[-1] ** 2)


def reverting(series: YearlyMean, times: Floats, persistence: float) -> Floats:
    """An AR(1) about a constant, as weather is."""
    return np.asarray(1 - persistence ** _lags(times))


def with_momentum(series: YearlyMean, times: Floats, momentum: float) -> Floats:
    """A walk whose steps follow an AR(1), so that a rise tends to go on for a while."""
    fading = 2 * momentum * (1 - momentum ** _lags(times)) / (1 - momentum**2)
    return np.asarray(_lags(times) - fading)


MODELS: dict[Callable[[YearlyMean, Floats, float], Floats], tuple[float, tuple[float, ...]]] = {
    random_walk: (0.4, (0.0,)),
    calming_walk: (0.1, (0.2, 0.5)),
    turbulent_walk: (0.2, (0.0,)),
    reverting: (0.25, (0.0, 0.4, 0.7, 0.9)),
    drifting_walk: (0.125, (0.3, 3.0, 30.0, 3000.0)),
    with_momentum: (0.125, (0.4, 0.7, 0.9)),
}
"""Each kind of series, with its prior weight and the settings that share it."""


def _condition(variograms: Floats, steps: Floats, errors: Floats) -> tuple[Floats, ...]:
    """Give the log evidence, the last time's mean and sd, and the shocks' size; (models, sizes).

    `steps` are the measured changes since the first time, and `errors` the errors' covariance.
    """
    from_first = variograms[:, 0, 1:]
    covariance = (from_first[:, :, None] + from_first[:, None] - variograms[:, 1:, 1:]) / 2
    root = np.linalg.cholesky(covariance[:, :-1, :-1])
    white = np.linalg.inv(root)
    # In this basis the changes have unit variance and their errors are independent.
    with_first = errors[0, 0] - errors[0, 1:]
    of_steps = errors[1:, 1:] + with_first[:, None] + with_first - errors[0, 0]
    noise, basis = np.linalg.eigh(white @ of_steps @ white.mT)
    turn, noise = basis.mT @ white, np.maximum(noise, 0.0)[:, None]
    seen, shared = (turn @ steps)[:, None], (turn @ with_first)[:, None]
    cross = (turn @ covariance[:, :-1, -1:]).mT
    # Shocks far below the errors cannot be told from none, so the prior stops short of them.
    usual = np.median(seen**2, axis=2) + 1e-12
    least = np.maximum(usual * _LEAST_SHOCK, np.median(noise, axis=2) / 8)
    size = (least * _SHOCK_SIZES)[..., None]
    total, cross = size + noise, size * cross + shared
    evidence = -(np.log(total) + seen**2 / total).sum(axis=2) / 2
    evidence -= np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    variance = size[..., 0] * covariance[:, -1:, -1] + errors[0, 0] - (cross**2 / total).sum(axis=2)
    sds = np.sqrt(np.maximum(variance, 1e-24))
    return evidence, (cross * seen / total).sum(axis=2), sds, size[..., 0]


def _half_width(weights: Floats, centres: Floats, sds: Floats) -> float:
    def excess(reach: float) -> float:
        inside = ndtr((reach - centres) / sds) - ndtr((-reach - centres) / sds)
        return float(weights @ inside) - 0.95

    return float(brentq(excess, 0.0, (np.abs(centres) + 3 * sds).max(), xtol=1e-14))
