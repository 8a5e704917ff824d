"""The screen under a family: typos in well-behaved values go, and big catches stay."""

import numpy as np
import pytest

from haarcast.observation.families import family_named
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations
from haarcast.screening.in_memory import screen_observations
from haarcast.trend.covariates import Covariate

SITES, YEARS = 400, 5
ROWS, TYPOS = SITES * YEARS, [150, 720, 1333]
FAMILIES = ["poisson", "negative_binomial", "binomial", "tweedie"]


def survey(family, mean, noise, site_effects=0.0):
    """Simulate places, years, values, sizes and true means. Site effects make it a panel."""
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.random((2, SITES)), YEARS) if site_effects else rng.random((2, ROWS))
    latent = np.sin(5 * x) / 2 + np.tile(rng.normal(0, site_effects, SITES), YEARS)
    size = rng.uniform(0.5, 2, ROWS)
    mean = size * mean * np.exp(latent + rng.normal(0, noise, ROWS))
    if family == "binomial":
        size = np.round(size * 20_000)
        value = rng.binomial(size.astype(int), (mean / size).clip(max=1))
    elif family == "tweedie":
        value = rng.gamma(rng.poisson(4 * mean**0.5), mean**0.5 / 4)
    else:
        value = rng.poisson(mean * (1 if family == "poisson" else rng.gamma(10, 0.1, ROWS)))
    return x, y, np.repeat(np.arange(2001, 2001 + YEARS), SITES), value * 1.0, size, mean


def suspects(family, x, y, year, value, size, habitat=None):
    design = np.empty((len(x), 0)) if habitat is None else habitat[:, None] * 1.0
    terms = () if habitat is None else (Covariate("habitat", ("dry", "wet")),)
    rows, evidence = (
        Observations(x, y, year, value, design),
        FamilyRows(family_named(family), value, size),
    )
    return screen_observations(rows, terms, "exclude", 8, evidence).suspects


@pytest.mark.parametrize("site_effects", [0.0, 0.7])
@pytest.mark.parametrize("family", FAMILIES)
def test_hundredfold_typos_are_listed_in_the_sources_units(family, site_effects):
    x, y, year, value, size, mean = survey(family, 15, 0.15, site_effects)
    value[TYPOS] = 100 * np.round(mean[TYPOS])
    found = suspects(family, x, y, year, value, size)
    assert found.row.tolist() == TYPOS
    np.testing.assert_array_equal(found.value, value[TYPOS])
    np.testing.assert_allclose(found.expected, mean[TYPOS], rtol=0.7)


@pytest.mark.parametrize("mean", [0.02, 1, 200])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_big_catches_of_clumped_values_stay(family, mean):
    assert suspects(family, *survey(family, mean, 1.8)[:5]).empty


def test_a_zero_among_high_counts_stays_and_a_count_far_too_low_goes():
    x, y, year, value, size, _ = survey("poisson", 2000, 0.1)
    value[TYPOS] = 0, 0, 20
    assert suspects("poisson", x, y, year, value, size).row.tolist() == TYPOS[2:]


def test_a_lone_flock_among_zeros_stays():
    x, y, year, value, size, _ = survey("poisson", 0.01, 0.1)
    value[TYPOS] = 5000
    assert suspects("negative_binomial", x, y, year, value, size).empty


def test_a_colony_and_a_rare_habitat_stay():
    x, y, year, value, size, _ = survey("poisson", 15, 0.1, 0.1)
    wet = np.isin(np.arange(ROWS), TYPOS)
    value[7::SITES] *= 100
    value[wet] *= 100
    assert suspects("poisson", x, y, year, value, size, wet).empty


def test_repeated_zeros_are_no_copies_though_each_site_has_its_own_exposure():
    rng = np.random.default_rng(0)
    x, y, size = np.repeat(rng.uniform(1, 2, (3, SITES)), 2, axis=1)
    value = rng.poisson(0.2 * size) * 1.0
    assert suspects("poisson", x, y, np.zeros(len(x), np.int64), value, size).empty
