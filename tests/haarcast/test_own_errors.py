"""Rows with measurement errors of their own, through the estimator and against simulated truths."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from haarcast import Haarcast
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import Options
from haarcast.multiscale.fitting import in_order
from haarcast.observations import Observations, merge_repeats, precision_of
from haarcast.prediction import join_predictions
from tests.haarcast.fields import MATERN, estimates, field, hills


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def model():
    return Haarcast(frames=8)


@pytest.mark.parametrize("smoothness", [0.5, 2.5])
def test_weighted_rows_come_near_kriging_with_the_true_law(smoothness):
    errors, covered = [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        places = rng.random((1000, 2))
        truth, se = field(rng, places, smoothness, 0.15), np.where(np.arange(600) < 120, 0.1, 1.0)
        (x, y), value, at = places[:600].T, rng.normal(truth[:600], se), places[600:].T
        weighted, unweighted = (model().fit(x, y, value, standard_error=e) for e in (se, None))
        K = MATERN[smoothness](cdist(places, places[:600]) / 0.15)
        best = K[600:] @ np.linalg.solve(K[:600] + np.diag(se**2), value)
        means = [each.predict(*at)["mean"] for each in (weighted, unweighted)]
        errors.append([rmse(each - truth[600:]) for each in (*means, best)])
        new = rng.normal(truth[600:], se[:400])
        found = weighted.predict(*at, standard_error=se[:400])
        inside = ((found.lower < new) & (new < found.upper)).values[0]
        covered.append([inside[:120].mean(), inside[120:].mean()])
    with_errors, without, least = np.mean(errors, axis=0)
    assert with_errors - least < (without - least) / 3
    assert with_errors < 1.1 * least
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.03)


def test_the_noise_is_what_the_stated_errors_leave():
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.random((2, 300)), 4)
    se, year = rng.uniform(0, 1, 1200), np.arange(1200) // 300
    value = rng.normal(hills(x, y), np.hypot(se, 0.3))
    found = estimates(model().fit(x, y, value, year, standard_error=se))
    assert found["sigma2"] ** 0.5 == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize("share", [0.05, 0.7])
def test_rows_with_huge_errors_change_next_to_nothing(share):
    """They would otherwise set the yearly means, the units, the effects and the intervals."""
    rng = np.random.default_rng(1)
    (x, y), size, year = rng.random((2, 2400)), rng.standard_normal(2400), np.arange(2400) % 3
    se, at = np.where(rng.random(2400) < share, 1e6, 0.0), rng.random((2, 300))
    value = rng.normal(hills(x, y) + 0.5 * size + 0.1 * year, np.hypot(se, 0.2))
    sound = se == 0
    clean = model().fit(x[sound], y[sound], value[sound], year[sound], {"size": size[sound]})
    mixed = model().fit(x, y, value, year, {"size": size}, standard_error=se)
    assert mixed.suspects.empty
    assert estimates(mixed)["size"] == pytest.approx(estimates(clean)["size"], abs=0.01)
    expected, found = (each.predict(*at, [1, 3], {"size": 0 * at[0]}) for each in (clean, mixed))
    assert rmse(found["mean"] - expected["mean"]) < 0.3 * expected.sd.mean()
    assert found.sd.mean("place").values == pytest.approx(expected.sd.mean("place"), rel=0.15)


@pytest.mark.parametrize("through", [None, 2])
def test_a_year_of_worthless_rows_spoils_no_other_and_follows_its_neighbours(through):
    rng = np.random.default_rng(5)
    (x, y), year, at = np.tile(rng.random((2, 150)), 4), np.arange(600) // 150, rng.random((2, 99))
    se = np.where(year == 3, 1e4, 0.0)
    value = rng.normal(hills(x, y) + 0.1 * year, np.hypot(se, 0.05))
    rows = Observations(x, y, year, value, np.empty((600, 0)), precision_of(se))

    def predicted(rows):
        data = InMemoryData(rows)
        groups = data.predict(data.fit(Options(frames=4, through=through)), *at, (1, 3, 4))
        return join_predictions([each for _, each in groups], axis=1)

    expected, found = predicted(rows.select(year < 3)), predicted(rows)
    assert found.sd[:, 0].mean() == pytest.approx(expected.sd[:, 0].mean(), rel=0.1)
    assert rmse(found.mean[:, 0] - expected.mean[:, 0]) < 0.02
    errors = found.mean - hills(*at)[:, None] - [0.1, 0.3, 0.4]
    assert rmse(errors) < 0.3
    assert (np.abs(errors) < 2 * found.sd).mean() > 0.95


def test_worthless_rows_give_a_place_no_history():
    rng = np.random.default_rng(6)
    (x, y), year = np.tile(rng.random((2, 300)), 2), np.arange(600) // 300
    se = np.tile(np.where(np.arange(300) < 40, 1e3, 0.0), 2)
    fitted = model().fit(x, y, rng.normal(hills(x, y), se + 0.02), year, standard_error=se)
    there, beside = (fitted.predict(x[:40] + step, y[:40]) for step in (0.0, 1e-9))
    np.testing.assert_allclose(there.to_array(), beside.to_array(), atol=1e-3)


def test_of_equal_values_the_most_precise_is_fitted():
    rows = Observations(*np.zeros((4, 2)), np.empty((2, 0)), np.array([1e-4, 1e4]))
    assert in_order(rows).precision.tolist() == [1e4]


def test_errors_of_zero_are_no_errors():
    x, y, noise = np.random.default_rng(2).random((3, 200))
    plain, zeros = (
        model().fit(x, y, x + noise, standard_error=se).predict(y, x) for se in (None, 0 * x)
    )
    assert plain.identical(zeros)


def test_a_targets_error_widens_its_interval_and_not_the_surfaces():
    x, y, noise = np.random.default_rng(2).random((3, 200))
    fitted = model().fit(x, y, x + noise)
    plain, rough = (fitted.predict(y, x, standard_error=se) for se in (None, noise))
    np.testing.assert_allclose(rough.sd**2, plain.sd**2 + noise**2)
    assert rough.sd_surface.identical(plain.sd_surface)


@pytest.mark.parametrize(
    ("error", "message"), [(-1.0, "negative"), (np.inf, "not finite"), (np.nan, "not finite")]
)
def test_an_impossible_error_is_refused_with_its_position(error, message):
    x, y, se = np.random.default_rng(3).random((3, 30))
    se[7] = error
    with pytest.raises(ValueError, match=f"standard_error is {message} at position 7"):
        model().fit(x, y, x, standard_error=se)


def test_the_papers_model_refuses_them():
    x, y, se = np.random.default_rng(3).random((3, 30))
    with pytest.raises(ValueError, match="no standard errors"):
        Haarcast("paper").fit(x, y, x, standard_error=se)


@pytest.mark.parametrize("seed", range(5))
def test_merged_rows_have_the_variance_of_their_weighted_mean_under_any_noise(seed):
    rng = np.random.default_rng(seed)
    place, se = np.sort(rng.integers(6, size=40)).astype(float), rng.choice([0, 0.1, 5], 40)
    rows = Observations(
        place, place, np.zeros(40, int), rng.random(40), np.empty((40, 0)), precision_of(se)
    )
    halves = map(rows.select, np.array_split(np.arange(40), 2))
    merged = merge_repeats(
        [merge_repeats(halves, lambda r: r.weights(0.3))], lambda r: r.weights(0.3)
    )
    shares = (merged.x[:, None] == place) / (0.3 + se**2)
    shares /= shares.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(merged.value, shares @ rows.value)
    for noise in (0.3, 7.0):
        found = noise / merged.count + 1 / merged.precision
        np.testing.assert_allclose(found, shares**2 @ (noise + se**2))


def test_dates_count_as_their_years():
    x, y = np.random.default_rng(4).random((2, 60))
    dates = np.array(["2019-12-31", "2020-01-01"] * 30, "datetime64[D]")
    for given in (dates, dates.astype("datetime64[Y]"), dates.tolist()):
        assert model().fit(x, y, x, given).predict(x, y).year.values.tolist() == [2019, 2020]
