"""`fit.through`: a new year changes only what it can affect, and equals a run from scratch."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.runs.project import LIGHT_FIT, MODEL_STAGES, Project, prices

RESULTS = ("parameters", "suspects", "predictions", "maps", "forecasts", "forecast_maps")
BADLY = "fits the parameters from the years through"


def frozen(folder, rows, through, method="ensemble", **source):
    fit = {"through": through, "frames": 2, "method": method}
    maps = {stage: {"map_cells": 100} for stage in MODEL_STAGES}
    return Project(folder, rows, maps | {"fit": fit}, **source)


def inodes(project, dataset):
    return {path: path.stat().st_ino for path in project.files(dataset)}


def untouched_years(project, dataset, before):
    now = inodes(project, dataset)
    return sorted({int(p.parent.name[5:]) for p in now if before.get(p) == now[p]})


def with_typos(rows):
    typos = np.random.default_rng(1).random(len(rows)) < 0.004
    return rows.assign(price=rows.price * np.where(typos, 10, 1))


@pytest.mark.parametrize("transform", ["log_return", "log"])
def test_new_years_keep_the_old_files_and_equal_a_run_from_scratch(tmp_path, transform):
    rows = with_typos(prices(sites=120, years=19))
    project = frozen(tmp_path / "yearly", rows[rows.year <= 2027], 2027, transform=transform).run()
    estimates = project.read("parameters")
    before = {name: inodes(project, name) for name in ("predictions", "maps")}
    for year in (2028, 2029):
        project.put(rows[rows.year == year])
        project.run()
    for name, files in before.items():
        assert set(range(2012, 2018)) <= set(untouched_years(project, name, files))
    assert BADLY not in project.log
    now = project.read("parameters")
    pd.testing.assert_frame_equal(now[~(now.year > 2027)].reset_index(drop=True), estimates)
    assert {"scale", "yearly_mean", "mean"} <= set(now.name[now.year == 2029])
    scratch = frozen(tmp_path / "scratch", rows, 2027, transform=transform).run()
    assert len(scratch.read("suspects"))
    project.assert_same(scratch, RESULTS, tolerance=0)


def test_tiles_keep_their_messages_and_a_corrected_year_needs_no_new_fit(tmp_path, monkeypatch):
    rows = prices(sites=150, years=20)
    wrong = rows.assign(price=rows.price * np.where(rows.year == 2030, 1.5, 1))
    project = frozen(tmp_path / "yearly", wrong, 2029).run_in_small_tasks(1_000_000)
    before = set(inodes(project, "messages").values())
    project.put(rows[rows.year == 2030])
    with monkeypatch.context() as patch:
        patch.delattr("stages.fit.parameters.fit_models")
        project.run_in_small_tasks(1_000_000)
    assert 2 <= len(before & set(inodes(project, "messages").values())) < len(before)
    project.assert_same(frozen(tmp_path / "scratch", rows, 2029).run(), RESULTS[2:], 1e-7)


@pytest.mark.parametrize("method", ["ensemble", "paper"])
def test_a_corrected_early_year_is_fitted_anew(tmp_path, method):
    rows = prices(sites=100, years=5)
    project = frozen(tmp_path / "yearly", rows, 2014, method).run()
    rows.loc[rows.year == 2013, "price"] *= np.linspace(1, 1.02, (rows.year == 2013).sum())
    project.put(rows)
    scratch = frozen(tmp_path / "scratch", rows, 2014, method).run()
    project.run().assert_same(scratch, RESULTS[:1] + RESULTS[2:], tolerance=0)


def test_a_later_year_is_predicted_as_well_as_by_a_new_fit(tmp_path):
    rows = prices(sites=2500, years=7)
    returns = 100 * np.log(rows.price).groupby(rows.site).diff()
    hidden = rows.site.astype(int) % 4 == 0
    targets = rows.assign(truth=returns)[hidden & (rows.year > 2015)].dropna()
    project = Project(tmp_path, rows[~hidden], {"fit": {"frames": 4}})
    project.targets("predict", targets[["lon", "lat", "year", "truth"]])
    errors = []
    for through in (2015, None):
        project.configure(fit={"through": through})
        found = project.run("predict").read("predictions")
        errors.append(np.sqrt(((found.truth - found["mean"]) ** 2).mean()))
        assert 0.92 < found.truth.between(found.lower, found.upper).mean() < 0.98
    assert errors[0] < 1.02 * errors[1]


@pytest.fixture(scope="module")
def with_2017(tmp_path_factory):
    """Give a function that adds a changed year to a copy of returns fitted through 2016."""
    rows = prices(sites=800, years=7)
    rows = rows.assign(price=100 * np.log(rows.price).groupby(rows.site).diff()).dropna()
    earlier, last = rows[rows.year < 2017], rows[rows.year == 2017]
    fitted = frozen(tmp_path_factory.mktemp("earlier"), earlier, 2016, transform="none").run("fit")

    def add(folder, change):
        project = fitted.copy(folder / "project")
        project.put(last.assign(price=change(last.price.to_numpy(), np.random.default_rng(0))))
        return project.run("fit")

    return add


def scales(project):
    found = project.read("parameters").query("model == 'ensemble' and name == 'scale'")
    return found.set_index("year").estimate


def test_a_sound_new_year_is_fitted_without_a_warning(tmp_path, with_2017):
    project = with_2017(tmp_path, lambda value, rng: value)
    assert BADLY not in project.log
    assert 0.5 < scales(project)[2017] / scales(project)[2016] < 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda value, rng: value + 50, "its mean is"),
        (lambda value, rng: value + rng.normal(0, 3, len(value)), "as much as the wildest"),
        (lambda value, rng: rng.permutation(value), "that year alone"),
    ],
)
def test_the_run_says_when_a_new_year_fits_badly(tmp_path, with_2017, change, words):
    log = with_2017(tmp_path, change).log
    assert f"2017 {BADLY} 2016 badly" in log
    assert words in log


def test_a_later_year_gets_its_own_scale(tmp_path, with_2017):
    plain = with_2017(tmp_path / "plain", lambda value, rng: value)
    tripled = with_2017(tmp_path / "tripled", lambda value, rng: 3 * value)
    assert scales(tripled)[2017] / scales(plain)[2017] == pytest.approx(3, rel=0.15)


def test_a_settled_price_that_only_the_next_year_betrays_is_listed(tmp_path):
    rows = prices(sites=600, years=8)
    steady = rows.groupby("site").year.transform("size") == 8
    sites = rows.site[steady].unique()[:300:25]
    for site, size in zip(sites, np.linspace(0.03, 0.09, len(sites)), strict=False):
        rows.loc[(rows.site == site) & (rows.year == 2016), "price"] *= 1 + size
        rows.loc[(rows.site == site) & (rows.year > 2016), "price"] *= 1 - size / 2
    project = frozen(tmp_path, rows, 2016).run("screen")
    replaced, listed = project.read("replaced"), project.read("suspects")
    assert len(replaced[replaced.year == 2017])
    assert set(replaced.site) == set(listed.site)
    assert not listed.duplicated(["file", "line"]).any()


def test_validation_and_areas_follow_the_fixed_parameters(tmp_path):
    project = frozen(tmp_path, prices(sites=100, years=6), 2014)
    project.configure(fit=LIGHT_FIT, validate={"folds": 1, "origins": 2})
    project.run("validate", "areas")
    assert project.read("area_means").year.tolist() == list(range(2012, 2018))
    record = json.loads((tmp_path / "out/catalog.lock.json").read_text())["datasets"]
    assert record["scores"]["attrs"]["schemes"]["rolling_origins"]["verdict"]


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ({"fit": {"through": 2012}}, "Raise it to 2013 or later"),
        ({"fit": {"through": 1990}}, "Raise it to 2013 or later"),
        ({"screen": {"through": 2013}}, "through belongs under 'stages.fit'"),
    ],
)
def test_a_misplaced_or_too_early_year_is_refused(tmp_path, stages, words):
    result = Project(tmp_path, prices(sites=50), stages).command("run", "fit")
    assert (result.exit_code, words in result.output) == (2, True), result.output


def with_sizes():
    return prices(sites=240, years=6).assign(size=lambda rows: rows.site.astype(int) % 7)


@pytest.fixture(scope="module", params=["ar1", "random_walk"])
def with_every_part(request, tmp_path_factory):
    rows, folder = with_sizes().query("year <= 2014"), tmp_path_factory.mktemp(request.param)
    project = frozen(folder, rows, 2014, transform="log", covariates=["size"])
    project.configure(fit={"dynamics": request.param, "local_kriging": True, "boosting": True})
    return project.run("fit")


def one_row(rows, later):
    return rows[~later | (later & ~rows.year.duplicated())]


@pytest.mark.parametrize(
    "change",
    [
        one_row,
        lambda rows, later: rows.assign(year=rows.year + 4 * later),
        lambda rows, later: rows.assign(lon=rows.lon + 0.5 * later),
        lambda rows, later: rows.assign(price=rows.price.where(~later, 1000.0)),
        lambda rows, later: rows[rows.site.astype(int) % 6 == rows.year % 6],
    ],
    ids=["one row", "after a gap", "elsewhere", "constant", "no site repeats"],
)
def test_an_odd_later_year_still_gives_finite_results(with_every_part, tmp_path, change):
    rows, project = with_sizes(), with_every_part.copy(tmp_path / "copy")
    project.put(change(rows, rows.year > 2014))
    project.run()
    for dataset in RESULTS[2:]:
        assert project.predictions_are_finite(dataset), dataset
    assert project.read("predictions")["mean"].between(5, 15).all()


def test_a_year_is_added_where_only_the_forecasts_have_a_curve(tmp_path):
    rows, rng = prices(sites=60, years=11), np.random.default_rng(0)
    rows["depth"], is_recent = rng.uniform(-1, 1, len(rows)), rows.year > 2015
    bend = 3.0 * is_recent * (rows.depth**2 - 1 / 3)
    rows["price"] = bend + np.where(is_recent, 2.0, 0.2) * rng.normal(size=len(rows))
    fit = {"fit": LIGHT_FIT | {"through": 2020, "boosting": False}}
    project = Project(tmp_path, rows, fit, transform="none", covariates=["depth"]).run("fit")
    lock = json.loads((tmp_path / "out/catalog.lock.json").read_text())["datasets"]
    fits = (lock["parameters"]["attrs"][name] for name in ("method", "forecaster"))
    assert [len(each["effects"]["imputation"]["nonlinear"]) for each in fits] == [0, 1]
    assert "forecast" in set(project.read("parameters").query("year == 2021").model)
