"""How `ingest` reads each row's own error, and puts it on the model's scale."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pydantic import ValidationError

from stages.contract import InputError
from stages.ingest.source import Source
from tests.stages.ingest_project import COLUMNS, Project, panel

WITH_ERROR = COLUMNS | {"standard_error": "se"}
HEADER = "site,x,y,year,price,se\n"


def ingest(folder, rows, **source):
    return Project(folder).put("p.csv", rows).ingest(**{"columns": WITH_ERROR} | source)


def errors(project):
    return project.read().sort_values(["year", "site", "original"]).standard_error.tolist()


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        ("none", [3, 8, 0, 12, 1]),
        ("log", [0.03, 0.04, 0, 0.06, 0.02]),
        ("log_return", [np.sqrt(6**2 + (3**2 + 4**2) / 4), 2]),
    ],
)
def test_errors_are_put_on_the_scale_of_the_model(tmp_path, transform, expected):
    rows = "a,0,0,2001,100,3\na,0,0,2001,200,8\nb,1,1,2001,40,0\na,0,0,2002,200,12\nb,1,1,2002,50,1"
    project = ingest(tmp_path, HEADER + rows, transform=transform)
    assert errors(project) == pytest.approx(expected)
    assert {12, 1} <= set(project.read().original_standard_error)


def test_a_bad_error_rejects_its_row_with_the_reason(tmp_path):
    cells = ["0", "-1", "", "inf", "-9", "about", "1e200", "2"]
    rows = "".join(f"s{n},{n},0,2001,5,{cell}\n" for n, cell in enumerate(cells))
    project = ingest(tmp_path, HEADER + rows, missing=[-9], max_rejected=1)
    assert errors(project) == [0, 2]
    assert project.reasons() == {
        3: "se is negative",
        4: "se is missing",
        5: "se is not a finite number",
        6: "se is missing",
        7: "se is not a finite number",
        8: "se is too large to compute with",
    }


def test_errors_in_percent_are_not_taken_for_the_unit_of_the_values(tmp_path):
    with pytest.raises(InputError, match="one unit"):
        ingest(tmp_path, HEADER + "a,0,0,2001,100,3%\nb,1,1,2001,90,4%\n")


def test_order_files_memory_and_reruns_do_not_change_the_points(tmp_path):
    rows = pd.concat([panel(sites=20, years=[2001, 2002, 2003])] * 4, ignore_index=True)
    rows["se"] = np.random.default_rng(0).lognormal(0, 2, len(rows))
    source = {"columns": WITH_ERROR, "transform": "log_return"}
    whole = Project(tmp_path / "whole").put_years(rows).ingest(**source)
    shuffled = rows.sample(frac=1, random_state=0)
    parts = Project(tmp_path / "parts").put_years(shuffled[shuffled.year < 2003])
    parts.ingest(task_bytes=30_000, **source).put_years(shuffled).ingest(30_000, **source)
    assert parts.contents()["points"] == whole.contents()["points"]


@pytest.mark.parametrize(("name", "expected"), [("se_{year}", [1, 3, 2]), ("se", [7, 8, 7])])
def test_a_wide_table_has_an_error_for_each_year_or_one_for_all(tmp_path, name, expected):
    rows = "site,x,y,v2001,SE 2001,v2002,se_2002,se\na,0,0,5,1,6,2,7\nb,1,1,5,3,,,8\n"
    columns = {"site": "site", "value": "v{year}", "standard_error": name}
    project = ingest(tmp_path, rows, columns=columns)
    assert (errors(project), project.reasons()) == (expected, {})


def test_a_wide_table_that_lacks_one_years_errors_is_refused(tmp_path):
    columns = {"value": "v{year}", "standard_error": "se{year}"}
    with pytest.raises(InputError, match="no column 'se2002'"):
        ingest(tmp_path, "x,y,v2001,se2001,v2002\n0,0,5,1,6\n", columns=columns)


@pytest.mark.parametrize("in_sites", [False, True])
def test_the_error_may_stand_in_the_table_of_sites(tmp_path, in_sites):
    sites = pd.DataFrame({"site": ["a", "b"], "x": [0, 1], "y": [0, 1]})
    rows = pd.DataFrame({"site": ["a", "b"], "year": 2001, "price": [5, 6]})
    (sites if in_sites else rows)["se"] = [0.5, 1.5]
    Project(tmp_path).put("sites.csv", sites)
    assert errors(ingest(tmp_path, rows, sites="sites.csv")) == [0.5, 1.5]


@pytest.mark.parametrize(
    ("error", "expected"),
    [((("year", "site"), [[1.0, 2], [3, 4]]), [1, 2, 3, 4]), (("site", [1.0, 2]), [1, 2, 1, 2])],
)
def test_the_error_may_be_a_netcdf_variable(tmp_path, error, expected):
    places = dict.fromkeys("xy", ("site", [0.0, 1]))
    variables = places | {"price": (("year", "site"), np.ones((2, 2))), "se": error}
    xr.Dataset(variables, {"year": [2001, 2002], "site": [1, 2]}).to_netcdf(tmp_path / "p.nc")
    assert errors(Project(tmp_path).ingest(columns=WITH_ERROR)) == expected


def test_without_the_role_its_name_is_free_for_a_covariate(tmp_path):
    rows = panel(sites=5).assign(standard_error=-1.0)
    project = ingest(tmp_path, rows, columns=COLUMNS, covariates=["standard_error"])
    assert set(errors(project)) == {-1}
    assert "original_standard_error" not in project.read()
    assert project.attrs["columns"] == COLUMNS


@pytest.mark.parametrize(
    ("name", "covariate", "words"),
    [
        ("price", "depth", "has another role"),
        ("se_{year}", "depth", "only if value does"),
        ("se", "se", "has a role under columns"),
        ("se", "standard_error", "is reserved"),
    ],
)
def test_a_clash_of_names_is_refused(name, covariate, words):
    with pytest.raises(ValidationError, match=words):
        Source(path=".", columns=COLUMNS | {"standard_error": name}, covariates=[covariate])
