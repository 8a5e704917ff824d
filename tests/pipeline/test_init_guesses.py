"""What `haarcast init` makes of publishers' files, and the keys that `--set` takes."""

import contextlib
import random
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import yaml

from pipeline.catalog import read_catalog
from pipeline.init import init_catalog
from stages import STAGES
from stages.contract import InputError
from stages.parsing.codes import codes_among

RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(RANDOM.uniform([5, 50], [7, 52], (24, 2)).round(4), columns=["lon", "lat"])
ROWS = pd.concat([SITES.assign(year=year) for year in (2018, 2019, 2020)])
NUMBER = ROWS.index.to_numpy()
ROWS = ROWS.reset_index(drop=True).assign(value=RANDOM.uniform(3, 8, len(ROWS)).round(2))
IDS = [f"K{number:02}" for number in NUMBER]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(rows, *keys, name="p.csv"):
    """The catalog's source and what was said. A catalog with no open role must be valid."""
    if isinstance(rows, str):
        Path(name).write_text(rows, encoding="utf-8")
    elif rows is not None:
        rows.to_csv(name, index=False)
    path = Path("catalog.yaml")
    said, open_roles = init_catalog([name], path, keys, force=True)
    if not open_roles:
        read_catalog(path, STAGES)
    return yaml.safe_load(path.read_bytes())["source"], said


