"""Each family's law against SciPy or a closed form, and its rows as evidence."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from haarcast.observation.evidence import Normal
from haarcast.observation.families import family_named
from haarcast.observation.families.rows import FamilyRows

COUNTS, AMOUNTS = np.array([0.0, 1, 2, 7, 19]), np.array([0.0, 0.01, 0.8, 7.5, 300])
LINEAR, SIZE = np.array([-1.0, 0.3, -2.0, 1.1, 2.5]), np.array([2.0, 1, 30, 9, 20])
CASES = {
    "poisson": (family_named("poisson"), COUNTS),
    "negative_binomial": (family_named("negative_binomial", dispersion=0.7), COUNTS),
    "binomial": (family_named("binomial"), COUNTS),
    "tweedie": (family_named("tweedie", dispersion=2.0, power=1.4), AMOUNTS),
}
EACH = pytest.mark.parametrize(("family", "value"), CASES.values(), ids=CASES)


def scipy_law(family, linear, size):
    mean = size * np.exp(linear)
    if family.name == "binomial":
        return stats.binom(size.astype(int), 1 / (1 + np.exp(-linear)))
    if family.name == "poisson":
        return stats.poisson(mean)
    return stats.nbinom(1 / family.dispersion, 1 / (1 + family.dispersion * mean))


def poisson_gamma(family, mean):
    """Give the chance of each number of amounts, and the gamma law of their sum."""
    p, number = family.power, np.arange(1, 6000)[:, None]
    amounts = mean ** (2 - p) / (family.dispersion * (2 - p))
    scale = family.dispersion * (p - 1) * mean ** (p - 1)
    total = stats.gamma(number * (2 - p) / (p - 1), scale=scale)
    return np.exp(-amounts), stats.poisson.pmf(number, amounts), total


def log_density(family, value, linear, size):
    return family.log_kernel(value, linear, size) + family.log_constant(value, size)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "binomial"])
def test_counts_follow_scipy(name):
    family = CASES[name][0]
    law = scipy_law(family, LINEAR, SIZE)
    np.testing.assert_allclose(log_density(family, COUNTS, LINEAR, SIZE), law.logpmf(COUNTS))
    np.testing.assert_allclose(family.cdf(COUNTS, LINEAR, SIZE), law.cdf(COUNTS))
    np.testing.assert_allclose(family.variance(LINEAR, SIZE), law.var())


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("dispersion", [0.3, 10.0])
def test_tweedies_density_is_that_of_a_poisson_sum_of_gammas(power, dispersion):
    family = family_named("tweedie", dispersion=dispersion, power=power)
    value = np.array([0.05, 0.8, 7.5, 40, 200])
    zero, chances, total = poisson_gamma(family, mean := 1.2 * value)
    found = log_density(family, value, np.log(mean), np.ones(5))
    np.testing.assert_allclose(found, np.log((chances * total.pdf(value)).sum(axis=0)), atol=1e-4)
    np.testing.assert_allclose(log_density(family, 0 * value, np.log(mean), 1.0), np.log(zero))


@pytest.mark.parametrize("power", [1.3, 1.5, 1.8])
def test_tweedies_cdf_is_within_three_points_of_the_exact_one(power):
    family = family_named("tweedie", dispersion=2.0, power=power)
    mean, value = (each.ravel() for each in np.meshgrid([0.1, 1, 3, 10, 100], [0.2, 1, 2, 4]))
    zero, chances, total = poisson_gamma(family, mean)
    exact = zero + (chances * total.cdf(value * mean)).sum(axis=0)
    np.testing.assert_allclose(family.cdf(value * mean, np.log(mean), 1.0), exact, atol=0.03)
    np.testing.assert_allclose(family.cdf(0 * mean, np.log(mean), 1.0), zero, atol=1e-12)


@EACH
def test_derivatives_are_those_of_the_log_density(family, value):
    below, at, above = (family.log_kernel(value, LINEAR + h, SIZE) for h in (-1e-3, 0, 1e-3))
    slope, curvature = family.derivatives(value, LINEAR, SIZE)
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-5)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / 1e-6, rtol=1e-4)


def test_a_knee_makes_the_rate_a_softplus():
    family, latent = family_named("poisson", knee=1.5), np.linspace(-50, 40, 19)
    rate = np.exp(1.5) * np.log1p(np.exp(latent - 1.5))
    np.testing.assert_allclose(family.rate(family.linear(latent)), rate)
    np.testing.assert_allclose(family.latent(family.linear(latent)), latent, atol=1e-9)
    steps = family.linear(latent + 1e-4) - family.linear(latent - 1e-4)
    np.testing.assert_allclose(family.bend(latent)[0], steps / 2e-4, rtol=1e-6)


@EACH
@pytest.mark.parametrize("knee", [np.inf, 0.5])
def test_the_posterior_has_the_moments_that_a_fine_sum_gives(family, value, knee):
    family = replace(family, knee=knee) if family.may_bend else family
    prior, latent = Normal(LINEAR + 0.5, np.full(5, 1.3)), np.linspace(-15, 25, 20001)[:, None]
    logs = log_density(family, value, family.linear(latent), SIZE)
    joint = np.exp(logs) * stats.norm.pdf(latent, prior.mean, prior.variance**0.5)
    total, first, second = (
        integrate.trapezoid(joint * latent**k, latent, axis=0) for k in range(3)
    )
    rows = FamilyRows(family, value, SIZE)
    mean, variance = rows.posterior(prior)
    np.testing.assert_allclose(mean, first / total, atol=0.01)
    np.testing.assert_allclose(variance, second / total - (first / total) ** 2, rtol=0.03)
    np.testing.assert_allclose(rows.log_densities(prior), np.log(total), atol=0.005)


@pytest.mark.parametrize("knee", [np.inf, 0.0])
def test_known_rates_give_back_the_dispersion_the_power_and_a_knee_only_if_there_is_one(knee):
    rng = np.random.default_rng(0)
    latent = rng.normal(0.5, 1.5, 4000)
    mean = np.exp(family_named("tweedie", knee=knee).linear(latent))
    value = rng.gamma(rng.poisson(mean**0.6 / (2 * 0.6)) * 1.5, 2 * 0.4 * mean**0.4)
    rows = FamilyRows(family_named("tweedie").starting_for(value), value, np.ones(4000))
    family = rows.refitted(Normal(latent, np.full(4000, 1e-4)))[0].family
    assert family.dispersion == pytest.approx(2.0, rel=0.08)
    assert family.power == pytest.approx(1.4, abs=0.03)
    assert family.knee == pytest.approx(knee, abs=1.0)
