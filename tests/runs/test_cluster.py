"""A real scheduler and real workers, all on loopback."""

import gc
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import dask.config
import numpy as np
import pytest
import shapely
from dask.delayed import delayed
from distributed import Client, LocalCluster

import pipeline
from pipeline.execution import cluster as executors
from pipeline.execution import connection, probe, resources
from pipeline.store import Store
from stages import STAGES
from stages.contract import InputError
from tests.runs.processes import PATIENCE, finished, last_run, stage_runs, started, wait_until
from tests.runs.project import QUICK_CHECKS, Project, prices

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
QUICK = QUICK_CHECKS | {
    "fit": {"frames": 2},
    "grid": {"shape": [10, 10]},
    "areas": {"path": "strip.geojson"},
}

# Loaded by each worker. If a trap has been set, the first worker to finish a file under that
# name springs it, leaving its hidden draft behind: it dies, or stalls while the trap is there.
TRAPS = """
import os, pathlib, signal, sys, time
def hook(event, arguments):
    if event != "os.rename" or "/staging/" not in str(arguments[1]):
        return
    for trap in pathlib.Path().glob("*.set"):
        action, dataset = trap.stem.split("-")
        if f"/staging/{dataset}/" in str(arguments[1]):
            try:
                sprung = trap.rename(trap.with_suffix(".sprung"))
            except FileNotFoundError:
                return
            if action == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            while sprung.exists():
                time.sleep(0.01)
sys.addaudithook(hook)
"""


class Cluster:
    """Its processes start in a folder with namesakes of our packages, first on their path."""

    def __init__(self, folder, stack, env=None):
        self.env = env or {}
        self.folder, self.stack, self.workers = folder, stack, []
        (folder / "stages").mkdir()
        for name in ("pipeline.py", "stages/__init__.py"):
            (folder / name).write_text("raise RuntimeError('not ours')")
        (folder / "traps.py").write_text(TRAPS)
        self.scheduler = self.start(
            "scheduler", "--port", "0", "--scheduler-file", "scheduler.json"
        )
        self.address = wait_until(self._address)

    @cached_property
    def client(self):
        return self.stack.enter_context(Client(self.address, set_as_default=False))

    def staff(self, count, **env):
        """Have exactly this many workers."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) > count:
            self.workers.pop().kill()
        options = (
            "--nthreads",
            "1",
            "--memory-limit",
            "2GB",
            "--no-nanny",
            "--preload",
            "traps.py",
        )
        while len(self.workers) < count:
            self.workers.append(self.start("worker", self.address, *options, **env))
        wait_until(lambda: len(self.client.nthreads()) == count)

    def start(self, *words, **env):
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        env = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)} | self.env | env
        log = self.stack.enter_context((self.folder / "log").open("a"))
        process = subprocess.Popen(command, cwd=self.folder, env=env, stderr=log)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def _address(self):
        try:
            return json.loads((self.folder / "scheduler.json").read_text())["address"]
        except (OSError, ValueError):
            return None


@pytest.fixture(scope="module")
def clusters():
    """Give the clusters started so far, and what ends their processes."""
    with ExitStack() as stack:
        yield [], stack


@pytest.fixture
def cluster(clusters, tmp_path_factory):
    """Tests share one for as long as its scheduler lives."""
    known, stack = clusters
    if not known or known[-1].scheduler.poll() is not None:
        known.append(Cluster(tmp_path_factory.mktemp("cluster"), stack))
    return known[-1]


@pytest.fixture(autouse=True)
def no_stale_clients():
    """A client that failed to connect closes when collected, which can block the next's start."""
    gc.collect()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, prices(sites=100))


def refusal(project, address, *words):
    result = project.command("run", "ingest", "--scheduler", address, *words)
    assert (result.exit_code, last_run(project)["status"]) == (2, "refused"), result.output
    assert "Traceback" not in result.output
    return result.output


