"""Kills, signals, full disks and awkward installs, with the real stages."""

import ctypes
import itertools
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import pipeline
from pipeline.execution.probe import PACKAGES
from tests.runs.processes import PATIENCE, finished, last_run, stage_runs, started
from tests.runs.project import Project, prices

STAGES = ("basis", "grid")

# Serves one run for each line of its input, by forking, which spares each the imports. The
# child gets SIGKILL just before its n-th change to the file system, counted from the path `after`.
KILLER = """
import itertools, json, os, signal, sys
import dask.array, distributed, filelock, pandas, pyarrow.dataset, pyproj
import stages.ingest.build, stages.lattice.grid.build, stages.basis.coefficients
import stages.screen.build, pipeline.cli
for stage in stages.STAGES:
    pipeline.execution.fingerprint.fingerprint(stage)
CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "open"}
for line in sys.stdin:
    folder, words, after, step = json.loads(line)
    if not (child := os.fork()):
        break
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
else:
    sys.exit()
os.chdir(folder)
os.dup2(os.open("log", os.O_WRONLY | os.O_CREAT), 2)
sys.argv[1:], steps, armed = words, itertools.count(), []
def hook(event, arguments):
    if event in CHANGES and (event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if after in str(arguments[0]):
            armed.append(True)
        if armed and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
"""

# With one worker, years are written one after another. The third hangs for good.
HANG = """
import os, signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
years = set()
def hook(event, arguments):
    if event == "os.rename" and "/years/{stage}/" in str(arguments[1]):
        if len(years) == 2:
            os.write(1, b"hanging\\n")
            threading.Event().wait()
        years.add(arguments[1])
sys.addaudithook(hook)
"""


def published(project):
    out = project.folder / "out"
    return {path.relative_to(out): path.read_bytes() for path in out.glob("[!.]*/**/*.*")}


def assert_recovers(project, expected, stages=STAGES):
    assert published(project.run(*stages)) == expected
    assert project.command("catalog", "--verify").exit_code == 0
    assert not list(project.folder.glob("out/.haarcast/work/*"))


@pytest.fixture(scope="module")
def outdated(tmp_path_factory):
    """A built project that has since lost its first year and gained a last."""
    rows = prices(sites=100, years=5)
    project = Project(tmp_path_factory.mktemp("outdated"), rows[rows.year < 2015]).run(*STAGES)
    (project.folder / "in_2011.csv").unlink()
    project.put(rows[rows.year == 2015])
    return project


@pytest.fixture(scope="module")
def expected(outdated, tmp_path_factory):
    return published(outdated.copy(tmp_path_factory.mktemp("whole") / "copy").run(*STAGES))


@pytest.fixture(scope="module")
def killed(outdated):
    """Gives a function that runs a project, and says whether the kill came before the end."""
    with started(outdated, prelude=KILLER, stdin=subprocess.PIPE) as server:

        def run(project, stages, after, step):
            order = [str(project.folder), ["run", *stages], after, step]
            print(json.dumps(order), file=server.stdin, flush=True)
            status = int(server.stdout.readline())
            assert status in (0, -signal.SIGKILL), (project.folder / "log").read_text()
            return status != 0

        yield run


def assert_nothing_partial(project, *wholes):
    for name, content in published(project).items():
        assert any(content == whole.get(name) for whole in wholes), name


def test_sigkill_at_every_step_of_publishing(outdated, expected, killed, tmp_path):
    start = outdated.copy(tmp_path / "start").run("ingest", "basis")
    old = published(start)
    for step in itertools.count():
        project = start.copy(tmp_path / str(step))
        if not killed(project, ["grid"], "work/catalog.lock.json", step):
            break
        assert_nothing_partial(project, old, expected)
        assert_recovers(project, expected, ["grid"])
    assert step > 10


@pytest.mark.parametrize("seed", range(3))
def test_sigkill_again_and_again_at_random_moments(outdated, expected, killed, tmp_path, seed):
    project, old = outdated.copy(tmp_path / "copy"), published(outdated)
    steps = random.Random(seed).sample(range(8, 120), 3)
    kills = 0
    for step in steps:
        kills += killed(project, STAGES, "run.lock", step)
        assert_nothing_partial(project, old, expected)
    assert kills
    assert_recovers(project, expected)


@pytest.mark.parametrize(
    ("stage", "dataset", "number", "status"),
    [
        ("ingest", "points", signal.SIGINT, 130),
        ("basis", "coefficients", signal.SIGTERM, 143),
        ("grid", "lattice", signal.SIGTERM, 143),
        ("fill", "filled", signal.SIGINT, 130),
    ],
)
def test_a_signal_keeps_finished_stages_and_years(tmp_path, stage, dataset, number, status):
    project, words = Project(tmp_path / "cut", prices(150)), ("run", stage, "--workers", "1")
    whole = published(project.copy(tmp_path / "whole").run(stage))
    with started(project, *words, prelude=HANG.format(stage=stage)) as process:
        assert process.stdout.readline() == "hanging\n"
        process.send_signal(number)
        log = process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, last_run(project)["exit_code"]) == (status, status)
    assert log.endswith("Finished stages and years are kept.\n")
    assert "Traceback" not in log
    assert not project.files(dataset)

    spoilt, intact = sorted(project.folder.glob(f"out/.haarcast/years/{stage}/{dataset}/*"))
    part = next(spoilt.glob("part-*"))
    part.write_bytes(part.read_bytes()[::-1])
    assert_recovers(project, whole, [stage])
    assert project.ran == [stage]
    assert stage_runs(project)[stage]["years_kept"][dataset] == [int(intact.name[:4])]
    assert not intact.exists()


