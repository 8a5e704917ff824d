"""An id keeps one site through revised coordinates, unless it plainly names several places."""

import numpy as np
import pandas as pd
import pytest

from tests.stages.ingest_project import Project, panel

SOURCE = {"crs": "EPSG:4326"}
YEARS = range(2001, 2005)


def network(sites=120):
    """Every site in every year, about 5 km from the next."""
    places = panel(sites, [2001]).drop(columns="year")
    years = [places.assign(year=year, price=places.price * 1.1 ** (year - 2001)) for year in YEARS]
    return pd.concat(years, ignore_index=True)


def jittered(rows, degrees):
    x, y = np.random.default_rng(1).normal(0, degrees, (2, len(rows)))
    return rows.assign(x=rows.x + x, y=rows.y + y)


def moved(rows, degrees, site="00005", years=(2003, 2004)):
    return rows.assign(y=rows.y + degrees * ((rows.site == site) & rows.year.isin(years)))


REVISIONS = {
    "jittered": lambda rows: jittered(rows, 0.002),
    "rounded": lambda rows: pd.concat(
        [rows[rows.year < 2003], rows[rows.year >= 2003].round({"x": 2, "y": 2})]
    ),
    "another datum": lambda rows: rows.assign(x=rows.x + 0.004 * (rows.year > 2002)),
    "one moved 500 m": lambda rows: moved(rows, 0.0045),
    "a fix at each visit": lambda rows: jittered(pd.concat([rows] * 5), 0.0001),
}


@pytest.mark.parametrize("revision", REVISIONS)
def test_a_site_stays_where_it_was_first_listed(tmp_path, revision):
    rows = REVISIONS[revision](network())
    project = Project(tmp_path).put("p.csv", rows).ingest()
    points = project.read()
    first = rows.sort_values(["year", "x"]).groupby("site")[["x", "y"]].first()
    np.testing.assert_allclose(points[["east", "north"]], first.loc[points.site], rtol=1e-14)
    np.testing.assert_allclose(np.sort(points.y), np.sort(rows.y), rtol=1e-14)
    assert "Each stays one site" in project.notices
    assert "new site" not in project.notices


def renumbered(rows):
    """A file in order of place loses its first row in 2003, and ids are row numbers."""
    rows = rows.assign(strip=(8 * rows.x).astype(int)).sort_values(["strip", "y"])
    rows = rows[(rows.site != rows.site.iloc[-12]) | (rows.year < 2003)]
    return rows.assign(site=rows.groupby("year").cumcount())


def towns(rows):
    """Five small towns far apart, whose names are the ids of their sales."""
    town = rows.index % 5
    return jittered(rows.assign(site=town, x=139 + town / 4, y=35 + town % 2 / 2), 0.01)


SEVERAL_PLACES = {
    "rows of each year": lambda rows: (
        jittered(rows, 0.1)
        .sample(frac=1, random_state=0)
        .assign(site=lambda t: t.groupby("year").cumcount())
    ),
    "rows of two districts": lambda rows: rows.assign(
        site=rows.groupby(["year", rows.x > 139.5]).cumcount()
    ),
    "renumbered": renumbered,
    "a vessel": lambda rows: jittered(rows, 0.1).assign(site="Aurora"),
    "towns": towns,
    "no id known": lambda rows: rows.assign(site=rows.site.mask(rows.site < "00040", "unknown")),
    "one far move": lambda rows: moved(rows, 0.4),
}


@pytest.mark.parametrize("kind", SEVERAL_PLACES)
def test_an_id_of_several_places_moves_no_row(tmp_path, kind):
    project = Project(tmp_path).put("p.csv", SEVERAL_PLACES[kind](network())).ingest()
    points = project.read()
    assert (np.hypot(points.east - points.x, points.north - points.y) == 0).all()
    assert "Each such place is a new site" in project.notices


@pytest.mark.parametrize("change", [renumbered, lambda rows: moved(jittered(rows, 0.001), 0.4)])
def test_no_return_is_taken_between_two_places(tmp_path, change):
    rows = change(network())
    project = Project(tmp_path).put("p.csv", rows).ingest(transform="log_return", **SOURCE)
    np.testing.assert_allclose(project.read().value, 100 * np.log(1.1))
    assert 0 < (project.read("rejected").reason.str.endswith("2002")).sum() < 13


def test_a_site_returns_to_its_place_after_a_slip_and_the_notice_names_it(tmp_path):
    rows = moved(jittered(network(), 0.001), 0.4, years=[2002])
    project = Project(tmp_path).put("p.csv", rows).ingest(**SOURCE)
    own = project.read().query("site == '00005'").set_index("year").north
    assert own[2001] == own[2003] == own[2004] != own[2002]
    assert "1 id in site moved far" in project.notices
    assert "'00005', from" in project.notices


def test_ids_that_stay_put_get_no_notice_even_two_at_one_place(tmp_path):
    rows = network()
    twins = rows.assign(site=rows.site + "b", price=rows.price * 1.2 ** (rows.year - 2000))
    project = (
        Project(tmp_path).put("p.csv", pd.concat([rows, twins])).ingest(transform="log_return")
    )
    points = project.read()
    growth = np.where(points.site.str.endswith("b"), 1.32, 1.1)
    np.testing.assert_allclose(points.value, 100 * np.log(growth))
    assert "listed" not in project.notices
    assert "new site" not in project.notices


@pytest.mark.parametrize("transform", ["none", "log_return"])
def test_a_new_year_rewrites_no_other_and_tasks_change_nothing(tmp_path, transform):
    rows, source = moved(jittered(network(), 0.002), 0.05), {"transform": transform, **SOURCE}
    project = Project(tmp_path / "grown").put_years(rows[rows.year.between(2002, 2003)])
    written = project.ingest(**source).output.glob("points/year=*/*.parquet")
    inodes = {path: path.stat().st_ino for path in written}
    project.put_years(rows[rows.year == 2004]).ingest(**source)
    assert inodes == {path: path.stat().st_ino for path in inodes}
    project.put_years(rows).ingest(**source)  # An earlier year gives the sites other places.
    fresh = Project(tmp_path / "fresh").put_years(rows).ingest(task_bytes=50_000, **source)
    assert project.contents() == fresh.contents()
    assert project.notices == fresh.notices
