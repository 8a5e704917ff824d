"""A project folder in which tests run the real command."""

import copy
import re
import shutil
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import yaml
from typer.testing import CliRunner

from haarcast.evaluation.simulation import simulate_panel
from pipeline.catalog import read_catalog
from pipeline.cli import app
from pipeline.execution import runner
from pipeline.execution.staleness import select
from stages import STAGES

MODEL_STAGES = ("predict", "forecast")
PREDICTED = ["mean", "sd", "lower", "upper", "sd_surface"]
LIGHT_FIT = {"frames": 2, "local_kriging": False, "surfaces": []}
"""For tests that need a fitted model, and do not depend on its parts or its accuracy."""
QUICK_CHECKS = {
    "validate": {"folds": 1, "origins": 1},
    "spectrum": {"frequencies": 16},
    "diagnose": {"draws": 19},
    "bootstrap": {"replicates": 20},
}
"""For tests that run these stages, and do not depend on how often each repeats its work."""


def prices(sites=300, years=5, seed=0):
    """Simulated prices from 2011 on."""
    return _simulated(sites, years, seed).copy()


@cache
def _simulated(sites, years, seed):
    chunks = (pd.DataFrame(vars(chunk)) for chunk in simulate_panel(sites, years, seed))
    return pd.concat(chunks, ignore_index=True).astype({"site": str})


class Project:
    def __init__(self, folder, rows, stages=None, **source):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.put(rows)
        columns = {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"}
        defaults = {"path": "in_*.csv", "columns": columns, "crs": "EPSG:4326"}
        self.source = defaults | {"transform": "log_return"} | source
        self.stages = {name: {"map_cells": 400} for name in MODEL_STAGES}
        self.configure(**(stages or {}))

    def copy(self, folder):
        """Copy the project with its outputs, so that only what then changes is built again."""
        twin = copy.deepcopy(self)
        twin.folder = shutil.copytree(self.folder, folder)
        return twin

    def put(self, rows):
        for year, of_year in rows.groupby("year"):
            of_year.to_csv(self.folder / f"in_{year}.csv", index=False)

    def configure(self, **stages):
        self.stages |= {name: self.stages.get(name, {}) | keys for name, keys in stages.items()}
        catalog = {"version": 1, "source": self.source, "output": "out", "stages": self.stages}
        (self.folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))

    def targets(self, stage, rows):
        rows.to_csv(self.folder / f"{stage}_targets.csv", index=False)
        self.configure(**{stage: {"targets": f"{stage}_targets.csv"}})
        return self

    def command(self, *words):
        words = [*words, "--catalog", str(self.folder / "catalog.yaml")]
        return CliRunner().invoke(app, words, obj=STAGES)

    def run(self, *words):
        """Run some stages, by default the two that give predictions, and keep the log."""
        result = self.command("run", *(words or MODEL_STAGES))
        assert result.exit_code == 0, result.output
        self.log = result.output
        self.ran = re.findall(r"(\w+): running", self.log)
        return self

    def run_in_small_tasks(self, task_bytes, stages=MODEL_STAGES):
        catalog = read_catalog(self.folder / "catalog.yaml", STAGES)
        resources = SimpleNamespace(workers=2, task_bytes=task_bytes)
        runner.run(select(STAGES, stages), catalog, resources)
        return self

    def files(self, dataset):
        return sorted((self.folder / "out" / dataset).rglob("*.parquet"))

    def read(self, dataset):
        rows = pd.read_parquet(self.folder / "out" / dataset)
        if "year" in rows and isinstance(rows.year.dtype, pd.CategoricalDtype):
            rows = rows.astype({"year": int})
        keys = [key for key in ("year", "target_row", "site", "cell", "row", "col") if key in rows]
        return rows.sort_values(keys, kind="stable", ignore_index=True)

    def assert_same(self, other, datasets, tolerance=1e-8):
        for dataset in datasets:
            mine, theirs = self.read(dataset), other.read(dataset)
            assert len(mine), dataset
            pd.testing.assert_frame_equal(mine, theirs, rtol=tolerance, atol=tolerance, obj=dataset)

    def predictions_are_finite(self, dataset):
        rows = self.read(dataset)
        return len(rows) and np.isfinite(rows[PREDICTED]).all(axis=None) and (rows.sd > 0).all()