def test_the_second_of_two_runs_exits_3_and_disturbs_nothing(tmp_path):
    project = Project(tmp_path / "both", prices(100))
    whole = published(project.copy(tmp_path / "whole").run(*STAGES))
    pause = HANG.format(stage="grid").replace("threading.Event().wait()", "sys.stdin.read()")
    with started(project, "run", *STAGES, prelude=pause, stdin=subprocess.PIPE) as first:
        assert first.stdout.readline() == "hanging\n"
        assert finished(project, "run")[0] == 3
        assert last_run(project)["status"] == "running"
        first.communicate(timeout=PATIENCE)
    assert first.returncode == 0
    assert_recovers(project, whole)
    assert project.ran == []


def test_writes_that_the_system_refuses_lose_nothing(outdated, expected, tmp_path):
    """The limit on a file's size stops in turn the record, the data and the lock file."""
    project, old = outdated.copy(tmp_path / "copy"), published(outdated)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in (0, 1000, 3000, 6000, 9000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
        try:
            result = project.command("run", *STAGES)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
        assert result.exit_code == 1
        assert "File too large" in result.output
        assert "Traceback" not in result.output
        assert_nothing_partial(project, old, expected)
        assert project.command("catalog", "--verify").exit_code == 0
    assert_recovers(project, expected)


def test_a_full_disk_at_each_flush_loses_nothing(outdated, expected, tmp_path, monkeypatch):
    project, old = outdated.copy(tmp_path / "copy"), published(outdated)
    for room in itertools.count():
        flushes = itertools.count()

        def flush(descriptor, flushes=flushes, room=room):
            if next(flushes) >= room:
                with Path("/dev/full").open("wb", buffering=0) as device:
                    device.write(b"x")

        monkeypatch.setattr(os, "fsync", flush)
        if (result := project.command("run", *STAGES)).exit_code == 0:
            break
        assert (result.exit_code, last_run(project)["status"]) == (1, "failed")
        assert "The disk is full" in result.output
        assert_nothing_partial(project, old, expected)
    assert room > 3
    assert_recovers(project, expected)


def test_damaged_outputs_are_rebuilt_around_the_users_files(outdated, expected, tmp_path):
    project = outdated.copy(tmp_path / "copy").run(*STAGES)
    project.files("coefficients")[0].unlink()
    os.truncate(project.files("lattice")[0], 100)
    (project.folder / "out/lattice/notes.txt").write_text("mine")
    status = project.command("status").output
    assert "output missing: coefficients" in status
    assert "output truncated: lattice" in status
    assert_recovers(project, expected | {Path("lattice/notes.txt"): b"mine"})


@pytest.fixture
def install(tmp_path):
    for name in PACKAGES:
        source = Path(pipeline.__file__).parents[1] / name
        shutil.copytree(source, tmp_path / "install" / name)
    return tmp_path / "install"


def test_editing_an_imported_module_makes_only_its_stages_stale(outdated, install, tmp_path):
    project = outdated.copy(tmp_path / "copy").run(*STAGES)
    with (install / "haarcast/lattice/gridding.py").open("a") as module:
        module.write("EDITED = True\n")
    status, log = finished(project, "run", *STAGES, env=os.environ | {"PYTHONPATH": str(install)})
    assert status == 0, log
    reasons = {name: stage["reasons"] for name, stage in stage_runs(project).items()}
    assert reasons == {"ingest": [], "screen": [], "basis": [], "grid": ["code changed"]}


def obey_permissions():
    """Root ignores them, unless it gives up that capability before it starts a program."""
    drop_capability, override_permissions = 24, 1
    if os.geteuid() == 0:
        ctypes.CDLL(None).prctl(drop_capability, override_permissions, 0, 0, 0)


def test_a_read_only_install_runs_with_numbas_workqueue(outdated, expected, install, tmp_path):
    project = outdated.copy(tmp_path / "copy")
    for path in (install, *install.rglob("*")):
        path.chmod(0o555)
    write = [sys.executable, "-c", f"open({str(install / 'file')!r}, 'w')"]
    attempt = subprocess.run(write, preexec_fn=obey_permissions, capture_output=True, check=False)
    if attempt.returncode == 0:
        pytest.skip("This user cannot give up the right to write everywhere.")
    places = dict.fromkeys(
        ["PYTHONPATH", "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(install)
    )
    env = os.environ | places | {"NUMBA_THREADING_LAYER": "workqueue"}
    words = ("run", "grid", "--workers", "2")
    status, log = finished(project, *words, env=env, preexec_fn=obey_permissions)
    assert (status, "Compiling kernels" in log) == (0, True), log
    assert published(project.run("basis")) == expected
    assert project.ran == ["basis"]
