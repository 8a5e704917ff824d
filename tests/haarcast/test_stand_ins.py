"""Stand-ins for a family's rows: against dense algebra on one tree, and through `Haarcast`."""

import numpy as np
import pytest
from scipy.special import expit

from haarcast import Haarcast
from haarcast.multiscale.covariances import level_covariances
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.model import MultiscaleModel, Profile
from haarcast.multiscale.window import Window
from haarcast.observation.families import family_named
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations, YearlySummary
from haarcast.quadtree.frames import cell_keys
from haarcast.stand_ins.propagation import propagate
from haarcast.trend.covariates import Effects
from tests.haarcast.fields import field

NAMES = ["poisson", "negative_binomial", "binomial", "tweedie"]


def observed(rng, name, latent, size):
    mean = size * np.exp(latent)
    if name == "binomial":
        return rng.binomial(size.astype(int), expit(latent)) * 1.0
    if name == "tweedie":
        return rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
    return rng.poisson(mean * (rng.gamma(2, 0.5, len(mean)) if name != "poisson" else 1)) * 1.0


def one_tree(rows):
    """Give a model with one frame, and the dense covariance of the rows' latent values under it."""
    levels = (0.1,) * 6
    profile = Profile(levels, (0.03,) * 6, (0.5,) * 6, 0.05, (1.0, 1.0), 0.0)
    summary = YearlySummary((0, 1), (1, 1), (0.0, 0.0), (1.0, 1.0))
    model = MultiscaleModel(rows.domain(), summary, 1.0, OUTER_LEVELS + 3, profile, 1, 0)
    columns, codes = Window(model, (0, 1), (0, 1)).columns, model.frames[0].codes(rows.x, rows.y)
    years = np.ix_(rows.year, rows.year)
    K = columns.mean_prior[years] + profile.noise_at(np.ones(1)) * np.eye(len(rows))
    for level, own in enumerate(level_covariances(profile, columns)):
        K += own[years] * np.equal.outer(*[cell_keys(codes, level)] * 2)
    return model, K


@pytest.mark.parametrize("name", NAMES)
def test_one_tree_agrees_with_a_dense_laplace_approximation(name):
    """Large sizes make the posterior nearly normal, so that its mode and its mean agree."""
    rng, family = np.random.default_rng(0), family_named(name)
    x, y = rng.random((2, 160))
    size, year = np.full(160, 60.0), np.arange(160) % 2
    value = observed(rng, name, np.sin(5 * x) + 0.3 * year, size)
    rows = Observations(x, y, year, value, np.empty((160, 0)))
    (model, K), mode = one_tree(rows), np.zeros(160)
    for _ in range(60):
        slope, curvature = family.derivatives(value, mode, size)
        covariance = np.linalg.inv(np.linalg.inv(K) + np.diag(curvature))
        mode += 0.5 * (covariance @ (curvature * mode + slope) - mode)
    evidence = FamilyRows(family, value, size)
    found = propagate(model, Effects(), rows, evidence, evidence.first_guess(), 50)
    mean, variance = evidence.posterior(found.cavities)
    assert found.settled
    assert np.abs((mean - mode) / np.diag(covariance) ** 0.5).max() < 0.35
    np.testing.assert_allclose(variance, np.diag(covariance), rtol=0.15)
    # The stand-ins must give that same posterior through plain Gaussian algebra.
    gain = K @ np.linalg.inv(K + np.diag(found.stand_ins.variance))
    np.testing.assert_allclose(gain @ found.stand_ins.mean, mean, atol=0.01)
    np.testing.assert_allclose(np.diag(K - gain @ K), variance, rtol=0.03)


def survey(name, rows=900, seed=1):
    rng = np.random.default_rng(seed)
    places, depth = rng.random((rows, 2)), rng.normal(size=rows)
    latent = field(rng, places, 1.5, 0.15, count=1)[:, 0] - 0.5 * depth**2 - 0.5
    size = rng.integers(1, 6, rows) * 1.0
    truth = size * (expit(latent) if name == "binomial" else np.exp(latent))
    return places, depth, size, truth, observed(rng, name, latent, size)


