import numpy as np
import pytest

from haarcast.evaluation import baselines
from haarcast.evaluation.baselines import Targets
from haarcast.evaluation.hedonic import hedonic
from haarcast.observations import Observations


def observations(x, y, year, value):
    return Observations(x, y, np.broadcast_to(year, len(x)), value, np.empty((len(x), 0)))


def plain_weighting(x, y, value, at, power):
    nearest = sorted(zip(np.hypot(x - at[0], y - at[1]), value, strict=True))[:12]
    return sum(v / d**power for d, v in nearest) / sum(1 / d**power for d, _ in nearest)


@pytest.mark.parametrize("noise", [0.0, 2.0])
def test_inverse_distance_matches_plain_loops(noise):
    rng = np.random.default_rng(0)
    (x, y), targets = rng.random((2, 60)), rng.random((2, 9))
    value = np.sin(5 * x) + y + noise * rng.standard_normal(60)

    def left_out(power):
        guesses = [
            plain_weighting(*np.delete([x, y, value], i, axis=1), (x[i], y[i]), power)
            for i in range(60)
        ]
        return np.sqrt(np.mean((value - guesses) ** 2))

    power = min((1, 2, 3), key=left_out)
    mean, sd = baselines.inverse_distance(observations(x, y, 0, value), *targets)
    np.testing.assert_allclose(mean, [plain_weighting(x, y, value, at, power) for at in targets.T])
    np.testing.assert_allclose(sd, left_out(power))


def test_a_target_on_a_known_place_takes_the_mean_of_its_rows():
    known = observations(np.array([0.0, 0, 1]), np.zeros(3), 0, np.array([1.0, 3, 9]))
    assert baselines.inverse_distance(known, np.zeros(1), np.zeros(1)).mean == [2]


def test_each_year_is_interpolated_alone_and_thresholding_keeps_a_step():
    rng = np.random.default_rng(1)
    (x, y), year = 0.99 * rng.random((2, 800)), np.arange(800) % 2
    value = 100 * year + 10 * (x > 0.5) + 0.1 * rng.standard_normal(800)
    targets = Targets(np.arange(2), np.array([0.8, 0.2]), np.array([0.3, 0.3]), np.array([1, 0]))
    found = baselines.interpolate(observations(x, y, year, value), targets)
    np.testing.assert_allclose(found["yearly_mean"].mean, [value[1::2].mean(), value[::2].mean()])
    np.testing.assert_allclose(found["yearly_mean"].sd, 5, rtol=0.02)
    np.testing.assert_allclose(found["thresholding"].mean, [110, 0], atol=0.1)
    assert np.isnan(found["thresholding"].sd).all()


@pytest.fixture
def panel():
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 40))
    wide = rng.standard_normal(40) + rng.standard_normal((4, 40)) + np.arange(4)[:, None]
    data = observations(np.tile(x, 4), np.tile(y, 4), np.arange(4).repeat(40), wide.ravel())
    return x, y, wide, data


def test_forecasters_match_a_wide_table(panel):
    x, y, wide, data = panel
    site, level = np.arange(40), wide.mean(axis=1, keepdims=True)
    found = baselines.forecast(data, np.tile(site, 4), Targets(site, x, y, np.full(40, 4)))
    anomaly = wide - level
    slope = np.polyfit(anomaly[:-1].ravel(), anomaly[1:].ravel(), 1)[0]
    for name, share in {"last_yearly_mean": 0, "last_value": 1, "site_ar1": slope}.items():
        guess = level + share * anomaly
        np.testing.assert_allclose(found[name].mean, guess[-1])
        np.testing.assert_allclose(found[name].sd, np.sqrt(np.mean((wide[1:] - guess[:-1]) ** 2)))


@pytest.mark.parametrize("site", [np.arange(160), np.arange(160) % 40], ids=["never", "always"])
def test_a_new_site_borrows_its_last_value_whether_or_not_others_repeat(panel, site):
    x, y, wide, data = panel
    targets = Targets(np.array([-1]), np.array([0.5]), np.array([0.5]), np.array([4]))
    found = baselines.forecast(data, site, targets)
    borrowed = baselines.inverse_distance(observations(x, y, 3, wide[-1]), targets.x, targets.y)
    np.testing.assert_allclose(found["last_value"].mean, borrowed.mean)
    assert all(np.isfinite(guess).all() for guess in found.values())


@pytest.mark.parametrize("target_year", [1, 3])
def test_hedonic_is_least_squares_with_an_intercept_for_each_year(target_year):
    rng = np.random.default_rng(0)
    (x, y, size, age), year = rng.random((4, 150)), np.arange(150) % 3
    value = 3 * size - age + year**2 + np.sin(6 * x) + rng.normal(0, 0.1, 150)
    slopes = np.linalg.lstsq(np.c_[size, age, np.eye(3)[year]], value, rcond=None)[0]
    # Its columns also hold a copy, a constant, one that changes only by year, and one of gaps.
    design = np.c_[size, 1e9 * age, size, np.ones(150), 0.1 * year, np.full(150, np.nan)]
    wanted = design[:20].copy()
    wanted[0, [0, 2]], wanted[1, 1] = np.nan, 1e30
    targets = Targets(np.arange(20), x[:20], y[:20], np.full(20, target_year))
    found = hedonic(Observations(x, y, year, value, design), np.arange(150), targets, wanted)
    size[0], age[1] = size.mean(), age.max()
    expected = np.c_[size, age][:20] @ slopes[:2] + slopes[2 + min(target_year, 2)]
    np.testing.assert_allclose(found.pop("hedonic").mean, expected, atol=1e-8)
    [(mean, sd)] = found.values()
    assert np.isfinite([mean, sd]).all()
