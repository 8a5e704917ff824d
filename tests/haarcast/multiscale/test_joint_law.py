"""The joint law of sums and draws against the dense Gaussian of the model's definition."""

import numpy as np
import pytest

from haarcast.areas import GroupErrors, chain_groups
from haarcast.joint_law import Nodes
from haarcast.multiscale.joint import TreeJointLaw
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.window import Window
from haarcast.quadtree.tiles import Tile
from tests.haarcast.multiscale.test_exactness import DEPTH, Case

YEARS = (2000, 2001, 2002, 2005)


@pytest.fixture(scope="module", params=[False, True], ids=["ar1", "random walk, own errors"])
def case(request):
    return Case(YEARS, request.param, own_errors=request.param)


def plain_law(case):
    return TreeJointLaw(Window(case.model, YEARS, YEARS), (1.0,) * (DEPTH + 1 - OUTER_LEVELS), 1.0)


def places(case, count):
    """Two are sites, and two lie close together."""
    x, y = np.random.default_rng(3).random((2, count))
    x[:2], y[:2] = case.data.x[[0, -1]], case.data.y[[0, -1]]
    x[3], y[3] = x[2] + 1e-3, y[2]
    return x, y


def dense_covariance(case, x, y):
    """Shape (places, years, places, years), in the values' units."""
    data, n, parts = case.data, len(case.data), []
    wanted = x.repeat(len(YEARS)), y.repeat(len(YEARS)), YEARS * len(x)
    rows = [np.append(*each) for each in zip((data.x, data.y, data.year), wanted, strict=True)]
    for frame in case.model.frames:
        K = case.covariance(frame, *rows)
        parts.append(K[n:, n:] - K[n:, :n] @ np.linalg.solve(case.of_data(frame), K[:n, n:]))
    return case.model.unit**2 * np.mean(parts, axis=0).reshape((len(x), len(YEARS)) * 2)


@pytest.mark.parametrize("paths", [[""], ["0", "1", "2", "3"]], ids=["whole", "tiles"])
@pytest.mark.parametrize("shape", [30, (30, 4)], ids=["one weight", "one for each year"])
def test_the_covariance_of_weighted_sums_is_the_dense_one(case, paths, shape):
    law, (x, y) = plain_law(case), places(case, 30)
    area, weight = np.arange(30) // 10, np.random.default_rng(4).random(shape)
    nodes = Nodes(x, y, area, weight, *np.zeros((2, 30)))
    tiles = tuple(Tile.at(case.model.domain, path) for path in paths)
    own, sent = zip(
        *(law.send(law.merged([case.data]), nodes, tile, tiles) for tile in tiles),
        strict=True,
    )
    found = sum(own) + sum(law.finish(k, [each[k] for each in sent], tiles, 3) for k in range(3))
    sums = weight.reshape(30, -1) * (area == np.arange(3)[:, None])[..., None]
    expected = np.einsum("aps,psqt,aqt->ast", sums, dense_covariance(case, x, y), sums)
    if weight.ndim == 2:  # Between years, cells without data take the weights to be in proportion.
        found, expected = (np.diagonal(each, axis1=1, axis2=2) for each in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_draws_have_the_dense_covariance(case):
    x, y = places(case, 6)
    (broad, of_broad), (detail, of_detail) = plain_law(case).draw(
        case.data, x, y, 20_000, np.random.default_rng(0)
    )
    expected = dense_covariance(case, x, y).reshape(24, 24)
    found, sd = np.cov((broad + detail).swapaxes(1, 2).reshape(24, -1)), np.diag(expected) ** 0.5
    np.testing.assert_allclose(found / np.outer(sd, sd), expected / np.outer(sd, sd), atol=0.04)
    np.testing.assert_allclose((of_broad + of_detail).ravel(), sd**2, atol=1e-6)


def test_overlapping_spans_of_a_markov_chain_give_its_whole_covariance():
    years = np.arange(2001, 2010)
    whole = 2 * 0.7 ** np.abs(np.subtract.outer(years, years))
    cuts = slice(0, 4), slice(2, 7), slice(6, 9)
    groups = [GroupErrors(tuple(years[cut]), whole[None, cut, cut]) for cut in cuts]
    np.testing.assert_allclose(chain_groups(groups)[1][0], whole, atol=1e-12)
