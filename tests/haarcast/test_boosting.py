"""The boosted correction, and the switches of the parts, through the estimator."""

import numpy as np
import pandas as pd
import pytest

from haarcast import Haarcast
from tests.haarcast.fields import estimates, hills

NOISE = 0.2


def curved(table):
    """Flats of one vintage are dear, which is too narrow a rule for the curves and products."""
    return np.cos(2 * table.age) + 2 * (table.kind == "flat") * (abs(table.age - 1) < 0.3)


def straight(table):
    return 0.8 * table.age + (table.kind == "flat")


def sales(effect, rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    (x, y), (junk, age) = rng.random((2, rows)), rng.uniform(-2, 2, (2, rows))
    table = pd.DataFrame({"junk": junk, "kind": rng.choice(["flat", "house"], rows), "age": age})
    return x, y, hills(x, y) + effect(table) + rng.normal(0, NOISE, rows), table


def fitted(effect, rows=1500, seed=0, **switches):
    x, y, value, table = sales(effect, rows, seed)
    return Haarcast(frames=4, screen="off", **switches).fit(x, y, value, covariates=table)


def predicted(model, effect):
    x, y, value, table = sales(effect, seed=99)
    return model.predict(x, y, covariates=table).isel(year=0), value


def has_boosting(model):
    return "importance of age" in estimates(model)


@pytest.fixture(scope="module")
def model():
    return fitted(curved)


def test_it_finds_an_interaction_that_the_effects_miss(model):
    (found, value), off = predicted(model, curved), fitted(curved, boosting=False)
    assert not has_boosting(off)
    assert np.std(value - found["mean"].values) < 1.5 * NOISE
    assert np.std(value - predicted(off, curved)[0]["mean"].values) > 1.8 * NOISE
    assert 0.92 < ((found.lower <= value) & (value <= found.upper)).mean() < 0.98


def test_importances_rank_real_covariates_above_a_useless_one(model):
    age, kind, junk = (estimates(model)[f"importance of {n}"] for n in ("age", "kind", "junk"))
    assert age > kind > junk
    assert age + kind + junk <= 1


def test_a_second_fit_gives_the_same_bytes(model):
    first, second = (predicted(each, curved)[0] for each in (model, fitted(curved)))
    assert first.to_array().values.tobytes() == second.to_array().values.tobytes()


@pytest.mark.parametrize("seed", range(3))
def test_it_is_dropped_when_effects_are_linear(seed):
    assert not has_boosting(fitted(straight, seed=seed))


def test_it_can_be_forced_on_linear_effects_at_little_cost():
    forced = fitted(straight, boosting=True)
    assert has_boosting(forced)
    (on, value), (off, _) = predicted(forced, straight), predicted(fitted(straight), straight)
    assert np.std(value - on["mean"].values) < 1.05 * np.std(value - off["mean"].values)


def test_a_part_that_is_forced_on_and_cannot_act_says_why():
    x, y, value, _ = sales(straight, 300)
    with pytest.warns(RuntimeWarning, match="boosting .* no covariates"):
        Haarcast(frames=2, boosting=True).fit(x, y, value)
    with pytest.warns(RuntimeWarning, match="boosting .* too few rows"):
        assert not has_boosting(fitted(curved, 40, boosting=True))
    with pytest.warns(RuntimeWarning, match="local_kriging .* too few rows"):
        Haarcast(frames=2, local_kriging=True).fit(x[:8], y[:8], value[:8])


@pytest.mark.parametrize("switch", ["local_kriging", "boosting"])
def test_a_switch_is_refused_under_the_paper_or_if_it_is_not_one(switch):
    with pytest.raises(ValueError, match="need method='ensemble'"):
        Haarcast("paper", **{switch: True})
    with pytest.raises(ValueError, match=switch):
        Haarcast(**{switch: "sometimes"})
