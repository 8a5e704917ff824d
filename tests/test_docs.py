"""The manual's examples are right, its catalogs and commands valid, and its links unbroken."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import geopandas
import pandas as pd
import pytest
import typer.main
import yaml
from typer.testing import CliRunner

from docs import make_reference
from pipeline.catalog import read_catalog
from pipeline.cli import app
from pipeline.execution.probe import PACKAGES
from stages import STAGES
from tests.manual_results import CHECKS
from tests.released.surface import NAMES
from tests.runs.processes import MAIN

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXTENDING = ROOT / "docs/reference/extending.md"
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

# A page whose Python needs other data than the sample names the test that runs it.
TESTED_ELSEWHERE = re.compile(r"<!-- tested by (\S+) -->")


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    found = FENCE.findall(text(page))
    return [textwrap.dedent(body) for _, name, body in found if name == language]


def commands(page):
    """The arguments of each `haarcast` command in the page's shell blocks."""
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"(?:^|&& )(?:\S*/)?haarcast ([^\n|&;<>]*)", script, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def pages(wanted):
    chosen = [page for page in PAGES if page != EXTENDING and wanted(page)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def write_catalog(folder, block):
    """The shipped catalog, with a block in place of its parts. A whole source stands alone."""
    base = yaml.safe_load(text(ROOT / "catalog.yaml"))
    catalog = base | yaml.safe_load(block)
    if "path" not in catalog["source"]:
        catalog["source"] = base["source"] | catalog["source"]
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    return folder / "catalog.yaml"


def haarcast(*words):
    result = CliRunner().invoke(app, words, obj=STAGES)
    assert result.exit_code == 0, result.output


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    shutil.copytree(ROOT / "data/sample", folder / "data/sample")
    shutil.copy(ROOT / "catalog.yaml", folder)
    return folder


def run_examples(page):
    """The names that the page's Python defines, and in `shown` what a notebook would display."""
    names = {"__name__": "__main__", "shown": []}
    for statement in ast.parse("\n".join(blocks(page, "python"))).body:
        if isinstance(statement, ast.Expr):
            code = compile(ast.Expression(statement.value), f"<{page.name}>", "eval")
            names["shown"].append(eval(code, names))
        else:
            exec(compile(ast.Module([statement], []), f"<{page.name}>", "exec"), names)
    return SimpleNamespace(**names)


@pages(lambda page: blocks(page, "python"))
def test_python_examples_give_the_right_results(page, sample, monkeypatch):
    if elsewhere := TESTED_ELSEWHERE.search(text(page)):
        assert page.name in text(ROOT / elsewhere[1])
        return
    monkeypatch.chdir(sample)
    code = "\n".join(blocks(page, "python"))
    exports = [words for words in commands(page) if words[0] == "export"]
    read = {
        *re.findall(r"""(?:(?:load|cube)\(["']|output/)(\w+)""", code),
        *(words[1] for words in exports),
    }
    if needed := [stage.name for stage in STAGES if read & {out.name for out in stage.outputs}]:
        haarcast("run", *needed)
    for words in exports:
        haarcast(*words)
    assert page.name in CHECKS, "say in tests/manual_results.py what its examples should give"
    CHECKS[page.name](run_examples(page))


@pages(lambda page: blocks(page, "yaml"))
def test_catalog_examples_are_valid(page, tmp_path):
    for block in blocks(page, "yaml"):
        read_catalog(write_catalog(tmp_path, block), STAGES)


@pages(commands)
def test_commands_and_their_options_exist(page):
    group = typer.main.get_command(app)
    for name, *words in commands(page):
        if not name.startswith("--"):
            group.commands[name].make_context(name, words)


def test_the_example_stage_works_once_added_as_described(tmp_path):
    install, folder = tmp_path / "install", tmp_path / "project"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, install / name)
    (install / "stages/peaks.py").write_text(*blocks(EXTENDING, "python"))
    with (install / "stages/__init__.py").open("a") as file:
        file.write("from stages import peaks\nSTAGES += (peaks.STAGE,)\n")
    shutil.copytree(ROOT / "data/sample", folder / "data/sample")
    write_catalog(folder, *blocks(EXTENDING, "yaml"))
    env = os.environ | {"PYTHONPATH": str(install)}
    for words in commands(EXTENDING):
        subprocess.run([sys.executable, "-c", MAIN, *words], cwd=folder, env=env, check=True)
    points = pd.read_parquet(folder / "data/output/points").astype({"year": int})
    highest = points.groupby("year").value.nlargest(3)
    assert geopandas.read_parquet(folder / "peaks.parquet").value.tolist() == highest.tolist()


def test_the_generated_pages_are_current():
    for path, written in make_reference.pages().items():
        assert text(path) == written, "run `make docs`"


def test_the_reference_lists_every_released_name():
    listed = re.findall(r"^::: (\S+)", text(ROOT / "docs/reference/library.md"), re.MULTILINE)
    for name in (each.replace("haarcast:", "haarcast.estimator:") for each in NAMES):
        assert name.replace(":", ".").startswith(tuple(listed)), name


def anchors(page):
    """As GitHub makes them from the headings."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.*)", FENCE.sub("", text(page)), re.MULTILINE):
        slug = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        yield f"{slug}-{seen[slug]}" if seen[slug] else slug
        seen[slug] += 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", text(page)))
    for link in re.findall(r'(?:\]\(|src=")(?!\w+:)([^)"\s]+)', prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
