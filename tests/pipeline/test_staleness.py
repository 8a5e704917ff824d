import os
import shutil

import pytest

ALL = ["ingest", "total", "scale"]


def test_a_second_run_does_nothing(project):
    assert project.reasons() == {name: ["not built yet"] for name in ALL}
    assert project.run() == ALL
    assert project.values("scaled") == [30]
    assert project.run() == []
    assert project.reasons() == {}


def test_a_named_stage_brings_only_what_it_needs(project):
    assert project.run("total") == ["ingest", "total"]


def test_comments_key_order_and_spelt_out_defaults_change_nothing(built):
    built.edit("version: 1\n", "# A comment\n")
    built.edit("{factor: 2}\n", "{factor: 2.0}\nversion: 1\n")
    built.edit("  path:", "  years: null\n  path:")
    assert built.run() == []


def test_touched_files_change_nothing(built):
    for path in built.folder.rglob("*"):
        os.utime(path, (1, 1))
    assert built.run() == []


def test_a_moved_project_stays_current(built, tmp_path):
    assert str(tmp_path) not in (built.output / "catalog.lock.json").read_text()
    built.folder = shutil.move(built.folder, tmp_path / "elsewhere")
    assert built.run() == []


@pytest.mark.parametrize(("setting", "expected"), [("factor: 3", 45), ("", 15)])
def test_a_changed_or_removed_setting_reruns_its_stage_alone(built, setting, expected):
    built.edit("factor: 2", setting)
    assert built.reasons() == {"scale": ["settings changed: factor"]}
    assert built.run() == ["scale"]
    assert built.values("scaled") == [expected]


def test_the_same_content_again_leaves_later_stages_current(built):
    built.write(2001, "2 1")
    assert built.reasons() == {
        "ingest": ["file changed: in_2001.txt"],
        "total": ["input may change: points"],
        "scale": ["input may change: totals"],
    }
    assert built.run() == ["ingest", "total"]


def test_attrs_count_as_content(built):
    total = built.stages[1].build
    built.change_stage("total", build=lambda *given: total(*given) | {"totals": {"fact": 1}})
    assert built.reasons()["total"] == ["code changed"]
    assert built.run("total") == ["total"]
    assert built.reasons() == {"scale": ["input changed: totals"]}


def test_a_new_year_is_built_alone_and_agrees_with_a_fresh_run(built):
    old = built.output / "points/year=2001/part-00000.parquet"
    before = old.stat()
    built.write(2003, "6")
    assert built.reasons()["ingest"] == ["file added: in_2003.txt"]
    built.run()
    assert built.record("points")["notices"] == ["read [2003], previous ['points']"]
    assert (old.stat().st_ino, old.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)

    incremental = built.record("points")["content"]
    shutil.rmtree(built.output)
    built.run()
    assert built.record("points")["content"] == incremental


def test_years_are_copied_where_hard_links_fail(built, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    old = built.output / "points/year=2001/part-00000.parquet"
    before = old.stat().st_mtime_ns
    monkeypatch.setattr(os, "link", refuse)
    built.write(2003, "6")
    built.run()
    assert old.stat().st_mtime_ns == before
    assert built.values("points") == [1, 2, 3, 4, 5, 6]


def test_new_settings_reuse_nothing(built):
    built.edit("value: price", "value: cost")
    assert built.run() == ["ingest"]
    assert built.record("points")["notices"] == ["read [2001, 2002], previous []"]


def test_force_rebuilds_the_named_stages_from_scratch(built):
    assert built.run("total", "--force") == ["total"]
    assert built.run("--force") == ALL
    assert built.record("points")["notices"] == ["read [2001, 2002], previous []"]


@pytest.mark.parametrize(
    ("damage", "spoil"),
    [
        ("missing", lambda path: path.unlink()),
        ("truncated", lambda path: path.write_bytes(path.read_bytes()[:20])),
        ("altered", lambda path: path.write_bytes(path.read_bytes()[::-1])),
    ],
)
def test_a_damaged_file_is_reported_and_its_year_rebuilt(built, damage, spoil):
    name = "points/year=2002/part-00000.parquet"
    spoil(built.output / name)
    assert built.reasons()["ingest"] == [f"output {damage}: {name}"]
    assert built.command("catalog", "--verify").exit_code == 1
    assert built.run() == ["ingest"]
    assert built.record("points")["notices"] == ["read [2002], previous []"]
    assert built.command("catalog", "--verify").exit_code == 0


def test_a_dry_run_writes_nothing(project):
    result = project.command("run", "total", "--dry-run")
    assert result.stdout == "ingest  stale  not built yet\ntotal   stale  not built yet\n"
    assert not project.output.exists()
