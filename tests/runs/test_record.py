"""The record of a run, with the real stages."""

from datetime import datetime

from tests.runs.processes import last_run, stage_runs
from tests.runs.project import Project, prices


def test_the_record_describes_a_run_and_then_an_idle_one(tmp_path):
    project = Project(tmp_path, prices()).run("basis", "grid")
    record, stages = last_run(project), stage_runs(project)
    assert (record["version"], record["status"], record["exit_code"]) == (1, "done", 0)
    assert datetime.fromisoformat(record["started"]) < datetime.fromisoformat(record["finished"])
    assert list(stages) == project.ran
    for stage in stages.values():
        assert (stage["status"], stage["reasons"]) == ("built", ["not built yet"])
        assert 0 < stage["seconds"] < record["seconds"]
        assert 50e6 < stage["peak_memory_bytes"] <= record["peak_memory_bytes"]
        assert stage["rows"] == {name: len(project.read(name)) for name in stage["rows"]}
    assert "cells" in stages["grid"]["notices"][0]

    idle = stage_runs(project.run("grid"))["grid"]
    assert (idle["status"], idle["reasons"]) == ("current", [])
    assert (idle["rows"], idle["notices"]) == (stages["grid"]["rows"], stages["grid"]["notices"])
