"""Each kind of dirty row through the command: it is named, and the rest is as without it."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.piles import Town
from haarcast.screening import verdicts
from stages.screen import search
from tests.haarcast.degenerate import degenerate_panel
from tests.runs.project import LIGHT_FIT, QUICK_CHECKS, Project, prices

QUICK = QUICK_CHECKS | {"fit": {"frames": 2}}
TRANSFORMS = pytest.mark.parametrize("transform", ["none", "log", "log_return"])


def panel(sites=200, years=5):
    """Every site in every year."""
    rows = prices(sites, years).astype({"price": float})
    return rows[rows.groupby("site").year.transform("size") == years].reset_index(drop=True)


def project(folder, rows, stages=QUICK, **source):
    """With one file, in which row n is on line n + 2."""
    made = Project(folder, rows[:0], stages, **source)
    rows.to_csv(folder / "in_all.csv", index=False)
    return made


def listed(made):
    suspects = made.read("suspects")
    return suspects.set_index(suspects.line - 2).sort_index()


def row_of(rows, year, number):
    return rows.index[rows.year == year][number]


@TRANSFORMS
def test_clean_rows_pass_untouched(tmp_path, transform):
    made = project(tmp_path, prices(), transform=transform).run("screen")
    assert made.read("suspects").empty
    assert "suspect" not in made.log.replace("suspects: 0", "")
    assert all(a.samefile(b) for a, b in zip(*map(made.files, ("points", "screened")), strict=True))


@TRANSFORMS
def test_typos_in_the_first_a_middle_and_the_last_year_are_named(tmp_path, transform):
    rows = panel()
    wrong = [row_of(rows, 2011, 5), row_of(rows, 2013, 40), row_of(rows, 2015, 80)]
    true = rows.price[wrong]
    rows.loc[wrong, "price"] *= [10, 0.1, 100]
    made = project(tmp_path, rows, transform=transform).run("screen")
    found = listed(made)
    assert found.index.tolist() == wrong
    assert (
        found[["site", "year"]].to_numpy().tolist()
        == rows.loc[wrong, ["site", "year"]].to_numpy().tolist()
    )
    np.testing.assert_allclose(found.value, rows.price[wrong])
    np.testing.assert_allclose(found.expected, true, rtol=0.05)
    assert (found.score > 8).all()
    assert not found.used.any()
    assert all(f"in_all.csv, line {row + 2}: gross error" in made.log for row in wrong)
    spoiled = 4 if transform == "log_return" else 3
    assert (
        len(made.read("points")) - len(made.read("screened"))
        == spoiled
        == len(made.read("replaced"))
    )


def test_original_units_never_build_on_a_suspect_price(tmp_path):
    rows = panel()
    clean = project(tmp_path / "clean", rows).run()
    rows.loc[[row_of(rows, 2011, 5), row_of(rows, 2013, 40), row_of(rows, 2015, 80)], "price"] *= 10
    dirty = project(tmp_path / "dirty", rows).run()
    for name in ("predictions", "forecasts"):
        ratio = dirty.read(name).original_median / clean.read(name).original_median
        assert ratio.between(0.95, 1.05).all()


def test_a_lasting_jump_loses_its_return_and_keeps_its_price(tmp_path):
    rows = panel()
    jump = row_of(rows, 2013, 9)
    rows.loc[(rows.site == rows.site[jump]) & (rows.year >= 2013), "price"] *= 3
    made = project(tmp_path / "returns", rows).run("screen")
    assert listed(made).reason.to_dict() == {jump: "extreme change"}
    assert made.read("replaced").original.tolist() == [rows.price[jump]]
    assert listed(project(tmp_path / "logs", rows, transform="log").run("screen")).empty


@TRANSFORMS
def test_copies_count_once(tmp_path, transform):
    rows = panel()
    once = project(tmp_path / "once", rows, transform=transform).run("screen")
    pasted = pd.concat([rows, rows.tail(5)], ignore_index=True)
    for name, copied in (("pasted", pasted), ("thrice", pd.concat([rows] * 3))):
        made = project(tmp_path / name, copied, transform=transform).run("screen")
        made.assert_same(once, ["screened"], 0)
        assert listed(made).index.tolist() == list(range(len(rows), len(copied)))


@TRANSFORMS
def test_a_stray_year_does_not_move_the_forecast(tmp_path, transform):
    rows = panel()
    rows.loc[300, "year"] = 2202
    made = project(tmp_path, rows, {"fit": LIGHT_FIT}, transform=transform).run("forecast")
    assert set(made.read("forecasts").year) == {2016}
    assert listed(made).reason.to_dict() == {300: "stray year"}


def test_stray_places_are_named_and_an_island_stays(tmp_path):
    rows = panel()
    island = rows[rows.site == rows.site[0]].assign(site="island", lon=20.0, price=9e6)
    clean = project(tmp_path / "clean", pd.concat([rows, island]), transform="log").run("screen")
    strays = rows.iloc[200:204].assign(
        year=2016, lon=[0, 50.3, -10.4, 14.4], lat=[0, 10.4, 50.3, 50.3]
    )
    made = project(
        tmp_path / "dirty", pd.concat([rows, island, strays.assign(year=2015)]), transform="log"
    )
    found = listed(made.run("screen"))
    assert found.index.tolist() == list(range(len(rows) + 5, len(rows) + 9))
    assert found.reason.str.startswith("stray place").all()
    assert not found.used.any()
    same = ["year", "site", "x", "y", "value"]
    assert made.read("screened")[same].equals(clean.read("screened")[same])


@pytest.mark.parametrize(("action", "count"), [("flag", 3), (False, 0)])
def test_flag_and_off_use_every_row(tmp_path, action, count):
    rows = panel()
    rows.loc[7, "price"] *= 100
    rows.loc[300, "year"] = 2202
    rows = pd.concat([rows, rows.tail(1)])
    made = project(tmp_path, rows, {"screen": {"action": action}}, transform="log").run("screen")
    assert listed(made).used.tolist() == [True] * count
    assert made.read("screened").equals(made.read("points"))


@pytest.mark.parametrize("action", ["exclude", "off"])
def test_limits_are_filled_in_and_neither_scored_nor_shown(tmp_path, action):
    rows = prices(600, 1)
    limit = rows.price.quantile(0.25)
    hidden = rows.price < limit
    cells = rows.price.astype(str).mask(hidden, f"<{limit}")
    stages = {"fit": LIGHT_FIT, "screen": {"action": action}}
    made = project(tmp_path, rows.assign(price=cells), stages, transform="log")
    screened = made.run("predict", "validate").read("screened")
    filled, true = screened.value[screened.censored < 0], np.log(rows.price[hidden])
    assert filled.max() <= np.log(limit)
    assert abs(filled.mean() - true.mean()) < (np.log(limit) - true.mean()) / 3
    assert made.read("suspects").empty
    assert "censored" not in made.read("predictions")
    assert set(made.read("residuals").site) == set(rows.site[~hidden])


def test_too_many_suspect_values_are_used(tmp_path):
    rows = panel()
    rows.loc[rows.sample(frac=0.05, random_state=0).index, "price"] *= 100
    made = project(tmp_path, rows, transform="log").run("screen")
    assert "all are used" in made.log
    assert listed(made).used.all()
    assert made.read("screened").equals(made.read("points"))


@pytest.mark.parametrize("crowded", [False, True])
def test_verdicts_depend_neither_on_memory_nor_on_row_order(tmp_path, monkeypatch, crowded):
    monkeypatch.setattr(verdicts, "TILE_ROWS", 1000)
    for module in (verdicts, search):
        monkeypatch.setattr(module, "PIECE_ROWS", 1300)
    rows = panel(3000, 4)
    wrong = rows.drop_duplicates("site").sample(40, random_state=0).index
    rows.loc[wrong, "price"] *= 10
    if crowded:
        rows.loc[rows.site.astype(int) % 5 == 0, ["lon", "lat"]] = 10.4, 50.3
    whole = project(tmp_path / "whole", rows).run("screen")
    parted = project(tmp_path / "parted", rows.sample(frac=1, random_state=1))
    parted.run_in_small_tasks(100_000, ["screen"]).assert_same(whole, ["screened", "replaced"], 0)
    found = set(listed(whole).index)
    assert found <= set(wrong)
    assert len(found) >= len(wrong) - crowded  # A tile beside the crowd is too small to judge.
    mine, theirs = (each.read("suspects").drop(columns="line") for each in (whole, parted))
    assert mine.equals(theirs)


def test_the_report_lists_suspects_as_text(tmp_path):
    rows = panel(80, 3)
    rows["site"] = "<b>" + rows.site
    rows.loc[7, "price"] *= 100
    stages = QUICK | {"validate": {"folds": 1, "origins": 0}}
    page = (project(tmp_path, rows, stages).run("report").folder / "out/report.html").read_text()
    section = page.partition('<section id="suspects">')[2].partition("</section>")[0]
    assert "in_all.csv, line 9" in section
    assert "&lt;b&gt;" in section
    assert f"{len(rows)} rows came from" in page


@pytest.mark.parametrize("seed", [551, 554, 851])
def test_suspects_are_used_if_no_year_has_two_places_without_them(tmp_path, seed):
    rows = degenerate_panel(seed)
    rows["site"] = rows.groupby(["site", "x"]).ngroup()  # Places a hair apart stay apart.
    made = project(tmp_path, rows, columns={n: n for n in rows}, crs=None, transform="none")
    found = listed(made.run("predict"))
    assert "without the suspect rows, so they are used" in made.log
    assert found.reason.str.startswith("stray place").any()
    assert found.used.equals(found.reason != "copy of another row")
    assert len(made.read("screened")) == len(rows) - (~found.used).sum()
    assert made.predictions_are_finite("predictions")


def test_a_stray_year_is_used_if_no_other_has_two_places(tmp_path):
    rows = panel().query("year == 2011")
    rows = pd.concat([rows.assign(lon=10.4, lat=50.3), rows.head(2).assign(year=2101)])
    made = project(tmp_path, rows, transform="log").run("screen")
    assert listed(made).query("reason == 'stray year'").used.tolist() == [True, True]
    assert made.read("screened").equals(made.read("points"))


@TRANSFORMS
def test_a_deed_is_left_out_and_its_parcels_keep_their_places(tmp_path, transform):
    rows = panel()
    first = rows[rows.site == rows.site[0]]
    street = [first.assign(site=f"lot{n}", lon=first.lon + 1e-4 * n) for n in range(1, 7)]
    rows = pd.concat([rows, *street], ignore_index=True)
    deed = rows.index[rows.site.str.startswith("lot") & (rows.year == 2013)]
    true = rows.price[deed]
    rows.loc[deed, "price"] = true.sum()
    made = project(tmp_path, rows, transform=transform).run("screen")
    found = listed(made)
    assert found.reason.to_dict() == dict.fromkeys(deed, "one price for many parcels")
    assert not found.used.any()
    np.testing.assert_allclose(found.expected, true, rtol=0.3)
    replaced = made.read("replaced")
    assert len(replaced) == len(made.read("points")) - len(made.read("screened"))
    assert set(replaced.year) == ({2013, 2014} if transform == "log_return" else {2013})
    assert replaced.original.max() < 2 * true.max()


def test_a_centroid_is_left_out_however_many_rows_it_has(tmp_path):
    rows = Town(1).centroids(200).rename(columns={"x": "lon", "y": "lat"})
    made = project(tmp_path, rows, transform="log").run("screen")
    assert listed(made).reason.to_dict() == dict.fromkeys(range(1000, 1200), "piled on a centroid")
    assert len(made.read("screened")) == 1000
    assert "piled on a centroid: 200 (left out)" in made.log


@pytest.mark.parametrize(("early", "late"), [(5, 40), (22, 0)])
def test_a_later_year_does_not_change_which_earlier_typos_are_used(tmp_path, early, late):
    rows = panel(years=4)
    is_early = rows.year <= 2013
    for years, count in ((is_early, early), (~is_early, late)):
        rows.loc[rows[years].sample(count, random_state=0).index, "price"] *= 100
    stages = {"fit": {"through": 2013}}
    before, after = (
        project(tmp_path / name, own, stages, transform="log").run("screen")
        for name, own in (("before", rows[is_early]), ("after", rows))
    )
    assert before.read("suspects").used.all() == (not late)
    assert after.read("screened").query("year <= 2013").equals(before.read("screened"))
    assert ("after 2013 look like gross errors" in after.log) == bool(late)
    assert after.read("suspects").used.any() == (not late)


def test_a_centroid_is_found_when_its_district_is_larger_than_a_tile(tmp_path, monkeypatch):
    monkeypatch.setattr(verdicts, "TILE_ROWS", 400)
    rng = np.random.default_rng(0)
    lon, lat = rng.random((2, 4000))
    price = np.exp(12 + 3 * lon + rng.normal(0, 0.1, 4000))
    rows = pd.DataFrame({"site": range(4000), "year": 2020, "lon": lon, "lat": lat, "price": price})
    rows.loc[:99, ["lon", "lat"]] = 0.45
    made = project(tmp_path, rows, transform="log").run("screen")
    assert listed(made).reason.to_dict() == dict.fromkeys(range(100), "piled on a centroid")
