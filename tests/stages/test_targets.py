import io
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from haarcast.quadtree.tiles import EVERYWHERE, Box
from stages.contract import InputError
from stages.facts.source import SourceDescription
from stages.parsing.targets import stage_targets
from stages.readers.reading import TargetFile
from tests.stages.ingest_project import Project, panel

ADDED = ["target_row", "_year", "_east", "_north"]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    rows = panel(years=[2001])
    rows = rows.assign(height=rows.index, zone=11 + rows.index % 2)
    project = Project(tmp_path_factory.mktemp("source")).put("p.csv", rows)
    return project.ingest(crs="EPSG:4326", covariates=["height", "zone"], categorical=["zone"])


@pytest.fixture
def stage(source, tmp_path):
    def stage(content, task_bytes=10**8, attrs=source.attrs, **keys):
        path = tmp_path / ("t.parquet" if isinstance(content, pa.Table) else "t.csv")
        if isinstance(content, pd.DataFrame):
            content.to_excel(path := tmp_path / "t.xlsx", index=False)
        elif isinstance(content, pa.Table):
            pq.write_table(content, path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        context = SimpleNamespace(folder=tmp_path, scratch=tmp_path, task_bytes=task_bytes)
        context.notice = lambda message: None
        context.compute = lambda label, tasks: list(dask.compute(*tasks, scheduler="sync"))
        return stage_targets(
            TargetFile(path=path.name, **keys), SourceDescription(**attrs), context
        )

    return stage


@pytest.mark.parametrize("task_bytes", [10**8, 3000])
def test_targets_at_the_sites_are_placed_and_ordered_like_them(source, stage, task_bytes):
    points = source.read()
    given = points[["site", "x", "y", "height", "zone"]].sample(frac=1, random_state=0)
    index = stage(given.to_csv(index=False), task_bytes)
    staged = index.read(EVERYWHERE, None).to_pandas()
    assert list(staged) == [*given, *ADDED]
    assert staged[list(given)].equals(points[list(given)])
    np.testing.assert_array_equal(staged[["_east", "_north"]], points[["east", "north"]])
    assert given.site.iloc[staged.target_row].tolist() == staged.site.tolist()
    assert staged["_year"].isna().all()
    west = index.read(Box(-np.inf, -np.inf, points.east.median(), np.inf), ["site"])
    assert west["site"].to_pylist() == points.site[points.east < points.east.median()].tolist()


@pytest.mark.parametrize("task_bytes", [10**8, 500])
def test_csv_columns_become_numbers_only_where_all_rows_allow(stage, task_bytes):
    text = (
        "site,year,x,y,height,zone,count,share,code,long,east\n"
        "1,2003,139,35,1,11,5,1,10,1,a\n"
        "2,,100,-5,2,12.0,,2.5,010,12345678901234567890,\n"
    )
    staged = stage(text, task_bytes).read(EVERYWHERE, None).sort_by("target_row")
    expected = {
        "site": ["1", "2"],
        "x": [139.0, 100.0],
        "y": [35.0, -5.0],
        "height": [1.0, 2.0],
        "zone": ["11", "12"],
        "count": [5, None],
        "share": [1.0, 2.5],
        "code": ["10", "010"],
        "long": ["1", "12345678901234567890"],
        "east": ["a", ""],
        "target_row": [0, 1],
        "_year": pa.array([2003, None], pa.int32()),
    }
    assert staged.drop_columns(["_east", "_north"]) == pa.table(expected)


def test_parquet_columns_keep_their_types(stage):
    own = {"site": [7, 8], "x": np.float32([139, 140]), "y": [35, 36], "tags": [[1], []]}
    own |= {
        "kind": pa.array(["a", "b"]).dictionary_encode(),
        "sold": pd.to_datetime(["2001-01-01", None]),
    }
    given = pa.table(own | {"height": [1, 2], "zone": [11.0, 12.0]})
    staged = stage(given, task_bytes=500).read(EVERYWHERE, None)
    assert staged.select(list(own)).to_pylist() == given.select(list(own)).to_pylist()
    assert staged.schema.types[: len(own)] == given.schema.types[: len(own)]
    assert staged.select(["height", "zone"]) == pa.table({"height": [1.0, 2], "zone": ["11", "12"]})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (",35,,1,11", "x is missing"),
        ("139,north,,1,11", "y is not a finite number"),
        ("35,139,,1,11", ".* swapped"),
        ("139,35,soon,1,11", "year is not a year"),
        ("139,35,,tall,11", "height is not a finite number"),
        ("139,35,,1e200,11", "height is too large"),
        ("139,35,,1,13", r"zone is not one of the source's categories \(11, 12\)"),
        ("139,35", "the row has more or fewer cells"),
    ],
)
def test_a_bad_target_is_named_by_file_and_line(stage, row, message):
    with pytest.raises(InputError, match=rf"t\.csv, line 3: {message}"):
        stage(f"x,y,year,height,zone\n139,35,,1,11\n{row}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,zone\n139,35,11\n", "no column 'height'"),
        ("x,y,height,zone,target_row\n139,35,1,11,0\n", "'target_row' is reserved"),
        ("x,y,height,zone\n", "no rows"),
    ],
)
def test_a_bad_targets_file_is_refused(stage, text, message):
    with pytest.raises(InputError, match=message):
        stage(text)


def test_targets_in_another_dialect_or_a_sheet_are_the_same(stage):
    clean = "site,year,x,y,height,zone,share,note\n007,2003,139.5,35.25,1200,11,0.5,café\n"
    saved = "Plan\r\n\r\nSITE;Year; X ;Y;Height;Zone;share;note;\r\n"
    saved += "007;1.4.2003;139,5;35,25;1.200;11;0,5;café;\r\n"
    sheet = pd.read_csv(io.StringIO(clean), dtype={"site": str})
    expected = stage(clean).read(EVERYWHERE, None)
    for content in (saved.encode("cp1252"), saved.encode("utf-16"), sheet):
        assert stage(content).read(EVERYWHERE, None) == expected


def test_ambiguous_targets_name_their_own_key(stage):
    text = "x;y;height;zone\n139;35;1,234;11\n"
    with pytest.raises(InputError, match=r"t\.csv, line 2: height is '1,234'.* targets\.decimal"):
        stage(text)
    assert stage(text, decimal=",").read(EVERYWHERE, None)["height"].to_pylist() == [1.234]


def test_targets_of_a_source_with_a_column_a_year_may_have_a_year(source, stage):
    attrs = source.attrs | {"columns": {"x": "x", "y": "y", "value": "price_{year}"}}
    staged = stage("x,y,height,zone,Year\n139,35,1,11,2003\n", attrs=attrs)
    assert staged.read(EVERYWHERE, None)["_year"].to_pylist() == [2003]


def test_targets_are_read_in_their_own_notation(stage):
    text = (
        "x,y,year,height,zone\n139°30'E,35.5N,14-Mar-13,5 m,11\n139°45'E,35.25N,1-May-14,7 m,12\n"
    )
    staged = stage(text, 500).read(EVERYWHERE, None).to_pandas().sort_values("target_row")
    found = staged[["x", "y", "_year", "height"]].to_numpy().tolist()
    assert found == [[139.5, 35.5, 2013, 5], [139.75, 35.25, 2014, 7]]
    with pytest.raises(InputError, match=r"line 3: height is not in m.*'7 yd'"):
        stage(text.replace("7 m", "7 yd"))
