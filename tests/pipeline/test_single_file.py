"""A stage whose output is one file, and which cites how its input was made."""

import pytest

import pipeline
from pipeline.errors import LoadError
from stages.contract import Dataset, Settings, Stage


def cite(settings, context):
    origin = context.origins["points"]
    context.single_file("page").write_text(f"{origin.stage} {dict(origin.user_files)}")
    return {}


PAGE = Dataset("page", "A page", (), file="page.html")


@pytest.fixture
def citing(project):
    stage = Stage("cite", "Cite", Settings, ("points",), (PAGE,), cite, cites_origins=True)
    project.stages = [*project.stages, stage]
    return project


def test_it_is_recorded_verified_and_rebuilt(citing):
    page = citing.output / "page.html"
    assert f"cite: see {page}" in citing.command("run").stderr
    assert [(f["path"], f["rows"]) for f in citing.record("page")["files"]] == [("page.html", 0)]
    assert not (citing.output / "page").exists()
    assert citing.run() == []
    whole = page.read_text()
    for damage in (page.unlink, lambda: page.write_text(whole.upper())):
        damage()
        assert citing.command("catalog", "--verify").exit_code != 0
        assert citing.run() == ["cite"]
        assert page.read_text() == whole
    with pytest.raises(LoadError):
        pipeline.load("page", citing.catalog)


def test_the_same_content_from_other_bytes_reruns_only_the_stage_that_cites_them(citing):
    citing.run()
    before = (citing.output / "page.html").read_text()
    citing.write(2001, "1  2")
    citing.run("ingest")
    assert citing.reasons() == {"cite": ["input made differently: points"]}
    assert citing.run() == ["cite"]
    assert (citing.output / "page.html").read_text() != before


def test_a_users_file_of_that_name_is_kept(citing):
    citing.output.mkdir()
    (citing.output / "page.html").write_text("mine")
    citing.run()
    [kept] = citing.output.glob(".haarcast/unrecorded-*/page.html")
    assert kept.read_text() == "mine"


def test_a_failed_build_leaves_the_last_file(citing):
    def fail(settings, context):
        context.single_file("page").write_text("half")
        raise RuntimeError

    citing.run()
    before = citing.visible()
    citing.change_stage("cite", build=fail)
    assert citing.command("run", "cite", "--force").exit_code == 1
    assert citing.visible() == before
