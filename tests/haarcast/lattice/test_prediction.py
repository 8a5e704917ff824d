import numpy as np
import pytest

from haarcast.lattice.autoregression import fit_autoregression
from haarcast.lattice.factorisation import Sweep, factorise
from haarcast.lattice.interpolation import cells_to_fill, interpolate
from haarcast.lattice.prediction import predict_one_sided
from haarcast.lattice.spectra import HalfPlaneModel
from tests.haarcast.lattice.moving_average import hide, ma_field, ma_spectrum, sar_field


def test_recursion_on_a_line_has_the_textbook_form():
    line = np.array([1.0, -3.0, np.nan, 2.0])
    found = predict_one_sided(line, HalfPlaneModel(np.array([[1]]), np.array([0.5]), 4), beyond=2)
    assert found.mean == pytest.approx([0, 0, 0, 0.5, -1.5, -0.75, 1, 0.5])
    assert found.variance == pytest.approx([16 / 3] * 3 + [4, 4, 5, 4, 5], rel=1e-4)


@pytest.mark.parametrize(
    ("sweep", "new_cell"), [(Sweep((0, 1)), (-1, 10)), (Sweep((1, 0), (1,)), (10, 0))]
)
def test_a_new_row_has_the_exact_error(sweep, new_cell):
    model = factorise(ma_spectrum((32, 32), 0.1), sweep).model(4)
    found = predict_one_sided(ma_field((20, 20), 0.1, np.random.default_rng(0)), model, beyond=1)
    assert found.variance[10, 10] == pytest.approx(0.930603, abs=1e-5)
    assert found.variance[new_cell] == pytest.approx(0.958428, abs=1e-4)


def test_one_sided_errors_across_gaps_have_their_variance():
    rng = np.random.default_rng(1)
    field = sar_field((80, 80), 0.2, rng)
    found = predict_one_sided(hide(field, 0.4, rng), fit_autoregression(field, 1).model)
    assert ((found.mean - field) ** 2 / found.variance).mean() == pytest.approx(1, abs=0.06)


def test_interpolation_equals_dense_conditioning():
    rng = np.random.default_rng(2)
    lattice = hide(ma_field((8, 9), 0.1, rng), 0.3, rng)
    model, cells = factorise(ma_spectrum((32, 32), 0.1)).model(4), cells_to_fill(lattice)
    known, exact = np.argwhere(~np.isnan(lattice)), ma_spectrum((32, 32), 0.1).covariances()
    cross = exact[*(known.T[:, :, None] - cells.T[:, None])]
    weights = np.linalg.solve(exact[*(known.T[:, :, None] - known.T[:, None])], cross)
    found, level = interpolate(lattice, model, cells), np.nanmean(lattice)
    assert found.mean - level == pytest.approx((lattice[*known.T] - level) @ weights, abs=0.01)
    ratio = found.variance / (1.08 - (weights * cross).sum(axis=0))
    assert ratio == pytest.approx(ratio[0], rel=0.01)


def filled(lattice):
    return interpolate(lattice, fit_autoregression(lattice).model, np.argwhere(np.isnan(lattice)))


@pytest.mark.parametrize(("shape", "tau"), [((3000,), 0.3), ((70, 70), 0.1), ((16, 16, 16), 0.03)])
def test_half_empty_lattices_get_honest_variances(shape, tau):
    rng = np.random.default_rng(3)
    field = ma_field(shape, tau, rng)
    lattice = hide(field, 0.5, rng)
    found, truth = filled(lattice), field[np.isnan(lattice)]
    assert ((found.mean - truth) ** 2).mean() < truth.var()
    assert ((found.mean - truth) ** 2 / found.variance).mean() == pytest.approx(1, abs=0.12)


def test_variance_grows_into_a_hole_and_follows_the_units():
    lattice = sar_field((50, 50), 0.22, np.random.default_rng(4))
    lattice[20:35, 20:35] = np.nan
    plain, moved = filled(lattice), filled(1e3 * lattice + 1e6)
    inwards = plain.variance.reshape(15, 15)[7, :8]
    assert (np.diff(inwards[:4]) > 0).all()
    assert inwards[-1] == pytest.approx(np.nanvar(lattice), rel=0.2)
    assert moved.mean == pytest.approx(1e3 * plain.mean + 1e6, abs=1e-4)
    assert moved.variance == pytest.approx(1e6 * plain.variance)
