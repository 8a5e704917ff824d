"""docs/tasks/mlit.md, step by step, on a simulated file in MLIT's layout."""

import pandas as pd
import yaml

from tests.runs.project import QUICK_CHECKS
from tests.stages.mlit_files import history, write_csv_edition
from tests.test_docs import ROOT, blocks, commands, haarcast

PAGE = ROOT / "docs/tasks/mlit.md"


def test_from_the_download_to_next_years_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "L01").mkdir()
    write_csv_edition(tmp_path / "L01/L01-2022P-2K_13.csv", rows := history(2022, sites=40))
    init, *later = commands(PAGE)
    haarcast(*init)
    catalog, (shown,) = tmp_path / "catalog.yaml", blocks(PAGE, "yaml")
    guessed = yaml.safe_load(catalog.read_text())["source"]
    assert guessed | {"years": [2004, 2022]} == yaml.safe_load(shown)["source"] | {
        "crs": "EPSG:6668"
    }
    settings = yaml.safe_load(shown)
    settings["stages"] = QUICK_CHECKS | settings.get("stages", {})
    catalog.write_text(yaml.safe_dump(settings))
    for words in later:
        haarcast(*words)
    exec(*blocks(PAGE, "python"), names := {})
    yen, last = names["yen"], rows[rows.year == 2022].set_index("site").price
    assert len(yen) == len(pd.read_csv("forecasts.csv")) > 30
    assert (yen.original_median / last[yen.index]).between(0.8, 1.25).all()
    assert "2023" in (tmp_path / "data/output/report.html").read_text()