@pytest.mark.parametrize(
    ("columns", "site"),
    [
        ({"region_id": NUMBER // 8, "count_point_id": 700 + 3 * NUMBER}, "count_point_id"),
        ({"site_type": np.where(NUMBER % 2, "urban", "rural"), "eoi": IDS}, "eoi"),
        ({"id": range(len(ROWS)), "Messstelle": IDS}, "Messstelle"),
        ({"station_name": [f"town {n // 3}" for n in NUMBER], "stn_no": 9 * NUMBER}, "stn_no"),
        ({"station": (NUMBER + ROWS.year * 5) % 24}, None),  # Hauls are numbered anew each year.
        ({"district_id": NUMBER // 2, "height": 100 + 7 * NUMBER}, None),
        ({"id": range(len(ROWS))}, None),
    ],
)
def test_a_sites_id_keeps_to_one_place(columns, site):
    assert init(ROWS.assign(**columns))[0]["columns"].get("site") == site


@pytest.mark.parametrize("name", ["town", "town_id"])
def test_a_town_is_no_site_though_it_is_small_and_has_one_sale_a_day(name):
    shifts = np.random.default_rng(1).normal(0, 0.01, (2, 3 * len(ROWS)))
    sales = pd.concat(
        [
            ROWS.assign(year=ROWS.year.astype(str) + f"-0{month}-15", **{name: IDS})
            for month in "123"
        ]
    )
    sales = sales.assign(lon=sales.lon + shifts[0], lat=sales.lat + shifts[1])
    assert "site" not in init(sales)[0]["columns"]


def test_a_site_may_shift_a_little_and_be_read_every_month():
    rows = ROWS.assign(region_id=NUMBER // 8, gauge=IDS, lon=ROWS.lon + 1e-3 * (ROWS.year - 2018))
    monthly = pd.concat([rows.assign(month=month) for month in (1, 2, 3)])
    assert init(monthly)[0]["columns"]["site"] == "gauge"
    points = gpd.points_from_xy(rows.lon, rows.lat, crs=4326)
    gpd.GeoDataFrame(rows.drop(columns=["lon", "lat"]), geometry=points).to_parquet("p.parquet")
    assert init(None, name="p.parquet")[0]["columns"]["site"] == "gauge"


@pytest.mark.parametrize(
    "codes",
    [
        {"huc_cd": 17010001 + NUMBER % 5},
        {"HUC12": 170100010101 + NUMBER},
        {"watershed": [f"0701{n:04}" for n in NUMBER]},
        {"basin": 17010001 + NUMBER % 5},
        {"method": 7},
    ],
)
def test_a_code_is_not_the_value(codes):
    rows = ROWS.rename(columns={"value": "alt_va"}).assign(**codes)
    assert init(rows)[0]["columns"]["value"] == "alt_va"


@pytest.mark.parametrize("name", ["NO", "mean_no2", "soil_Cd"])
def test_a_formula_is_not_a_code(name):
    assert (
        init(ROWS.rename(columns={"value": name}).assign(elev=NUMBER**2))[0]["columns"]["value"]
        == name
    )


AMOUNTS = RANDOM.uniform(4, 30, 200).round(1)


@pytest.mark.parametrize(
    ("others", "code", "rows", "is_code"),
    [
        *((AMOUNTS, code, 3, True) for code in (-9, -99.9, -1, 999, 9999, -32768, -8888, 1e20)),
        (AMOUNTS, -9, 900, True),
        (AMOUNTS, np.float32(-99.9), 3, True),
        (AMOUNTS - 20, -99, 1, True),
        (AMOUNTS - 20, -9, 60, True),
        (AMOUNTS - 20, -9, 3, False),
        ((AMOUNTS - 4).round(), -1, 3, False),
        (AMOUNTS * 3.3, 99.9, 20, False),
        (AMOUNTS * 50, 999, 40, False),
    ],
)
def test_a_code_for_no_data_stands_apart_from_the_values(others, code, rows, is_code):
    found = codes_among(np.append(others, [code] * rows))
    assert found == pytest.approx([code] if is_code else [])


def test_codes_in_random_columns_are_found_and_nothing_else():
    for seed in range(100):
        random = np.random.default_rng(seed)
        spread = [random.normal(0, 8, 300), random.lognormal(2, 1, 300), random.poisson(9, 300)]
        values = spread[seed % 3].round(random.integers(3)).astype(float)
        assert codes_among(values) == [], seed
        code = random.choice([-99, -999, -9999.9, 9999, *[-9] * bool(seed % 3)])
        values[random.random(300) < random.uniform(0.05, 0.8)] = code
        assert codes_among(values) == [code], seed


def test_codes_and_words_for_no_data_are_declared():
    cells = ROWS.value.astype(str).mask(NUMBER % 3 == 0, "-9").mask(NUMBER % 3 == 1, "--")
    source, said = init(
        ROWS.assign(
            value=cells, lat=ROWS.lat.mask(ROWS.index == 2, 999.9).mask(ROWS.index == 5, 999.9)
        )
    )
    assert source["missing"] == [-9, 999.9, "--"]
    assert "all 22 usable rows" in said


@pytest.mark.parametrize(("own", "listed"), [("SITE_ID", "SiteID"), ("stn", "EoI code")])
def test_the_sites_are_joined_by_their_values(own, listed):
    sites = SITES.assign(id=range(1, 25), name=[f"town {n}" for n in range(24)])
    sites.assign(**{listed: IDS[:24]}).to_csv("s.csv", index=False)
    rows = ROWS[["year", "value"]].assign(id=range(1, 73), month=NUMBER % 12 + 1, **{own: IDS})
    for keys in ([], [f"sites.site={listed}"], [f"site={own}"]):
        source, said = init(rows, "sites=s.csv", *keys)
        assert (source["sites"], source["columns"]["site"]) == (
            {"path": "s.csv", "site": listed},
            own,
        )
        assert "72 usable rows at 24 sites" in said


def test_sites_that_match_nothing_name_the_key_to_set():
    SITES.assign(code=range(100, 124)).to_csv("s.csv", index=False)
    with pytest.raises(InputError, match=r"pass --set sites\.site=VALUE"):
        init(ROWS[["year", "value"]].assign(station=IDS), "sites=s.csv")


def test_any_key_can_be_set():
    rows = ROWS.assign(**{"gas.name": np.where(NUMBER % 2, "NO", "CO"), "zone": NUMBER % 3})
    keys = "source.years=2019,2020 where.gas.name=NO bounds=[4,49,8.5,53] missing=-9,n.d. "
    keys += "covariates=zone categorical=zone max_rejected=0.5 columns.value=value delimiter=, "
    source, said = init(rows, *keys.split(), "output=out", "stages.forecast.horizon=3")
    assert (
        source.items()
        >= {
            "years": [2019, 2020],
            "where": {"gas.name": "NO"},
            "bounds": [4, 49, 8.5, 53],
            "missing": [-9, "n.d."],
            "categorical": ["zone"],
            "max_rejected": 0.5,
        }.items()
    )
    assert "all 24 usable rows" in said
    catalog = read_catalog(Path("catalog.yaml"), STAGES)
    assert (catalog.output.name, catalog.settings["forecast"].horizon) == ("out", 3)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("bound=1", "Did you mean 'bounds'"),
        ("years=soon", "years"),
        ("years=[1", "not a valid value"),
        ("bounds=0,0,1,1", "No row lies within source.bounds"),
        ("where=NO", "where.NAME=VALUE"),
        ("where.year=1999", "No row has '1999' in year.* '2018'"),
        ("where.gas=NO", "no column 'gas'"),
        ("sites.site=id", "path"),
        ("columns.z=lat", "z"),
        ("stages.forcast.horizon=3", "Did you mean 'forecast'"),
        ("stages.forecast.horizon=soon", "horizon"),
    ],
)
def test_a_bad_key_is_refused_and_nothing_is_written(key, message):
    with pytest.raises(InputError, match=message):
        init(ROWS, key)
    assert not Path("catalog.yaml").exists()


def test_random_keys_give_a_valid_catalog_or_a_refusal():
    keys = "x value site year columns columns.y sites sites.site sites.path.x where where.year "
    keys += "bounds years missing covariates header crs output output.x stages stages.fit dates"
    values = [
        "1",
        "none",
        "false",
        "lat",
        "year",
        "2019,2020",
        "[a, [b]]",
        "{x: [1]}",
        "{",
        "*",
        ",",
    ]
    values += ["{year}", "{path: p.csv}", "p.csv", "-9", "[]", "{}", "1e999", "null", "4,49,8,53"]
    chance, written = random.Random(0), 0
    for _ in range(120):
        pairs = [
            f"{key}={chance.choice(values)}"
            for key in chance.sample(keys.split(), chance.choice([1, 1, 1, 2]))
        ]
        with contextlib.suppress(InputError):
            Path("catalog.yaml").unlink(missing_ok=True)
            init(ROWS[::6], *pairs)
            written += 1
            continue
        assert not Path("catalog.yaml").exists(), pairs
    assert written > 10


def test_several_units_are_named_with_the_key_that_keeps_one():
    source, said = init(ROWS.assign(unit=np.where(NUMBER % 4, "ug/m3", "ppm")))
    assert "where" not in source
    assert "unit has 'ug/m3' (54 rows), 'ppm' (18 rows)" in said
    assert "# where: {unit: ug/m3}" in Path("catalog.yaml").read_text()


def test_a_file_without_a_header():
    text = ROWS.assign(site=IDS).to_csv(index=False, header=False, sep=";")
    assert init(text)[0]["header"] is False
    source, said = init(text, "x=1", "y=2", "year=3", "value=4")
    assert source["columns"] == {"x": "1", "y": "2", "value": "4", "year": "3", "site": "5"}
    assert "all 72 usable rows" in said


def test_of_stacked_tables_the_one_with_places_is_taken():
    lengths = "haul,year,length,age,sex,weight\n" + "1,2018,31,4,F,250\n" * 150
    source, said = init(lengths + ROWS.to_csv(index=False) + lengths)
    assert source["columns"] == {"x": "lon", "y": "lat", "value": "value", "year": "year"}
    assert "all 72 usable rows" in said


@pytest.mark.parametrize(
    ("names", "value"),
    [
        ("pop98 pop99 pop00", "pop{year}"),
        ("PM25_09 PM25_08 PM25_07", "PM25_{year}"),
        ("rain01 rain02 rain03", "<choose>"),
        ("t10 t20 t30", "<choose>"),
    ],
)
def test_two_digits_in_names_are_years_only_if_they_follow_as_years(names, value):
    columns = {name: AMOUNTS[at : at + 24] for at, name in enumerate(names.split())}
    assert init(SITES.assign(**columns))[0]["columns"]["value"] == value
