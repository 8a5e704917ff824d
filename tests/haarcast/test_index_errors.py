"""The errors of changes over many years, and of returns that are shares of a longer change."""

import numpy as np
import pytest

from haarcast.areas import GroupErrors, chain_groups
from haarcast.joint_law import Nodes
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import Options
from haarcast.observation.gaps import with_bridges
from haarcast.observations import Observations
from haarcast.quadtree.tiles import Tile


def test_a_bridged_year_is_uncertain_and_the_sum_across_the_gap_is_not():
    returns = np.random.default_rng(0).normal(2, 3, (4000, 8))
    blur = np.eye(8)
    blur[3:6, 3:6] = 1 / 3
    means, of_model = returns @ blur.T, np.tile(1e-6 * np.eye(8), (4000, 1, 1))
    covariances = with_bridges(of_model, means, np.tile(blur, (4000, 1, 1)))
    held = np.abs(means - returns)[:, 3] < 1.96 * np.sqrt(covariances[:, 3, 3])
    assert 0.935 < held.mean() < 0.965
    np.testing.assert_allclose(covariances[:, 3:6, 3:6].sum(axis=(1, 2)), 9e-6, rtol=1e-4)


def test_the_error_of_a_change_grows_with_its_length_where_places_drift_apart():
    rng, years, sites = np.random.default_rng(0), np.arange(24), 50
    x, y = rng.random((2, sites + 200))
    waves, phases = rng.normal(0, 8, (2, 2, 50)), rng.uniform(0, 7, (2, 1, 50))
    level, slope = np.cos(np.c_[x, y] @ waves + phases).sum(axis=2) / 5
    truth = 0.3 * level + 0.02 * slope * years[:, None]
    value = (truth[:, :sites] + rng.normal(0, 0.01, (len(years), sites))).ravel()
    places = np.tile(x[:sites], len(years)), np.tile(y[:sites], len(years))
    data = InMemoryData(
        Observations(*places, years.repeat(sites), value, np.empty((len(value), 0)))
    )
    fit, tile = data.fit(Options(frames=2, local_kriging=False)), Tile.at(data.domain)
    nodes = Nodes(x[sites:], y[sites:], np.arange(200), np.ones(200), *np.zeros((2, 200)))
    means, groups = [], []
    for group, found in data.predict(fit, nodes.x, nodes.y, tuple(years.tolist())):
        law = group.method.joint_law(group.used, group.predicted)
        rows = data.data.select(np.isin(data.data.year, group.used))
        own, sent = law.send(rows, nodes, tile, (tile,))
        own += sum(law.finish(k, [each], (tile,), 200) for k, each in enumerate(sent))
        means.append(found.mean)
        groups.append(GroupErrors(law.years, own))
    errors, C = np.hstack(means) - truth[:, sites:].T, chain_groups(groups)[1]
    stated = (C[:, :1, 0] + np.diagonal(C, axis1=1, axis2=2) - 2 * C[:, 0]).mean(axis=0) ** 0.5
    actual = ((errors - errors[:, :1]) ** 2).mean(axis=0) ** 0.5
    # From 4 years to 23, a random walk's error would grow only 2.4-fold.
    assert stated[23] / stated[4] == pytest.approx(actual[23] / actual[4], rel=0.3)
    assert stated[23] > 0.8 * actual[23]
