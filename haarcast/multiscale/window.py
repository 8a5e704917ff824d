"""Predicting a few years from the data of the years around them.

A sweep's cost grows with the cube of its years, so a long record is taken in overlapping
windows. A year's window depends on nothing but that year and the years with data.
"""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats, Ints, Places
from haarcast.multiscale.layout import OUTER_LEVELS, Panel, lay_out
from haarcast.multiscale.model import (
    DRIFT_HORIZONS,
    MultiscaleModel,
    SiteAverage,
    WindowYears,
    covariances_from,
    link_covariances,
    noise_variances,
    offset_covariances,
    offset_parts,
    precisions,
)
from haarcast.multiscale.passes import Means, Pass, Roughness, Totals, Variances, over_whole
from haarcast.observations import Observations, as_places, distinct
from haarcast.quadtree.frames import Frame

WINDOW_YEARS = 12
_STRIDE = 6
UNOBSERVED_YEARS = 4
_YEARLY_FADING = 0.6
"""How much last year's roughness counts towards this year's."""


class Components(NamedTuple):
    """The trees' predictions before calibration, shape (targets, years), in units of each scale."""

    nearest_mean: Floats
    """The mean in the nearest year with data."""
    mean: Floats
    """Measured from the year's level."""
    in_space: Floats
    in_time: Floats
    """The surface's variance in the nearest year with data, and what the years between add."""
    noise: Floats
    roughness: Floats


