"""Notices about years in other units, and about years that cover different months."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from stages.ingest.seasons import count_months, uneven_years
from stages.ingest.unit_changes import doubt_units, sample_values
from stages.parsing.months import read_months
from tests.stages.ingest_project import Project, panel

YEARS = np.repeat(np.arange(2001, 2009, dtype=np.uint16), 100)


def doubted(values, same_sites=True):
    places = np.arange(len(YEARS), dtype=float) % (100 if same_sites else np.inf)
    notices = doubt_units(sample_values(places, places**2, YEARS, values), (), "it")
    return [int(notice[3:7]) for notice in notices]


def prices(seed=0):
    rng = np.random.default_rng(seed)
    return np.tile(rng.lognormal(8, 0.6, 100), 8) * rng.lognormal(0, 0.02, len(YEARS))


def scaled(values, factor, *years):
    return np.where(np.isin(YEARS, years), values * factor, values)


@pytest.mark.parametrize("same_sites", [True, False])
@pytest.mark.parametrize("factor", [1e-3, 100, 1 / 25.4])
@pytest.mark.parametrize("years", [(2008,), (2004,), (2006, 2007, 2008)])
def test_years_in_other_units_are_doubted_once(years, factor, same_sites):
    assert doubted(scaled(prices(), factor, *years), same_sites) == [years[0]]


def test_feet_and_scales_of_temperature_are_doubted():
    assert doubted(scaled(prices(), 3.2808, 2008)) == [2008]
    celsius = 5 * np.log(prices()) - 32
    for other in (1.8 * celsius + 32, celsius + 273.15):
        assert doubted(np.where(YEARS == 2008, other, celsius)) == [2008]


@pytest.mark.parametrize("seed", range(10))
def test_real_changes_are_not_doubted(seed):
    rng, values = np.random.default_rng(seed), prices(seed)
    anomalies = 0.05 * rng.normal(size=len(YEARS))
    for real in (
        *(scaled(values, factor, 2008) for factor in (0.25, 0.5, 2, 2.5, 3, 5)),
        values * 12.0 ** (YEARS - 2001),  # Runaway inflation.
        values * 20.0 ** (YEARS % 2),  # Mast years.
        anomalies + (YEARS == 2008),
        rng.poisson(0.3, len(YEARS)) * rng.lognormal(0, 2.5, len(YEARS)),
    ):
        assert doubted(real) == doubted(real, same_sites=False) == []


def uneven(dates, spelling="%Y-%m-%d"):
    months = read_months(pa.chunked_array([dates.strftime(spelling).tolist()]), ".", None)
    return uneven_years(count_months(dates.year.to_numpy(np.uint16), months))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d", "%Y-%m", "%Y年%m月", "%d.%m.%y"],
)
def test_an_unfinished_year_is_found_in_any_spelling(spelling):
    months = pd.date_range("2009-01-01", "2012-03-01", freq="MS").repeat(20)
    assert uneven(months, spelling) == {2012: "April to December"}
    assert uneven(months[months.year < 2012], spelling) == {}


def test_a_steady_season_and_months_that_are_empty_by_chance_are_even():
    days = pd.date_range("2001-01-01", "2020-12-31")
    assert uneven(days[days.month.isin([6, 7])]) == {}
    for rows in (60, 400, 2000):
        assert uneven(days[np.random.default_rng(0).integers(len(days), size=rows)]) == {}


def test_day_numbers_have_months_too():
    months = read_months(pa.chunked_array([[41275, 41639]]), ".", "spreadsheet")
    assert months["day_first"].tolist() == [1, 12]


@pytest.mark.parametrize("transform", ["none", "log", "log_return"])
def test_the_notices_are_repeated_when_another_file_changes(tmp_path, transform):
    sites = panel(20, [2001])
    months = pd.date_range("2001-01-01", "2004-02-01", freq="MS")
    project = Project(tmp_path)
    for year in range(2001, 2005):
        rows = pd.concat(sites.assign(year=month) for month in months[months.year == year])
        project.put(f"{year}.csv", rows.assign(price=rows.price / (1000 if year == 2003 else 1)))
    first = project.ingest(transform=transform).record("readings").attrs["warnings"]
    assert first[0].startswith("In 2003, price is about 1,000 times smaller than in 2002.")
    assert "2004 has few or no rows in March to December" in first[1]
    project.put("2001.csv", pd.read_csv(tmp_path / "2001.csv")[:-1]).ingest(transform=transform)
    assert all(warning in project.notices for warning in first)
