"""Cells that are more than plain numbers: amounts, angles, dates and categories."""

import random
from typing import get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from stages.contract import InputError
from stages.parsing.angles import read_angles
from stages.parsing.dates import CONVENTIONS
from stages.parsing.notation import CellReader, Notation
from stages.readers.formats import open_table
from stages.readers.reading import Dates
from stages.readers.table import Batch, Decimals
from tests.stages.ingest_project import COLUMNS, Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def table(**columns):
    """Rows in which some columns have the cells given, parted by `|`."""
    cells = {
        name: each.split("|") if isinstance(each, str) else each for name, each in columns.items()
    }
    sites = [f"s{number:03}" for number in range(len(next(iter(cells.values()))))]
    return pd.DataFrame({"site": sites, "year": 2013, "x": 1.5, "y": 2.5, "price": 1, **cells})


def read(project, column):
    return project.read().sort_values("site")[column].tolist()


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        ("$213,000|-$5.50|$-7|($1,200)|$ (3)|950", [213_000, -5.5, -7, -1200, -3, 950], "$"),
        ("1 234,50 €|€ 7,25|12,- €", [1234.5, 7.25, 12], "€"),
        ("CHF 1'250.50|CHF 90.-", [1250.5, 90], "CHF"),
        ("￥1,012,000|¥300|▲¥20", [1_012_000, 300, -20], "¥"),
        ("1.2%|-0.5 %|0", [1.2, -0.5, 0], "%"),
        ("3.5 mg/L|4mg/L|1e-3 mg/L", [3.5, 4, 0.001], "mg/L"),
        ("12 µg/m³|13 μg/m3", [12, 13], "μg/m3"),
    ],
)
@pytest.mark.parametrize("name", ["p.csv", "p.parquet"])
def test_a_shared_unit_is_dropped_and_named(project, name, cells, values, unit):
    project.put(name, table(price=cells)).ingest()
    assert read(project, "value") == values
    assert f"{name}: price is read as numbers in {unit}." in project.notices


def test_a_cell_in_another_unit_is_rejected_and_quoted(project):
    project.put("p.csv", table(price="1 mg/L|2 mg/L|3 mg/L|400 µg/L|5|<9 µg/L"))
    with pytest.raises(InputError, match=r"line 5: price is not in mg/L.*'400 µg/L'"):
        project.ingest()
    project.ingest(2000, max_rejected=1)
    assert read(project, "value") == [1, 2, 3]
    assert project.read("rejected").cell.tolist() == ["400 µg/L", "5", "<9 µg/L"]


@pytest.mark.parametrize(("first", "second"), [("$1", "€1"), ("5%", "0.05"), ("1.2k", "900")])
def test_files_in_different_units_are_refused(project, first, second):
    project.put("a.csv", table(price=first)).put("b.csv", table(price=second))
    with pytest.raises(InputError, match=r"a\.csv has price in .* b\.csv has price in .*one unit"):
        project.ingest()


def test_units_in_a_wide_table_and_in_covariates(project):
    rows = table(p2001="$1|$2|", p2002="$3|$-9|$5", area="5 m2|6 m2|7 m2", plan="1LDK|2LDK|3DK")
    columns = {"value": "p{year}", "site": "site"}
    project.put("p.csv", rows).ingest(columns=columns, covariates=["area", "plan"], missing=[-9])
    assert sorted(project.read().value) == [1, 2, 3, 5]
    assert set(project.read().area) == {5, 6, 7}
    assert project.attrs["covariates"][1]["levels"] == ["1LDK", "2LDK", "3DK"]


def test_bare_brackets_need_the_key(project):
    project.put("p.csv", table(price="1.5|(2.5)|3.5-", x="(1.5)|2.5-|3"))
    with pytest.raises(
        InputError, match=r"line 2: x is in brackets \('\(1.5\)'\).*source.brackets"
    ):
        project.ingest()
    assert read(project.ingest(brackets="negative"), "value") == [1.5, -2.5, -3.5]
    assert read(project, "x") == [-1.5, -2.5, 3]
    assert read(project.ingest(brackets="positive"), "value") == [1.5, 2.5, -3.5]


