"""The report of whole runs, read as text and in a browser."""

import hashlib
import html
import json
import re
import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import pipeline
from pipeline.errors import LoadError
from tests.runs.project import LIGHT_FIT, Project, prices

QUICK = {
    "fit": {"frames": 2},
    "validate": {"origins": 1, "folds": 1},
    "spectrum": {"frequencies": 16},
    "diagnose": {"draws": 19, "models": ["white_noise", "sar"]},
    "bootstrap": {"replicates": 20},
}
VALUE = "価格 <b id=mine>$x_1$</b> {{ 7*7 }}"
FILE = "in_1<i id=mine>&amp;.csv"
AREA = "港区 </script><img id=mine src=x><!--"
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
    rows = rows.astype({"price": object})
    rows.loc[rows.index[rows.year == 2011][-1], "price"] = "<u id=mine>ask"
    rows = rows.rename(columns={"price": VALUE, "lon": "経度"})
    folder = tmp_path_factory.mktemp("report")
    project = Project(folder, rows, QUICK, columns=COLUMNS, path=str(folder / "in_*.csv"))
    (folder / "in_2011.csv").rename(folder / FILE)
    rows[rows.year == 2015][["経度", "lat"]].to_csv(folder / "places.csv", index=False)
    south, middle, north = rows.lat[~island].quantile([0, 0.5, 1])
    strips = {AREA: (south, middle), "North": (middle, north), "Both": (south, north)}
    shapes = [shapely.box(179.8, low, 179.99, high) for low, high in strips.values()]
    geopandas.GeoDataFrame({"name": list(strips)}, geometry=shapes, crs=4326).to_file(
        folder / "wards.geojson"
    )
    project.configure(
        predict={"targets": str(folder / "places.csv")},
        areas={"path": "wards.geojson", "id": "name"},
    )
    return project.run("report")


def percent(log_return):
    return f"{100 * np.expm1(log_return / 100):+.1f}%".replace("-", "\N{MINUS SIGN}")


def test_the_summary_gives_the_numbers_of_the_datasets(project):
    summary = text_of(project, "summary")
    [(way, size)] = re.findall(r"(rose|fell) (\S+)% on average", summary)
    observed = 100 * np.expm1(project.read("points").query("year == 2015").value.mean() / 100)
    assert float(size) * (1 if way == "rose" else -1) == pytest.approx(observed, abs=0.3)
    best = project.read("area_means").query("year == 2015").nlargest(1, "mean").iloc[0]
    assert f"in {best.area} ({percent(best['mean'])})" in summary
    expected = 100 * np.expm1(project.read("forecasts")["mean"].mean() / 100)
    [(way, size)] = re.findall(r"For 2016, expect a (rise|fall) of (\S+)%", summary)
    assert float(size) * (1 if way == "rise" else -1) == pytest.approx(expected, abs=0.3)
    for scheme in attrs_of(project, "scores")["schemes"].values():
        ratio = scheme["verdict"]["rmse"] / scheme["verdict"]["baseline_rmse"]
        size = f"{100 * abs(ratio - 1):.1f}".removesuffix(".0")
        assert f"{size}% {'larger' if ratio > 1 else 'smaller'}" in summary


def test_first_years_are_not_counted_as_faults_and_a_fault_quotes_its_cell(project):
    assert "1 could not be used" in text_of(project, "summary")
    assert "<u id=mine>ask" in text_of(project, "rejected")
    assert f"goes for {len(project.read('rejected')) - 1:,} rows" in text_of(project, "rejected")


def test_rejected_rows_and_files_are_cited_without_this_machines_paths(project):
    assert f"{FILE}, line " in text_of(project, "rejected")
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


def test_a_page_says_what_was_thinned(project, monkeypatch, tmp_path):
    small = project.copy(tmp_path / "copy")
    monkeypatch.setattr("stages.report.sites._MOST_SITES", 50)
    monkeypatch.setattr("stages.report.surface._MOST_CELLS", 20)
    monkeypatch.setattr("stages.report.areas._MOST_AREAS", 2)
    monkeypatch.setattr("stages.report.areas._AREAS_IN_ALL_YEARS", 6)
    note = text_of(small.run("--force", "report"), "options")
    assert "To stay small" not in text_of(project, "options")
    for words in ("sample of 50 sites", "cells averaged", "first 2 of 3 areas", "for 2014 to 2016"):
        assert words in note
    assert len(page_of(small)) < len(page_of(project))


