"""Copied rows against ties that chance explains, on simulated surveys."""

import numpy as np
import pandas as pd
import pytest

from haarcast.screening.copies import find_copies

SURVEYS = {
    "presence": lambda rng, size: rng.random(size) < 0.1,
    "rare presence": lambda rng, size: rng.random(size) < 0.02,
    "occupancy": lambda rng, size: rng.random(size) < rng.beta(0.2, 0.6, (size[0], 1)),
    "counts": lambda rng, size: rng.poisson(rng.lognormal(0, 1, (size[0], 1)), size),
    "catches": lambda rng, size: (rng.random(size) < 0.4) * rng.lognormal(size=size),
}


def survey(kind, visits, seed=0):
    values = SURVEYS[kind](np.random.default_rng(seed), (300, visits))
    return pd.DataFrame({"site": np.repeat(range(300), visits), "value": values.ravel() * 1.0})


def kept(*parts):
    rows = pd.concat(parts).sort_values(["site", "value"], ignore_index=True)
    same_site, same = rows.duplicated("site").to_numpy(), rows.duplicated().to_numpy()
    return rows[~find_copies(np.zeros(len(rows), int), rows.value.to_numpy(), same_site, same)[0]]


@pytest.mark.parametrize("visits", [2, 3, 6, 10, 30])
@pytest.mark.parametrize("kind", SURVEYS)
def test_repeated_visits_stay(kind, visits):
    for seed in range(5):
        rows = survey(kind, visits, seed)
        # A site whose two counts are a number that no other site has may lose one.
        assert len(kept(rows)) >= len(rows) - 3 * (kind == "counts")


@pytest.mark.parametrize("times", [2, 3])
@pytest.mark.parametrize("visits", [1, 2, 10])
@pytest.mark.parametrize("kind", SURVEYS)
def test_a_survey_that_is_read_again_counts_once(kind, visits, times):
    rows = survey(kind, visits)
    found = kept(*[rows] * times)
    assert len(found) == pytest.approx(len(rows), abs=3)
    assert (found.value == 0).sum() == (rows.value == 0).sum()


def test_pasted_zeros_go_with_the_other_pasted_rows_where_no_site_is_revisited():
    rows = survey("catches", 1)
    assert len(kept(rows, rows[:40])) == len(rows)


def test_a_year_of_nothing_but_zeros_stays():
    rows = survey("presence", 4).assign(value=0.0)
    assert len(kept(rows)) == len(rows)
