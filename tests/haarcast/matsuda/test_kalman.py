"""The filter, smoother, likelihood, kriging and forecasts against one dense Gaussian."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from haarcast.haar.basis import Cells, haar_transform
from haarcast.matsuda.kalman import collect_series, filter_and_smooth
from haarcast.matsuda.kriging import predict_years, year_states
from haarcast.matsuda.model import MatsudaModel
from haarcast.matsuda.whittle import WhittleLikelihood
from haarcast.observations import YearlySummary
from haarcast.quadtree.frames import Frame, cell_levels
from haarcast.trend.yearly_mean import YearlyMean
from tests.haarcast.matsuda import dense

UNIT = Frame(0.0, 0.0, 1.0, 1.0)
DEPTH, NOISE, C, D, RHO = 2, 0.4, 1.5, 1.3, 0.7
EXACT = {"rtol": 0, "atol": 1e-8}


class Case:
    """Sites that come and go, in some of the periods."""

    def __init__(self, seed, periods, start_ratio):
        rng = np.random.default_rng(seed)
        sites = rng.random((30, 2)) ** 1.5
        self.periods, self.span = periods, periods[-1] + 1
        self.points = [sites[rng.random(30) < 0.6] for _ in periods]
        self.values = [3 + rng.standard_normal(len(points)) for points in self.points]
        self.model = MatsudaModel(DEPTH, NOISE, (np.log(C),), (D,), (np.arctanh(RHO),), start_ratio)
        parts = [
            haar_transform(UNIT.codes(*points.T), values)
            for points, values in zip(self.points, self.values, strict=True)
        ]
        self.cells = Cells.join(parts)
        self.period = np.repeat(periods, [len(part.key) for part in parts])
        signal = cell_levels(self.cells.key) <= DEPTH
        self.series = collect_series(self.cells.select(signal), self.period[signal], self.span)
        dynamics = self.model.dynamics(self.series.key)
        self.filtered, self.smoothed = filter_and_smooth(self.series, dynamics, NOISE)
        self.kept = dense.wavelets(self.points, DEPTH)
        self.rho = dynamics.rho[0]
        self.innovation = np.array([C * (level + 1.0) ** -D for level, _, _ in self.kept])
        self.start = self.innovation * (start_ratio or 1 / (1 - self.rho**2))

    def joint(self, span):
        """The states' covariance, the observation matrix and the period of each observation."""
        K = dense.state_covariance(self.start, self.innovation, self.rho, span)
        blocks = [np.zeros((0, len(self.kept)))] * span
        for period, points in zip(self.periods, self.points, strict=True):
            blocks[period] = dense.design(self.kept, points)
        return K, block_diag(*blocks), np.repeat(self.periods, [len(v) for v in self.values])

    def posterior(self, period, known_until, span):
        K, H, when = self.joint(span)
        known = when <= known_until
        mean, V = dense.condition(K, H[known], np.concatenate(self.values)[known], NOISE)
        own = slice(period * len(self.kept), (period + 1) * len(self.kept))
        return mean[own], V[own, own]

    def as_dense(self, moments, period):
        keys = [dense.key_of(level, *cell) for level, cell, _ in self.kept]
        row, m = np.searchsorted(self.series.key, keys), np.array([m for *_, m in self.kept])
        packed = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])[m[:, None], m]
        V = moments.covariance[row[:, None], period, packed] * (row[:, None] == row)
        return moments.mean[row, period, m], V


@pytest.fixture(
    params=[(0, [0], None), (1, [0, 1, 2, 3], None), (2, [0, 1, 4], None), (3, [0, 2, 3], 4.0)],
    ids=["one year", "four years", "missing years", "random walk"],
    scope="module",
)
def case(request):
    return Case(*request.param)


def test_filter_and_smoother_match_the_dense_gaussian(case):
    for period in range(case.span):
        for moments, known_until in ((case.filtered, period), (case.smoothed, case.span)):
            expected = case.posterior(period, known_until, case.span)
            for found, wanted in zip(case.as_dense(moments, period), expected, strict=True):
                np.testing.assert_allclose(found, wanted, **EXACT)


