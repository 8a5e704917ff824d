import os
import time

import pytest

from pipeline.store import hashing
from pipeline.store.hashing import HashCache, hash_file


@pytest.fixture
def reads(monkeypatch):
    paths = []
    monkeypatch.setattr(hashing, "hash_file", lambda path: paths.append(path) or hash_file(path))
    return paths


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "data"
    path.write_text("one")
    return path


def set_clock(monkeypatch, file, seconds_later):
    now = file.stat().st_ctime_ns + seconds_later * hashing.SECOND_NS
    monkeypatch.setattr(hashing.time, "time_ns", lambda: now)


def test_an_unchanged_file_is_read_once_across_runs(file, tmp_path, reads, monkeypatch):
    set_clock(monkeypatch, file, 5)
    for _ in range(2):
        cache = HashCache(tmp_path / "cache")
        assert cache.sha256(file) == hash_file(file)
        cache.save()
    assert reads == [file]


def test_a_file_that_could_change_within_the_tick_is_read_again(file, tmp_path, reads, monkeypatch):
    set_clock(monkeypatch, file, 0)
    cache = HashCache(tmp_path / "cache")
    cache.sha256(file)
    cache.sha256(file)
    assert reads == [file, file]


def test_an_edit_that_keeps_size_and_mtime_is_seen(file, tmp_path):
    cache, before = HashCache(tmp_path / "cache"), file.stat()
    cache.adopt({file: (hash_file(file), before.st_mtime_ns)})
    time.sleep(hashing.FINE_TICK_NS / hashing.SECOND_NS)
    file.write_text("two")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cache.sha256(file) == hash_file(file)


@pytest.mark.parametrize("content", ["{", "[]", '{"FILE": 3}'])
def test_a_damaged_cache_is_ignored(file, tmp_path, content):
    (tmp_path / "cache").write_text(content.replace("FILE", str(file)))
    assert HashCache(tmp_path / "cache").sha256(file) == hash_file(file)


def test_an_idle_run_does_not_read_the_outputs(project, reads):
    project.run()
    project.write(2003, "6")
    project.run()
    reads.clear()
    assert project.run() == []
    assert [path for path in reads if path.suffix == ".parquet"] == []
