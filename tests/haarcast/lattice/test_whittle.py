import numpy as np
import pytest
from scipy import fft, signal
from scipy.optimize import approx_fprime

from haarcast.lattice.expectation import Frequencies, Masked, Mirrored
from haarcast.lattice.field import UnsuitableLatticeError
from haarcast.lattice.models import Factor, Model
from haarcast.lattice.whittle import fit_whittle

SPECTRA = {
    "sar": ([0.2], lambda s: (1 - 0.2 * s) ** -2),
    "car": ([0.2], lambda s: 1 / (1 - 0.2 * s)),
    "arma": ([0.15, 0.1], lambda s: ((1 + 0.1 * s) / (1 - 0.15 * s)) ** 2),
    "bloomfield": ([0.3], lambda s: np.exp(0.3 * s)),
}


def field(name, side, seed=0, empty=0.0):
    """Noise of variance 4, filtered on a larger torus."""
    rng, wave = np.random.default_rng(seed), 2 * np.cos(2 * np.pi * fft.fftfreq(2 * side))
    root = np.sqrt(SPECTRA[name][1](wave[:, None] + wave))
    values = fft.ifft2(root * fft.fft2(rng.normal(0, 2, root.shape))).real[:side, :side]
    return np.where(rng.random(values.shape) < empty, np.nan, values)


@pytest.mark.parametrize("empty", [0.0, 0.4])
@pytest.mark.parametrize("name", SPECTRA)
def test_a_fit_recovers_the_model_within_its_standard_errors(name, empty):
    estimates = fit_whittle(field(name, 96, empty=empty), name).estimates()
    for estimate, truth in zip(estimates, [4, *SPECTRA[name][0]], strict=True):
        assert abs(estimate.value - truth) < 3 * estimate.standard_error < truth


@pytest.mark.parametrize("name", ["arma", "bloomfield"])
def test_no_masked_fit_is_less_likely_than_the_truth(name):
    def deviance(fit):
        return np.log(fit.variance * fit.expected_at(fit.sampling.frequencies)[0]).sum()

    for lattice in (field(name, 24, seed, empty=0.4) for seed in range(20)):
        truth = fit_whittle(lattice, name, theta=SPECTRA[name][0])
        assert deviance(fit_whittle(lattice, name)) <= deviance(truth)


def test_the_sar_standard_error_is_the_known_one():
    fit = fit_whittle(field("sar", 64), "sar", theta=[0.2])
    assert fit.estimates()[1].standard_error == pytest.approx(0.0056, abs=5e-5)


@pytest.mark.parametrize("name", ["sar", "car"])
def test_efficient_estimates_are_closer_to_the_truth_and_know_their_error(name):
    fits = [fit_whittle(field(name, 24, seed), name) for seed in range(80)]
    tapered, efficient = (
        np.array([[(e.value, e.standard_error) for e in fit.estimates()] for fit in each])
        for each in (fits, [fit.efficient() for fit in fits])
    )
    errors = [np.sqrt(((each[..., 0] - [4, 0.2]) ** 2).mean(0)) for each in (tapered, efficient)]
    assert (errors[1] < 0.7 * errors[0]).all()
    assert np.nanmean(efficient[..., 1], axis=0) == pytest.approx(errors[1], rel=0.2)


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 5)])
def test_the_cosine_variances_match_dense_algebra(shape):
    theta, cells = np.array([0.45 / len(shape)]), np.argwhere(np.ones(shape))
    angles = np.meshgrid(*(2 * np.pi * fft.fftfreq(2 * n) for n in shape), indexing="ij")
    gamma = fft.ifftn(1 / (1 - 2 * theta * np.cos(angles).sum(axis=0))).real
    units = np.eye(len(cells)).reshape(-1, *shape)
    waves = fft.dctn(units, axes=range(1, units.ndim), norm="ortho").reshape(len(cells), -1)
    dense = np.diag(waves.T @ gamma[tuple((cells[:, None] - cells).T)] @ waves)
    found = Mirrored(Model.named("car", len(shape)), shape).expected(theta)[0]
    assert found.ravel() == pytest.approx(dense)