def test_a_scheduler_that_does_not_answer_is_refused(project, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "No Dask scheduler answers" in refusal(project, address)
        assert "No Dask scheduler answers" in refusal(project, address.replace("tcp", "typo"))
        assert project.run("ingest").run("ingest", "--scheduler", address).ran == []


def test_a_cluster_without_workers_is_refused(cluster, project):
    cluster.staff(0)
    log = refusal(project, cluster.address, "--wait", "0.5")
    assert "Waiting for a worker" in log
    assert "has no workers after 0.5 s" in log


def test_a_worker_with_another_numpy_is_named(cluster, project, tmp_path):
    (record := tmp_path / "site/numpy-0.1.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: numpy\nVersion: 0.1\n")
    cluster.staff(0)
    cluster.staff(1, PYTHONPATH=f"{record.parent}{os.pathsep}{Path(pipeline.__file__).parents[1]}")
    result = project.command("run", "ingest", "--scheduler", cluster.address)
    cluster.staff(0)
    assert result.exit_code == 0, result.output
    assert f"versions: numpy 0.1 (here {np.__version__})." in " ".join(
        last_run(project)["warnings"]
    )


def test_an_adaptive_cluster_is_asked_for_workers(project, tmp_path):
    options = {"n_workers": 0, "threads_per_worker": 1, "host": "127.0.0.1"}
    options |= {"processes": False, "protocol": "tcp://", "memory_limit": 0}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**options, **quiet, local_directory=str(tmp_path / "dask")) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="200ms", wait_count=10)
        project.run("grid", "--scheduler", adaptive.scheduler_address)
    assert "Waiting for a worker" in project.log
    assert len(project.read("lattice"))


def certified(folder, name):
    """Dask's settings for a new self-signed certificate, as environment variables."""
    if not shutil.which("openssl"):
        pytest.skip("There is no openssl to make a certificate with")
    cert, key = (str(folder / f"{name}.{kind}") for kind in ("pem", "key"))
    words = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    subprocess.run(
        ["openssl", *words, "-out", cert, "-keyout", key], check=True, capture_output=True
    )
    settings = {"REQUIRE_ENCRYPTION": "True", "DEFAULT_SCHEME": "tls", "TLS__CA_FILE": cert}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        settings |= {f"TLS__{role}__CERT": cert, f"TLS__{role}__KEY": key}
    return {f"DASK_DISTRIBUTED__COMM__{name}": value for name, value in settings.items()}


