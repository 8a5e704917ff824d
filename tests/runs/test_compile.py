"""`haarcast compile`, which here finds most kernels already in the cache."""

import subprocess

import psutil
import pytest

from haarcast.compilation import announce_compiling
from pipeline.execution import compiler
from pipeline.execution.compiler import compiling_shared
from pipeline.execution.resources import MB, Resources
from tests.runs.processes import finished
from tests.runs.project import QUICK_CHECKS, Project, prices


def test_it_leaves_no_files_and_nothing_for_a_run_to_compile(tmp_path):
    project = Project(tmp_path, prices(sites=150), QUICK_CHECKS)
    before = set(tmp_path.iterdir())
    status, log = finished(project, "compile")
    assert (status, "ingest" in log, set(tmp_path.iterdir())) == (0, False, before), log
    status, log = finished(project, "run")
    assert (status, "Compiling" in log) == (0, False), log


@pytest.mark.parametrize(
    ("workers", "limit", "will_be_cached", "helpers"),
    [(2, 3_000, True, 1), (1, 3_000, True, 0), (2, 1_000, True, 0), (2, 3_000, False, 0)],
)
def test_one_process_helps_if_there_is_room_and_ends_with_the_run(
    workers, limit, will_be_cached, helpers
):
    before = set(psutil.Process().children())
    with compiling_shared(Resources(workers, limit * MB)):
        assert set(psutil.Process().children()) == before
        for _ in range(2):
            announce_compiling(will_be_cached)
        assert len(set(psutil.Process().children()) - before) == helpers
    assert set(psutil.Process().children()) == before


def test_the_helpers_program_runs_to_its_end():
    """A run ignores its failure, so nothing else would show one."""
    done = subprocess.run(compiler.COMMAND, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
