"""Local kriging gives the change of a map as the sites show it, whatever lasts beneath it."""

import numpy as np
import pytest

from haarcast import Haarcast
from tests.haarcast.fields import field

SITES, TARGETS, YEARS, NOISE = 150, 200, 6, 0.01


def lasting_map(seed):
    """Give the sites, the targets, and each site's lasting value with its own effect."""
    rng = np.random.default_rng(seed)
    sites = rng.random((SITES, 2))
    value = 0.4 * field(rng, sites, 1.5, 0.1) + rng.normal(0, 0.1, SITES)
    return rng, sites, rng.random((TARGETS, 2)), value


def changes_found(sites, values, targets, kept=True):
    """Fit values of shape (years, sites), and give each target's change since the first year."""
    year, site = np.nonzero(np.broadcast_to(kept, values.shape))
    model = Haarcast(frames=4, screen="off", local_kriging=True)
    maps = model.fit(*sites[site].T, values[year, site], year).predict(*targets.T)["mean"].values
    return maps - maps[0]


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("tilt", [0.0, 0.01])
def test_a_faint_broad_change_is_neither_lost_nor_drowned_in_noise(tilt):
    rng, sites, targets, value = lasting_map(0)
    slopes = tilt * np.arange(YEARS)[:, None]
    values = value + slopes * (sites[:, 0] - 0.5) + rng.normal(0, NOISE, (YEARS, SITES))
    errors = changes_found(sites, values, targets) - slopes * (targets[:, 0] - 0.5)
    assert rms(errors) < 0.4 * NOISE


def test_a_district_that_misses_a_year_does_not_move_in_it():
    rng, sites, targets, value = lasting_map(1)
    kept = (np.arange(YEARS)[:, None] != 3) | (sites.max(axis=1) > 0.5)
    found = changes_found(sites, value + rng.normal(0, NOISE, kept.shape), targets, kept)
    assert rms(found[3, targets.max(axis=1) < 0.5]) < NOISE


def test_values_that_never_change_give_a_map_that_never_does():
    _, sites, targets, value = lasting_map(2)
    assert rms(changes_found(sites, np.tile(value, (YEARS, 1)), targets)) < 1e-3
