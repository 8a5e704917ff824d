import platform
import subprocess
import sys

import pytest

from pipeline.execution import cgroups
from pipeline.execution.resources import (
    BASE_BYTES,
    MAX_TASK_BYTES,
    MB,
    MIN_TASK_BYTES,
    Resources,
    Worker,
)
from stages.contract import InputError


def test_workers_share_what_the_base_leaves():
    assert Resources(4, BASE_BYTES + 400 * MB).task_bytes == 100 * MB


def test_tasks_are_capped():
    assert Resources(1, 100_000 * MB).task_bytes == MAX_TASK_BYTES


def test_a_tight_limit_lowers_the_default_workers():
    assert Resources(None, BASE_BYTES + MIN_TASK_BYTES).workers == 1


@pytest.mark.parametrize(
    ("membership", "limited"),
    [
        (None, "memory.max"),
        ("0::/job/step/task", "job/memory.max"),
        ("0::/job/step/task", "job/step/task/memory.high"),
        ("0::/seen/only/by/the/host", "memory.max"),
        ("5:cpu:/other\n4:blkio,memory:/job/a:b\n0::/", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_default_follows_the_least_limit_of_any_group_above(
    tmp_path, monkeypatch, membership, limited
):
    files = {"job/step/memory.max": "max", "memory/other/memory.limit_in_bytes": 1}
    files |= {"job/step/task/memory.max": 1500 * MB, limited: 1200 * MB, "self": membership}
    for name, content in files.items():
        if content:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "self")
    assert Resources(1).task_bytes == 600 * MB - BASE_BYTES


@pytest.mark.parametrize(
    ("limit", "message"),
    [("100MB", "at least 482MB"), ("0", "too small"), ("lots", "Cannot read 'lots' as a size")],
)
def test_an_unusable_limit_is_refused_at_the_start(project, limit, message):
    result = project.command("run", "--memory-limit", limit)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not project.output.exists()


def test_tasks_on_a_cluster_fit_the_tightest_worker():
    workers = [Worker(4, 2000 * MB), Worker(1, 2000 * MB), Worker(8, None)]
    assert Resources().cluster_task_bytes(workers) == (1600 * MB - BASE_BYTES) // 4
    with pytest.raises(InputError, match="worker's memory limit of 100MB"):
        Resources().cluster_task_bytes([Worker(1, 100 * MB)])


def test_a_limit_bounds_the_sum_over_a_cluster():
    limited = Resources(None, 4 * BASE_BYTES + 500 * MB)
    assert limited.cluster_task_bytes([Worker(2, 0), Worker(3, 0)]) == 100 * MB


FAULTS = """
import resource, sys
from pipeline.execution.resources import reuse_freed_memory

reuse_freed_memory(int(sys.argv[1]))
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(30):
    blocks = [bytearray(1_000_000) for _ in range(20)]
    del blocks
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_freed_memory_is_reused_only_under_a_roomy_limit():
    tight, roomy = (
        int(subprocess.check_output([sys.executable, "-c", FAULTS, str(task_bytes)]))
        for task_bytes in (MIN_TASK_BYTES, MAX_TASK_BYTES)
    )
    assert 5 * roomy < tight