class Levels(NamedTuple):
    """The yearly mean in each year predicted, and its variance where the year has no data."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Window:
    model: MultiscaleModel
    observed: tuple[int, ...]
    """The years whose data it uses."""
    predicted: tuple[int, ...]

    @cached_property
    def columns(self) -> WindowYears:
        return WindowYears.of(sorted({*self.observed, *self.predicted}), self.model)

    @cached_property
    def noise(self) -> Floats:
        return noise_variances(self.model.profile, self.columns)

    def passes(self, frame: int) -> tuple[Pass, ...]:
        return self._all_passes if frame < self.model.variance_frames else self._all_passes[:1]

    @cached_property
    def _all_passes(self) -> tuple[Pass, ...]:
        return self.means(self.model.sharpness), *self.variance_passes()

    def means(self, sharpness: float) -> Means:
        return self.smoother(self._cumulative(sharpness))

    def smoother(self, cumulative: Floats) -> Means:
        """Given for each level the covariance of its offset plus all finer ones."""
        first, last = np.triu_indices(len(cumulative) - 1)
        precision = np.zeros((len(cumulative) - 1, *cumulative[1:].shape))
        precision[first, last] = precisions(link_covariances(cumulative, self.columns, first, last))
        return Means(precision, np.diagonal(cumulative, axis1=1, axis2=2).copy(), self.noise)

    def variance_passes(self) -> tuple[Variances, Roughness]:
        """These come from the model as the likelihood left it, with no sharpening."""
        plain, lags = self.means(0.0), np.subtract.outer(self._nearest_years, self.columns.years)
        return (
            Variances(plain.precision, plain.variance_from, self.noise),
            Roughness(plain.variance_from, self.noise, _YEARLY_FADING ** np.abs(lags)),
        )

    def _cumulative(self, sharpness: float) -> Floats:
        profile = self.model.profile
        above = self.model.spacing_level - np.arange(OUTER_LEVELS, profile.depth + 1)
        gain = 2.0 ** (sharpness * np.clip(above, 0, 8))
        inner = gain[:, None, None] * offset_covariances(profile, self.columns)
        return covariances_from(inner, self.columns, gain[0])

    @cached_property
    def _nearest_years(self) -> Ints:
        return np.array(self.model.summary.years)[self.columns.nearest]

    def standardise(self, year: Ints, value: Floats) -> tuple[Ints, Floats]:
        """Each observation's column, and its departure from the yearly mean in model units."""
        column = np.searchsorted(self.columns.years, year)
        means = np.array(self.model.summary.means)[self.columns.nearest]
        return column, (value - means[column]) / self.model.unit

    def panel(
        self, data: Observations, x: Floats, y: Floats, counts: Floats | None = None
    ) -> tuple[Panel, Ints]:
        """The window's share of the data with some targets, and each target's place.

        With `counts`, each row of the data is the mean of that many.
        """
        weights = np.ones(len(data)) if counts is None else counts
        if not (own := np.isin(data.year, self.observed)).all():
            data, weights = data.select(own), weights[own]
        column, departure = self.standardise(data.year, data.value)
        return self.panel_of(data, column, departure, weights, as_places(x, y))

    def panel_of(
        self, data: Observations, column: Ints, departure: Floats, weights: Floats, targets: Places
    ) -> tuple[Panel, Ints]:
        """The same from rows that are already standardised."""
        place, all_x, all_y = distinct(np.append(as_places(data.x, data.y), targets))
        # In spatial order, a frame's neighbouring leaves are neighbours in memory too.
        order = np.argsort(self.model.domain.codes(all_x, all_y))
        place, all_x, all_y = _inverse(order)[place], all_x[order], all_y[order]
        shape = (len(all_x), len(self.columns.years))
        entry = place[: len(data)] * shape[1] + column
        totals, sums = (
            np.bincount(entry, each, shape[0] * shape[1]).astype(np.float64).reshape(shape)
            for each in (weights, weights * departure)
        )
        wanted = place[len(data) :]
        return Panel(all_x, all_y, totals, sums, np.bincount(wanted, None, shape[0]) > 0), wanted

    def totals(
        self, data: Observations, counts: Floats, x: Floats, y: Floats, threads: int = 1
    ) -> Totals:
        """At distinct targets, from all the window's data at once. Threads change no digit."""
        panel, place = self.panel(data, x, y, counts)
        totals = Totals.zeros(len(place), len(self.columns.years))

        def solve(frame: Frame, passes: Sequence[Pass]) -> tuple[list[Floats], Ints]:
            layout = lay_out(panel, frame, self.model.profile.depth)
            return [over_whole(quantity, layout) for quantity in passes], layout.leaf[place]

        passes = map(self.passes, range(self.model.frame_count))
        with ThreadPoolExecutor(threads) as pool:
            for values, leaves in (pool.map if threads > 1 else map)(
                solve, self.model.frames, passes
            ):
                totals.add(values, leaves, np.arange(len(place)))
        return totals

    def components(self, totals: Totals) -> Components:
        """From the sums over all the frames to the years predicted."""
        model, frames, scale = self.model, self.model.frame_count, self.scales
        mean, few = totals.means / frames, model.variance_frames
        variance = totals.variances / few + np.maximum(totals.squares / frames - mean**2, 0.0)
        in_space = np.minimum(variance, variance[:, self._seen])
        in_time = variance - in_space
        if model.average and len(scale) > len(self.observed):
            in_space, in_time = self._without_average(model.average, in_space, in_time)
        own = np.searchsorted(self.columns.years, self.predicted)
        mean = (mean - self._centres) / scale
        noise = np.broadcast_to(self.noise / scale**2, mean.shape)
        by_column = mean, in_space / scale**2, in_time / scale**2, noise, totals.roughness / few
        return Components(mean[:, self._seen[own]], *(each[:, own] for each in by_column))

    @cached_property
    def _centres(self) -> Floats:
        """Where the trees have the sites' average in each column, in their own units."""
        model, summary, years = self.model, self.model.summary, np.array(self.columns.years)
        if model.average is None:
            return np.zeros(len(years))
        # The trees carry the average of the nearest years with data into one without.
        carried = model.centres_of(years) - np.interp(years, summary.years, summary.means)
        ahead, drift = years - summary.years[-1], (0.0, *model.average.drift)
        return np.asarray(carried / model.unit + np.interp(ahead, (0, *DRIFT_HORIZONS), drift))

    @cached_property
    def levels(self) -> Levels:
        model, years = self.model, np.array(self.predicted)
        mean, variance = model.centres_of(years), np.zeros(len(years))
        if model.average and (unseen := ~np.isin(years, model.summary.years)).any():
            inferred = [model.average.yearly.infer(year) for year in years[unseen].tolist()]
            mean[unseen], variance[unseen] = np.array(inferred).T
        return Levels(mean, variance)

    @cached_property
    def scales(self) -> Floats:
        return self.columns.scales(self.model.profile)

    @cached_property
    def predicted_scales(self) -> Floats:
        return self.model.scales_of(np.array(self.predicted))

    @cached_property
    def nearest_years(self) -> Ints:
        """For each year predicted, the nearest with data."""
        return self._nearest_years[np.searchsorted(self.columns.years, self.predicted)]

    @cached_property
    def lasting(self) -> Floats:
        """For each year predicted, the share of the nearest year's detail that is left in it."""
        finest = self.model.spacing_level - OUTER_LEVELS
        K = offset_covariances(self.model.profile, self.columns)[max(finest - 2, 0) : finest + 1]
        own, K = np.searchsorted(self.columns.years, self.predicted), K.sum(axis=0)
        return np.asarray(np.clip(K[own, self._seen[own]] / np.diag(K)[self._seen[own]], 0.0, 1.0))

    @cached_property
    def _seen(self) -> Ints:
        """For each column, the nearest one with data."""
        return np.searchsorted(self.columns.years, self._nearest_years)

    def _without_average(
        self, average: SiteAverage, in_space: Floats, in_time: Floats
    ) -> tuple[Floats, Floats]:
        """In years without data, take out the variance that the yearly mean's model counts."""
        profile, columns, shared = self.model.profile, self.columns, np.array(average.shared)
        own, seen = np.arange(len(self._seen)), self._seen
        K = offset_parts(profile, columns)[1]
        shocks = K[:, own, own] - K[:, own, seen] ** 2 / K[:, seen, seen]
        in_mean, least = shared @ shocks + OUTER_LEVELS * columns.padding, (1 - shared) @ shocks
        if profile.trend:
            T, known = columns.trend(profile.damping), np.unique(seen)
            in_mean += shared @ profile.trend * (T[own, own] + T[seen, seen] - 2 * T[own, seen])
            foreseen = T[:, known] @ np.linalg.pinv(T[np.ix_(known, known)], 1e-10) @ T[known]
            least += (1 - shared) @ profile.trend * np.diag(T - foreseen) * (own != seen)
        errors = np.interp(columns.years, average.carried.years, average.carried.errors)
        in_space = np.maximum(in_space - (own != seen) * errors / self.model.unit**2, in_space / 10)
        return in_space, np.maximum(np.maximum(in_time - in_mean, least - in_space), 0.0)


