"""Exports that run out of room, URLs in place of paths, and stray files among the results."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
import pytest
import rasterio

from pipeline.errors import WriteError
from pipeline.export import geotiff, replacing
from tests.pipeline.toy_grids import publish_grid

resource = pytest.importorskip("resource")


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def grid(project):
    """Two tiles wide, so that a GeoTIFF has an overview."""
    publish_grid(project, shape=(12, 140))
    return project


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".gpkg", ".nc", ".tif"])
def test_an_export_that_is_cut_short_leaves_the_old_file(grid, suffix, capsys):
    path = grid.folder / f"map{suffix}"
    assert grid.command("export", "totals", str(path)).exit_code == 0
    old, files = path.read_bytes(), set(grid.folder.iterdir())
    sizes = [int(share * len(old)) for share in (0, 0.01, 0.3, 0.6, 0.9, 0.99)] + [len(old) - 1]
    # A GeoTIFF's draft is larger than the file: four tiles of 64-bit pixels, after a header.
    sizes += [tiles * 128**2 * 8 for tiles in (1, 2, 3, 4)] * (suffix == ".tif")
    for size in sizes:
        with files_limited_to(size):
            result = grid.command("export", "totals", str(path))
        assert result.exit_code == 1, size
        assert f"{path}. File too large" in result.stderr
        assert "The earlier file is unchanged" in result.stderr
        assert path.read_bytes() == old
        assert set(grid.folder.iterdir()) == files


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6, 0.9, 0.999])
def test_a_geotiff_is_kept_if_only_the_last_copy_is_cut_short(grid, share, monkeypatch):
    """As on a disk that has room for the drafts, and has room again afterwards."""
    path, copy = grid.folder / "map.tif", rasterio.shutil.copy
    grid.command("export", "totals", str(path))
    old = path.read_bytes()

    def cut_short(*arguments, **options):
        with files_limited_to(int(share * len(old))):
            copy(*arguments, **options)

    monkeypatch.setattr(geotiff.rasterio.shutil, "copy", cut_short)
    result = grid.command("export", "totals", str(path))
    assert (result.exit_code, path.read_bytes()) == (1, old)
    assert "Could not write" in result.stderr


@pytest.mark.parametrize("rows", [0, 3])
def test_a_small_geopackage_has_its_spatial_index(project, rows):
    publish_grid(project, shape=(rows, 1))
    assert project.command("export", "totals", str(project.folder / "a.gpkg")).exit_code == 0
    with closing(sqlite3.connect(project.folder / "a.gpkg")) as database:
        assert database.execute("select count(*) from rtree_totals_geometry").fetchone() == (
            2 * rows,
        )


@pytest.mark.parametrize(
    ("code", "cause"), [(errno.ENOSPC, "disk is full"), (errno.EDQUOT, "quota")]
)
def test_the_cause_is_found_when_a_library_hides_it(tmp_path, monkeypatch, code, cause):
    def refuse(path):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(replacing, "flush", refuse)
    with (
        pytest.raises(WriteError, match=cause),
        replacing.replaced_whole(tmp_path / "a.nc", ".nc", 0),
    ):
        raise RuntimeError("NetCDF: HDF error")
    assert not list(tmp_path.iterdir())


def test_a_geopackage_that_an_editor_has_open_is_not_replaced(grid):
    path = grid.folder / "a.gpkg"
    grid.command("export", "totals", str(path))
    with closing(sqlite3.connect(path)) as editor:
        editor.executescript("pragma journal_mode=wal; create table notes (text)")
        result = grid.command("export", "totals", str(path))
    assert (result.exit_code, "open in another program" in result.stderr) == (2, True)
    assert grid.command("export", "totals", str(path)).exit_code == 0


def test_a_geotiff_may_have_tiles_of_nothing_but_nan(project):
    publish_grid(project, shape=(1, 140), values=pa.array([-np.nan] * 139 + [2.0]))
    assert project.command("export", "totals", str(project.folder / "a.tif")).exit_code == 0
    with rasterio.open(project.folder / "a.tif") as file:
        assert file.read(1, masked=True).compressed().tolist() == [2]


@pytest.mark.parametrize(
    "url", ["s3://bucket/out", "GS://b", "file:///out", "simplecache::s3://b/out", "/vsis3/b/out"]
)
def test_a_url_is_refused_and_makes_no_folder(built, url, monkeypatch):
    monkeypatch.chdir(built.folder)
    before = set(built.folder.iterdir())
    results = [built.command("export", "totals", f"{url}/a.csv")]
    built.edit("output: out", f"output: {url}")
    results.append(built.command("run"))
    assert [(each.exit_code, "is a URL" in each.stderr) for each in results] == [(2, True)] * 2
    assert "line 5" in results[1].stderr
    assert set(built.folder.iterdir()) == before


@pytest.mark.parametrize("name", ["run 12:30/out", "c:/out"])
def test_a_colon_alone_is_no_url(project, name):
    project.edit("output: out", f"output: '{name}'")
    assert project.command("status").exit_code == 0


@pytest.mark.parametrize(
    "name",
    ["year=2001/part-00000 (1).parquet", "year=2001/part-00000.parquet.bak", "year=1999/a", "b.pq"],
)
def test_verify_names_a_stray_copy_and_leaves_it(built, name):
    folder = built.output / "points"
    (folder / name).parent.mkdir(exist_ok=True)
    shutil.copy(folder / "year=2001/part-00000.parquet", folder / name)
    result = built.command("catalog", "--verify")
    assert result.exit_code == 1
    assert f"points/{name} is not on record" in result.stderr
    assert "rebuild" not in result.stderr
    assert (folder / name).exists()


def test_verify_passes_over_files_that_add_no_rows(built):
    folder = built.output / "points"
    shutil.copy(folder / "year=2001/part-00000.parquet", folder / "_copy.parquet")
    shutil.copy(folder / "year=2001/part-00000.parquet", built.output / "copy.parquet")
    (folder / "notes.txt").write_text("mine")
    (folder / "empty").touch()
    assert built.command("catalog", "--verify").exit_code == 0
