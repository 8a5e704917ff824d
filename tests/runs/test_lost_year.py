"""A year's file is lost under log_return, and the sites' prices fell meanwhile."""

import numpy as np
import pytest

from tests.runs.project import Project, prices


def test_the_index_and_the_forecasts_keep_the_change_across_a_lost_year(tmp_path):
    rows = prices(60, 6).query("year != 2013")
    rows["price"] *= np.where(rows.year > 2013, 0.7, 1.0)
    project = Project(tmp_path, rows, {"fit": {"frames": 4}, "areas": {"weights": "sites"}})
    found = project.run("areas", "forecast").read("area_means").set_index("year")
    logs = np.log(rows.pivot(index="site", columns="year", values="price"))
    change = (logs[2014] - logs[2012]).mean()
    assert np.log(found["index"][2014] / found["index"][2012]) == pytest.approx(change, abs=0.01)
    width = np.log(found.index_upper / found.index_lower)
    assert width[2013] > 5 * width[2014]
    assert found.sites[2013] == 0 < found.sites[2014]
    ahead = project.read("forecasts").query("year == 2017").set_index("site")
    last = (np.log(ahead.original_median) - ahead["mean"] / 100 - logs[2016]).dropna()
    assert len(last) > 30
    assert last.abs().max() < 1e-6
    assert not [name for name in ahead if name.startswith("_")]
