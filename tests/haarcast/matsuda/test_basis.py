import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from haarcast.haar.basis import (
    Cells,
    haar_transform,
    hard_threshold,
    inverse_transform,
    kept_masks,
)
from haarcast.quadtree.frames import Frame, cell_centres, cell_keys, cell_levels
from tests.haarcast.matsuda import dense

UNIT = Frame(0.0, 0.0, 1.0, 1.0)
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


@st.composite
def layouts(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    count = draw(st.integers(1, 60))
    points = rng.random((count, 2))
    match draw(st.sampled_from(["uniform", "clustered", "collinear", "axis", "repeated", "edges"])):
        case "clustered":
            points = points[rng.integers(min(3, count), size=count)] * 0.9
            points += rng.random((count, 2)) * 10.0 ** rng.integers(-9, -1, (count, 1))
        case "collinear":
            points[:, 1] = points[:, 0]
        case "axis":
            points[:, 1] = 0.5
        case "repeated":
            points = points[rng.integers(1 + count // 3, size=count)]
        case "edges":
            points = rng.integers(0, 5, (count, 2)) / 4
    return UNIT.codes(*points.T), rng.standard_normal(count)


def columns(cells, codes):
    """Each kept wavelet at the points, with the row of its cell."""
    for row, kept in enumerate(kept_masks(cells.counts)):
        for contrast in (m for m in range(3) if kept >> m & 1):
            one = cells.select([row])._replace(coefficients=np.eye(3)[[contrast]])
            yield row, inverse_transform(one, codes)


@quick
@given(layouts())
def test_cells_are_orthogonal_to_each_other_and_to_the_mean(layout):
    codes, values = layout
    found = [(-1, np.ones(len(codes))), *columns(haar_transform(codes, values), codes)]
    cell, H = np.array([row for row, _ in found]), np.array([column for _, column in found])
    assert np.abs((H @ H.T)[cell[:, None] != cell]).max(initial=0) < 1e-10
    assert len(H) == np.linalg.matrix_rank(H) == len(set(codes))


@quick
@given(layouts())
def test_the_transform_inverts_up_to_the_mean_at_each_place(layout):
    codes, values = layout
    restored = inverse_transform(haar_transform(codes, values), codes) + values.mean()
    assert restored == pytest.approx([values[codes == code].mean() for code in codes], abs=1e-10)


@quick
@given(layouts())
def test_the_order_of_points_changes_nothing(layout):
    codes, values = layout
    forwards, backwards = haar_transform(codes, values), haar_transform(codes[::-1], values[::-1])
    assert forwards.key.tolist() == backwards.key.tolist()
    np.testing.assert_allclose(forwards.coefficients, backwards.coefficients, atol=1e-12)


def test_coefficients_are_least_squares_on_the_papers_basis():
    rng = np.random.default_rng(0)
    points, values = rng.random((40, 2)), rng.standard_normal(40)
    kept = dense.wavelets([points], 12)
    expected = np.linalg.lstsq(dense.design(kept, points), values)[0]
    cells = haar_transform(UNIT.codes(*points.T), values)
    found = dict(zip(cells.key.tolist(), cells.coefficients, strict=True))
    assert [found[dense.key_of(k, *cell)][m] for k, cell, m in kept] == pytest.approx(expected)


def test_tiles_standing_as_points_give_the_coarse_cells():
    rng = np.random.default_rng(1)
    codes, values = UNIT.codes(*rng.random((2, 300))), rng.standard_normal(300)
    tiles = [cell_keys(codes, 2) == key for key in np.unique(cell_keys(codes, 2))]
    summaries = [(codes[tile][0], values[tile].mean(), tile.sum()) for tile in tiles]
    parts = [haar_transform(codes[tile], values[tile]) for tile in tiles]
    joined = Cells.join([*parts, haar_transform(*map(np.array, zip(*summaries, strict=True)))])
    assert inverse_transform(joined, codes) == pytest.approx(values - values.mean())


def test_keys_give_back_level_and_centre():
    keys = cell_keys(UNIT.codes(np.full(3, 0.3), np.full(3, 0.8)), np.array([0, 2, 29]))
    assert cell_levels(keys).tolist() == [0, 2, 29]
    np.testing.assert_allclose(
        cell_centres(keys), [[0.5, 0.375, 0.3], [0.5, 0.875, 0.8]], atol=1e-8
    )


def test_thresholding_keeps_a_step_and_drops_faint_noise():
    rng = np.random.default_rng(2)
    x, y = np.repeat([0.2, 0.7], 50) + 0.1 * rng.random(100), 0.4 * rng.random(100)
    codes, step = UNIT.codes(x, y), np.sign(x - 0.5)
    cells = hard_threshold(haar_transform(codes, step + 0.01 * rng.standard_normal(100)), 0.5)
    assert np.count_nonzero(cells.coefficients) == 1
    assert inverse_transform(cells, codes) == pytest.approx(step, abs=0.01)
