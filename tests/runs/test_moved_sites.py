"""A site's id carries its own effect through a whole run."""

import numpy as np
import pandas as pd

from tests.runs.project import LIGHT_FIT, Project, prices


def test_a_moved_counter_is_forecast_near_its_last_count(tmp_path):
    random = np.random.default_rng(0)
    counters = prices(sites=80, years=1)[["site", "lon", "lat"]]
    usual = np.exp(8 + random.normal(size=len(counters)))
    usual[0] = 7 * np.exp(8)
    years = [
        counters.assign(year=year, price=usual * random.lognormal(0, 0.03, len(usual)))
        for year in range(2011, 2016)
    ]
    years[-1].loc[counters.index[0], "lat"] += 0.0045
    project = Project(tmp_path, pd.concat(years), {"fit": LIGHT_FIT}, transform="log")
    targets = years[-1][["site", "lon", "lat"]].round(3)
    found = project.targets("forecast", targets).run("forecast").read("forecasts")
    np.testing.assert_allclose(found.original_median, usual, rtol=0.1)
    np.testing.assert_array_equal(found.lat, targets.lat)


def test_the_screen_compares_no_two_places_and_takes_no_second_fix_for_a_copy(tmp_path):
    rows = prices(sites=80, years=4)
    rows["price"] *= np.exp(6 * rows.lon)
    last = rows[rows.year == 2014].sort_values("lon").index
    rows.loc[last[[5, -5]], "site"] = rows.site[last[[-5, 5]]].to_numpy()
    again = rows[rows.year == 2012].assign(lat=lambda rows: rows.lat + 1e-5)
    project = Project(tmp_path, pd.concat([rows, again]), transform="log").run("screen")
    assert project.read("suspects").empty
    assert len(project.read("screened")) == len(rows) + len(again)
