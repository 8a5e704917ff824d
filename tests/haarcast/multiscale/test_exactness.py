"""The sweeps against one dense Gaussian, built from the model's definition."""

from dataclasses import replace

import numpy as np
import pytest

from haarcast.multiscale.fitting import _generalised_least_squares, _rounded, likelihood_of
from haarcast.multiscale.layout import OUTER_LEVELS, lay_out
from haarcast.multiscale.model import FLOOR, JITTER, MultiscaleModel
from haarcast.multiscale.objective import Objective, Parametrisation
from haarcast.multiscale.passes import over_whole
from haarcast.multiscale.window import Window, plan_windows
from haarcast.observations import Observations
from haarcast.quadtree.domain import Domain

DEPTH = 14
EXACT = {"rtol": 0, "atol": 1e-8}


class Case:
    """Sites that come and go, some twice in a year, with parameters drawn at random."""

    def __init__(self, years, random_walk, trends=False):
        rng = np.random.default_rng(len(years))
        site, year = rng.integers(25, size=70), rng.choice(years, 70)
        x, y = rng.random((2, 25))[:, site] ** 2
        order = np.lexsort((y, x))
        covariates = np.c_[x + rng.random(70), rng.integers(2, size=70)]
        self.data = Observations(x, y, year, rng.standard_normal(70), covariates).select(order)
        self.form = Parametrisation(DEPTH, len(years), random_walk=random_walk, trends=trends)
        self.point = self.form.prior_mean + 0.4 * rng.standard_normal(len(self.form.prior_mean))
        profile, summary = self.form.profile(self.point), self.data.summary()
        self.model = MultiscaleModel(Domain(0, 0, 1), summary, 2.0, 12, profile, 3, 0)
        self.years = tuple(years)
        self.scale = np.array(profile.scales)[np.searchsorted(years, self.data.year)]
        self.z = (
            self.data.value - np.array(summary.means)[np.searchsorted(years, self.data.year)]
        ) / 2

    def covariance(self, frame, x, y, year):
        profile = self.model.profile
        scale = np.interp(year, self.years, profile.scales)
        both, lag, (u, v) = np.outer(scale, scale), abs(year[:, None] - year), frame.to_unit(x, y)
        means = np.array([np.interp(year, self.years, row) for row in np.eye(len(self.years))])
        total = 100 * means.T @ means
        for level in range(DEPTH + 1):
            cell, inner = np.floor(u * 2**level) + 1j * np.floor(v * 2**level), level - OUTER_LEVELS
            offset = 0.1 + 1e-3 * (means.T @ means + (lag == 0) * ~np.isin(year, self.years))
            if inner >= 0:
                walked = 1 + np.minimum.outer(year, year) - self.years[0]
                in_time = walked if profile.rho is None else profile.rho[inner] ** lag
                offset = profile.persistent[inner] * both**profile.coupling
                offset = offset + profile.yearly[inner] * both * in_time
                if profile.trend:
                    offset = offset + profile.trend[inner] * self.summed_slopes(year)
                offset = offset * (1 + JITTER * (lag == 0))
            total += (cell[:, None] == cell) * offset
        return total

    def summed_slopes(self, year):
        """Each year's trend is the sum of the slopes since the middle year."""
        steps, middle = np.arange(1999, 2010), self.years[len(self.years) // 2]
        signs = 1.0 * (steps < year[:, None]) - (steps < middle)
        return signs @ self.model.profile.damping ** abs(steps[:, None] - steps) @ signs.T

    def of_data(self, frame):
        K = self.covariance(frame, self.data.x, self.data.y, self.data.year)
        return K + np.diag(FLOOR + self.model.profile.noise * self.scale**2)

    def objective(self):
        window = Window(self.model, self.years, self.years)
        return Objective(self.form, [likelihood_of(window, self.data, self.model.frames)], 3)


@pytest.fixture(
    params=[
        ([2000], False),
        ([2000, 2001, 2002, 2005], False),
        ([2000, 2001, 2003], True),
        ([2000, 2001, 2002, 2005], False, True),
    ],
    ids=["one year", "a gap", "random walk", "trends"],
    scope="module",
)
def case(request):
    return Case(*request.param)


def test_means_and_variances_match_for_past_missing_and_future_years(case):
    x, y = np.append(np.random.default_rng(5).random((2, 8)), [[30.0], [-4.0]], axis=1)
    x[0], y[0] = case.data.x[0], case.data.y[0]
    window = Window(case.model, case.years, (2000,) if len(case.years) == 1 else (2002, 2004, 2009))
    years, (panel, place) = window.columns.years, window.panel(case.data, x, y)
    rows = [
        np.append(a, b)
        for a, b in (
            (case.data.x, x.repeat(len(years))),
            (case.data.y, y.repeat(len(years))),
            (case.data.year, years * len(x)),
        )
    ]
    for frame in case.model.frames:
        K, n = case.covariance(frame, *rows), len(case.data)
        gain = np.linalg.solve(case.of_data(frame), K[:n, n:]).T
        layout = lay_out(panel, frame, DEPTH)
        mean, variance = (
            over_whole(each, layout)[layout.leaf[place]] for each in window.passes(0)[:2]
        )
        np.testing.assert_allclose(mean.ravel(), gain @ case.z, **EXACT)
        np.testing.assert_allclose(variance.ravel(), np.diag(K[n:, n:] - gain @ K[:n, n:]), **EXACT)


def test_the_likelihood_matches(case):
    covariances = [case.of_data(frame) for frame in case.model.frames]
    z = _rounded(case.z)
    dense = [np.linalg.slogdet(S)[1] + z @ np.linalg.solve(S, z) for S in covariances]
    found = case.objective().windows[0].slopes(case.model.profile).deviance
    assert found == pytest.approx(sum(dense), abs=1e-8)


def test_the_gradient_is_the_slope_of_the_objective(case):
    objective, steps = case.objective(), 1e-4 * np.eye(len(case.point))
    slopes = [(objective(case.point + h)[0] - objective(case.point - h)[0]) / 2e-4 for h in steps]
    np.testing.assert_allclose(objective(case.point)[1], slopes, atol=1e-4)


def test_covariate_effects_are_generalised_least_squares(case, monkeypatch):
    monkeypatch.setattr("haarcast.multiscale.fitting._MOST_FRAMES", 3)
    weight = np.mean(
        [np.linalg.inv(4 * case.of_data(frame)) for frame in case.model.frames], axis=0
    )
    same_year = case.data.year[:, None] == case.data.year
    X = case.data.covariates - same_year @ case.data.covariates / same_year.sum(axis=1)[:, None]
    effects = _generalised_least_squares(case.model, case.data)
    np.testing.assert_allclose(effects.covariance, np.linalg.inv(X.T @ weight @ X), **EXACT)
    np.testing.assert_allclose(
        effects.slopes, effects.covariance @ X.T @ weight @ case.z * 2, **EXACT
    )


def test_windows_predict_each_year_once_with_years_on_both_sides(case):
    known = tuple(range(1980, 2020))
    model = replace(case.model, summary=replace(case.model.summary, years=known))
    windows = plan_windows(model, range(1975, 2030))
    assert [year for window in windows for year in window.predicted] == list(range(1975, 2030))
    for window in windows:
        for year in window.predicted:
            assert set(range(year - 3, year + 4)) & set(known) <= set(window.observed)
            assert plan_windows(model, [year])[0].observed == window.observed