def test_a_loss_is_on_the_first_screen(tmp_path):
    """Sites keep values that owe nothing to their neighbours, so last year's is nearly exact."""
    rows = prices(sites=150, years=4)
    noise = np.random.default_rng(0).normal(0, 0.001, len(rows))
    rows["price"] = rows.site.map(lambda site: hashlib.sha256(site.encode()).digest()[0]) + noise
    rows = rows[rows.groupby("site").year.transform("size") == 4]
    stages = QUICK | {"fit": LIGHT_FIT | {"method": "paper"}}
    project = Project(tmp_path, rows, stages, transform="none").run("report")
    assert attrs_of(project, "scores")["schemes"]["rolling_origins"]["verdict"]["baseline_wins"]
    assert re.search(r"% larger[^%]* for forecasts", text_of(project, "summary"))
    assert re.search(r"For forecasts, [^.]* did better than the model", text_of(project, "trust"))
    assert "The intervals are upper bounds" in text_of(project, "areas")
    assert "stages.fit.surfaces does not list rho" in text_of(project, "persistence")


def test_a_year_in_other_units_is_doubted_before_the_change_is_given(tmp_path):
    places = np.random.default_rng(0).random((20, 2))
    sites = pd.DataFrame(places, columns=["lon", "lat"]).assign(site=range(20))
    rows = pd.concat(
        sites.assign(year=year, price=unit * (1 + sites.lon))
        for year, unit in ((2001, 1000), (2002, 1))
    )
    stages = QUICK | {"fit": LIGHT_FIT, "predict": {"map_cells": 100}}
    summary = text_of(Project(tmp_path, rows, stages, transform="none").run("report"), "summary")
    assert summary.index("In 2002, price is about 1,000 times smaller") < summary.index("fell by")
    assert "Nothing wrong" not in summary


def test_one_year_of_constant_planar_data_says_why_sections_are_absent(tmp_path):
    rows = prices(sites=12, years=1).assign(price=5.0)
    project = Project(tmp_path, rows, QUICK, transform="none", crs=None).run("report")
    summary = text_of(project, "summary")
    assert "The model could not be checked" in summary
    assert "taken as planar, and there is no basemap" in text_of(project, "options")
    for section in ("forecast", "persistence"):
        assert "needs two years" in text_of(project, section)
    assert "all values are equal" in text_of(project, "validation")
    for section in ("spectra", "correlogram", "tests"):
        assert "Skipped the lattice of 2011: " in text_of(project, section)
    assert "None." in text_of(project, "rejected")


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    with api.sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which(playwright.chromium.executable_path)
        if path is None:
            pytest.skip("There is no Chromium; run `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(params=[1280, 375])
def page(project, browser, request):
    """Whatever a test does, the page must fit, fetch nothing, raise nothing and run no markup."""
    page = browser.new_page(viewport={"width": request.param, "height": 800})
    errors, requests = [], []
    page.set_default_timeout(10_000)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (project.folder / "out/report.html").as_uri())
    yield page
    assert page.locator("#mine, img:not([alt])").count() == 0
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= request.param
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert errors == []
    page.close()


def drawn(page):
    return page.evaluate("""async () => {
        await new Promise(requestAnimationFrame);
        await new Promise(requestAnimationFrame);
        return document.getElementById("map").toDataURL();
    }""")


def metres_per_pixel(page):
    length, unit = page.inner_text("#scale").replace(",", "").split()
    return (
        float(length) * {"m": 1, "km": 1000}[unit] / page.locator("#scale").bounding_box()["width"]
    )


def test_the_map_comes_first_and_zooms_pans_and_reaches_the_island(project, page):
    assert page.locator("h1").inner_text().startswith(VALUE)
    assert page.locator("#map").bounding_box()["y"] < 200
    assert page.inner_text("#map-title").endswith("2014 to 2015")
    assert not page.locator("#spectra").is_visible()
    home, scale = drawn(page), metres_per_pixel(page)
    page.click("#zoom-in")
    assert metres_per_pixel(page) == pytest.approx(scale / 2, rel=0.02)
    zoomed = drawn(page)
    page.press("#map", "ArrowLeft")
    assert len({home, zoomed, drawn(page)}) == 3
    page.click("#home")
    assert drawn(page) == home
    page.check("#show-sites")
    assert drawn(page) != home
    page.uncheck("#show-sites")
    page.select_option("#views", index=2)
    page.click("#map")
    latitude = float(page.inner_text("#place-name").partition("°")[0])
    assert latitude == pytest.approx(project.read("points").y.min(), abs=0.2)
    assert "Forecast for 2016" in page.inner_text("#place")
    assert f"{VALUE} at the nearest site" in page.inner_text("#place")


def test_a_search_gives_a_sites_history_and_forecast_in_the_users_units(project, page):
    forecast = project.read("forecasts").dropna().iloc[7]
    [price] = project.read("points").query("site == @forecast.site and year == 2015").original
    page.fill("#search", forecast.site)
    page.press("#search", "Enter")
    assert page.inner_text("#place-name") == f"Site {forecast.site}"
    lines = page.locator("#place figure").first.locator("> p").all_inner_texts()
    shown = [float(each) for each in re.findall(r"\d[\d.]*", " ".join(lines).replace(",", ""))]
    ends = [forecast.original_lower, forecast.original_upper]
    assert shown == pytest.approx(
        [2015, price, 2016, forecast.original_median, 95, *ends], rel=1e-3
    )
    page.fill("#search", "no such place")
    assert page.inner_text("#matches") == "Nothing matches."