@pytest.mark.parametrize("name", NAMES)
def test_hidden_rows_get_their_sum_their_zeros_and_their_intervals(name):
    (places, depth, size, truth, value), role = survey(name), family_named(name).size_role
    seen, hidden = slice(500), slice(500, None)
    model = Haarcast(family=name, frames=8).fit(
        *places[seen].T, value[seen], covariates={"depth": depth[seen]}, **{role: size[seen]}
    )
    given = {"covariates": {"depth": depth[hidden]}, role: size[hidden]}
    found, value = model.predict(*places[hidden].T, **given).isel(year=0), value[hidden]
    assert found["mean"].sum() == pytest.approx(truth[hidden].sum(), rel=0.15)
    assert np.corrcoef(found["mean"], truth[hidden])[0, 1] > 0.8
    assert found.chance_of_zero.mean() == pytest.approx(np.mean(value == 0), abs=0.06)
    assert ((found.lower <= value) & (value <= found.upper)).mean() > 0.93
    assert found.lower.min() >= 0
    rates = model.sample(*places[hidden][:40].T, draws=400).mean("draw")
    np.testing.assert_allclose(rates, model.predict(*places[hidden][:40].T)["mean"], rtol=0.15)


def test_amounts_in_other_units_give_the_same_predictions():
    rng = np.random.default_rng(6)
    x, y = rng.random((2, 180))
    value = rng.gamma(rng.poisson(np.exp(np.sin(4 * x))))
    plain, large = (
        Haarcast(family="tweedie", frames=4).fit(x, y, unit * value).predict(x, y).mean()
        for unit in (1.0, 1e9)
    )
    np.testing.assert_allclose(large.chance_of_zero, plain.chance_of_zero, atol=0.01)
    np.testing.assert_allclose(large.upper / 1e9, plain.upper, rtol=0.025)


def test_a_year_and_a_category_of_zeros_give_small_finite_rates():
    places, _, size, _, value = survey("poisson", 600)
    year, gear = np.arange(600) % 3, np.where(np.arange(600) % 7, "net", "rod")
    value = value * (year != 1) * (gear != "rod")
    model = Haarcast(family="poisson", frames=4)
    model.fit(*places.T, value, year, {"gear": gear}, exposure=size)
    nets, rods = (
        model.predict(*places[:50].T, covariates={"gear": [each] * 50})["mean"].mean("place")
        for each in ("net", "rod")
    )
    assert nets.sel(year=1) < 0.1 * nets.sel(year=0)
    assert (rods < 0.2 * nets).all()


@pytest.mark.parametrize(
    ("name", "value", "more", "words"),
    [
        ("poisson", [1, -1, 2], {}, "negative at position 1"),
        ("poisson", [1, 0, 2.5], {}, "whole number at position 2"),
        ("binomial", [1, 3, 0], {"trials": [2, 2, 2]}, "more positives than trials at position 1"),
        ("tweedie", [1, 0, 2], {"exposure": [0, 1, 1]}, "exposure is not positive at position 0"),
        ("tweedie", [0, 0, 0], {}, "every value is zero"),
        ("poisson", [1, 0, 2], {"trials": [2, 2, 2]}, "has no trials"),
        ("gaussian", [1, 0, 2], {"exposure": [2, 2, 2]}, "has no exposure"),
        ("poisson", [1, 0, 2], {"standard_error": [1, 1, 1]}, "needs the gaussian family"),
    ],
)
def test_rows_that_a_family_cannot_have_are_refused(name, value, more, words):
    with pytest.raises(ValueError, match=words):
        Haarcast(family=name).fit([0, 1, 2], [0, 1, 0], value, **more)


@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_forecasts_after_a_year_of_zeros_stay_near_the_data(name):
    (places, _, _, _, value), year = survey(name, 450), np.arange(450) % 3
    model = Haarcast(family=name, frames=4).fit(*places.T, value * (year < 2), year)
    found = model.predict(*places[:60].T, years=range(5))
    assert (found["mean"].mean("place") < 5 * value.mean()).all()
    assert found.sd.max() < 20 * value.max()


@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_one_positive_row_gets_a_warning_and_finite_forecasts(name):
    places, value = survey(name, 450)[0], 3.0 * (np.arange(450) == 7)
    with pytest.warns(RuntimeWarning, match="too few to fit a map"):
        model = Haarcast(family=name, frames=4).fit(*places.T, value, np.arange(450) % 3)
    assert model.forecast()["mean"].mean() < 5 * value.mean()
    assert np.isfinite(model.predict(*places[:60].T).to_array()).all()
