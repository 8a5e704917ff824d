"""Reading counts, shares and amounts with zeros, with their exposures or trials."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from pipeline.catalog import read_catalog
from stages import STAGES
from stages.contract import InputError
from tests.stages.ingest_project import Project, panel

NAMES = {"x": "x", "y": "y", "year": "year", "value": "n", "site": "site"}
COUNTS = {"family": "poisson", "columns": NAMES | {"exposure": "size"}}
SHARES = {"family": "binomial", "columns": NAMES | {"trials": "size"}}
AMOUNTS = COUNTS | {"family": "tweedie"}


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def survey():
    rows, random = panel().drop(columns="price"), np.random.default_rng(1)
    size = random.integers(1, 9, len(rows))
    return rows.assign(size=size, n=random.binomial(size, 0.3))


def with_cells(rows, **cells):
    """Put some cells on line 7."""
    rows = rows.astype(dict.fromkeys(cells, object))
    rows.loc[5, list(cells)] = list(cells.values())
    return rows


def assert_holds(project, rows):
    read = project.read().sort_values(["year", "site"])
    rows = rows.sort_values(["year", "site"])
    np.testing.assert_array_equal(read[["original", "_size"]], rows[["n", "size"]])


def test_points_keep_the_value_and_the_size_which_is_1_by_default(project):
    rows = survey()
    assert_holds(project.put("p.csv", rows).ingest(**SHARES), rows)
    assert np.isfinite(project.read().value).all()
    assert_holds(project.ingest(family="poisson", columns=NAMES), rows.assign(size=1))
    assert "_size" not in project.ingest(columns=NAMES).read()


@pytest.mark.parametrize(
    ("source", "cells", "words"),
    [
        (COUNTS, {"n": -9}, "is negative.*source.missing"),
        (COUNTS, {"n": 2.5}, "not a whole number.*'2.5'.*tweedie"),
        (COUNTS, {"n": 2, "size": 0}, "positive, with zero exposure"),
        (AMOUNTS, {"size": -1}, "exposure cannot be negative"),
        (AMOUNTS, {"n": "<0.5"}, "detection limit"),
        (AMOUNTS, {"n": "ND"}, "detection limit"),
        (SHARES, {"n": 4, "size": 3}, "more positives than trials"),
        (SHARES, {"n": 1, "size": 2.5}, "trials are not a whole number"),
    ],
)
def test_an_impossible_row_stops_the_run_with_its_line(project, source, cells, words):
    with pytest.raises(InputError, match=f"p.csv, line 7: .*{words}"):
        project.put("p.csv", with_cells(survey(), **cells)).ingest(**source)


def test_a_row_that_says_nothing_is_rejected_and_no_effort_is_no_fault(project):
    rows = with_cells(survey(), size="")
    rows.loc[100:, ["n", "size"]] = 0
    reasons = project.put("p.csv", rows).ingest(**COUNTS).reasons()
    assert reasons.pop(7) == "size is missing"
    assert reasons == dict.fromkeys(rows.index[100:] + 2, "size is zero, so the row says nothing")


def test_cells_are_judged_in_the_notation_that_the_whole_file_shows(project):
    rows = survey()
    written = rows.assign(n=rows.n.astype(str) + " kg", size=rows["size"].astype(str) + " ha")
    assert_holds(project.put("p.csv", written).ingest(**AMOUNTS), rows)


@pytest.mark.parametrize(("value", "words"), [(0, "is zero"), (5, "equals the trials")])
def test_a_source_with_no_rate_to_estimate_stops(project, value, words):
    with pytest.raises(InputError, match=f"n {words} in all"):
        project.put_years(survey().assign(n=value, size=5)).ingest(**SHARES)


@pytest.mark.parametrize(
    ("source", "stages", "words"),
    [
        (COUNTS | {"transform": "log"}, {}, "Remove `transform: log`"),
        (COUNTS | {"family": "binomial"}, {}, "takes columns.trials"),
        (COUNTS | {"family": "gaussian"}, {}, "exposure needs a family"),
        (SHARES | {"family": "tweedie"}, {}, "takes columns.exposure"),
        (COUNTS | {"columns": NAMES | {"standard_error": "se"}}, {}, "Remove columns.standard_e"),
        (COUNTS | {"covariates": ["size"]}, {}, "cannot be a covariate"),
        (COUNTS | {"missing": [0]}, {}, "Take 0 out of missing"),
        (COUNTS, {"fit": {"method": "paper"}}, "`method: paper` is for Gaussian"),
    ],
)
def test_keys_that_do_not_suit_the_family_are_refused_by_line(tmp_path, source, stages, words):
    catalog = {"version": 1, "source": source | {"path": "p.csv"}, "stages": stages}
    (path := tmp_path / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    with pytest.raises(InputError, match=rf"catalog.yaml(, line |:)\d+.*{words}"):
        read_catalog(path, STAGES)


@pytest.mark.parametrize(
    ("name", "yes", "no"), [("p.parquet", True, False), ("p.csv", "Present", "absent")]
)
def test_presence_may_be_written_in_words(project, name, yes, no):
    rows = survey().assign(n=lambda rows: rows.n.clip(0, 1), size=1)
    project.put(name, rows.assign(n=np.where(rows.n, yes, no)))
    assert_holds(project.ingest(family="binomial", columns=NAMES), rows)


def test_a_wide_table_has_a_column_of_sizes_a_year(project):
    rows = survey()
    wide = rows.pivot(index=["site", "x", "y"], columns="year", values=["n", "size"])
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    names = NAMES | {"year": None, "value": "n_{year}", "trials": "size_{year}"}
    project.put("p.csv", wide.reset_index()).ingest(family="binomial", columns=names)
    assert_holds(project, rows)


def test_sizes_may_come_from_the_table_of_sites(project):
    rows = survey()
    rows["size"] = rows.groupby("site")["size"].transform("max")
    project.put("sites.csv", rows[["site", "x", "y", "size"]].drop_duplicates())
    project.put("p.csv", rows[["site", "year", "n"]])
    assert_holds(project.ingest(path="p.csv", sites="sites.csv", **SHARES), rows)


def test_netcdf_has_sizes_as_a_variable(project):
    rows = survey()
    cube = rows.set_index(["site", "year"])[["n", "size"]].to_xarray()
    cube = xr.merge([cube, rows.groupby("site")[["x", "y"]].first().to_xarray()])
    cube.to_netcdf(project.folder / "p.nc")
    assert_holds(project.ingest(path="p.nc", **SHARES), rows)


def test_a_rerun_gives_what_a_first_run_in_small_tasks_does(tmp_path):
    rows = survey()
    rerun = Project(tmp_path / "a").put_years(rows[rows.year < 2004]).ingest(**COUNTS)
    rows.loc[0, "size"] += 1
    first = Project(tmp_path / "b").put_years(rows).ingest(task_bytes=10**5, **COUNTS)
    assert rerun.put_years(rows).ingest(**COUNTS).contents() == first.contents()


def test_rows_that_differ_only_in_size_are_replicates(project):
    rows = survey()
    again = pd.concat([rows.head(3), rows.tail(4).assign(size=20)])
    points = project.put("p.csv", pd.concat([rows, again])).ingest(**COUNTS).read()
    assert points._replicate.sum() == 4


@pytest.mark.parametrize(
    ("source", "column", "factor", "is_doubted"),
    [
        (COUNTS, "n", 0, False),
        (COUNTS, "n", 1000, False),
        (AMOUNTS, "n", 50, False),
        (AMOUNTS, "n", 1000, True),
        (COUNTS, "size", 10, False),
        (COUNTS, "size", 100, True),
    ],
)
def test_a_boom_or_a_year_of_zeros_is_no_change_of_units(
    project, source, column, factor, is_doubted
):
    rows = survey()
    rows.loc[rows.year == 2004, column] *= factor
    assert ("same units" in project.put("p.csv", rows).ingest(**source).notices) == is_doubted


def test_a_log_that_refuses_zeros_names_the_family(project):
    project.put("p.csv", survey())
    with pytest.raises(InputError, match=r"source\.family"):
        project.ingest(columns=NAMES, transform="log")
    assert "source.family" in project.ingest(columns=NAMES, transform="log", max_rejected=1).notices