def test_the_table_sorts_and_names_of_areas_stay_text(project, page):
    means = project.read("area_means").query("year == 2015").sort_values("index")
    names, heading = (
        page.locator("#area-table td button"),
        page.locator("#area-table th button").nth(2),
    )
    heading.click()
    assert names.all_inner_texts() == list(means.area)[::-1]
    heading.click()
    assert names.all_inner_texts() == list(means.area)
    assert f"{means['index'].iloc[0]:.1f}" in page.locator("#area-table td").nth(2).inner_text()
    names.nth(list(means.area).index(AREA)).click()
    assert page.inner_text("#place-name") == AREA
    named = page.locator("#summary [data-area]").first
    page.click("#close")
    named.click()
    assert page.inner_text("#place-name") == named.text_content()
    page.fill("#search", "港区")
    assert page.inner_text("#matches button").startswith(AREA)


def test_a_log_names_its_two_means_and_weights_add_a_total(tmp_path):
    rows = prices(sites=30, years=1)
    rows[["lon", "lat"]].to_csv(tmp_path / "homes.csv", index=False)
    stages = QUICK | {"fit": LIGHT_FIT, "areas": {"weights": {"path": "homes.csv"}}}
    project = Project(tmp_path, rows, stages, transform="log").run("report")
    assert "The geometric mean of price was" in text_of(project, "summary")
    assert "by their weights in homes.csv" in text_of(project, "areas")
    assert '"total_upper"' in re.search(r'id="data".*?</script>', page_of(project), re.DOTALL)[0]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Simulated counts in every second year, with an exposure."""
    rows, rng = prices(sites=60).query("year % 2 == 1"), np.random.default_rng(0)
    rows["hours"] = rng.uniform(2, 6, len(rows))
    rows["birds"] = rng.poisson(rows.hours * (rows.pop("price") / 2e5) ** 4)
    columns = COLUMNS | {"x": "lon", "value": "birds", "exposure": "hours"}
    folder, stages = tmp_path_factory.mktemp("survey"), QUICK | {"fit": LIGHT_FIT}
    return Project(folder, rows, stages, columns=columns, transform="none", family="poisson").run(
        "report"
    )


def numbers_in(text):
    return [float(each) for each in re.findall(r"\d+(?:\.\d+)?", text.replace(",", ""))]


def test_a_family_is_reported_in_rates_totals_and_deviance(survey):
    totals = survey.read("area_means").set_index("year")[["total", "total_lower", "total_upper"]]
    summary, (total, *ends) = text_of(survey, "summary"), totals.loc[2015]
    [size] = re.findall(r"From 2013 to 2015, birds per unit of hours \w+ (\S+)%", summary)
    assert float(size) == pytest.approx(100 * abs(total / totals.total[2013] - 1), abs=0.06)
    [words] = re.findall(r"The total over the whole map was (.*?\))", summary)
    assert numbers_in(words) == pytest.approx([total, 95, *ends], rel=0.006)
    deviance = attrs_of(survey, "scores")["schemes"]["hidden_sites"]["verdict"]["deviance"]
    assert f"{deviance:#.3g}" in text_of(survey, "trust")
    assert "the Poisson law" in text_of(survey, "model")
    sections = "summary", "areas", "forecast", "trust", "suspects", "model", "validation"
    text = " ".join(text_of(survey, each) for each in sections)
    assert not re.findall("eometric mean|median|CRPS|Student|Measurement error", text)


def test_a_sites_history_and_the_charts_are_in_rates_and_totals(survey, browser):
    page = browser.new_page()
    page.goto((survey.folder / "out/report.html").as_uri())
    charts = [each.splitlines()[0] for each in page.locator("#whole figure").all_inner_texts()]
    assert charts == ["Total over the area", "Index, 2011 = 100"]
    row = survey.read("points").query("year == 2015").nlargest(1, "original").iloc[0]
    ahead = survey.read("forecasts").query("site == @row.site").iloc[0]
    page.fill("#search", row.site)
    page.press("#search", "Enter")
    lines = page.locator("#place figure").first.locator("> p").all_inner_texts()
    rates = np.array([row.original, ahead["mean"], ahead.lower, ahead.upper]) / row["_size"]
    expected = [2015, rates[0], 2016, rates[1], 95, *rates[2:]]
    assert numbers_in(" ".join(lines)) == pytest.approx(expected, rel=1e-3)
    page.close()
