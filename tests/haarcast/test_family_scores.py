"""Deviances, quantile residuals and the baselines for rates."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, xlogy

from haarcast.evaluation.rates import guess_rates
from haarcast.evaluation.scores import deviances, quantile_residuals
from haarcast.observation.evidence import Normal
from haarcast.observation.families import family_named
from haarcast.observation.families.predictive import NewValues
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations

VALUE, SIZE, MEAN = np.array([[0, 3, 8, 1], [5, 9, 8, 20], [0.4, 3.5, 6, 2]])
REST = SIZE - VALUE
DEVIANCES = {
    "poisson": 2 * (xlogy(VALUE, VALUE / MEAN) - VALUE + MEAN),
    "negative_binomial": 2
    * (xlogy(VALUE, VALUE / MEAN) - xlogy(VALUE + 2, (VALUE + 2) / (MEAN + 2))),
    "binomial": 2 * (xlogy(VALUE, VALUE / MEAN) + xlogy(REST, REST / (SIZE - MEAN))),
    "tweedie": 4 * (VALUE**0.5 - MEAN**0.5) ** 2 / MEAN**0.5,
}


@pytest.mark.parametrize("name", DEVIANCES)
def test_deviances_match_their_closed_forms(name):
    found = deviances(FamilyRows(family_named(name), VALUE, SIZE), MEAN)
    np.testing.assert_allclose(found, DEVIANCES[name])


def test_quantile_residuals_are_normal_only_under_the_right_law():
    rng, ones = np.random.default_rng(0), np.ones(3000)
    value, chance = rng.poisson(np.exp(rng.normal(-ones))) * 1.0, rng.random(len(ones))

    def p_value(variance):
        law = NewValues(family_named("poisson"), Normal(-ones, variance * ones), ones)
        return stats.kstest(quantile_residuals(law, value, chance), "norm").pvalue

    assert p_value(1.0) > 0.05 > 1e-4 > p_value(0.01)


def shares(last_year, share_of):
    """Guess simulated shares at new places. Gives the guesses and the true shares."""
    rng = np.random.default_rng(0)
    x, y, height = rng.random((3, 2400))
    year = np.append(np.repeat([2001, 2003, 2005], 700), np.full(300, last_year))
    rows, share = Observations(x, y, year, x, height[:, None]), share_of(x, height)
    size = rng.integers(1, 40, len(x))
    evidence = FamilyRows(family_named("binomial"), rng.binomial(size, share) * 1.0, size * 1.0)
    known, wanted = np.split(np.arange(len(x)), [2100])
    return guess_rates(rows.select(known), evidence.select(known), rows.select(wanted)), share[
        wanted
    ]


@pytest.mark.parametrize(("year", "last"), [(2003, ""), (2007, "last_")])
def test_each_baseline_finds_the_pattern_that_it_can_see(year, last):
    guesses, truth = shares(year, lambda x, height: expit(1 - 12 * (height - 0.5) ** 2))
    np.testing.assert_allclose(guesses["glm"], truth, atol=0.03)
    np.testing.assert_allclose(guesses[f"{last}yearly_mean"], truth.mean(), atol=0.04)
    guesses, truth = shares(year, lambda x, height: expit(2 * np.sin(12 * x)))
    for name in (f"{last}local_rate", "lasting_local_rate", "glm_local_rate"):
        assert np.std(guesses[name] - truth) < truth.std() / 3


@pytest.mark.parametrize(
    "share_of", [lambda x, _: 0 * x, lambda x, _: 0 * x + 1, lambda x, height: 1.0 * (height > x)]
)
def test_no_baseline_is_ever_certain(share_of):
    for guess in shares(2003, share_of)[0].values():
        assert ((guess > 0) & (guess < 1)).all()
