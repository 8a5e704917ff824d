"""The kernels of local kriging against a dense Gaussian process."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

from haarcast.local.covariance import (
    Covariance,
    Neighbours,
    Values,
    conditional_terms,
    krige,
    stretch_matrix,
)
from haarcast.local.model import LocalModel, Plane
from haarcast.observations import Observations
from haarcast.quadtree.domain import Domain
from tests.haarcast.fields import MATERN

LAW = Covariance(0.4, 0.3, 1.1, 0.15, 0.35, 0.07, 0.6, 0.5)
TARGETS, MOST = 21, 13


def covariance(c, a, b, years_a, years_b):
    d, lag = cdist(a, b), np.subtract.outer(years_a, years_b)
    v = d / c.smooth_range
    smooth = (1 - c.blend) * MATERN[1.5](v) + c.blend * MATERN[2.5](v)
    space = c.rough * MATERN[0.5](d / c.rough_range) + c.smooth * smooth
    return space * (c.lasting + (1 - c.lasting) / (1 + c.fading * lag**2))


def dense(c, near, target, at, places):
    """Weights and the surface's variance. A taper t divides a neighbour's variance by t^2."""
    _, place, lag, rows, own, taper, _ = (
        each[target, : near.size[target]] if each.ndim > 1 else None for each in near
    )
    K = covariance(c, places[place], places[place], lag, lag)
    K[np.diag_indices_from(K)] = (np.diag(K) + c.nugget / rows + own) / taper**2
    k = covariance(c, places[place], at[[target]], lag, [0])[:, 0]
    weights = np.linalg.solve(K, k)
    return weights / taper, c.rough + c.smooth - weights @ k


def neighbours(rng, *, tapered):
    """Of every size from none to the most, so that the lanes of a batch differ."""
    shape = (TARGETS, MOST)
    return Neighbours(
        rng.permutation(np.arange(TARGETS) % (MOST + 1)),
        np.array([rng.permutation(40)[:MOST] for _ in range(TARGETS)]),
        rng.integers(-3, 4, shape).astype(float),
        rng.integers(1, 5, shape).astype(float),
        rng.choice([0.0, 0.02, 3.0], shape),
        rng.uniform(0.05, 1, shape) if tapered else np.ones(shape),
        rng.standard_normal(shape),
    )


@pytest.mark.parametrize(
    "law", [LAW, LAW._replace(blend=1.0, nugget=1e-4), LAW._replace(rough_range=1e-4, lasting=0.0)]
)
def test_weights_and_variances_with_tapers_lags_and_merged_rows(law):
    rng = np.random.default_rng(0)
    near, at, places = neighbours(rng, tapered=True), rng.random((TARGETS, 2)), rng.random((40, 2))
    at[:4] = places[near.place[:4, 0]]
    at[4] = 1e6
    out, some = np.full((TARGETS, MOST + 1), np.nan), np.arange(TARGETS - 2)[::-1].copy()
    krige(law, 1.0, near, some, at, places, out)
    assert np.isnan(out[-2:]).all()
    for target in some:
        weights, variance = dense(law, near, target, at, places)
        padded = np.pad(weights, (0, MOST - len(weights)))
        np.testing.assert_allclose(out[target], [*padded, variance], atol=1e-7)


def test_vecchia_terms_and_their_derivatives():
    rng = np.random.default_rng(1)
    near, at, places = neighbours(rng, tapered=False), rng.random((TARGETS, 2)), rng.random((40, 2))
    value, rows = rng.standard_normal(TARGETS), rng.integers(1, 4, TARGETS).astype(float)
    own_variance = rng.choice([0.0, 0.5], TARGETS)

    def terms(step):
        moved = zip(LAW._asdict().items(), step, strict=False)
        c = Covariance(
            *(v + s if name in ("blend", "lasting") else v * np.exp(s) for (name, v), s in moved)
        )
        M = expm([[step[-2], step[-1]], [step[-1], -step[-2]]])
        solved = [dense(c, near, target, at @ M, places @ M) for target in range(TARGETS)]
        means = [w @ own[: len(w)] for (w, _), own in zip(solved, near.value, strict=True)]
        error = c.nugget / rows + own_variance
        return np.c_[value - means, np.array([v for _, v in solved]) + error]

    found = conditional_terms(LAW, near, at, places, Values(value, rows, own_variance))
    slopes = [(terms(step) - terms(-step)) / 2e-5 for step in 1e-5 * np.eye(10)]
    np.testing.assert_allclose(found, np.dstack([terms(np.zeros(10)), *slopes]), atol=1e-6)


def test_with_all_earlier_rows_as_neighbours_the_terms_make_the_dense_likelihood():
    rng, n = np.random.default_rng(2), 19
    places, year, value = rng.random((n, 2)), rng.integers(0, 4, n), rng.standard_normal(n)
    rows, ones = rng.integers(1, 4, n).astype(float), np.ones((n, n))
    place, lag = np.tile(np.arange(n), (n, 1)), ones * year - year[:, None]
    own = Values(value, rows, rng.choice([0.0, 0.01, 2.0], n))
    near = Neighbours(np.arange(n), place, lag, ones * rows, ones * own[2], ones, ones * value)
    error, variance = conditional_terms(LAW, near, places, places, own)[:, :, 0].T
    K = covariance(LAW, places, places, year, year) + np.diag(LAW.nugget / rows + own.own_variance)
    expected = multivariate_normal(cov=K).logpdf(value)
    assert norm(scale=np.sqrt(variance)).logpdf(error).sum() == pytest.approx(expected, abs=1e-6)


def test_with_every_site_a_neighbour_a_prediction_is_the_dense_one():
    """Each site has one year, and up to three rows in it, which the dense solution keeps apart."""
    rng, years = np.random.default_rng(3), np.array([2000, 2001, 2004])
    sites, at = 50 + 8 * rng.random((14, 2)), 48 + 12 * rng.random((30, 2))
    site = np.repeat(np.arange(14), rng.integers(1, 4, 14))
    places, year, value = sites[site], years[site % 3], rng.standard_normal(len(site))
    model = LocalModel(Plane(Domain(50.0, 50.0, 8.0), 0.3, -0.2), LAW)
    own = rng.choice([1e-300, 0.01, 2.0], len(site))
    data = Observations(*places.T, year, value, np.empty((len(site), 0)), 1 / own)
    known = model.sites(data, data.weights(LAW.nugget), years)
    found = model.predict(known, *at.T, np.arange(3))
    M = expm([[0.3, -0.2], [-0.2, -0.3]]) / 8
    K = covariance(LAW, places @ M, places @ M, year, year) + np.diag(LAW.nugget + own)
    for column, wanted in enumerate(years):
        k = covariance(LAW, places @ M, at @ M, year, np.full(30, wanted))
        weights = np.linalg.solve(K, k)
        np.testing.assert_allclose(found.mean[:, column], value @ weights, atol=1e-7)
        variance = LAW.rough + LAW.smooth - (weights * k).sum(axis=0)
        np.testing.assert_allclose(found.variance[:, column], variance, atol=1e-7)
    own = rng.integers(0, 3, 30)
    by_row = model.predict_rows(known, *at.T, own)
    np.testing.assert_allclose(by_row.mean[:, 0], found.mean[np.arange(30), own], atol=1e-12)


@pytest.mark.parametrize(("a", "b"), [(0, 0), (0.7, 0), (-0.2, 0.5), (1e-12, -1e-12)])
def test_the_stretch_is_a_matrix_exponential(a, b):
    np.testing.assert_allclose(stretch_matrix(a, b), expm([[a, b], [b, -a]]), atol=1e-12)