def test_filter_and_smoother_match_statsmodels(case):
    states, width = len(case.kept), max(map(len, case.values))
    observed, design = np.full((case.span, width), np.nan), np.zeros((width, states, case.span))
    for period, points, values in zip(case.periods, case.points, case.values, strict=True):
        observed[period, : len(values)] = values
        design[: len(values), :, period] = dense.design(case.kept, points)
    model = KalmanSmoother(width, states, states)
    model.bind(observed)
    model["design"], model["obs_cov"] = design, NOISE * np.eye(width)
    model["transition"], model["selection"] = case.rho * np.eye(states), np.eye(states)
    model["state_cov"] = np.diag(case.innovation)
    model.initialize_known(np.zeros(states), np.diag(case.start))
    result = model.smooth()
    for period in range(case.span):
        mean, V = case.as_dense(case.filtered, period)
        np.testing.assert_allclose(mean, result.filtered_state[:, period], **EXACT)
        np.testing.assert_allclose(V, result.filtered_state_cov[..., period], **EXACT)
        smoothed = case.as_dense(case.smoothed, period)[0]
        np.testing.assert_allclose(smoothed, result.smoothed_state[:, period], **EXACT)


def likelihood_at_truth(case):
    ratio = case.model.start_ratio
    likelihood = WhittleLikelihood(case.cells, case.period, DEPTH, random_walk=bool(ratio))
    last = np.log(ratio) if ratio else np.arctanh(RHO)
    point = np.array([*np.log(np.array([NOISE, C]) / likelihood.unit), D, last])
    if case.span == 1:
        point[1] = np.log(C / (1 - case.rho**2) / likelihood.unit)
    return likelihood, point[: len(likelihood.terms)]


def test_likelihood_matches_the_dense_gaussian(case):
    likelihood, point = likelihood_at_truth(case)
    K, H, when = case.joint(case.span)
    covariance, values = H @ K @ H.T + NOISE * np.eye(len(H)), np.concatenate(case.values)
    means = (when[:, None] == case.periods) * 1.0
    unit = likelihood.unit
    expected = dense.contrast_deviance(covariance / unit, values / unit**0.5, means)
    assert likelihood(point)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("surfaces", [(), ("C", "d", "rho")])
def test_the_gradient_is_the_slope_of_the_likelihood(case, surfaces):
    likelihood, constants = likelihood_at_truth(case)
    likelihood.vary(surfaces)
    point = 0.05 * np.random.default_rng(0).standard_normal(sum(likelihood.terms.values()))
    point[[at[0] for at in likelihood.positions().values()]] = constants
    steps = 1e-5 * np.eye(len(point))
    slopes = [(likelihood(point + h)[0] - likelihood(point - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(likelihood(point)[1], slopes, atol=1e-5)


def test_kriging_and_forecasts_match_the_dense_gaussian(case):
    counts, means = zip(*((len(v), v.mean()) for v in case.values), strict=True)
    summary = YearlySummary(tuple(case.periods), counts, means, (1.0,) * len(counts))
    states = year_states(case.series, case.smoothed, summary)
    targets = np.random.default_rng(9).random((25, 2))
    span = 1 if case.span == 1 else case.span + 3
    for year in range(span):
        found = predict_years(case.model, summary, UNIT, [states], tuple(targets.T), [year])
        mean, V = case.posterior(year, span, span)
        nearest = summary.nearest(year)
        H = dense.design(case.kept, case.points[nearest], targets)
        level, level_variance = YearlyMean.exactly(summary.years, means).of([year])[:, 0]
        variance = np.diag(H @ V @ H.T) + level_variance + NOISE / counts[nearest] + NOISE
        np.testing.assert_allclose(found.mean[:, 0], level + H @ mean, **EXACT)
        np.testing.assert_allclose(found.sd[:, 0] ** 2, variance, **EXACT)
