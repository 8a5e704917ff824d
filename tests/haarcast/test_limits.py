"""Detection limits as evidence, and the stand-ins that they get."""

import numpy as np
import pytest
from scipy import optimize, stats

from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import Options
from haarcast.observation.evidence import Normal
from haarcast.observation.limits import Limits
from haarcast.observations import Observations
from haarcast.stand_ins.fitting import StandInModel
from tests.haarcast.fields import field

RANGES = pytest.mark.parametrize(
    ("low", "high"), [(-np.inf, 0.3), (0.0, 0.3), (2.0, np.inf), (9, np.inf), (-np.inf, 4.0)]
)


def between(low, high, rows=9):
    prior = Normal(np.ones(rows), np.full(rows, 0.25))
    law = stats.truncnorm(2 * (low - 1), 2 * (high - 1), loc=1, scale=0.5)
    return Limits(np.full(rows, float(low)), np.full(rows, high)), prior, law


@RANGES
def test_draws_follow_the_truncated_normal(low, high):
    (limits, prior, law), chance = between(low, high), np.linspace(0.01, 0.99, 9)
    np.testing.assert_allclose(np.sort(limits.draw(prior, chance)), law.ppf(chance), rtol=1e-8)


@RANGES
def test_the_posterior_has_the_truncated_normals_moments(low, high):
    limits, prior, law = between(low, high, rows=1)
    np.testing.assert_allclose(np.ravel(limits.posterior(prior)), law.stats(), rtol=1e-6)


def test_a_measured_value_and_an_absurd_limit_stay_finite():
    limits = Limits.of(np.array([2.0, -1e9, 1e9, 1e9]), np.array([0, -1, 1, -1]))
    mean, variance = limits.posterior(Normal(np.zeros(4), np.ones(4)))
    assert mean.tolist() == [2.0, -1e9, 1e9, pytest.approx(0, abs=1e-9)]
    assert variance[0] == 0 < variance[1:].min()


def wells(seed, levels, pattern, sites=300):
    rng = np.random.default_rng(seed)
    places, year = rng.random((sites, 2)), np.repeat(np.arange(len(levels)), sites)
    surface = np.tile(pattern * field(rng, places, 1.5, 0.1, count=1)[:, 0], len(levels))
    value = np.array(levels)[year] + surface + 0.5 * rng.standard_normal(len(year))
    return Observations(*np.tile(places.T, len(levels)), year, value, np.empty((len(year), 0)))


def stand_ins(rows, limit, side=-1):
    hidden = side * (rows.value - limit) > 0
    given = rows.with_values(np.where(hidden, limit, rows.value))
    limits = Limits.of(given.value, side * hidden)
    model, _ = StandInModel.fit(given, limits, rows.domain(), np.unique(rows.year).tolist())
    found, settled = model.stand_ins(given, limits)
    assert settled or hidden.all()
    assert np.array_equal(found.is_stand_in, hidden)
    return found


def yearly_means(rows):
    return InMemoryData(rows).fit(Options(frames=4)).method.multiscale


@pytest.mark.parametrize("side", [-1, 1])
def test_draws_have_the_mean_and_spread_of_the_hidden_values(side):
    rows = wells(0, [0.0], 1.0, sites=1200)
    limit = np.quantile(rows.value, 0.5 + 0.2 * side)
    found = stand_ins(rows, limit, side)
    drawn, true = (each.value[found.is_stand_in] for each in (found.completed(), rows))
    assert np.array_equal(found.value[~found.is_stand_in], rows.value[~found.is_stand_in])
    assert (side * (drawn - limit) >= 0).all()
    assert drawn.mean() == pytest.approx(true.mean(), abs=0.08)
    assert drawn.std() == pytest.approx(true.std(), rel=0.2)


def test_without_a_pattern_the_mean_and_its_error_are_the_tobit_models():
    rows = wells(1, [0.0, -0.4, -0.8], 0.0)
    limit = -0.3

    def deviance(point):
        law = stats.norm(point[rows.year], np.exp(point[3]))
        return -np.where(rows.value < limit, law.logcdf(limit), law.logpdf(rows.value)).sum()

    tobit = optimize.minimize(deviance, np.zeros(4))
    series = yearly_means(stand_ins(rows, limit)).average.yearly_mean
    np.testing.assert_allclose(series.means, tobit.x[:3], atol=0.06)
    np.testing.assert_allclose(series.errors, np.diag(tobit.hess_inv)[:3], rtol=0.5)


def test_a_year_of_limits_that_say_nothing_follows_the_years_around_it():
    rows = wells(2, [0.0, 0.05, 0.0, -0.05, 0.0], 0.3, sites=150)
    model = yearly_means(stand_ins(rows, np.where(rows.year == 2, 3.4, -np.inf)))
    means = model.averages_of(np.arange(5))
    assert abs(means[2] - np.delete(means, 2).mean()) < 0.1


@pytest.mark.parametrize("sites", [1, 40])
def test_nothing_but_limits_gives_finite_stand_ins(sites):
    found = stand_ins(wells(3, [0.0, 0.0], 0.3, sites), 5.0)
    assert np.isfinite([found.value, found.precision, found.to_draw]).all()
    assert (found.completed().value <= 5).all()


def test_local_kriging_does_not_prefer_the_values_that_were_high_enough_to_measure():
    rows = wells(4, [0.0, -0.4, -0.8, -1.2], 0.3)
    table = InMemoryData(stand_ins(rows, -0.5))
    x, y = np.random.default_rng(0).random((2, 500))
    means = []
    for forced in (False, True):
        [(_, found)] = table.predict(table.fit(Options(frames=4, local_kriging=forced)), x, y, (3,))
        means.append(found.mean.mean())
    assert means[1] == pytest.approx(means[0], abs=0.06)
