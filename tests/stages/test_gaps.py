"""Changes across gaps in the sites' records, under log_return."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pipeline.catalog import Catalog
from pipeline.execution.runner import run
from stages import ingest, screen
from tests.stages.ingest_project import COLUMNS, Project

RETURNS = {"transform": "log_return"}


def prices(sites=100, years=range(2001, 2008)):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, sites))
    places = pd.DataFrame({"site": [f"s{n}" for n in range(sites)], "x": x, "y": y})
    logs = 5 + rng.normal(0.02, 0.02, (len(years), sites)).cumsum(axis=0)
    by_year = (places.assign(year=t, price=np.exp(log)) for t, log in zip(years, logs, strict=True))
    return pd.concat(by_year, ignore_index=True)


ROWS = prices()
GAPS = {
    "one year": ROWS.year == 2004,
    "three years": ROWS.year.between(2003, 2005),
    "every second year": ROWS.year % 2 == 0,
    "a district": (ROWS.year == 2004) & (ROWS.x < 0.5) & (ROWS.y < 0.5),
}


@pytest.mark.parametrize("gaps", GAPS)
def test_returns_are_those_of_log_prices_interpolated_across_a_hole(tmp_path, gaps):
    rows = ROWS[~GAPS[gaps]]
    project = Project(tmp_path).put("p.csv", rows).ingest(**RETURNS)
    logs = np.log(rows.pivot(index="year", columns="site", values="price"))
    logs = logs.reindex(range(2001, 2008)).interpolate()
    points = project.read().pivot(index="year", columns="site")
    np.testing.assert_allclose(points.value, 100 * logs.diff()[1:], atol=1e-9)
    np.testing.assert_allclose(points.original, np.exp(logs[1:]))
    assert f"{len(rows)} rows read, {len(rows) - 100} kept, 100 rejected" in project.notices
    assert "equal share" in project.notices


def test_scattered_gaps_are_left_to_the_neighbours_own_returns(tmp_path):
    rows = ROWS[np.random.default_rng(1).random(len(ROWS)) > 0.15]
    points = Project(tmp_path).put("p.csv", rows).ingest(**RETURNS).read()
    assert (points["_until"] - points["_since"] == 1).all()


def test_no_change_is_shared_between_two_sites_from_a_limit_or_up_to_a_mistyped_year(tmp_path):
    rows = ROWS[ROWS.year != 2004].astype({"price": object})
    rows.loc[(rows.site == "s0") & (rows.year > 2004), "x"] += 0.7
    rows.loc[(rows.site == "s1") & (rows.year == 2003), "price"] = "<500"
    rows.loc[(rows.site == "s2") & (rows.year == 2007), "year"] = 2012
    points = Project(tmp_path).put("p.csv", rows).ingest(**RETURNS).read()
    for year in (2004, 2005):
        assert set(rows.site) - set(points.site[points.year == year]) == {"s0", "s1"}
    assert points.year.max() == 2007


def test_reruns_and_small_tasks_give_the_same_points(tmp_path):
    rows = ROWS[ROWS.year != 2004]
    project = Project(tmp_path / "grown").put_years(rows[rows.year < 2004]).ingest(**RETURNS)
    project.put_years(rows[rows.year < 2007]).ingest(**RETURNS)
    inodes = {path: path.stat().st_ino for path in project.output.glob("points/*/*.parquet")}
    project.put_years(rows).ingest(**RETURNS)
    assert inodes == {path: path.stat().st_ino for path in inodes}
    fresh = Project(tmp_path / "fresh").put_years(rows).ingest(60_000, **RETURNS)
    assert project.contents() == fresh.contents()
    project.put_years(ROWS).ingest(**RETURNS)  # The lost file turns up.
    whole = Project(tmp_path / "whole").put_years(ROWS).ingest(**RETURNS)
    assert project.contents() == whole.contents()


@pytest.mark.parametrize(
    ("gaps", "year"), [("one year", 2003), ("every second year", 2001), ("every second year", 2005)]
)
def test_the_screen_lists_a_typo_beside_a_gap_and_drops_all_its_shares(tmp_path, gaps, year):
    rows = ROWS[~GAPS[gaps]].copy()
    rows.loc[(rows.site == "s7") & (rows.year == year), "price"] *= 10
    project = Project(tmp_path).put("p.csv", rows)
    source = ingest.STAGE.settings(path=".", columns=COLUMNS, **RETURNS)
    catalog = Catalog(
        tmp_path, project.output, {"ingest": source, "screen": screen.STAGE.settings()}
    )
    run([ingest.STAGE, screen.STAGE], catalog, SimpleNamespace(workers=1, task_bytes=10**8))
    assert project.read("screened").value.abs().max() < 15
    assert project.read("replaced").value.abs().max() < 15
    assert project.read("suspects")[["site", "year"]].to_numpy().tolist() == [["s7", year]]
