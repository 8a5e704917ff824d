import numpy as np
import pytest
from scipy import ndimage, signal, stats

from haarcast.lattice.bootstrap import block_bootstrap, normal_intervals, sieve_bootstrap
from haarcast.lattice.field import UnsuitableLatticeError
from haarcast.lattice.statistics import moment_variances

METHODS = {
    "sieve": lambda lattice: sieve_bootstrap(lattice).run(100),
    "block": lambda lattice: block_bootstrap(lattice).run(100),
    "normal": normal_intervals,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def smooth(shape, empty=0.0, seed=0):
    random = np.random.default_rng(seed)
    lattice = ndimage.gaussian_filter(random.normal(size=shape), 0.6, mode="wrap")
    return np.where(random.random(shape) < empty, np.nan, lattice)


def numbers(intervals):
    return np.array([intervals.estimate, intervals.lower, intervals.upper])


@pytest.mark.parametrize(
    ("weights", "variance", "quantile"),
    [
        ([[0, -0.2, 0], [0.1, 1, 0.3], [0, 0.5, 0]], 1.19912, 1.8012),
        ([[0, -5, 0], [-2, 1, 3], [0, 4, 0]], 0.91413, 1.5727),
    ],
)
def test_a_full_lattice_has_bartletts_limit(weights, variance, quantile):
    covariances = signal.correlate(weights, weights)
    rho, full = covariances / covariances.max(), np.ones((15, 15), bool)
    mean, correlogram, variogram = 225 * moment_variances(rho, full, np.array([[1, -1]]))
    assert correlogram == pytest.approx(variance, abs=1e-5)
    assert stats.norm.ppf(0.95) * np.sqrt(correlogram) == pytest.approx(quantile, abs=1e-4)
    assert (mean, variogram) == pytest.approx((rho.sum(), 4 * correlogram))


def test_variances_under_a_mask_match_simulation():
    random, weights = np.random.default_rng(0), np.array([[0.2, 1, 0.6], [0.5, 0.9, 0], [0, 0, 0]])
    observed = random.random((40, 40)) < 0.5
    fields = ndimage.convolve(random.normal(size=(3000, 40, 40)), weights[None], mode="wrap")
    fields = np.where(observed, fields / np.sqrt((weights**2).sum()), np.nan)
    moments = normal_intervals(fields[0], max_lag=1).statistic
    rho = signal.correlate(weights, weights) / (weights**2).sum()
    simulated = moments(fields).var(axis=0) / np.r_[moments.sd**2, np.ones(8)]
    np.testing.assert_allclose(moment_variances(rho, observed, moments.lags), simulated, rtol=0.1)


@every_method
@pytest.mark.parametrize("shape", [(300,), (1, 300), (300, 1), (14, 23), (37, 45), (7, 8, 9)])
def test_estimates_are_means_over_the_pairs(method, shape):
    lattice = 5 + smooth(shape, empty=0.4)
    found = method(lattice)
    centred = np.pad(lattice - np.nanmean(lattice), 3, constant_values=np.nan)
    lagged = [np.roll(centred, lag, range(len(shape))) for lag in found.statistic.lags]
    products = [np.nanmean(centred * each) for each in lagged]
    gaps = [np.nanmean((centred - each) ** 2) for each in lagged]
    expected = np.r_[np.nanmean(lattice), np.r_[products, gaps] / np.nanvar(lattice)]
    np.testing.assert_allclose(found.estimate, expected, atol=1e-12)
    assert list(found.statistic.pairs) == [np.isfinite(centred * each).sum() for each in lagged]
    assert (found.lower < found.upper).all()


@every_method
@pytest.mark.parametrize(("scale", "level"), [(1e-9, 0), (1e6, 0), (3, -1e5)])
def test_scale_and_level_move_the_mean_alone(method, scale, level):
    lattice = smooth((14, 23), empty=0.5)
    plain, moved = numbers(method(lattice)), numbers(method(level + scale * lattice))
    moved[:, 0] = (moved[:, 0] - level) / scale
    np.testing.assert_allclose(moved, plain, atol=1e-8)


@every_method
def test_standard_errors_match_the_spread_over_fields_with_empty_cells(method):
    gaps = 0 * smooth((48, 48), empty=0.5)
    fields = [gaps + smooth((48, 48), seed=seed) for seed in range(1, 301)]
    estimates = [block_bootstrap(field).estimate for field in fields]
    errors = [method(field).standard_error for field in fields[:8]]
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.25)