def test_tls_follows_dasks_settings(project, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    own, stranger = certified(folder, "own"), certified(folder, "stranger")
    with ExitStack() as stack:
        cluster = Cluster(folder, stack, own)
        cluster.start("worker", cluster.address, "--nthreads", "1", "--no-nanny")
        assert cluster.address.startswith("tls://")
        no_authority = own | {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": "no"}
        for address, env, words in [
            (cluster.address, {}, "needs a certificate"),
            (cluster.address, stranger, "trust the same authority"),
            (cluster.address, no_authority, "Cannot load"),
            (cluster.address.replace("tls", "tcp"), own, "requires encryption"),
        ]:
            settings = dask.config.merge(dask.config.config, dask.config.collect_env(env))
            with dask.config.set(distributed=settings["distributed"]):
                assert words in refusal(project, address)
        words = ("run", "ingest", "--scheduler", cluster.address)
        status, log = finished(project, *words, env=os.environ | own)
    assert (status, "Using 1 workers" in log, "Traceback" in log) == (0, True, False), log


def test_a_worker_with_other_code_is_refused_even_if_it_joins_late(cluster, project, tmp_path):
    other = shutil.copytree(Path(pipeline.__file__).parent, tmp_path / "other/pipeline")
    (other / "store.py").write_text("")
    cluster.staff(1)
    store, tasks = Store(tmp_path / "out"), [delayed(resources.parse_size)("1kB")]
    with (
        executors.connect(cluster.address, resources.Resources(), store, []) as executor,
        store.workspace(),
    ):
        cluster.staff(0)
        cluster.staff(1)
        assert executor.compute(tasks, print) == [1000]
        cluster.staff(0)
        cluster.staff(1, PYTHONPATH=str(other.parent))
        with pytest.raises(InputError, match="has other code"):
            executor.compute(tasks, print)
    assert "has other code" in refusal(project, cluster.address)
    cluster.staff(0)


def test_a_worker_must_see_the_very_output_folder_and_write_to_it(tmp_path):
    token = tmp_path / "token"
    assert "cannot read the output folder" in probe.folder_problem(str(token), "out", [])
    token.touch()
    assert probe.folder_problem(str(token), "out", []) is None
    assert "cannot write" in probe.folder_problem("/proc/self/status", "out", [])


def test_a_scheduler_file_gives_the_address(cluster, project):
    cluster.staff(1)
    path = project.folder / "cluster.json"
    assert "did not appear within 0.1 s" in refusal(project, str(path), "--wait", "0.1")
    path.write_text("[]")
    assert "is not a Dask scheduler file" in refusal(project, str(path))
    project.run("ingest", "--scheduler", str(cluster.folder / "scheduler.json"))
    assert f"Using 1 workers at {cluster.address}" in project.log


def test_a_limit_too_small_for_the_cluster_is_refused(cluster, project):
    cluster.staff(2)
    assert "too small for this cluster" in refusal(
        project, cluster.address, "--memory-limit", "1GB"
    )


def test_a_source_that_workers_cannot_see_is_refused(cluster, project, monkeypatch):
    cluster.staff(2)
    connect = executors.connect

    def connect_once_gone(address, limits, store, sources):
        sources[0].unlink()
        return connect(address, limits, store, sources)

    monkeypatch.setattr(executors, "connect", connect_once_gone)
    assert f"cannot read {project.folder}/in_2011.csv" in refusal(project, cluster.address)


def test_bad_input_found_by_a_worker_exits_2(cluster, project):
    cluster.staff(2)
    path = project.folder / "in_2016.parquet"
    prices(sites=100).to_parquet(path)
    content = path.read_bytes()
    path.write_bytes(content[:4] + bytes(2000) + content[2004:])  # The footer stays readable.
    project.source["path"] = path.name
    project.configure()
    assert path.name in refusal(project, cluster.address)


def test_a_straggler_from_a_terminated_run_cannot_touch_the_next(cluster, project):
    cluster.staff(2)
    (cluster.folder / "stall-lattice.set").touch()
    stalled = cluster.folder / "stall-lattice.sprung"
    with started(project, "run", "grid", "--scheduler", cluster.address) as process:
        wait_until(lambda: stalled.exists() or process.poll() is not None)
        process.send_signal(signal.SIGTERM)
        log = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 143, log
    wait_until(lambda: not any(cluster.client.processing().values()))
    project.configure(grid={"shape": [3, 3]})
    project.run("grid")
    stalled.unlink()
    wait_until(
        lambda: (
            not any(cluster.client.run(lambda dask_worker: len(dask_worker.active_keys)).values())
        )
    )
    assert len(project.read("lattice")) == 9 * 4
    assert project.command("catalog", "--verify").exit_code == 0
    assert not (project.folder / "out/.haarcast/work").exists()


def with_a_strip(folder):
    """Its one area crosses the tiles, and is narrow because small tasks are slow over wide ones."""
    project = Project(folder, prices(sites=400, years=3), QUICK)
    (folder / "strip.geojson").write_text(shapely.to_geojson(shapely.box(10, 50.27, 10.9, 50.29)))
    return project


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return with_a_strip(tmp_path_factory.mktemp("local")).run("--workers", "1")


@pytest.mark.parametrize("kill", [False, True], ids=["whole", "a worker dies"])
def test_all_stages_in_small_tiles_match_a_local_run(cluster, local, tmp_path, monkeypatch, kill):
    cluster.staff(2)
    monkeypatch.setattr(resources, "MAX_TASK_BYTES", 500_000)
    if kill:
        (cluster.folder / "die-predictions.set").touch()
    project = with_a_strip(tmp_path).run("--scheduler", cluster.address)
    assert project.ran == [stage.name for stage in STAGES]
    assert sum(worker.poll() is None for worker in cluster.workers) == 2 - kill
    assert len(project.files("forecasts")) > len(local.files("forecasts"))
    rows = {name: n for stage in stage_runs(local).values() for name, n in stage["rows"].items()}
    tiled = {name: n for s in stage_runs(project).values() for name, n in s["rows"].items()}
    assert rows.pop("messages") == 0 < tiled.pop("messages")  # One tile has no others to tell.
    assert rows == tiled
    project.assert_same(local, [name for name in rows if rows[name]])
    assert project.command("catalog", "--verify").exit_code == 0
    assert not list(project.folder.glob("out/[!.]*/**/.*"))
    assert (
        last_run(project)["peak_memory_bytes"]
        > 200e6 + stage_runs(local)["ingest"]["peak_memory_bytes"]
    )


def test_losing_the_scheduler_exits_1(cluster, project):
    cluster.staff(1)
    cluster.client.close()
    (cluster.folder / "stall-points.set").touch()
    stalled = cluster.folder / "stall-points.sprung"
    with started(project, "run", "ingest", "--scheduler", cluster.address) as process:
        wait_until(lambda: stalled.exists() or process.poll() is not None)
        cluster.scheduler.kill()
        cluster.scheduler.wait()
        log = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 1, log
    assert "Lost contact with the cluster" in log
    assert "Traceback" not in log, log