def test_spellings_of_an_angle():
    north = "35°36'18\"N|N35 36.3|35:36:18|35d36m18s|35d 36m 18s N|35.605°|35,605 n|35-36-18N"
    north += "|北緯35度36分18秒|35º 36\u2032 18\u2033|35°36'18''|+35 36 18.0|35 deg 36.3 min North"
    south = "35°36'18\"S|-35°36'18\"|S 35.605|35d36m18sS|35 36 18 W|\u221235°36.3'"
    wrong = "35°61'|35.5°30'|-35.6N|N35S|35.6 O|3536.3N|35°36'75\"|north|12-34|35°36'18s"
    for cells, degrees in ((north, 35.605), (south, -35.605), (wrong, np.nan)):
        found = read_angles(pa.chunked_array([cells.split("|")])).degrees
        np.testing.assert_allclose(found, degrees, err_msg=cells)


def test_hemispheres_must_fit_their_axis_and_their_column(project):
    project.put("p.csv", table(x="71.5W|71.250W|71.75")).ingest(crs="EPSG:4326", max_rejected=1)
    assert read(project, "x") == [-71.5, -71.25]
    assert "names no hemisphere" in project.reasons()[4]
    with pytest.raises(InputError, match=r"x is not a finite number \('71.5W'\)"):
        project.ingest(crs="EPSG:25832")
    with pytest.raises(InputError, match=r"other axis \('35.5N'\).*columns\.x"):
        project.put("p.csv", table(x="35.5N", y="71.5W")).ingest(crs="EPSG:4326")


@pytest.mark.parametrize(
    ("cells", "years", "told"),
    [
        ("1999/00|2011/12|2012-13|2013-2014|FY 2014/15", [1999, 2011, 2012, 2013, 2014], "fiscal"),
        ("FY2013|fy 2014|2015FY", [2013, 2014, 2015], "fiscal"),
        ("98/99|99/00|12/13|13/14", [1998, 1999, 2012, 2013], "fiscal"),
        (
            "昭和64年1月7日|平成元年|H25.4.15|R3|令和三年度|令和\uff14年",
            [1989, 1989, 2013, 2021, 2021, 2022],
            "eras",
        ),
        ("14-Mar-98|Apr-13|FY14|1 May 2015", [1998, 2013, 2014, 2015], "1930 to 2029"),
        ("4/15/13|12/31/99 23:00|1/2/03", [2013, 1999, 2003], "year last"),
        ("98.04.15|99.12.31|01.02.03", [1998, 1999, 2001], "year first"),
        ("15042013|1052014", [2013, 2014], "year last"),
        ("41274.99|41275|20000", [2012, 2013, 1954], "spreadsheet"),
        ("1356998399|1356998400|86400", [2012, 2013, 1970], "seconds since 1970"),
        ([1356998399999, 1356998400000, -(10**12)], [2012, 2013, 1938], "milliseconds"),
        ([1.3570e18, 1.4e18], [2013, 2014], "nanoseconds"),
        ([2013.0, 2013.5, 2014.96], [2013, 2013, 2014], "fraction"),
    ],
)
def test_years_in_other_spellings(project, cells, years, told):
    project.put("p.csv" if isinstance(cells, str) else "p.parquet", table(year=cells)).ingest(3000)
    assert read(project, "year") == years
    assert told in project.notices


@pytest.mark.parametrize(
    ("cells", "readings"),
    [
        ("15/04/13|16/05/14", {"year_last": [2013, 2014], "year_first": [2015, 2016]}),
        ("15810|16200", {"spreadsheet": [1943, 1944], "unix_days": [2013, 2014]}),
        ("20131|20144", {"year_first": [2013, 2014], "spreadsheet": [1955, 1955]}),
        ("98|99|00|01", {"two_digits": [1998, 1999, 2000, 2001], "years": [98, 99, 0, 1]}),
    ],
)
def test_years_that_could_be_either_need_the_key(project, cells, readings):
    project.put("p.csv", table(year=cells))
    with pytest.raises(InputError, match=r"'\d.*source\.dates") as refusal:
        project.ingest()
    for key, years in readings.items():
        assert key in str(refusal.value)
        assert read(project.ingest(dates=key), "year") == years


def test_the_key_names_every_convention():
    assert set(get_args(Dates)) == {*CONVENTIONS, "years", "two_digits"}


def test_the_last_rows_settle_the_first_and_a_typo_settles_nothing(project):
    project.put("p.csv", table(year=["01/02/03"] * 90 + ["01/25/03"] * 10))
    assert set(read(project.ingest(3000), "year")) == {2003}
    with pytest.raises(InputError, match=r"source\.dates"):
        project.put("p.csv", table(year=["01/02/03"] * 99 + ["41/02/03"])).ingest()


