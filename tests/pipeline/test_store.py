import itertools
import json
import os
import shutil
import subprocess
import sys

import pytest

from pipeline.store import Store

HOLD_LOCK = """
import sys
from pathlib import Path
from pipeline.store import Store
with Store(Path(sys.argv[1])).locked():
    print("held", flush=True)
    sys.stdin.read()
"""
USER_FILES = ["notes.txt", "points/notes.txt", "points/year=2001/_mine.parquet"]


class Killed(BaseException):
    pass


def kill_at(step, patch):
    """From the given change to the file system onwards, nothing more happens, cleaning included."""
    steps = itertools.count()

    def guard(operation):
        def guarded(*arguments, **options):
            if next(steps) >= step:
                raise Killed
            return operation(*arguments, **options)

        return guarded

    for name in ("rename", "replace", "unlink", "rmdir", "link"):
        patch.setattr(os, name, guard(getattr(os, name)))


def add_user_files(project):
    for name in USER_FILES:
        (project.output / name).write_text("mine")


def test_a_removed_year_leaves_no_trace(built):
    (built.folder / "in_2001.txt").unlink()
    assert built.reasons()["ingest"] == ["file removed: in_2001.txt"]
    built.run()
    assert [path.name for path in (built.output / "points").iterdir()] == ["year=2002"]
    assert not (built.output / ".haarcast/work").exists()


def test_the_users_files_are_left_alone(built):
    add_user_files(built)
    assert built.run() == []
    (built.folder / "in_2001.txt").unlink()
    built.run("--force")
    files = built.visible()
    assert [files[name] for name in USER_FILES] == [b"mine"] * 3
    assert "points/year=2001/part-00000.parquet" not in files


@pytest.mark.parametrize("user_files", [False, True])
def test_the_next_run_recovers_from_a_kill_at_any_step(project, tmp_path, user_files):
    project.write(2000, "7")
    project.run("ingest")
    if user_files:
        add_user_files(project)
    old = project.visible()
    (project.folder / "in_2001.txt").unlink()
    project.write(2002, "8")
    project.write(2003, "9")
    start = shutil.copytree(project.folder, tmp_path / "start")
    project.run("ingest")
    new = project.visible()

    for step in itertools.count():
        project.folder = shutil.copytree(start, tmp_path / str(step))
        with pytest.MonkeyPatch.context() as patch:
            kill_at(step, patch)
            try:
                project.run("ingest")
                break
            except Killed:
                pass
        seen = project.visible()
        assert all(data in (old.get(name), new.get(name)) for name, data in seen.items())
        if not user_files and (project.output / "points").exists():
            assert project.values("points") in ([7, 1, 2, 3, 4, 5], [7, 8, 9])
        project.run("ingest")
        assert project.visible() == new
    assert step > 5


def test_a_second_run_exits_3_until_the_first_is_killed(project):
    command = [sys.executable, "-c", HOLD_LOCK, str(project.output)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"held"
        assert project.command("run").exit_code == 3
        assert project.command("status").exit_code == 0
        holder.kill()
    assert project.command("run").exit_code == 0


@pytest.mark.parametrize("content", ["", "{", "[]", '{"version": 1, "datasets": 3}'])
def test_a_damaged_lock_file_means_a_rebuild(built, content):
    before = built.visible()
    (built.output / "catalog.lock.json").write_text(content)
    assert built.run() == ["ingest", "total", "scale"]
    assert built.visible() == before
    assert not list(built.output.glob(".haarcast/unrecorded-*"))


def test_unrecorded_files_in_the_way_are_kept_aside(built):
    before = built.visible()
    (built.output / "catalog.lock.json").unlink()
    (built.folder / "in_2001.txt").unlink()
    built.write(2002, "8")
    built.run("ingest")
    assert built.values("points") == [8]
    (aside,) = built.output.glob(".haarcast/unrecorded-*")
    names = [name for name in before if name.startswith("points")]
    assert [(aside / name).read_bytes() for name in names] == [before[name] for name in names]


def test_the_lock_file_is_indented_json_of_the_whole_record(built):
    whole = json.dumps(Store(built.output).record.model_dump(), indent=1)
    assert (built.output / "catalog.lock.json").read_text() == f"{whole}\n"


def test_a_newer_lock_file_is_refused(built):
    (built.output / "catalog.lock.json").write_text('{"version": 2}')
    result = built.command("run")
    assert result.exit_code == 2
    assert "format version 2" in result.stderr


def test_a_record_cannot_point_outside_the_output_folder(built):
    lock = built.output / "catalog.lock.json"
    lock.write_text(lock.read_text().replace("totals/part-00000.parquet", "../in_2001.txt"))
    assert Store(built.output).record.datasets == {}
    built.run()
    assert (built.folder / "in_2001.txt").exists()
