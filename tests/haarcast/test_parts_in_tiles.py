"""Local kriging and the boosted correction give in tiles what they give in memory."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import Messages, Options, TileRows, group_years
from haarcast.observations import Observations, precision_of
from haarcast.quadtree.tiles import Tile
from tests.haarcast.fields import hills

SITES = 1600


def scattered(rng):
    return rng.random((SITES, 2))


def towns(rng):
    """Most tiles are empty, and one hamlet has too few sites for any neighbourhood."""
    centres = np.array([[0.1, 0.1], [0.15, 0.8], [0.9, 0.85], [0.8, 0.1]])
    town = np.repeat(np.arange(4), [SITES - 405, 300, 100, 5])
    return centres[town] + 0.02 * rng.standard_normal((SITES, 2))


def holed(rng):
    places = rng.random((2 * SITES, 2))
    return places[np.hypot(*(places - [0.45, 0.55]).T) > 0.36]


def gridded(rng):
    """Distances tie, and sites lie on the edges of tiles and margins."""
    places = np.indices((48, 48)).reshape(2, -1).T / 64
    return places[np.abs(places - 0.3).max(axis=1) > 0.12]


def few(rng):
    """The thinned sets run out of places, so their reach is infinite."""
    return rng.random((260, 2)) * [1, 0.2]


def panel(rng, places, shares):
    """Each year has a share of the places, and some of those have two rows."""
    site = [np.flatnonzero(rng.random(len(places)) < share) for share in shares]
    site = [np.sort(np.append(own, own[::9])) for own in site]
    year = np.repeat(2000 + np.arange(len(shares)), [len(own) for own in site])
    (x, y), design = places[np.concatenate(site)].T, rng.uniform(-1, 1, (len(year), 2))
    value = hills(x, y, year) + design[:, 0] ** 2 + rng.normal(0, 0.05, len(year))
    return Observations(x, y, year, value, design)


def targets(rng, data):
    lattice = np.indices((17, 17)).reshape(2, -1).T / 16 + [0, 1 / 128]
    remote = [[-40.0, 0.5], [3.0, 3.0], [0.5, -1e4], [1e7, -1e7]]
    at_sites = np.c_[data.x, data.y][::7]
    return np.unique(np.r_[rng.uniform(-0.1, 1.1, (200, 2)), lattice, remote, at_sites], axis=0)


def read(data, years, box):
    """In small batches of one year, which may part the rows of one place."""
    for year in years:
        rows = np.flatnonzero((data.year == year) & box.holds(data.x, data.y))
        yield from (data.select(rows[start : start + 301]) for start in range(0, len(rows), 301))


def added(messages):
    cell, where = np.unique(np.concatenate([each.cell for each in messages]), return_inverse=True)
    numbers = np.concatenate([each.numbers for each in messages])
    sums = np.zeros((len(cell), numbers.shape[1]))
    np.add.at(sums, where, numbers)
    return Messages(cell, sums)


def as_array(prediction):
    return np.array([prediction.mean, prediction.surface_variance, prediction.noise_variance])


def with_own_errors(rng, data):
    error = rng.choice([0.0, 0.02, 0.5], len(data), p=[0.4, 0.4, 0.2])
    return replace(data, value=rng.normal(data.value, error), precision=precision_of(error))


def in_tiles(table, group, at, design):
    """Shape (3, targets, years)."""
    data, method, whole = table.data, group.method, Tile.at(table.domain)
    places, needs = np.c_[data.x, data.y], method.footprint
    tiles = tuple(whole.split(places, len(data) // 6, needs.margin, needs.smallest_tile))
    assert len(tiles) > 12
    views = [TileRows(tile, tiles, group.used, partial(read, data, group.used)) for tile in tiles]
    trees = enumerate(zip(*map(method.filter, views), strict=True))
    coarse = [method.smooth(tree, added(sent), tiles, group.predicted) for tree, sent in trees]
    found = np.full((3, len(at), len(group.predicted)), np.nan)
    for rows in views:
        if (own := rows.tile.owned.holds(*at.T)).any():
            part = method.predict(rows, coarse, *at[own].T.copy(), group.predicted)
            found[:, own] = as_array(method.with_covariates(part, design[own]))
    return found


@pytest.mark.parametrize(
    ("layout", "shares", "local", "boost", "own_errors"),
    [
        (scattered, [1], True, True, False),
        (towns, [1], True, True, False),
        (towns, [0.4, 0.4, 0.4], True, False, True),
        (holed, [1], True, False, False),
        (holed, [0.5, 0.01, 0.3], True, True, False),
        (gridded, [1], False, True, False),
        (gridded, [0.6, 0.3], True, True, True),
        (few, [1], True, True, False),
        (scattered, [0.04] * 13, True, True, False),
    ],
)
def test_tiles_agree_with_memory(layout, shares, local, boost, own_errors):
    rng = np.random.default_rng(0)
    data = panel(rng, layout(rng), shares)
    table = InMemoryData(with_own_errors(rng, data) if own_errors else data)
    fit = table.fit(Options(frames=2, local_kriging=local, boosting=boost))
    calibration = fit.method.calibration
    assert (bool(calibration.local), bool(calibration.boosted)) == (local, boost)
    at = targets(rng, table.data)
    design = rng.uniform(-1, 1, (len(at), 2))
    years = tuple(range(2000, 2000 + len(shares) + 2 * (len(shares) > 1)))
    groups = group_years(fit.method, fit.forecaster, years)
    for group, (_, whole) in zip(groups, table.predict(fit, *at.T, years), strict=True):
        expected = as_array(group.method.with_covariates(whole, design))
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(in_tiles(table, group, at, design), expected, 1e-6, 1e-6)
