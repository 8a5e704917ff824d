"""The same rows give the same files, however they arrive and however the work is divided."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from stages.ingest import build, readings, transforms
from stages.scratch import sorting
from stages.scratch.chunks import FILE_ROWS, count_rows, load
from tests.stages.ingest_project import Project, panel

SOURCE = {"crs": "EPSG:4326", "transform": "log_return"}


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that ingest opens."""
    names, open_source = [], readings.open_source

    def spy(path, name, *rest):
        names.append(name)
        return open_source(path, name, *rest)

    monkeypatch.setattr(readings, "open_source", spy)
    return names


def with_faults(rows):
    return rows.assign(price=rows.price.mask(rows.index % 17 == 0))


def from_scratch(project, tmp_path, **source):
    fresh = Project(tmp_path / "fresh")
    for path in project.folder.glob("*.csv"):
        fresh.put(path.name, path.read_text())
    return fresh.ingest(**source).contents()


def test_points_do_not_depend_on_order_files_format_or_tasks(tmp_path):
    rows = panel()
    repeats = [rows[::3].assign(price=rows.price * factor) for factor in (1, 1.7, 2.9)]
    rows = pd.concat([rows, *repeats, rows[::5].assign(x=139.5, y=35.5)], ignore_index=True)
    rows["use"] = np.where(rows.index % 2, "home", "shop")
    shuffled = rows.sample(frac=1, random_state=0)
    whole = Project(tmp_path / "whole").put("all.csv", rows)
    parts = Project(tmp_path / "parts").put("a.csv", shuffled[:99]).put("b.parquet", shuffled[99:])
    whole.ingest(covariates=["use"], **SOURCE)
    parts.ingest(task_bytes=20_000, workers=2, covariates=["use"], **SOURCE)
    assert whole.contents()["points"] == parts.contents()["points"]


def test_no_dataset_depends_on_the_size_of_tasks(tmp_path):
    project = Project(tmp_path / "small").put("p.csv", with_faults(panel()))
    project.ingest(task_bytes=10_000, workers=2, **SOURCE)
    assert project.contents() == from_scratch(project, tmp_path, **SOURCE)


def test_a_new_year_is_the_only_one_parsed_and_written(tmp_path, opened):
    rows = with_faults(panel())
    project = Project(tmp_path / "grown").put_years(rows[rows.year < 2004]).ingest(**SOURCE)
    inodes = {path: path.stat().st_ino for path in project.output.glob("*/year=*/*.parquet")}
    opened.clear()
    project.put_years(rows).ingest(**SOURCE)
    assert opened == ["p_2004.csv"]
    assert len(inodes) == 5
    assert inodes == {path: path.stat().st_ino for path in inodes}
    assert project.contents() == from_scratch(project, tmp_path, **SOURCE)


EDITS = {
    "an earlier year": lambda project: project.put_years(panel(years=[2000])),
    "a corrected year": lambda project: project.put_years(panel(sites=50, years=[2002])),
    "a removed year": lambda project: (project.folder / "p_2002.csv").unlink(),
    "more of old years": lambda project: project.put("a.csv", panel(sites=70, seed=5)),
    "a wider domain": lambda project: project.put_years(panel(years=[2005]).assign(x=140.3)),
    "a new projection": lambda project: project.put_years(panel(years=[2005]).assign(x=150)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_parses_one_file_at_most_and_agrees_with_a_fresh_run(tmp_path, opened, edit):
    rows = with_faults(panel())
    project = Project(tmp_path / "edited").put_years(rows[10:]).put("z.csv", rows[:10])
    project.ingest(**SOURCE)
    opened.clear()
    EDITS[edit](project)
    project.ingest(task_bytes=30_000, **SOURCE)
    assert len(opened) <= 1
    assert project.contents() == from_scratch(project, tmp_path, **SOURCE)


def test_a_new_file_can_make_a_covariate_categorical(tmp_path):
    project = Project(tmp_path / "grown").put_years(panel(years=[2001]).assign(use=1))
    project.ingest(covariates=["use"])
    project.put_years(panel(years=[2002, 2003]).assign(use="shop")).ingest(covariates=["use"])
    assert project.attrs["covariates"][0]["levels"] == ["1", "shop"]
    assert project.contents() == from_scratch(project, tmp_path, covariates=["use"])


def test_points_are_in_morton_order(tmp_path):
    project = Project(tmp_path).put("p.csv", panel(sites=300, years=[2001])).ingest()
    domain = project.attrs["domain"]

    def code(point):
        offsets = point.north - domain["south"], point.east - domain["west"]
        bits = (f"{int(offset / domain['side'] * 2**32):032b}" for offset in offsets)
        return "".join(up + across for up, across in zip(*bits, strict=True))

    assert project.read().apply(code, axis=1).is_monotonic_increasing


def test_a_skewed_year_is_sorted_in_small_tasks_into_the_same_files(tmp_path, monkeypatch):
    rows = panel(sites=310_000, years=[2002])
    rows.loc[rows.index % 10 > 0, ["site", "x", "y"]] = "crowd", 139.5, 35.5
    rows.loc[rows.index % 2 > 0, "price"] = 7.0
    rows = pd.concat([rows, rows.drop_duplicates("site").assign(year=2001)])
    whole = Project(tmp_path / "whole").put("p.parquet", rows).ingest(10**9, transform="log_return")
    held = {}
    for module in (build, sorting, transforms):

        def spy(chunks, columns=None, module=module):
            held[module] = max(held.get(module, 0), count_rows(chunks))
            return load(chunks, columns)

        monkeypatch.setattr(module, "load", spy)
    small = Project(tmp_path / "small").put("p.parquet", rows[::-1])
    small.ingest(10**7, workers=2, transform="log_return")
    assert small.contents()["points"] == whole.contents()["points"]
    assert held.pop(sorting) < 1.4 * FILE_ROWS
    assert max(held.values()) < 20_000
    assert [file.rows for file in small.record().files][:-1] == [FILE_ROWS] * 2
    footer = pq.read_metadata(small.output / small.record().files[0].path)
    assert {footer.row_group(n).num_rows for n in range(footer.num_row_groups)} == {16_384}
