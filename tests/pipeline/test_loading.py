import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline import LoadError, load


def test_a_dataset_opens_lazily_with_years_meanings_and_units(built):
    points = load("points", built.catalog)
    assert points.chunks == {"record": (2, 3)}
    assert points["year"].to_numpy().tolist() == [2001, 2001, 2002, 2002, 2002]
    assert points["year"].dtype.kind == "i"
    assert points["value"].to_numpy().tolist() == [1, 2, 3, 4, 5]
    assert points["value"].attrs == {"long_name": "A number", "units": "yen"}


@pytest.mark.parametrize("statistics", [True, False])
def test_every_kind_of_column_keeps_its_values(project, statistics):
    table = pa.table(
        {
            "frames": [[1.0], [2.0, 3.0]],
            "row": [1, 2],
            "gappy": [1, None],
            "flag": [True, None],
            "site": ["001", "01"],
            "kind": pa.array(["a", "b"]).dictionary_encode(),
        }
    )

    def write(settings, context):
        for part, rows in enumerate([table[:1], table[:0], table[1:]]):
            path = context.destination("totals").file(part)
            pq.write_table(rows, path, write_statistics=statistics)
        return {}

    project.change_stage("total", build=write)
    project.run("total")
    lazy = load("totals", project.catalog)
    loaded = lazy.compute()
    assert lazy.dtypes == loaded.dtypes
    assert loaded["row"].dtype == np.int64
    np.testing.assert_array_equal(loaded["gappy"], [1, np.nan])
    np.testing.assert_array_equal(loaded["flag"], [1, np.nan])
    for name in ("row", "site", "kind"):
        assert loaded[name].to_numpy().tolist() == table[name].to_pylist()
    assert loaded["frames"].to_numpy()[1].tolist() == [2, 3]


def test_a_skipped_dataset_says_why(built):
    def skip(settings, context):
        context.destination("scaled").file(year=2001)
        context.notice("Skipped: it needs three years.")
        return {}

    built.change_stage("scale", build=skip)
    assert built.run() == ["scale"]
    assert built.run() == []
    assert list((built.output / "scaled").iterdir()) == []
    with pytest.raises(LoadError, match="it needs three years"):
        load("scaled", built.catalog)


def test_what_is_not_there_is_explained(project):
    with pytest.raises(LoadError, match="no catalog"):
        load("points", project.folder / "other.yaml")
    with pytest.raises(LoadError, match="Nothing has been built"):
        load("points", project.catalog)
    project.run()
    with pytest.raises(LoadError, match="Did you mean 'points'"):
        load("point", project.catalog)
    (project.output / "totals/part-00000.parquet").write_text("")
    with pytest.raises(LoadError, match="missing or damaged"):
        load("totals", project.catalog)


def test_a_rebuild_after_opening_is_not_read_by_mistake(built):
    points = load("points", built.catalog)
    built.write(2001, "8 9")
    built.run()
    with pytest.raises(LoadError, match="Load it again"):
        points.compute()


def test_the_package_and_the_command_import_no_heavy_library():
    code = "import sys, pipeline.cli; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "pyarrow", "dask", "numba", "xarray"}.isdisjoint(modules)


def test_a_dataset_that_is_no_table_points_to_its_file(project):
    def write(settings, context):
        (context.destination("totals").folder / "page.html").write_text("<p>")
        return {}

    project.change_stage("total", build=write)
    project.run("total")
    with pytest.raises(LoadError, match=r"not a table. Open .*page\.html"):
        load("totals", project.catalog)
