"""Awkward covariates, and gaps in them, on simulated data."""

import warnings

import numpy as np
import pandas as pd
import pytest

from haarcast import Haarcast
from haarcast.observations import Observations
from haarcast.screening.effects import linear_effects
from haarcast.trend.imputation import Imputation
from tests.haarcast.fields import hills

pytestmark = pytest.mark.filterwarnings("ignore:.*(rows are kept|cannot separate)")


def sales(rng, count, years=4):
    x, y = rng.random((2, count))
    year, size = rng.integers(0, years, count), rng.standard_normal(count)
    value = hills(x, y) + 0.2 * year + rng.normal(0, 0.2, count)
    return pd.DataFrame({"x": x, "y": y, "year": year, "size": size, "value": value})


def fitted(rows, names, **keys):
    model = Haarcast(frames=4, local_kriging=False, **{"boosting": False} | keys)
    return model.fit(rows.x, rows.y, rows.value, rows.year, rows[names])


def predicted(model, rows, names):
    """Give each row's mean and sd in its own year."""
    found = model.predict(rows.x, rows.y, rows.year, rows[names])
    entry = np.searchsorted(found.year, rows.year), np.arange(len(rows))
    return found["mean"].to_numpy()[entry], found.sd.to_numpy()[entry]


def by_year(rng, rows):
    return rng.standard_normal(9).round(2)[rows.year]


def jitter_for(rng, rows):
    return 10.0 ** rng.integers(-15, -2) * rng.standard_normal(len(rows))


AWKWARD = {
    "constant": lambda rng, t: [0.1 + 0 * t.x, 5 + jitter_for(rng, t)],
    "constant by year": lambda rng, t: [
        by_year(rng, t),
        by_year(rng, t) + jitter_for(rng, t),
        t.year,
    ],
    "constant by site": lambda rng, t: [t.x, t.y, t.x + t.y],
    "collinear": lambda rng, t: [t["size"], 3 * t["size"] + jitter_for(rng, t), t["size"] + t.year],
    "huge": lambda rng, t: [1e13 + t["size"], 1e90 * t.x, 1e-200 * t.y, 1e12 * by_year(rng, t)],
    "more terms than rows": lambda rng, t: list(rng.standard_normal((70, len(t)))),
    "category of one year": lambda rng, t: [
        np.where(t.year == 1, "a", "b"),
        np.where((t.year == 2) & (t.x < 0.5), "c", "d"),
    ],
    "gaps": lambda rng, t: [
        t["size"].where(t.x < 0.6),
        (t["size"] + jitter_for(rng, t)).where(t.year != 1),
        t.y.where(t.index < rng.integers(8, 20)),
        pd.Series(rng.choice(["a", "b", None], len(t))),
    ],
}


@pytest.mark.parametrize("seed", range(2 * len(AWKWARD)))
def test_no_design_matrix_gives_wild_predictions(seed):
    """The first seeds take one kind each. The others mix kinds, and have boosting."""
    rng, kinds = np.random.default_rng(seed), list(AWKWARD)
    is_mixed = seed >= len(kinds)
    chosen = [kinds[seed % len(kinds)], *rng.choice(kinds, int(is_mixed))]
    rows = sales(rng, 290 if is_mixed else 100, years=5)
    rows["value"] += 0.5 * rows["size"]
    columns = [column for kind in chosen for column in AWKWARD[kind](rng, rows)]
    names = [f"c{number}" for number in range(len(columns))]
    rows = pd.concat([rows, pd.DataFrame(dict(zip(names, columns, strict=True)))], axis=1)
    known = rows[rows.year < 4]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fit did not converge")
        model = fitted(known, names, boosting=is_mixed)
    # Shuffling each column breaks every relation between them that the fit saw.
    shuffled = rows.assign(**{name: rng.permutation(rows[name]) for name in names})
    gappy = rows.assign(**{name: rows[name].where(rng.random(len(rows)) < 0.6) for name in names})
    typos = rows.assign(**dict.fromkeys(rows[names].select_dtypes(float).columns[:1], -1e18))
    mean, sd = predicted(model, pd.concat([rows, shuffled, gappy, typos]), names)
    span = np.ptp(known.value)
    assert known.value.min() - span / 2 < mean.min() < mean.max() < known.value.max() + span / 2
    assert sd.max() < span / 2
    assert len(model.suspects) <= 1


