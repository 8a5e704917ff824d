"""The law of a new value under a family, against simulation."""

import numpy as np
import pytest
from scipy.special import ndtri

from haarcast.observation.evidence import Normal
from haarcast.observation.families import family_named
from haarcast.observation.families.predictive import NewValues
from haarcast.observation.families.transform import FamilyLink
from haarcast.prediction import ErrorLaw, Prediction

FAMILIES = [
    family_named("poisson"),
    family_named("negative_binomial", dispersion=0.7),
    family_named("negative_binomial", dispersion=0.05, knee=1.0),
    family_named("binomial"),
    family_named("tweedie", dispersion=2.0, power=1.5),
]
# The latent mean, its sd and the size: from rare to common, and either law the narrower.
CASES = np.array([(-3, 1, 1), (0.3, 0.6, 3), (1, 0.05, 37), (-1, 0.8, 5000), (2.5, 0.4, 11)])
DRAWS = 100_000


def simulated(family, mean, rng, size):
    if family.name == "binomial":
        return rng.binomial(int(size), mean / size)
    if family.name == "tweedie":
        return rng.gamma(rng.poisson(mean**0.5), mean**0.5)
    spread = getattr(family, "dispersion", 0)
    return rng.poisson(rng.gamma(1 / spread, mean * spread) if spread else mean)


def columns(family, mean, sd, size, **more):
    prediction = Prediction(mean, 0.6 * sd**2, 0.4 * sd**2)
    return FamilyLink(family).columns(prediction, ErrorLaw(), 0.9, size=size, **more)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_columns_describe_simulated_values(family):
    rng, found = np.random.default_rng(0), columns(family, *CASES.T, threshold=2.5)
    for row, (mean, sd, size) in enumerate(CASES):
        surface = mean + sd * 0.6**0.5 * rng.normal(size=DRAWS)
        twins = surface + sd * 0.4**0.5 * rng.normal(size=(2, DRAWS))
        means = size * family.rate(family.linear(twins))
        values, own = simulated(family, means[0], rng, size), {n: v[row] for n, v in found.items()}
        assert own["mean"] == pytest.approx(values.mean(), rel=0.05)
        assert own["sd"] == pytest.approx(values.std(), rel=0.05)
        assert own["sd_surface"] == pytest.approx(np.cov(means)[0, 1] ** 0.5, rel=0.05)
        assert own["chance_of_zero"] == pytest.approx((values == 0).mean(), abs=0.005)
        assert own["chance_above"] == pytest.approx((values > 2.5).mean(), abs=0.008)
        for end, chance in (("lower", 0.05), ("upper", 0.95)):
            assert (values < own[end]).mean() - 0.015 < chance < (values <= own[end]).mean() + 0.005


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_bounds_are_possible_values_and_do_not_depend_on_other_rows(family):
    rng = np.random.default_rng(1)
    rows = rng.normal(0, 8, 300), np.exp(rng.uniform(-9, 3, 300)), rng.integers(0, 40, 300) * 1.0
    found, size = columns(family, *rows, threshold=1.0), rows[2]
    assert all(np.isfinite(each).all() for each in found.values())
    assert ((found["lower"] >= 0) & (found["lower"] <= found["upper"])).all()
    assert (found["upper"] <= (size if family.name == "binomial" else np.inf)).all()
    assert not family.is_count or not (np.r_[found["lower"], found["upper"]] % 1).any()
    assert (found["chance_of_zero"][size == 0] == 1).all()
    assert not found["upper"][size == 0].any()
    for name, each in columns(family, *(each[:7] for each in rows), threshold=1.0).items():
        np.testing.assert_allclose(each, found[name][:7], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_cdf_jumps_by_the_chance_of_zero(family):
    law, zero = NewValues(family, Normal(CASES[:, 0], CASES[:, 1] ** 2), CASES[:, 2]), np.zeros(5)
    np.testing.assert_allclose(
        law.cdf(zero) - law.chance_below(zero), law.chance_of_zero, atol=1e-9
    )


@pytest.mark.parametrize(("name", "sd"), [("poisson", 0.3), ("poisson", 2.0), ("binomial", 1.5)])
def test_the_interval_of_a_mean_rate_is_that_of_a_normal_link(name, sd):
    family, error = family_named(name), ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    rates = family.rate(1.0 + sd * error)
    to_first_order = np.mean(sd * family.variance(1.0 + sd * error, 1.0))
    found = FamilyLink(family).mean_interval(*np.array([[rates.mean()], [to_first_order]]), 1.96)
    np.testing.assert_allclose(np.ravel(found), np.quantile(rates, [0.025, 0.975]), rtol=0.02)
