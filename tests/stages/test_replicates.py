"""Equal values at one site are copies only if the rest of their source rows agrees too."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pipeline.catalog import Catalog
from pipeline.execution.runner import run
from stages import ingest, screen
from tests.stages.ingest_project import COLUMNS, Project, panel


def sales():
    rows = panel(30, range(2001, 2003)).assign(price=lambda t: 100 + t.index / 100)
    rows["year"] = rows.year.astype(str) + "-03-15"
    return rows.assign(rooms=3.0, use="flat", sale_id=range(len(rows)), deed="A" + rows.site)


def copies(project, task_bytes=10**8, **source):
    settings = {
        "ingest": ingest.STAGE.settings(path=".", columns=COLUMNS, **source),
        "screen": screen.STAGE.settings(),
    }
    resources = SimpleNamespace(workers=1, task_bytes=task_bytes)
    run([ingest.STAGE, screen.STAGE], Catalog(project.folder, project.output, settings), resources)
    found = project.read("suspects").query("reason == 'copy of another row'")
    return list(zip(found.file, found.line, strict=True))


@pytest.mark.parametrize("transform", ["none", "log_return"])
def test_another_date_or_measurement_is_another_row_but_another_id_is_not(tmp_path, transform):
    rows = sales()
    both_years = rows[rows.duplicated("site", keep=False)].sort_values(["site", "year"])
    again = both_years[:10].reset_index(drop=True)
    again.loc[[0, 1], "year"] = ["2001-03-16", "2002-09-15"]
    again.loc[[2, 3], "rooms"] = 4
    again.loc[[4, 5], "use"] = "shop"
    again.loc[[6, 7], "sale_id"] += 1000
    again.loc[[8, 9], "deed"] = "B-77"
    project = Project(tmp_path).put("a.csv", rows).put("b.csv", again)
    assert copies(project, transform=transform) == [("b.csv", line) for line in range(8, 12)]


def test_a_file_read_again_is_a_copy_in_another_format_or_with_another_column(tmp_path):
    rows = sales()
    rows = pd.concat([rows, rows[:5].assign(rooms=4)], ignore_index=True)
    typed = rows.assign(year=pd.to_datetime(rows.year)).astype({"rooms": int, "use": "category"})
    project = Project(tmp_path).put("a.csv", rows).put("b.parquet", typed.assign(shapes=b"x"))
    project.put("c.parquet", typed)
    files = [file for file, _ in copies(project)]
    assert files == ["b.parquet"] * len(rows) + ["c.parquet"] * len(rows)


def test_points_depend_neither_on_memory_nor_on_columns_that_tell_no_rows_apart(tmp_path):
    rows = pd.concat([panel(200, [2001]).assign(price=1.0, depth=depth) for depth in (1, 2, 3)])
    whole = Project(tmp_path / "whole").put("a.csv", rows).ingest()
    noisy = rows.assign(wind=np.arange(len(rows)) / 7)
    parted = Project(tmp_path / "parted").put("a.csv", noisy).ingest(task_bytes=10**5)
    assert whole.contents()["points"] == parted.contents()["points"]
    assert set(whole.read().groupby("site")["_replicate"].agg(tuple)) == {(0, 1, 2)}