@pytest.mark.parametrize("jitter", [0, 1e-9, 1e-3])
def test_a_covariate_of_the_year_changes_nothing_and_is_named(jitter):
    rng = np.random.default_rng(1)
    rows = sales(rng, 150)
    rows["rate"] = by_year(rng, rows) + jitter * rng.standard_normal(150)
    with pytest.warns(RuntimeWarning, match="cannot separate the effect of rate from"):
        model = fitted(rows, ["size", "rate"])
    found = predicted(model, rows.assign(rate=rows.rate + 1), ["size", "rate"])
    np.testing.assert_allclose(found, predicted(fitted(rows, ["size"]), rows, ["size"]), atol=0.01)


def test_a_clear_effect_of_a_faint_difference_is_kept():
    """A year and its square are almost collinear, but together they make a real curve."""
    rows = sales(np.random.default_rng(2), 300, years=1)
    rows = rows.assign(built=1980 + 10 * rows["size"], value=rows.value + rows["size"] ** 2)
    model = fitted(rows.assign(square=rows.built**2), ["built", "square"])
    estimate = model.parameters.set_index("name").estimate["square"]
    assert estimate == pytest.approx(0.01, rel=0.05)


def test_the_screens_effects_pass_over_a_covariate_of_the_year_and_gaps():
    rng, year = np.random.default_rng(10), np.repeat([0, 1], 200)
    size, rate = rng.standard_normal(400), year + 1e-12 * rng.standard_normal(400)
    value, second = size + rng.normal(0, 0.1, 400), np.flatnonzero(np.arange(400) % 200)
    size[::20] = np.nan
    numbers = np.array([size, rate, np.nan * size])
    found = linear_effects(numbers, np.empty((0, 400), int), value, second - 1, second)
    np.testing.assert_allclose(
        found, np.nan_to_num(size - np.nanmedian(size)), rtol=0.05, atol=1e-9
    )


def test_the_screen_finds_a_typo_and_a_copy_among_rows_with_gaps():
    rows = sales(np.random.default_rng(11), 150, years=1)
    rows = rows.assign(size=rows["size"].mask(rows.index < 30), use=[None, "a", "b"] * 50)
    rows.loc[3, "value"] = 99.0
    suspects = fitted(pd.concat([rows, rows[6:7]]), ["size", "use"]).suspects
    assert suspects.reason.tolist() == ["gross error", "copy of another row"]


def test_gaps_are_filled_as_the_true_normal_law_would():
    rng, C = np.random.default_rng(3), np.array([[4, 1.5, -1], [1.5, 1, 0], [-1, 0, 2]])
    design = rng.multivariate_normal([5, 0, -5], C, 8000)
    design[design[:, 1] > 0.3, 0] = np.nan  # The known values alone would give too low a mean.
    design[rng.random(8000) < 0.3, 2] = np.nan
    sample = Observations(*np.zeros((4, 8000)), design)
    completed = Imputation.of(sample).complete(np.array([[np.nan, 1, -4]]))
    gain = np.linalg.solve(C[1:, 1:], C[0, 1:])
    assert completed.terms[0] == pytest.approx([5 + gain.sum(), 1, -4, 1, 0], abs=0.15)
    variance = completed.variance_of(np.array([2.0, 7, 7]))
    assert variance == pytest.approx(4 * (C[0, 0] - gain @ C[0, 1:]), rel=0.1)


GAPS = {
    "scattered": lambda rows: rows.index % 3 == 0,
    "in one region": lambda rows: rows.x > 0.65,
    "in one year": lambda rows: rows.year == 1,
    "in the targets alone": lambda rows: (rows.index >= 450) & (rows.index % 2 == 0),
}


