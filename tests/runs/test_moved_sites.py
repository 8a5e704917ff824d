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