@pytest.mark.parametrize("bootstrap", [sieve_bootstrap, block_bootstrap])
def test_an_own_statistic_sees_the_units_and_gaps_of_the_data(bootstrap):
    lattice = 100 + 7 * smooth((20, 20), empty=0.3)
    own = bootstrap(lattice, lambda cells: [np.nanmean(cells), np.isnan(cells).mean()])
    drawn = own.replicates(300)
    np.testing.assert_allclose(drawn[:, 0], bootstrap(lattice).replicates(300)[:, 0])
    assert drawn[:, 1].mean() == pytest.approx(np.isnan(lattice).mean(), abs=0.03)
    found = own.intervals(drawn)
    assert found.lower[0] < np.nanmean(lattice) < found.upper[0]


def test_sieve_intervals_undo_the_bias_of_a_small_lattice():
    plan = sieve_bootstrap(ndimage.gaussian_filter(smooth((12, 12)), 1.5), max_lag=1)
    found = plan.run()
    bias = plan.errors(plan.replicates(1000)).mean(axis=0)[1:5]
    assert (bias < 0).all()
    assert (found.upper[1:5] > found.estimate[1:5]).all()
    assert (found.upper[1:5] <= 1).all()


def test_blocks_are_copied_whole_from_every_place():
    scheme = block_bootstrap(np.arange(70.0).reshape(7, 10), side=3).scheme
    cells = np.round(scheme.draw(400, np.random.default_rng(0)) * np.arange(70).std() + 34.5)
    corners = cells[:, ::3, ::3].repeat(3, axis=1).repeat(3, axis=2)[:, :7, :10]
    assert (cells - corners == 10 * (np.arange(7)[:, None] % 3) + np.arange(10) % 3).all()
    assert set(corners.ravel()) == {10 * row + col for row in range(5) for col in range(8)}


def test_the_seed_decides_the_replicates_and_batches_differ():
    plan = sieve_bootstrap(smooth((12, 12)))
    drawn = plan.replicates(600)
    assert len(np.unique(drawn[:, 0])) == 600
    assert (drawn == plan.replicates(600)).all()
    assert (drawn[:, 0] != plan.replicates(600, seed=1)[:, 0]).all()


@every_method
@pytest.mark.parametrize(
    ("lattice", "reason"), [(np.ones((9, 9)), "equal"), (smooth((5, 5)), "25 cells with values")]
)
def test_unsuitable_lattices_get_a_reason(method, lattice, reason):
    with pytest.raises(UnsuitableLatticeError, match=reason):
        method(lattice)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cells: sieve_bootstrap(cells, order=0), "order"),
        (lambda cells: sieve_bootstrap(cells, order=9), "a lower order"),
        (lambda cells: sieve_bootstrap(cells, max_lag=-1), "max_lag"),
        (lambda cells: sieve_bootstrap(cells, np.mean), "allow for NaN"),
        (lambda cells: sieve_bootstrap(cells).run(5), "replicates"),
        (lambda cells: block_bootstrap(cells, side=0), "side"),
        (lambda cells: block_bootstrap(cells, side=7), "14 rows or columns"),
        (lambda cells: normal_intervals(cells, level=95), "level"),
        (lambda cells: normal_intervals(cells, cutoff=-1), "cutoff"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(smooth((12, 12), empty=0.1))
