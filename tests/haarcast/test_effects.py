"""Curved effects, products of covariates and their bands, on simulated data."""

import numpy as np
import pandas as pd
import pytest

from haarcast import Haarcast
from haarcast.observations import Observations
from haarcast.trend.imputation import Imputation
from haarcast.trend.regression import least_squares
from haarcast.trend.smoothing import prior_variances
from tests.haarcast.fields import estimates, hills


def hump(depth):
    return -(np.log(depth / 120) ** 2)


def fitted(rng, effect, table, noise=0.2, years=4, **keys):
    """Fit to rows whose years come in order."""
    (x, y), year = rng.random((2, len(effect))), np.arange(len(effect)) * years // len(effect)
    value = 0.3 * hills(x, y) + effect + noise * rng.standard_normal(len(effect))
    model = Haarcast(frames=2, screen="off", local_kriging=False, boosting=False)
    return model.fit(x, y, value, year, table, **keys)


def inside(rows, truth):
    return ((rows.lower <= truth) & (truth <= rows.upper)).mean()


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    depth, warmth = 130 * np.exp(0.5 * rng.standard_normal(1200)), rng.standard_normal(1200)
    table = pd.DataFrame({"depth": depth, "warmth": warmth, "gear": rng.choice([*"abc"], 1200)})
    return fitted(rng, hump(depth) + 0.3 * warmth + (table.gear == "b"), table), table


def test_a_hump_is_recovered_inside_its_band(survey):
    model, table = survey
    curve = model.effects.query("covariate == 'depth'")
    assert inside(curve, hump(curve.value) - hump(table.depth).mean()) > 0.85
    assert 100 < curve.value[curve.effect.idxmax()] < 140
    assert curve.sd.median() < 0.03


def test_a_straight_effect_stays_straight_and_each_category_has_a_band(survey):
    model, table = survey
    line, gears = (model.effects.query(f"covariate == {name!r}") for name in ("warmth", "gear"))
    straight = estimates(model)["warmth"] * (line.value - table.warmth.mean())
    np.testing.assert_allclose(line.effect, straight, atol=1e-9)
    assert gears.category.tolist() == [*"abc"]
    assert (abs(gears.effect - [0, 1, 0] + (table.gear == "b").mean()) < 3 * gears.sd).all()


def test_predictions_follow_the_curve_and_go_on_at_its_average_slope(survey):
    model, table = survey
    curve, slope = model.effects.query("covariate == 'depth'"), estimates(model)["depth"]
    assert slope == pytest.approx(np.polyfit(table.depth, hump(table.depth), 1)[0], rel=0.1)
    depth = np.append(curve.value, curve.value.max() + 100)
    targets = pd.DataFrame({"depth": depth, "warmth": 0.0, "gear": "a"})
    mean = model.predict(0 * depth, 0 * depth, [0], targets)["mean"].to_numpy()[0]
    np.testing.assert_allclose(np.diff(mean), [*np.diff(curve.effect), 100 * slope], atol=1e-9)


def test_bands_cover_curves_in_rough_rows():
    covered = []
    for rng in map(np.random.default_rng, range(8)):
        depth, error = 130 * np.exp(0.5 * rng.standard_normal(600)), rng.lognormal(-0.5, 1, 600)
        effect = 2 * hump(depth) + error * rng.standard_normal(600)
        curve = fitted(rng, effect, {"depth": depth}, years=1, standard_error=error).effects
        covered.append(inside(curve, 2 * (hump(curve.value) - hump(depth).mean())))
    assert np.mean(covered) > 0.88


def test_a_gap_gets_the_curves_mean_and_its_variance():
    rng = np.random.default_rng(1)
    size = rng.standard_normal(600)
    model = fitted(rng, size**2, {"size": size}, years=1)
    with pytest.warns(RuntimeWarning, match="missing"):
        gap = model.predict([0.5], [0.5], covariates={"size": [np.nan]})
    assert gap["mean"].item() == pytest.approx(model.predict([0.5], [0.5])["mean"].item())
    assert gap.sd.item() == pytest.approx(np.std(size**2), rel=0.1)


TRUTHS = {
    "a logarithm": lambda a, b, flat: np.log(np.exp(0.4 * a) + 0.1),
    "a product": lambda a, b, flat: 0.2 * a * b,
    "a threshold in both": lambda a, b, flat: 0.5 * ((a > 0) & (b > 0)),
    "a curve for one category": lambda a, b, flat: 0.3 * flat * np.abs(a),
}


@pytest.mark.parametrize("truth", TRUTHS)
def test_a_change_in_the_mix_leaves_the_average_house_alone(truth):
    """In the second year sizes vary more, go with age, and are more often those of flats."""
    rng, late = np.random.default_rng(2), np.arange(2000) >= 1000
    a, b = rng.standard_normal((2, 2000))
    a, b, flat = a * (0.7 + 0.7 * late), b + late * a, rng.random(2000) < 0.3 + 0.4 * late
    table = {"size": np.exp(0.4 * a), "age": b, "kind": np.where(flat, "flat", "house")}
    model = fitted(rng, TRUTHS[truth](a, b, flat), table, noise=0.1, years=2)
    first, second = model.predict(*rng.random((2, 200)))["mean"].mean("place").to_numpy()
    assert abs(second - first) < 0.02


def test_a_fit_to_some_of_the_years_has_the_same_average_house():
    rng, year = np.random.default_rng(3), np.repeat([0, 1], 100)
    size = rng.standard_normal(200) + 3 * year
    rows = Observations(*rng.random((2, 200)), year, 2 * size, size[:, None])
    effects = least_squares(rows.select(year == 1), Imputation.of(rows))
    assert effects.removed_from(rows).value == pytest.approx(2 * size.mean())


@pytest.mark.parametrize("far", [1e4, -1e18])
def test_one_far_value_does_not_spoil_the_curve(far):
    rng = np.random.default_rng(4)
    size = np.append(rng.standard_normal(499), far)
    value = np.cos(size.clip(-3, 3)) + rng.normal(0, 0.1, 500)
    rows = Observations(*rng.random((2, 500)), np.zeros(500, int), value, size[:, None])
    effects = least_squares(rows, Imputation.of(rows))
    assert effects.removed_from(rows).value.std() < 0.12


def test_a_large_sample_tries_a_faint_curve_on_a_strong_map_and_few_others():
    rng = np.random.default_rng(7)
    (x, y), design = rng.random((2, 8000)), rng.standard_normal((8000, 6))
    value = 5 * hills(x, y) + 0.05 * design[:, 2] ** 2 + rng.normal(0, 0.3, 8000)
    tried = Imputation.of(Observations(x, y, np.zeros(8000, int), value, design)).nonlinear
    assert (2,) in [each.columns for each in tried]
    assert len(tried) <= 3


def test_the_penalty_maximises_the_dense_marginal_likelihood():
    rng = np.random.default_rng(5)
    X = rng.standard_normal((60, 5))
    y = X @ rng.standard_normal(5) + rng.standard_normal(60)

    def deviance(variance):
        covariance = np.eye(60) + variance * X @ X.T
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    best = min(np.geomspace(1e-3, 30, 200), key=deviance)
    assert prior_variances(X.T @ X, X.T @ y, [np.arange(5)], 30.0) == pytest.approx(best, rel=0.12)


def test_without_covariates_the_table_is_empty():
    assert fitted(np.random.default_rng(6), np.zeros(80), None, years=1).effects.shape == (0, 7)
