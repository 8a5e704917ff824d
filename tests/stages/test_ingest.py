import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from stages.contract import InputError
from stages.ingest.source import Source
from tests.stages.ingest_project import COLUMNS, Project, panel

HEADER = "site,year,x,y,price\n"
PLACES = {"x": "x", "y": "y", "value": "price"}
ROOT = Path(__file__).parents[2]
JAPAN = ROOT.parent / "shared/data/japan_land_prices.parquet"


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def by_site(rows):
    return rows.sort_values(["site", "year"], ignore_index=True)


def pandas_returns(rows):
    rows = by_site(rows)
    change = 100 * np.log(rows.price).groupby(rows.site).diff()
    return by_site(rows.assign(value=change)[rows.groupby("site").year.diff() == 1])


@pytest.mark.parametrize("name", ["p.csv", "p.parquet"])
@pytest.mark.parametrize(("transform", "function"), [("none", np.positive), ("log", np.log)])
def test_points_are_the_rows_transformed(project, name, transform, function):
    rows = by_site(panel())
    points = by_site(project.put(name, rows).ingest(transform=transform).read())
    assert " ".join(points) == "site x y value original east north censored _replicate year"
    assert points[["site", "year", "x", "y"]].equals(rows[["site", "year", "x", "y"]])
    assert points.original.equals(rows.price)
    assert points.value.equals(function(rows.price))
    assert points.east.equals(rows.x)
    assert project.read("rejected").empty


@pytest.mark.parametrize("task_bytes", [10**8, 10**4])
def test_log_returns_match_pandas(project, task_bytes):
    rows = panel(years=[2001, 2002, 2003, 2015, 2016])
    project.put("p.csv", rows).ingest(task_bytes, transform="log_return")
    points, expected = by_site(project.read()), pandas_returns(rows)
    assert points[["site", "year"]].equals(expected[["site", "year"]])
    np.testing.assert_allclose(points.value, expected.value, atol=1e-11, rtol=0)
    lost = rows.iloc[project.read("rejected").line - 2]
    assert len(pd.concat([lost, points]).drop_duplicates(["site", "year"])) == len(rows)
    assert f"{len(rows)} rows read, {len(points)} kept, {len(lost)} rejected" in project.notices


def test_years_apply_after_the_transform(project):
    rows = panel(years=range(2001, 2009))
    project.put("p.csv", rows).ingest(transform="log_return", years=[2004, 2005])
    expected = by_site(pandas_returns(rows).query("2004 <= year <= 2005"))
    np.testing.assert_allclose(by_site(project.read()).value, expected.value)
    rejected = project.read("rejected")
    assert len(rejected) + len(expected) == len(rows)
    assert rejected.reason.str.contains("outside").sum() == (~rows.year.between(2004, 2005)).sum()


def test_a_repeated_site_gives_a_return_for_each_row_and_a_mean_base(project):
    project.put("p.csv", HEADER + "a,1,0,0,1\na,2,0,0,2\na,2,0,0,8\na,3,0.001,0,4\nb,1,5,5,1\n")
    points = project.ingest(transform="log_return").read()
    assert points.value.tolist() == pytest.approx([100 * np.log(2), 100 * np.log(8), 0])
    assert points.x.tolist() == [0, 0, 0.001]
    assert "geometric mean" in project.notices


def test_rows_at_one_place_all_count(project):
    project.put("p.csv", HEADER + "a,1,5,5,1\na,1,5,5,1\nb,1,5.0000000001,5,2\n")
    assert project.ingest().read().value.tolist() == [1, 1, 2]


def test_site_ids_are_text(project):
    project.put("a.csv", HEADER + "001,1,0,0,1\n01,1,1,0,1\nNA,1,2,0,1\n")
    project.put("b.parquet", pd.DataFrame({"site": [1e15], "year": 1, "x": 3, "y": 0, "price": 1}))
    assert project.ingest().read().site.tolist() == ["001", "01", "NA", "1000000000000000"]


def test_each_faulty_row_is_rejected_with_its_line_and_reason(project):
    cases = {
        "a,2001,0,0,": "price is missing",
        "a,2001,NA,0,1": "x is missing",
        "a,2001,0,-9999.0,1": "y is missing",
        "a,2001,0,0,n.d.": "price is missing",
        "a,2001,0,0,inf": "price is not a finite number",
        "a,2001,0,0,1e999": "price is not a finite number",
        "a,2001,0,0,12 yen": "price is not a finite number",
        "a,2001,0,0,0": "price is not positive, as log needs",
        "a,2001,0,0,-3": "price is not positive, as log needs",
        "a,2001.5,0,0,1": "year is not a year from 0 to 9999",
        "a,,0,0,1": "year is missing",
        ",2001,0,0,1": "site is missing",
        "a,2001,0,0": "the row has more or fewer cells than the header",
    }
    project.put("p.csv", HEADER + "\n".join([*cases, "a,2001.0, 1 ,+2,1e3"]))
    project.ingest(transform="log", missing=[-9999, "n.d."], max_rejected=1, crs="EPSG:4326")
    assert project.reasons() == dict(enumerate(cases.values(), start=2))
    assert project.read("rejected").cell[:7].tolist() == [
        "",
        "NA",
        "-9999.0",
        "n.d.",
        "inf",
        "1e999",
        "12 yen",
    ]
    assert project.read()[["x", "y", "original"]].to_numpy().tolist() == [[1, 2, 1000]]


