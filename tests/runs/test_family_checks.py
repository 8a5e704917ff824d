"""The screen, `validate` and the lattice under a family, on simulated counts."""

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import LIGHT_FIT, QUICK_CHECKS, Project

COLUMNS = {"x": "x", "y": "y", "year": "year", "value": "birds", "exposure": "hours", "site": "id"}
YEARS, TYPO = (2001, 2003, 2005, 2007), 30


def counts(sites=200):
    """A survey in every second year, with one hundredfold typo."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"id": range(sites), "x": rng.random(sites), "y": rng.random(sites)})
    rows = pd.concat([places.assign(year=year) for year in YEARS], ignore_index=True)
    rows["hours"] = rng.uniform(1, 4, len(rows))
    birds = rng.poisson(
        rows.hours * np.exp(0.5 + np.sin(5 * rows.x)) * rng.gamma(20, 0.05, len(rows))
    )
    birds[TYPO] = 100 * max(birds[TYPO], 5)
    return rows.assign(birds=birds)


def project(folder, rows, **fit):
    stages = QUICK_CHECKS | {"fit": LIGHT_FIT | fit, "grid": {"shape": [10, 10]}}
    source = {"columns": COLUMNS, "crs": None, "transform": "none", "family": "negative_binomial"}
    return Project(folder, rows, stages, **source)


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    stages = "validate", "spectrum", "fill", "diagnose", "bootstrap"
    return project(tmp_path_factory.mktemp("checked"), counts()).run(*stages)


def test_a_typo_is_listed_and_replaced_by_a_count(checked):
    [suspect], [replaced] = (
        checked.read(name).to_dict("records") for name in ("suspects", "replaced")
    )
    assert suspect["value"] == counts().birds[TYPO]
    assert suspect["expected"] == replaced["original"] == round(replaced["original"]) < 20


def test_scores_are_of_the_sources_counts(checked):
    residuals = checked.read("residuals").astype({"site": int})
    rows = residuals.merge(counts(), left_on=["site", "year"], right_on=["id", "year"])
    assert (rows.value == rows.birds).all()
    assert rows["mean"].sum() == pytest.approx(rows.birds.sum(), rel=0.15)
    assert rows.quantile_residual.std() == pytest.approx(1, abs=0.2)
    scores = checked.read("scores").query("year != year").set_index(["scheme", "method"]).deviance
    assert scores["hidden_sites", "model"] < scores["hidden_sites", "yearly_mean"] / 2
    assert scores["rolling_origins", "model"] < scores["rolling_origins", "last_yearly_mean"] / 2
    assert "paper" not in scores["hidden_sites"]
    assert "with deviance" in checked.log


def test_hidden_counts_change_no_prediction(checked, tmp_path):
    before, rows = checked.read("residuals").query("scheme == 'hidden_sites'"), counts()
    rows.loc[rows.id.isin(before.site.astype(int)), "birds"] *= 2
    other = checked.copy(tmp_path / "copy")
    other.put(rows)
    other.configure(validate={"origins": 0})
    after = other.run("validate").read("residuals").query("scheme == 'hidden_sites'")
    np.testing.assert_array_equal(after[["mean", "sd"]], before[["mean", "sd"]])


def test_a_cell_has_the_log_of_its_pooled_rate(checked):
    cells, rows = checked.read("lattice").query("year == 2003"), counts().query("year == 2003")
    nearest = np.hypot(*(rows[[a]].to_numpy() - cells[a].to_numpy() for a in "xy")).argmin(axis=1)
    sums = rows.groupby(nearest)[["birds", "hours"]].sum()
    np.testing.assert_allclose(cells.value.dropna(), np.log((sums.birds + 0.5) / sums.hours))
    assert all(len(checked.read(name)) for name in ("spectra", "filled", "intervals"))
    assert "residuals" in set(checked.read("tests").subject)


def test_a_later_year_changes_no_stand_in_and_equals_a_fresh_run(tmp_path):
    rows = counts()
    grown = project(tmp_path / "grown", rows[rows.year < 2007], through=2003).run("grid")
    before = {name: grown.read(name) for name in ("screened", "lattice")}
    grown.put(rows)
    grown.run("grid")
    for name, earlier in before.items():
        pd.testing.assert_frame_equal(
            grown.read(name).query("year < 2007"), earlier, check_exact=True
        )
    fresh = project(tmp_path / "fresh", rows, through=2003).run("grid")
    grown.assert_same(fresh, ["screened", "suspects", "lattice"], tolerance=0)


def test_results_do_not_depend_on_the_memory_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("haarcast.screening.verdicts.TILE_ROWS", 1000)
    rows, stages = counts(400), ("predict", "grid")
    ample = project(tmp_path / "ample", rows).run(*stages)
    tight = project(tmp_path / "tight", rows).run_in_small_tasks(300_000, stages)
    ample.assert_same(tight, ["screened", "suspects", "lattice", "predictions"])
