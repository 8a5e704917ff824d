"""The report of whole runs, read as text and in a browser."""

import hashlib
import html
import json
import re
import shutil

import numpy as np
import pytest

import pipeline
from pipeline.errors import LoadError
from tests.runs.project import Project, prices

QUICK = {
    "fit": {"frames": 2},
    "validate": {"origins": 1, "folds": 1},
    "spectrum": {"frequencies": 16},
    "diagnose": {"draws": 19, "models": ["white_noise", "sar"]},
    "bootstrap": {"replicates": 20},
}
VALUE = "価格 <b id=mine>$x_1$</b> {{ 7*7 }}"
FILE = "in_1<i id=mine>&amp;.csv"
COLUMNS = {"x": "経度", "y": "lat", "year": "year", "value": VALUE, "site": "site"}


def page_of(project):
    return (project.folder / "out/report.html").read_text(encoding="utf-8")


def text_of(project, section):
    [markup] = re.findall(
        rf'<section id="{section}"[^>]*>(.*?)</section>', page_of(project), re.DOTALL
    )
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", markup)).split())


def attrs_of(project, dataset):
    lock = json.loads((project.folder / "out/catalog.lock.json").read_text(encoding="utf-8"))
    return lock["datasets"][dataset]["attrs"]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Sites across the antimeridian, one on a remote island, under names that look like markup."""
    rows = prices()
    rows["lon"] = (rows.lon - rows.lon.median()) % 360 - 180
    island = rows.site == rows.site.value_counts().sort_index().idxmax()
    rows.loc[island, "lat"] -= 6
    rows = rows.rename(columns={"price": VALUE, "lon": "経度"})
    folder = tmp_path_factory.mktemp("report")
    project = Project(folder, rows, QUICK, columns=COLUMNS, path=str(folder / "in_*.csv"))
    (folder / "in_2011.csv").rename(folder / FILE)
    rows[rows.year == 2015][["経度", "lat"]].to_csv(folder / "places.csv", index=False)
    project.configure(forecast={"targets": str(folder / "places.csv")})
    return project.run("report")


def test_the_summary_gives_the_numbers_of_the_datasets(project):
    summary, points, rejected = (
        text_of(project, "summary"),
        *map(project.read, ("points", "rejected")),
    )
    assert f"{len(points):,} values in 4 years" in summary
    assert f"{len(rejected):,} were left out" in summary
    change = 100 * np.expm1(project.read("forecasts")["mean"].mean() / 100)
    [stated] = re.findall(r"(\S+)% in 2016", summary.replace("\N{MINUS SIGN}", "-"))
    assert float(stated) == pytest.approx(change, rel=0.05)
    schemes = attrs_of(project, "scores")["schemes"].values()
    for scheme, label in zip(schemes, ("New sites", "Gaps in the map", "Forecasts"), strict=True):
        outcome = "lost" if scheme["verdict"]["baseline_wins"] else "won"
        assert f"{label}: {outcome}. Typical error {scheme['verdict']['rmse']:#.4g}" in summary


def test_the_view_leaves_out_the_island_and_says_so(project):
    assert "Outlying sites with 4 values" in text_of(project, "maps")


def test_rejected_rows_and_files_are_cited_without_this_machines_paths(project):
    assert f"{FILE}, line 2" in text_of(project, "rejected")
    sha256 = hashlib.sha256((project.folder / FILE).read_bytes()).hexdigest()
    assert sha256 in text_of(project, "provenance")
    assert "places.csv" in text_of(project, "provenance")
    assert "replicates: 20" in text_of(project, "provenance")
    assert project.folder.name not in page_of(project)


def test_a_deleted_report_comes_back_the_same(project):
    before, path = page_of(project), project.folder / "out/report.html"
    path.unlink()
    assert project.run("report", "--workers", "1").ran == ["report"]
    assert page_of(project) == before
    assert str(path) in project.log
    with pytest.raises(LoadError, match=r"report\.html"):
        pipeline.load("report", project.folder / "catalog.yaml")


def test_a_loss_opens_the_page(tmp_path):
    """Sites keep values that owe nothing to their neighbours, so last year's is nearly exact."""
    rows = prices(sites=150, years=4)
    noise = np.random.default_rng(0).normal(0, 0.001, len(rows))
    rows["price"] = rows.site.map(lambda site: hashlib.sha256(site.encode()).digest()[0]) + noise
    rows = rows[rows.groupby("site").year.transform("size") == 4]
    stages = QUICK | {"fit": {"method": "paper"}}
    project = Project(tmp_path, rows, stages, transform="none").run("report")
    assert attrs_of(project, "scores")["schemes"]["rolling_origins"]["verdict"]["baseline_wins"]
    assert re.match(
        r"The model lost to a baseline for [^.]*forecasts\.", text_of(project, "summary")
    )
    assert "forecast better than the model" in text_of(project, "summary")
    assert "stages.fit.surfaces does not list rho" in text_of(project, "persistence")


def test_one_year_of_constant_planar_data_says_why_sections_are_absent(tmp_path):
    rows = prices(sites=12, years=1).assign(price=5.0)
    project = Project(tmp_path, rows, QUICK, transform="none", crs=None).run("report")
    summary = text_of(project, "summary")
    assert summary.startswith("The model could not be checked")
    assert "taken as planar" in summary
    for section in ("forecast", "persistence"):
        assert "needs two years" in text_of(project, section)
    assert "all values are equal" in text_of(project, "validation")
    for section in ("spectra", "correlogram", "tests"):
        assert "Skipped the lattice of 2011: " in text_of(project, section)
    assert "No row was left out" in text_of(project, "rejected")


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    with api.sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which(playwright.chromium.executable_path)
        if path is None:
            pytest.skip("There is no Chromium; run `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=path)


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_works_in_a_browser(project, browser, width):
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (project.folder / "out/report.html").as_uri())
    maps = page.locator("#maps .area img:visible")

    def years_shown():
        return [re.search(r"\d{4}", each.get_attribute("alt"))[0] for each in maps.all()]

    assert years_shown() == ["2015"] * 2
    latest = maps.first.get_attribute("src")
    page.locator("#maps select").press("ArrowUp")
    assert years_shown() == ["2014"] * 2
    assert maps.first.get_attribute("src") != latest
    page.locator("#maps").get_by_label("Earlier year").press("Enter")
    assert page.locator("#maps figcaption").first.inner_text() == "Mean, 2013"
    shared = maps.first.get_attribute("src")
    page.locator("#maps input").press("Space")
    assert years_shown() == ["2013"] * 2
    assert maps.first.get_attribute("src") != shared

    # The grid's cells are square on the ground, so at true aspect they are square on the screen.
    cell = maps.first.evaluate("e => [e.width / e.naturalWidth, e.height / e.naturalHeight]")
    assert cell[0] == pytest.approx(cell[1], rel=0.03)
    assert page.locator("h1").inner_text().startswith(VALUE)
    assert page.locator("#mine, img:not([alt])").count() == 0
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert errors == []
