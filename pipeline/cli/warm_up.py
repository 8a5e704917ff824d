"""Fill the kernel cache, by running small simulated projects that take every path."""

import io
import json
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stderr
from pathlib import Path

from pipeline.catalog import read_catalog
from pipeline.cli.simulate import CATALOG_NAME, write_panel
from pipeline.execution import runner
from pipeline.execution.resources import BASE_BYTES, MIN_TASK_BYTES, Resources
from pipeline.execution.staleness import select
from stages.contract import Stage

_YEARS = 6
_SITES_FOR_TILES = 12_000
_QUICK = (
    "predict: {map_cells: 400}, forecast: {map_cells: 400}, areas: {path: strip.geojson}, "
    "validate: {origins: 1, folds: 1}, diagnose: {draws: 19}, bootstrap: {replicates: 20}"
)
_STRIP = [[10.0, 50.27], [10.9, 50.27], [10.9, 50.28], [10.0, 50.28], [10.0, 50.27]]
"""An area that crosses the simulated region's tiles. The whole region would take far longer."""
_PROJECTS = (
    (300, "{frames: 2, local_kriging: true, through: 2015}", ()),
    (300, "{method: paper, surfaces: [C, d, rho]}", ("predict", "forecast")),
    (_SITES_FOR_TILES, "{frames: 1}", ("forecast", "areas")),
)
"""The sites, the fit's settings and the stages to run, if not all."""


def compile_kernels(stages: Sequence[Stage]) -> None:
    resources = Resources(1, BASE_BYTES + MIN_TASK_BYTES)
    for sites, fit, names in _PROJECTS:
        # What the runs say of their simulated data is of no use to anyone.
        with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
            write_panel(Path(folder), sites, _YEARS, 0)
            polygon = {"type": "Polygon", "coordinates": [_STRIP]}
            Path(folder, "strip.geojson").write_text(json.dumps(polygon), encoding="utf-8")
            with (path := Path(folder, CATALOG_NAME)).open("a", encoding="utf-8") as catalog:
                catalog.write(f"stages: {{fit: {fit}, {_QUICK}}}\n")
            runner.run(select(stages, names), read_catalog(path, stages), resources)