def _inverse(order: Ints) -> Ints:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


def fitting_windows(model: MultiscaleModel, sample: Observations) -> list[Window]:
    """The years cut into windows that do not overlap, less any that the sample misses."""
    years = model.summary.years
    groups = np.array_split(years, math.ceil(len(years) / WINDOW_YEARS))
    spans = [tuple(group.tolist()) for group in groups if np.isin(group, sample.year).any()]
    return [Window(model, span, span) for span in spans]


def plan_windows(model: MultiscaleModel, years: Iterable[int]) -> list[Window]:
    """Windows that predict each of the years once."""
    known = model.summary.years

    def start_for(year: int) -> int:
        ahead = model.summary.nearest(year) - (WINDOW_YEARS - _STRIDE) // 2
        return max(min(ahead // _STRIDE * _STRIDE, len(known) - WINDOW_YEARS), 0)

    return [
        Window(model, known[start : start + WINDOW_YEARS], predicted)
        for start, group in groupby(sorted(years), start_for)
        for predicted in _few_unobserved(list(group), known)
    ]


def _few_unobserved(years: list[int], known: Sequence[int]) -> list[tuple[int, ...]]:
    batch = (np.cumsum([year not in known for year in years]).clip(1) - 1) // UNOBSERVED_YEARS
    return [tuple(np.array(years)[batch == each].tolist()) for each in np.unique(batch)]