def test_a_model_that_a_mirror_would_change_keeps_its_taper():
    fit = fit_whittle(field("sar", 16), Model((Factor("ar", {"diagonal": [[1, 1], [-1, -1]]}),)))
    assert fit.efficient() is fit


def test_heavy_tails_widen_the_error_of_the_variance():
    noise = np.random.default_rng(0).laplace(size=(200, 200))
    variance = fit_whittle(noise, "white_noise").estimates()[0]
    expected = np.sqrt((35 / 18) ** 2 * (2 + 3) / noise.size)
    assert variance.standard_error / variance.value == pytest.approx(expected, rel=0.05)


def test_a_one_sided_arma_series_is_recovered():
    series = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).standard_normal(8000))
    model = Model((Factor("ar", {"phi": [[1]]}), Factor("ma", {"beta": [[1]]})))
    assert fit_whittle(series, model).theta == pytest.approx([0.6, 0.4], abs=0.04)


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 5)])
def test_the_masked_expectation_matches_dense_algebra_and_simulation(shape):
    rng, theta = np.random.default_rng(0), np.array([0.45 / len(shape)])
    observed = rng.random(shape) < 0.6
    sampling, cells = Masked(Model.named("car", len(shape)), observed), np.argwhere(observed)
    angles = np.meshgrid(*(2 * np.pi * fft.fftfreq(2 * n) for n in shape), indexing="ij")
    gamma = fft.ifftn(1 / (1 - 2 * theta * np.cos(angles).sum(axis=0))).real
    waves = np.exp(-1j * sampling.frequencies.radians @ cells.T)
    waves -= waves.mean(axis=1, keepdims=True)
    dense = (waves @ gamma[tuple((cells[:, None] - cells).T)] * waves.conj()).real.mean(axis=1)
    assert sampling.frequencies.pick(sampling.expected(theta))[0] == pytest.approx(dense)
    simulated = sampling.frequencies.pick(sampling.simulate(theta, 6000, rng)).mean(axis=0)
    assert simulated == pytest.approx(dense, rel=0.06)


@pytest.mark.parametrize("name", SPECTRA)
def test_gradients_match_differences(name):
    model = Model.named(name, 2, by_axis=True)
    sampling = Masked(model, np.random.default_rng(0).random((6, 7)) < 0.6)
    free = np.linspace(-0.4, 0.9, len(model.names))
    theta, jacobian = model.parameters(free)
    slopes = approx_fprime(free, lambda at: sampling.expected(model.parameters(at)[0])[0].ravel())
    exact = sampling.expected(theta)[1:].reshape(len(free), -1).T @ jacobian
    assert exact == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize(("shape", "pairs"), [((7,), 3), ((4, 6), 13), ((3, 4, 5), 30)])
def test_each_pair_of_frequencies_counts_once(shape, pairs):
    assert len(Frequencies.nonzero(shape).positions) == pairs


def test_a_trend_sends_the_fit_to_its_bound_without_standard_errors():
    trend = np.add.outer(np.arange(20.0), np.arange(20.0))
    trend[3, 4] = np.nan
    coefficient = fit_whittle(trend, "car").estimates()[1]
    assert coefficient.at_bound
    assert 0.249 < coefficient.value < 0.25
    assert np.isnan(coefficient.standard_error)


@pytest.mark.parametrize(
    ("lattice", "reason"),
    [
        (np.ones((10, 10)), "values are equal"),
        (np.eye(5), "25 cells with values"),
        (np.eye(2, 40), "too few frequencies"),
        (np.where(np.indices((12, 12)).sum(axis=0) % 2, np.nan, np.eye(12)), "0 pairs"),
    ],
)
def test_unsuitable_lattices_say_why(lattice, reason):
    with pytest.raises(UnsuitableLatticeError, match=reason):
        fit_whittle(lattice, "sar")


def test_bad_models_say_why():
    lattice = field("sar", 12)
    with pytest.raises(ValueError, match="choose from white_noise"):
        fit_whittle(lattice, "matern")
    with pytest.raises(ValueError, match="each lag needs 2 entries"):
        fit_whittle(lattice, Model.named("sar", 3))
    with pytest.raises(ValueError, match="one value for each"):
        fit_whittle(lattice, "arma", theta=[0.1])
