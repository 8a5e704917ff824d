"""No finite input ends in a traceback, in any stage."""

import pytest

from tests.haarcast.degenerate import degenerate_panel
from tests.runs.project import QUICK_CHECKS, Project

CAUSES = ("needs the same site ids in two consecutive years", "no spatial pattern to fit")


@pytest.mark.parametrize("seed", [6, 8, 11, 44, 47, 48, 49, 53, 54, 56, 58, 71])
def test_a_degenerate_panel_gives_finite_predictions_or_a_cause(tmp_path, seed):
    rows, transform = degenerate_panel(seed), ("none", "log", "log_return")[seed % 3]
    if transform != "none":
        rows["value"] += 1e-3 * (rows.value.abs().max() or 1) - rows.value.min()
    project = Project(tmp_path, rows, columns={n: n for n in rows}, crs=None, transform=transform)
    project.configure(**QUICK_CHECKS, fit={"frames": 2})
    project.configure(validate={"folds": 2, "origins": 3})
    result = project.command("run")
    if result.exit_code:
        assert result.exit_code == 2, result.output
        assert any(cause in result.output for cause in CAUSES), result.output
    else:
        assert project.predictions_are_finite("predictions")
        assert not project.files("forecasts") or project.predictions_are_finite("forecasts")
