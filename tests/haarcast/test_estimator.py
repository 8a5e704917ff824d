"""The estimator on simulated fields, against their truth and against exact kriging."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from haarcast import Haarcast


def exponential(a, b):
    return np.exp(-cdist(a, b) / 0.2)


def fields(rng, places, count):
    factor = np.linalg.cholesky(exponential(places, places) + 1e-9 * np.eye(len(places)))
    return (factor @ rng.standard_normal((len(places), count))).T


def panel(seed, sites, years, rho=0.8, noise=0.3):
    """Places (sites, 2) and values (years, sites)."""
    rng = np.random.default_rng(seed)
    places = rng.random((sites, 2))
    surface = fields(rng, places, years)
    for t in range(1, years):
        surface[t] = rho * surface[t - 1] + np.sqrt(1 - rho**2) * surface[t]
    return places, surface + noise * rng.standard_normal(surface.shape)


def fit(places, values, **options):
    x, y = np.tile(places.T, len(values))
    return Haarcast(**options).fit(x, y, values.ravel(), np.arange(len(values)).repeat(len(places)))


def covered(found, truth):
    return ((found.lower.values < truth) & (truth < found.upper.values)).mean()


def test_it_is_nearly_as_accurate_as_kriging_with_the_true_covariance_and_beats_the_paper():
    places, values = panel(0, 1500, 1)
    known, hidden, truth = places[:1000], places[1000:], values[0, 1000:]
    weights = np.linalg.solve(exponential(known, known) + 0.09 * np.eye(1000), values[0, :1000])
    best = np.std(truth - exponential(hidden, known) @ weights)
    ensemble, paper = (
        np.std(
            truth - fit(known, values[:, :1000], method=method).predict(*hidden.T)["mean"].values
        )
        for method in ("ensemble", "paper")
    )
    assert ensemble < 1.04 * best
    assert paper > 1.1 * ensemble


@pytest.mark.parametrize(("sites", "years", "replicates"), [(50, 1, 20), (300, 4, 6), (80, 20, 3)])
def test_intervals_cover_hidden_sites(sites, years, replicates):
    shares = []
    for seed in range(replicates):
        places, values = panel(seed, sites + 200, years)
        found = fit(places[:sites], values[:, :sites]).predict(*places[sites:].T)
        shares.append(covered(found, values[:, sites:]))
    assert 0.92 <= np.mean(shares) <= 0.98


def test_forecasts_beat_last_years_value_and_their_intervals_cover():
    shares, ratios = [], []
    for seed in range(10):
        places, values = panel(seed, 200, 11, rho=0.6, noise=0.6)
        found = fit(places, values[:-1]).forecast(*places.T)
        shares.append(covered(found, values[-1:]))
        ratios.append(np.std(values[-1] - found["mean"].values) / np.std(values[-1] - values[-2]))
    assert 0.92 <= np.mean(shares) <= 0.98
    assert np.mean(ratios) < 0.87


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_sites_that_never_repeat_share_one_persistent_map(seed):
    places, values = panel(seed, 2000, 1, noise=0.1)
    x, y, value, year = *places[:1600].T, values[0, :1600], np.arange(1600) % 8
    pooled, apart = (Haarcast().fit(x, y, value + each, each) for each in (0 * year, year))
    errors = [
        np.std(values[0, 1600:] - model.predict(*places[1600:].T, 0)["mean"].values)
        for model in (pooled, apart)
    ]
    assert errors[1] < 1.03 * errors[0]


def test_intervals_are_wider_in_a_noisy_district_a_volatile_year_and_a_hole():
    rng = np.random.default_rng(2)
    places, values = panel(2, 1200, 3, noise=0.1)
    values += (places[:, 0] > 0.7) * rng.standard_normal(values.shape)
    values[1] *= 3
    rim = np.hypot(*(places - [0.3, 0.7]).T) > 0.2
    sd = fit(places[rim], values[:, rim]).predict([0.3, 0.9, 0.3], [0.2, 0.2, 0.7]).sd.values
    assert sd[0, 1] > 1.8 * sd[0, 0]
    assert sd[0, 2] > 1.5 * sd[0, 0]
    assert sd[1, 0] > 2 * sd[0, 0]


def test_an_answer_depends_on_neither_the_other_targets_nor_the_order_of_rows():
    places, values = panel(3, 200, 3)
    others = np.random.default_rng(0).normal(0.5, 1, (300, 2))
    alone = fit(places, values).predict([0.4], [0.6], 5)
    together = fit(places[::-1], values[:, ::-1]).predict(*np.r_[[[0.4, 0.6]], others].T, [1, 5, 9])
    for name in ("mean", "sd"):
        assert together[name].sel(year=5)[0] == pytest.approx(alone[name].item(), abs=1e-8)


def test_covariate_effects_are_recovered_with_honest_standard_errors():
    scores = []
    for seed in range(25):
        places, values = panel(seed, 300, 1)
        rng = np.random.default_rng([seed, 1])
        table = pd.DataFrame(
            {"height": fields(rng, places, 1)[0], "use": rng.choice(["a", "b"], 300)}
        )
        value = values[0] + 2 * table.height - 0.5 * (table.use == "b")
        rows = Haarcast().fit(*places.T, value, covariates=table).parameters.set_index("name")
        rows = rows.loc[["height", "use=b"]]
        scores.append((rows.estimate - [2, -0.5]) / rows.standard_error)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.6
    assert 0.6 < np.std(scores) < 1.3


def test_a_covariate_moves_the_answer_and_a_redundant_one_has_no_standard_error():
    places, values = panel(4, 200, 1)
    height = np.random.default_rng(0).standard_normal(200)
    table = {"height": height, "same": np.full(200, 7.1)}
    with pytest.warns(RuntimeWarning, match="cannot separate the effect of same"):
        model = Haarcast().fit(*places.T, values[0] + 3 * height, covariates=table)
    mean = model.predict([0.5] * 2, [0.5] * 2, covariates={"height": [0, 1], "same": [7.1] * 2})[
        "mean"
    ]
    assert np.diff(mean[0]).item() == pytest.approx(3, abs=0.1)
    assert np.isnan(model.parameters.set_index("name").standard_error["same"])


def test_a_year_of_identical_values_harms_no_other():
    places, values = panel(5, 400, 4)
    errors = []
    for flat in (False, True):
        known = values[:, :300] * [[1], [not flat], [1], [1]]
        errors.append(
            np.std(
                values[3, 300:]
                - fit(places[:300], known).predict(*places[300:].T, 3)["mean"].values
            )
        )
    assert errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda model: model.fit([0, 1], [0, 1], [1.0, np.nan]),
            "value is not finite at position 1",
        ),
        (lambda model: model.fit([0, 1], [0], [1, 2]), "same length"),
        (lambda model: model.fit([0, 0], [1, 1], [1, 2]), "two distinct places"),
        (lambda model: model.fit([0, 1], [0, 1], [1, 2], [0.5, 1]), "whole numbers"),
        (lambda model: model.predict([0], [0]), "call fit first"),
        (lambda model: model.fit([0, 1], [0, 1], [1, 2]).forecast(), "two years"),
        (lambda model: Haarcast("kriging"), "'ensemble' or 'paper'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(Haarcast())