def test_a_missing_code_is_found_in_single_precision(project):
    rows = panel().astype({"price": "float32"})
    rows.loc[3, "price"] = np.float32(-9999.9)
    assert project.put("p.parquet", rows).ingest(missing=[-9999.9]).reasons() == {
        4: "price is missing"
    }


def test_too_many_faults_stop_the_run_and_unwanted_years_do_not_dilute_them(project):
    project.put("p.csv", HEADER + "a,1,0,0,1\n" * 50 + "a,2,0,0,1\n" * 3 + "a,2,0,0,?\n")
    with pytest.raises(InputError, match=r"1 of 4 rows .* limit of 20%.* p.csv, line 55"):
        project.ingest(years=[2, 2])
    assert len(project.ingest(years=[2, 2], max_rejected=0.25).read()) == 3


@pytest.mark.parametrize(
    ("source", "message"),
    [({"years": [5, 6]}, "Check source.years"), ({"transform": "log_return"}, "consecutive")],
)
def test_no_usable_row_is_an_error(project, source, message):
    with pytest.raises(InputError, match=message):
        project.put("p.csv", HEADER + "a,1,0,0,1\n").ingest(crs="EPSG:4326", **source)


def test_the_year_may_come_from_file_names_and_sites_from_coordinates(project):
    project.put("p_2012.csv", "x,y,price\n1.5,2,3\n").put("p_2013.csv", "price,y,x\n4,2.0,1.50\n")
    points = project.ingest(columns=PLACES).read()
    assert points[["site", "year"]].to_numpy().tolist() == [["1.5,2", 2012], ["1.5,2", 2013]]
    with pytest.raises(InputError, match=r"extra\.csv does not give one year"):
        project.put("extra.csv", "x,y,price\n1,2,3\n").ingest(columns=PLACES)


def test_without_any_year_the_year_is_zero(project):
    project.put("p.csv", "x,y,price\n1,2,3\n").ingest(columns=PLACES)
    assert project.read().year.tolist() == [0]
    assert "the year is 0" in project.notices


def test_typed_dates_give_their_year(project):
    rows = panel(years=[2001]).assign(year=pd.Timestamp("2013-07-01"))
    assert set(project.put("p.parquet", rows).ingest().read().year) == {2013}


def test_covariates_are_numeric_or_categorical(project):
    lines = ["1.5,shop,11", "2,home,12.0", "3,7,11", "high,home,11", "4,,11", "5,home,NA"]
    project.put("p.csv", "x,y,price,height,use,zone\n" + "".join(f"0,0,1,{n}\n" for n in lines))
    covariates = ["height", "use", "zone"]
    project.ingest(columns=PLACES, covariates=covariates, categorical=["zone"], max_rejected=1)
    kept = [[1.5, "shop", "11"], [2, "home", "12"], [3, "7", "11"]]
    kept += [[4, "gap", "11"], [5, "home", "gap"]]
    assert project.read()[covariates].fillna("gap").to_numpy().tolist() == kept
    assert project.attrs["covariates"] == [
        {"name": "height", "kind": "numeric", "levels": []},
        {"name": "use", "kind": "categorical", "levels": ["7", "home", "shop"]},
        {"name": "zone", "kind": "categorical", "levels": ["11", "12"]},
    ]
    assert project.reasons() == {5: "height is not a finite number"}


def test_a_covariate_with_no_value_is_refused(project):
    rows = panel(years=[2001]).assign(owner=None)
    with pytest.raises(InputError, match="'owner' has no value in any row"):
        project.put("p.csv", rows).ingest(covariates=["owner"])


def test_a_covariate_with_too_many_categories_is_refused(project):
    rows = panel(sites=1200, years=[2001])
    with pytest.raises(InputError, match=r"'owner' .* 1,000 categories"):
        project.put("p.csv", rows.assign(owner="o" + rows.site)).ingest(covariates=["owner"])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"columns": PLACES, "transform": "log_return"}, "columns.site"),
        ({"columns": PLACES | {"y": "x"}}, "both name"),
        ({"years": [2005, 2001]}, "earlier year first"),
        ({"covariates": ["east"]}, "reserved"),
        ({"covariates": ["price"]}, "has a role"),
        ({"covariates": ["use", "use"]}, "twice"),
        ({"categorical": ["use"]}, "under covariates too"),
    ],
)
def test_keys_that_disagree_are_refused(source, message):
    with pytest.raises(ValidationError, match=message):
        Source(**{"path": ".", "columns": COLUMNS, **source})


def test_declaring_the_stage_imports_no_heavy_library():
    code = "import sys, stages.ingest; print({'numpy', 'pyarrow', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"set()"


@pytest.mark.skipif(not JAPAN.exists(), reason="the real land prices are not in the repository")
def test_real_land_price_returns_match_pandas(project):
    columns = COLUMNS | {"x": "lon", "y": "lat"}
    project.ingest(
        path=str(JAPAN),
        columns=columns,
        crs="EPSG:4326",
        transform="log_return",
        years=[2020, 2022],
    )
    expected = pandas_returns(pd.read_parquet(JAPAN).query("year >= 2019"))
    np.testing.assert_allclose(by_site(project.read()).value, expected.value, atol=1e-9)
