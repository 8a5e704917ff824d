"""The real command, in a process of its own."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

PATIENCE = 300
MAIN = "from pipeline.cli import main; main()"


@contextmanager
def started(project, *words, prelude="", **options):
    """`prelude` is Python code that sets up a fault before the command starts."""
    command = [sys.executable, "-P", "-c", f"{prelude}\n{MAIN}", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=project.folder, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(project, *words, **options):
    """The exit status and the log."""
    with started(project, *words, **options) as process:
        log = process.communicate(timeout=PATIENCE)[1]
    return process.returncode, log


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def last_run(project):
    def refuse(constant):
        raise ValueError(f"{constant} is not strict JSON")

    return json.loads((project.folder / "out/last_run.json").read_text(), parse_constant=refuse)


def stage_runs(project):
    return {stage["name"]: stage for stage in last_run(project)["stages"]}
