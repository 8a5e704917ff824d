"""`haarcast init` writes a catalog that runs, and says what it guessed."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

from pipeline.cli import app
from stages import STAGES
from tests.runs.project import prices
from tests.shared_data import shared_file

ROWS = prices(sites=40, years=4)
LONG = {"x": "lon", "y": "lat", "value": "price", "year": "year", "site": "site"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def haarcast(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), obj=STAGES)
    assert result.exit_code == status, result.output
    return result.output


def init(*words):
    """The source that init wrote and what it said, once ingest has accepted it."""
    said = haarcast("init", *words)
    haarcast("run", "ingest")
    with open("catalog.yaml", encoding="utf-8") as file:  # noqa: PTH123
        return yaml.safe_load(file)["source"], said


def test_a_spreadsheet():
    ROWS.to_excel("prices.xlsx", index=False)
    source, said = init("prices.xlsx")
    assert source == {
        "path": "prices.xlsx",
        "columns": LONG,
        "crs": "EPSG:4326",
        "transform": "log_return",
    }
    assert f"all {len(ROWS)} usable rows at {ROWS.site.nunique()} sites" in said
    assert f"lon: {ROWS.lon.min():.9g} to {ROWS.lon.max():.9g} degrees" in said
    assert "years: 2011 to 2014" in said


def test_a_catalog_is_replaced_only_when_asked(tmp_path):
    ROWS.to_csv("p.csv", index=False)
    (tmp_path / "catalog.yaml").write_text("mine")
    assert "--force" in haarcast("init", "p.csv", status=2)
    assert (tmp_path / "catalog.yaml").read_text() == "mine"
    assert init("p.csv", "--force")[0]["columns"] == LONG


def test_a_column_for_each_year():
    places = ROWS.groupby("site")[["lon", "lat"]].first()
    wide = ROWS.pivot(index="site", columns="year", values="price").add_prefix("Price ")
    places.join(wide).to_csv("wide.csv", sep=";", decimal=",")
    source, _ = init("wide.csv")
    assert source["columns"] == {"x": "lon", "y": "lat", "value": "Price {year}", "site": "site"}
    assert len(pd.read_parquet("data/output/readings")) == len(ROWS)


def test_a_file_for_each_year_becomes_a_pattern():
    for year, rows in ROWS.groupby("year"):
        rows.drop(columns="year").to_csv(f"p_{year}.csv", index=False)
    source, said = init(*(f"p_{year}.csv" for year in range(2011, 2015)))
    assert (source["path"], source["transform"]) == ("p_*.csv", "log_return")
    assert "years: 2011 to 2014" in said


def test_an_unknown_system_is_admitted_and_a_year_built_is_no_year():
    rows = pd.DataFrame({"year_built": 1950, "X": 1e4 * ROWS.lon, "Y": 1e4 * ROWS.lat})
    rows = rows.assign(SaleDate=ROWS.year.astype(str) + "-03-01", SalePrice=ROWS.price)
    rows.to_csv("sales.csv", index=False)
    source, said = init("sales.csv")
    assert source["columns"] == {"x": "X", "y": "Y", "value": "SalePrice", "year": "SaleDate"}
    assert "crs" not in source
    assert "coordinate system cannot be known" in said
    assert init("sales.csv", "--force", "--set", "crs=EPSG:2834")[0]["crs"] == "EPSG:2834"


def test_years_that_count_from_1_and_dates_without_a_century():
    ROWS.assign(year=ROWS.year - 2010).to_csv("counted.csv", index=False)
    assert "years: 1 to 4" in init("counted.csv")[1]
    ROWS.drop(columns="year").assign(date="15/04/13").to_csv("short.csv", index=False)
    assert "UNSURE, date holds no four-digit years" in init("short.csv", "--force")[1]


def test_swapped_degrees_a_missing_code_and_an_awkward_name():
    name = "no: #1\n<b>"
    depth = np.where(ROWS.index % 50, np.sin(ROWS.index), -9999)
    pd.DataFrame({"lon": ROWS.lat, "lat": ROWS.lon + 120, name: depth}).to_parquet("w.parquet")
    source, _ = init("w.parquet")
    assert source["columns"] == {"x": "lat", "y": "lon", "value": name}
    assert (source["missing"], source["transform"]) == ([-9999], "none")


def test_a_files_own_system():
    points = gpd.points_from_xy(ROWS.lon, ROWS.lat, crs="EPSG:4326").to_crs("EPSG:25832")
    gpd.GeoDataFrame(ROWS, geometry=points).to_file("p.gpkg")
    source, said = init("p.gpkg")
    assert (source["crs"], source["columns"]) == ("EPSG:25832", LONG | {"x": "x", "y": "y"})
    assert "metres" in said


def test_what_cannot_be_guessed_is_asked(tmp_path):
    (tmp_path / "a.csv").write_text("x;y;price\n1;2;1,234\n3;4;2,500\n5;1;3,125\n")
    assert "--set decimal=VALUE" in haarcast("init", "a.csv", status=2)
    (tmp_path / "b.csv").write_text("town,price\nA,1\nB,2\n")
    assert "It has: town, price" in haarcast("init", "b.csv", status=2)
    assert "absent.csv" in haarcast("init", "absent.csv", status=2)
    assert "Did you mean 'decimal'" in haarcast("init", "a.csv", "--set", "decimals=,", status=2)
    assert not (tmp_path / "catalog.yaml").exists()
    assert "price: 1.234 to 3.125" in init("a.csv", "--set", "decimal=,")[1]


@pytest.mark.parametrize(
    ("name", "value", "crs", "transform"),
    [
        ("tokyo_land_prices.csv", "price", "EPSG:4326", "log_return"),
        ("california_housing.csv", "median_house_value", "EPSG:4326", "log"),
        ("lucas_county_house_sales.csv", "price", None, "log"),
        ("raw/L01-2022P-2K_13.csv", None, "EPSG:6668", "log_return"),
        ("raw/L01-19_27", None, "EPSG:6668", "log_return"),
    ],
)
def test_real_files(name, value, crs, transform):
    source, _ = init(shared_file(name))
    assert source.get("columns", {}).get("value") == value
    assert (source.get("crs"), source["transform"]) == (crs, transform)
