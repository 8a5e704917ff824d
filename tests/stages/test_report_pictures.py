import base64
import io

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image
from pyproj import Transformer
from scipy.stats import beta, lognorm, ttest_rel

from haarcast.observation.families import family_named
from stages.contract import StoredFile
from stages.facts.maps import MapGrid
from stages.report.basemap import read_basemap
from stages.report.framing import View, main_patch
from stages.report.persistence import Viewport
from stages.report.plots import ChartAxis, ColourScale
from stages.report.rates import Rates
from stages.report.sites import site_means
from stages.report.surface import Canvas, cell_means, merged_cells
from stages.report.validation import beyond_noise
from stages.storage import write_table


def patch(top, left, side):
    return np.argwhere(np.ones((side, side))) + np.array([top, left])


def test_the_view_takes_in_near_islands_and_large_areas_but_not_remote_specks():
    main, near, large, remote = patch(0, 0, 40), patch(43, 0, 3), patch(0, 90, 30), patch(900, 9, 5)
    assert main_patch(np.vstack([remote, near, main])).tolist() == [[0, 0], [45, 39]]
    assert main_patch(np.vstack([remote, large, main])).tolist() == [[0, 0], [39, 119]]
    assert main_patch(patch(7, 9, 1)).tolist() == [[7, 9], [7, 9]]


def test_a_large_map_is_averaged_into_a_bounded_raster(tmp_path):
    row, col = patch(0, 0, 400).T
    value = pa.array(1000.0 * row + col, mask=(row >= 100) & (row < 110) & (col < 10))
    write_table(pa.table({"row": row, "col": col, "mean": value}), path := tmp_path / "map.parquet")
    grid = MapGrid(x0=0.5, y0=399.5, dx=1.0, dy=1.0)
    window = Viewport.of(View(0, 100, 200, 300, degrees=False), grid, most_pixels=400)
    [raster] = window.rasters([StoredFile(path, None, len(row), "")], ["mean"])
    expected = np.add.outer(1000 * (104.5 + 10 * np.arange(20)), 4.5 + 10 * np.arange(20))
    expected[0, 0] = np.nan
    np.testing.assert_allclose(raster, expected)


def test_colours_get_lighter_with_the_value_and_gaps_are_clear():
    scale = ColourScale(ChartAxis(0, 1, ""), "viridis")
    address = scale.image(np.array([[np.nan, -5, 0, 0.5, 1, 5]]))
    image = Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))
    light, opacity = np.asarray(image.convert("RGBA").convert("LA"))[0].T
    assert opacity.tolist() == [0, *[255] * 5]
    assert light[1] == light[2] < light[3] < light[4] == light[5]


@pytest.mark.parametrize(
    ("low", "high"),
    [(0, 0), (7, 7), (-1, 1), (1e-20, 9e-20), (139.001, 139.004), (5e6, 5.0001e6), (1e15, 3e15)],
)
def test_tick_labels_say_where_they_are(low, high):
    axis = ChartAxis.between(low, high, "")
    assert len(axis.ticks) >= 2
    for value, label in axis.ticks:
        written = float(label.replace(",", "").replace("\N{MINUS SIGN}", "-"))
        assert abs(written - value) < 1e-6 * (axis.high - axis.low)


def stored(path, **columns):
    write_table(table := pa.table(columns), path)
    return StoredFile(path, None, len(table), "")


def test_too_many_cells_are_merged_into_their_means(tmp_path):
    row, col = patch(0, 0, 30).T
    files = [stored(tmp_path / "map.parquet", row=row, col=col, mean=1.0 * row, upper=row + 2.0)]
    cells, step = merged_cells(files, 100)
    assert (len(cells), step) == (100, 3)
    means = cell_means(files, cells, step, "upper")
    np.testing.assert_allclose(means, [3 * cells.imag + 1, 3 * cells.imag + 3])


def test_a_sample_of_sites_is_the_same_in_any_order_and_has_all_their_rows(tmp_path):
    ids = np.arange(500)
    files = [
        stored(tmp_path / f"{n}.parquet", site=order.astype(str), value=order + 10.0 * n)
        for n, order in enumerate([ids, ids[::-1]])
    ]
    sample = site_means(files, ["value"], 20)
    assert list(sample.value) == [int(site) + 5 for site in sample.site]
    assert list(sample.site) == list(site_means(files[::-1], ["value"], 500).site[:20])


@pytest.mark.parametrize(
    ("crs", "cell", "town", "land", "water"),
    [
        ("EPSG:4326", 0.01, "Tokyo", (139.69, 35.69), (139.85, 35.5)),
        ("EPSG:2834", 1000, "Toledo", (-83.55, 41.66), (-83.2, 41.8)),
        ("EPSG:4326", 0.02, "Labasa", (179.38, -16.5), (-179.5, -17.0)),
    ],
)
def test_the_basemap_puts_land_water_and_towns_in_place(crs, cell, town, land, water):
    project = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    x, y = project(*land)
    canvas = Canvas(x, y, cell, cell, x if crs == "EPSG:4326" else None)
    basemap = read_basemap(crs, canvas, np.array([[-90.0, -90], [90, 90]]), np.zeros(2))
    assert list(basemap.is_land(canvas.place(*project(*np.transpose([land, water]))))) == [1, 0]
    [place] = [each[1:] for each in basemap.towns if each.name == town]
    assert np.hypot(*place) * basemap.cell_metres < 10_000


def test_noise_is_judged_as_by_a_paired_t_test():
    errors = np.random.default_rng(0).uniform(1, 2, (60, 2, 5)) + np.array([[0], [0.4]])
    found = [
        beyond_noise(*([{"year": n, "loss": e, "rows": 9} for n, e in enumerate(m)] for m in pair))
        for pair in errors
    ]
    assert found == [ttest_rel(*pair).pvalue < 0.05 for pair in errors]
    assert set(found) == {True, False}


@pytest.mark.parametrize(("family", "law"), [("tweedie", lognorm(1.8)), ("binomial", beta(9, 0.7))])
def test_a_rates_interval_is_that_of_a_law_with_its_moments(family, law):
    found = Rates(family_named(family), "", None).interval(law.mean(), law.std(), 0.9)
    assert found == pytest.approx(law.interval(0.9))
