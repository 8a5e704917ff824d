"""The sweeps against one dense Gaussian, built from the model's definition."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from haarcast.multiscale import subtrees
from haarcast.multiscale.covariances import JITTER
from haarcast.multiscale.fitting import _generalised_least_squares, _rounded, likelihood_of
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.model import FLOOR, MultiscaleModel
from haarcast.multiscale.objective import Objective, Parametrisation
from haarcast.multiscale.passes import Totals
from haarcast.multiscale.priors import WindowPasses
from haarcast.multiscale.whole_trees import whole_totals
from haarcast.multiscale.window import Window, plan_windows
from haarcast.observations import Observations, merge_repeats, precision_of
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Tile
from haarcast.trend.imputation import Imputation
from haarcast.trend.regression import least_squares

DEPTH = 14
EXACT = {"rtol": 0, "atol": 1e-8}


class Case:
    """Sites that come and go, some twice in a year, with parameters drawn at random."""

    def __init__(self, years, random_walk, trends=False, own_errors=False):
        rng = np.random.default_rng(len(years))
        site, year = rng.integers(25, size=70), rng.choice(years, 70)
        x, y = rng.random((2, 25))[:, site] ** 2
        order = np.lexsort((year, y, x))
        covariates = np.c_[x + rng.random(70), rng.integers(2, size=70)]
        self.data = Observations(x, y, year, rng.standard_normal(70), covariates).select(order)
        if own_errors:
            # With few binary digits, as the likelihood drops the rest.
            variance = rng.choice([0.0, 2.0**-6, 0.75, 3.0, 5.0 * 2**20], 70)
            self.data = replace(self.data, precision=precision_of(variance**0.5))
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
        own = 1 / self.data.precision / self.model.unit**2
        return K + np.diag(FLOOR + self.model.profile.noise * self.scale**2 + own)

    def objective(self):
        window = Window(self.model, self.years, self.years)
        return Objective(self.form, [likelihood_of(window, self.data, self.model.frames)], 3)


@pytest.fixture(
    params=[
        ([2000], False),
        ([2000, 2001, 2002, 2005], False),
        ([2000, 2001, 2003], True),
        ([2000, 2001, 2002, 2005], False, True),
        ([2000], False, False, True),
        ([2000, 2001, 2002, 2005], False, False, True),
    ],
    ids=["one year", "a gap", "random walk", "trends", "own errors", "own errors and a gap"],
    scope="module",
)
def case(request):
    return Case(*request.param)


def whole(passes, data, x, y):
    return whole_totals(passes, merge_repeats([data], passes.window.model.weights), x, y)


def in_tiles(passes, data, x, y):
    """Each tile sees only the rows out to its margin, in batches that part a place's rows."""
    model, observed = passes.window.model, passes.window.observed
    paths = ["".join(path) for path in product("0123", repeat=2)]
    tiles = tuple(Tile.at(model.domain, path) for path in paths)

    def rows(tile):
        near = np.flatnonzero(tile.with_margin(subtrees.MARGIN).holds(data.x, data.y))
        return merge_repeats(map(data.select, np.array_split(near, 3)), model.weights)

    sending, coarse = WindowPasses(Window(model, observed, observed)), []
    sent = [subtrees.filter_tile(sending, rows(tile), tile, tiles) for tile in tiles]
    for frame, parts in enumerate(zip(*sent, strict=True)):
        keys, numbers = map(np.concatenate, zip(*parts, strict=True))
        cells = subtrees.coarse_cells(tuple(model.frames), tiles)[frame]
        sums = (np.unique(keys)[:, None] == keys) @ numbers
        coarse.append((cells, subtrees.smooth_coarse(passes, frame, cells, np.unique(keys), sums)))
    totals = np.full((4, len(x), len(passes.window.columns.years)), np.nan)
    for tile in tiles:
        if (own := tile.owned.holds(x, y)).any():
            totals[:, own] = subtrees.tile_totals(passes, rows(tile), coarse, x[own], y[own])
    return Totals(*totals)


@pytest.mark.parametrize("solve", [whole, in_tiles])
def test_means_and_variances_match_for_past_missing_and_future_years(case, solve):
    x, y = np.append(np.random.default_rng(5).random((2, 8)), [[30.0], [-4.0]], axis=1)
    x[0], y[0] = case.data.x[0], case.data.y[0]
    window = Window(case.model, case.years, (2000,) if len(case.years) == 1 else (2002, 2004, 2009))
    years, data, n = window.columns.years, case.data, len(case.data)
    wanted = x.repeat(len(years)), y.repeat(len(years)), years * len(x)
    rows = [np.append(*each) for each in zip((data.x, data.y, data.year), wanted, strict=True)]
    dense = []
    for frame in case.model.frames:
        K = case.covariance(frame, *rows)
        gain = np.linalg.solve(case.of_data(frame), K[:n, n:]).T
        dense.append([gain @ case.z, (gain @ case.z) ** 2, np.diag(K[n:, n:] - gain @ K[:n, n:])])
    found = solve(WindowPasses(window), data, x, y)[:3]
    np.testing.assert_allclose(np.reshape(found, (3, -1)), np.sum(dense, axis=0), **EXACT)


def test_threads_change_no_digit(case):
    passes, (x, y) = WindowPasses(Window(case.model, case.years, case.years)), np.eye(2) / 2
    one, three = (whole_totals(passes, case.data, x, y, threads) for threads in (1, 3))
    np.testing.assert_array_equal(one, three)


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
    same_year = same_year * case.model.weights(case.data)
    X, z = (
        each - same_year @ each / same_year.sum(axis=1, keepdims=True)
        for each in (case.data.covariates, case.data.value[:, None])
    )
    straight = replace(Imputation.of(case.data), nonlinear=())
    start = least_squares(case.data, straight)
    effects = _generalised_least_squares(case.model, case.data, straight, start)
    np.testing.assert_allclose(effects.covariance, np.linalg.inv(X.T @ weight @ X), **EXACT)
    np.testing.assert_allclose(effects.slopes, effects.covariance @ X.T @ weight @ z[:, 0], **EXACT)


def test_windows_predict_each_year_once_with_years_on_both_sides(case):
    known = tuple(range(1980, 2020))
    model = replace(case.model, summary=replace(case.model.summary, years=known))
    windows = plan_windows(model, range(1975, 2030))
    assert [year for window in windows for year in window.predicted] == list(range(1975, 2030))
    for window in windows:
        for year in window.predicted:
            assert set(range(year - 3, year + 4)) & set(known) <= set(window.observed)
            assert plan_windows(model, [year])[0].observed == window.observed
