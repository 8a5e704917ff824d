"""Every file that GDAL reads with an input counts as that input."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio

from stages.readers.paths import companions
from tests.stages.ingest_project import Project, panel

WORLD = "2\n0\n0\n-2\n11\n59\n"
MAPINFO = """!table
!version 300
Definition Table
  Type "RASTER"
  (10,60) (0,0) Label "a",
  (14,60) (2,0) Label "b",
  (14,56) (2,2) Label "c"
  CoordSys Earth Projection 1, 104
"""
PAM = "<PAMDataset><GeoTransform>10,2,0,60,0,-2</GeoTransform></PAMDataset>"


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("raster", "side", "content"),
    [
        ("h.tif", "h.tfw", WORLD),
        ("h.tif", "H.Tfw", WORLD),
        ("h.tiff", "h.tiffw", WORLD),
        ("h.v2.TIF", "h.v2.TIFW", WORLD),
        ("h[1].tif", "h[1].WLD", WORLD),
        ("h.tif", "h.tab", MAPINFO),
        ("h.tif", "h.tif.aux.xml", PAM),
    ],
)
def test_a_geotiffs_side_files_are_those_that_gdal_lists(tmp_path, raster, side, content):
    path = tmp_path / raster
    with rasterio.open(path, "w", "GTiff", 2, 2, 1, dtype="uint8") as file:
        file.write(np.ones((1, 2, 2), "uint8"))
    (tmp_path / side).write_text(content)
    (tmp_path / "other.tfw").write_text(WORLD)
    with rasterio.open(path) as file:
        assert file.bounds == pytest.approx((10, 56, 14, 60))
        assert [path, *companions(path)] == [*map(Path, file.files)]


@pytest.mark.parametrize("name", ["p.gpkg", "link.gpkg"])
def test_an_edit_saved_in_an_open_geopackage_is_read(tmp_path, name):
    rows = panel(sites=8)
    frame = geopandas.GeoDataFrame(
        rows, geometry=geopandas.points_from_xy(rows.x, rows.y, crs=4326)
    )
    frame.to_file(edited := tmp_path / "p.gpkg", layer="p", SPATIAL_INDEX="NO")
    project = Project(tmp_path / "project")
    (project.folder / "link.gpkg").symlink_to("p.gpkg")
    with closing(sqlite3.connect(edited)) as editor:
        editor.executescript("pragma journal_mode=wal")
        for price in (7, 8):
            editor.executescript(f"update p set price = {price}")
            # Copies, since SQLite's locks do not hold between two libraries in one process.
            for file in ("p.gpkg", "p.gpkg-wal"):
                shutil.copyfile(tmp_path / file, project.folder / file)
            assert set(project.ingest(path=name).read().value) == {price}