@pytest.mark.parametrize("where", GAPS)
@pytest.mark.parametrize("is_category", [False, True])
def test_intervals_hold_with_a_gap_and_stay_narrow_without(where, is_category):
    rows = sales(np.random.default_rng(4), 1450, years=3)
    effect = 2.0 * (rows["size"] > 0) if is_category else rows["size"]
    if is_category:
        rows["size"] = np.where(rows["size"] > 0, "large", "small")
    rows = rows.assign(value=rows.value + effect, gap=GAPS[where](rows))
    rows["size"] = rows["size"].mask(rows.gap)
    hidden = rows[450:]
    mean, sd = predicted(fitted(rows[:450], ["size"]), hidden, ["size"])
    squares = (((hidden.value - mean) / sd) ** 2).groupby(hidden.gap).mean()
    assert squares.between(0.6, 1.35).all()
    assert np.median(sd[~hidden.gap]) < 0.45 < 0.9 < np.median(sd[hidden.gap]) < 1.3


@pytest.mark.parametrize("stays", [True, False])
def test_a_gap_is_part_of_a_sites_own_effect_only_if_the_covariate_stays_with_it(stays):
    rng = np.random.default_rng(9)
    sites = sales(rng, 120)
    rows = pd.concat(sites.assign(year=year) for year in range(6))
    rows["size"] = rows["size"] if stays else rng.standard_normal(720)
    rows["value"] = hills(rows.x, rows.y) + rows["size"] + rng.normal(0, 0.1, 720)
    rows["size"] = rows["size"].mask(rows.index < 30)
    last = rows[rows.year == 5]
    mean, sd = predicted(fitted(rows[rows.year < 5], ["size"]), last, ["size"])
    assert (last.value - mean)[0 if stays else 30 :].std() < 0.13
    assert sd[30:].mean() < 0.2


def test_rows_with_a_gap_may_have_values_of_their_own_kind():
    rows = sales(np.random.default_rng(5), 700, years=1)
    vacant = rows.index % 4 == 0
    rows = rows.assign(size=rows["size"].mask(vacant), value=rows.value - 2 * vacant)
    model = fitted(rows[:400], ["size"])
    estimate = model.parameters.set_index("name").estimate["gap in size"]
    assert estimate == pytest.approx(-2, abs=0.1)
    assert (rows.value[400:] - predicted(model, rows[400:], ["size"])[0]).std() < 0.35


def test_a_gap_gives_back_the_certainty_that_boosting_gained():
    rows = sales(np.random.default_rng(6), 1200, years=1)
    rows["value"] += 1.5 * np.cos(2 * rows["size"])
    model, hidden = fitted(rows[:600], ["size"], boosting=True), rows[600:]
    mean, sd = predicted(model, hidden.assign(size=np.nan), ["size"])
    assert 0.6 < (((hidden.value - mean) / sd) ** 2).mean() < 1.3
    assert predicted(model, hidden, ["size"])[1].mean() < 0.7 * sd.mean()


def test_every_spelling_of_a_gap_is_one_and_is_named():
    rows = sales(np.random.default_rng(7), 60, years=1)
    rows["zone"] = pd.Categorical([11, 12, None] * 20)
    rows["size"] = rows["size"].astype(object).where(rows.index != 5, pd.NA)
    with pytest.warns(
        RuntimeWarning, match="size is missing in 1 of the rows, first at position 5"
    ):
        model = fitted(rows, ["size", "zone"])
    table = {"size": [None, np.nan, pd.NA, 1e9, 0.5], "zone": [12, 12, 12, 12, None]}
    with pytest.warns(RuntimeWarning, match="size is taken as a gap, .* position 3"):
        found = model.predict([0.5] * 5, [0.5] * 5, covariates=table)
    assert np.ptp(found["mean"].values[0, :4]) < 1e-9


@pytest.mark.parametrize(
    ("column", "message"), [(np.nan, "no value in any row"), (np.inf, "finite"), (1e200, "finite")]
)
def test_a_column_that_cannot_be_used_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        fitted(sales(np.random.default_rng(8), 20).assign(size=column), ["size"])