def test_a_year_among_day_numbers_and_the_other_origins(project):
    project.put("p.csv", table(year="41379|41380|2013")).ingest(max_rejected=1)
    assert list(project.reasons()) == [4]
    assert read(project.ingest(max_rejected=1, dates="spreadsheet_1904"), "year") == [2017] * 2
    project.put("p.csv", table(year="1-May-15|1-May-35")).ingest(years=[1900, 1950])
    assert read(project, "year") == [1915, 1935]


def test_categories_take_their_commonest_spelling_over_all_files(project):
    project.put("a.csv", table(use="Mixed  Use|SHOP")).ingest(covariates=["use"])
    project.put("b.csv", table(use="mixed use|mixed use|home").assign(year=2014))
    project.ingest(covariates=["use"])
    assert sorted(project.read().use) == ["SHOP", "home", *["mixed use"] * 3]
    assert "'Mixed  Use' as 'mixed use'" in project.notices


@pytest.mark.parametrize("name", ["p.csv", "p.parquet"])
def test_points_in_well_known_text(project, name):
    shapes = "POINT (1 2)|point(-3.5 4e1)|POINT Z (5 6 7)|MULTIPOINT ((8 9))|POINT EMPTY"
    project.put(name, table(where=shapes).drop(columns=["x", "y"])).ingest()
    assert (read(project, "x"), read(project, "y")) == ([1, -3.5, 5, 8], [2, 40, 6, 9])
    assert list(project.reasons().values()) == ["x is missing"]


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ("POINT (1 2)|LINESTRING (0 0, 1 1)", "lines, areas"),
        ("SRID=4326;POINT(1 2)|SRID=3857;POINT(1 2)", "SRID=3857"),
    ],
)
def test_text_that_is_not_points_in_one_system_is_refused(project, shapes, message):
    project.put("p.csv", table(geom=shapes).drop(columns=["x", "y"]))
    with pytest.raises(InputError, match=message):
        project.ingest(crs="EPSG:4326")


PIECES = [*"0123456789" * 3, *".,-+/:() '\"°%$€eEdmsNSWHRQ\t\0", "", "年", "十", "元", "令和"]
PIECES += [
    "FY",
    "Apr",
    "2013",
    "1e308",
    "9" * 30,
    "\u0663",
    "\uff11",
    "\u0301",
    "\u2212",
    "nan",
    "inf",
]


@pytest.mark.parametrize("mark", [".", ",", None])
def test_any_text_gives_a_finite_number_or_none(mark):
    chance = random.Random(mark)
    cells = ["".join(chance.choices(PIECES, k=chance.randint(0, 8))) for _ in range(20_000)]
    cells += [piece * 20_000 for piece in ("1", "1,", "(", "1 ", "十")]
    batch = Batch(pa.table({"c": cells}), np.arange(len(cells)), decimals=Decimals(mark))
    reader = CellReader(batch, Notation(brackets="negative", units={"c": "$"}))
    for parsed in (reader.amounts("c"), reader.degrees("c", "NS"), reader.planar("c")):
        assert np.isfinite(parsed.numbers).sum() > 100
        assert not np.isinf(parsed.numbers).any()
    for dates in (None, "year_last", "year_first", "spreadsheet", "unix_ns"):
        years = CellReader(batch, Notation(dates=dates)).years("c").numbers
        assert np.isin(years[~np.isnan(years)], np.arange(10_000)).all()


def test_any_head_gives_a_table_or_a_refusal(tmp_path):
    chance, path, tables = random.Random(0), tmp_path / "t.csv", 0
    pieces = [*PIECES, *COLUMNS.values(), "sep=", "\r", *[",", ";", "\n"] * 12]
    for _ in range(400):
        path.write_bytes("".join(chance.choices(pieces, k=chance.randint(0, 60))).encode())
        try:
            found = open_table(path, "t.csv", 50, wanted=chance.choice([(), ("x", "price")]))
            batches = [batch for piece in found.pieces for batch in piece.batches(found.columns)]
        except InputError as refusal:
            assert str(refusal).startswith("t.csv")  # noqa: PT017
        else:
            assert all(len(batch.cells) == len(batch.lines) for batch in batches)
            tables += 1
    assert tables > 100
