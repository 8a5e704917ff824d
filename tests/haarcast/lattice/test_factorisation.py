from itertools import permutations

import numpy as np
import pytest

from haarcast.lattice.factorisation import Sweep, factorise
from haarcast.lattice.interpolation import two_sided
from haarcast.lattice.smoothing import smooth_periodogram
from haarcast.lattice.spectra import HalfPlaneModel, Spectrum
from tests.haarcast.lattice.moving_average import ma_field, ma_spectrum

LAGS = np.array([[0, 1], [1, 0], [1, 1], [1, -1]])


@pytest.mark.parametrize("shape", [(32, 32), (45, 37)])
@pytest.mark.parametrize(
    ("tau", "expected"),
    [
        (0.05, [0.981610, 0.09184, 0.08289, 0.08959, 0.09734, 0.989896, 0.949481]),
        (0.075, [0.959924, 0.13320, 0.11367, 0.13075, 0.14623, 0.976991, 0.893869]),
        (0.10, [0.930603, 0.17253, 0.13835, 0.17270, 0.19706, 0.958428, 0.822117]),
    ],
)
def test_exact_predictors_and_errors(shape, tau, expected):
    spectrum = ma_spectrum(shape, tau)
    factors = factorise(spectrum)
    errors = [factors.new_row_variance, two_sided(spectrum).variance]
    found = [factors.variance, *factors.ar[tuple(LAGS.T)], *errors]
    assert found == pytest.approx(expected, abs=1e-5)


def test_exact_weights():
    spectrum = ma_spectrum((32, 32), 0.1)
    factors, weights = factorise(spectrum), two_sided(spectrum).weights
    assert factors.ma[tuple(LAGS.T)] == pytest.approx(
        [0.17253, 0.20623, 0.22182, 0.19163], abs=1e-5
    )
    assert factors.cepstrum[:2, 1] == pytest.approx([0.17253, 0.19430], abs=1e-5)
    assert weights[:2, 1] == pytest.approx([0.116891, 0.181762], abs=1e-5)


def test_a_model_returns_from_its_spectrum():
    phi = np.array([0.3, 0.25, 0.1, -0.15])
    factors = factorise(HalfPlaneModel(LAGS, phi, 2).spectrum((128, 128)))
    assert [factors.variance, *factors.ar[tuple(LAGS.T)]] == pytest.approx([2, *phi], abs=1e-10)


@pytest.mark.parametrize(
    "sweep",
    [Sweep((0,), (0,))]
    + [Sweep(axes, back) for axes in permutations((0, 1)) for back in [(), (0,), (1,), (0, 1)]]
    + [Sweep((2, 0, 1), (1,))],
)
def test_any_half_plane_equals_direct_projection(sweep):
    axes = len(sweep.axes)
    skewed = HalfPlaneModel(np.array([[1, -1, 0], [1, 0, 1]])[:, :axes], np.array([0.2, 0.1]), 1)
    spectrum = skewed.spectrum([32] * axes)
    model, covariances = factorise(spectrum, sweep).model(5 - axes // 3 * 2), spectrum.covariances()
    lags = model.lags.T
    direct = np.linalg.solve(covariances[*(lags[:, :, None] - lags[:, None])], covariances[*lags])
    assert model.coefficients == pytest.approx(direct, abs=1e-3)


def test_an_estimate_gives_unbiased_variance_in_any_units():
    rng = np.random.default_rng(0)
    fields = [ma_field((41, 81), 0.1, rng) for _ in range(40)]
    found = [factorise(smooth_periodogram(x, 1).spectrum) for x in fields]
    assert np.mean([each.variance for each in found]) == pytest.approx(0.9306, rel=0.04)
    moved = factorise(smooth_periodogram(1e3 * fields[0] - 1e6, 1).spectrum)
    assert moved.ar == pytest.approx(found[0].ar, abs=1e-9)
    assert moved.variance == pytest.approx(1e6 * found[0].variance)


def test_bad_arguments():
    with pytest.raises(ValueError, match="positive"):
        factorise(Spectrum(np.zeros(5), (8,)))
    with pytest.raises(ValueError, match="each of the axes"):
        factorise(ma_spectrum((8, 8), 0.1), Sweep((0, 0)))
