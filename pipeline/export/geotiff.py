"""A grid as a cloud-optimised GeoTIFF, with a band for each variable in each year.

That layout cannot be written piecemeal, so the rows are streamed into sparse drafts on disk, which
GDAL then copies. The overviews are drafted too: GDAL would compute them over all the empty space
between remote sites.

GDAL reports no error when it fails to write a tile from its cache, and a lost tile reads as empty.
So each tile is held to a checksum whenever it is read back, from a draft or from the finished file.
"""

import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import rasterio
import rasterio.shutil
from pyproj import Transformer
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.transform import Affine

from haarcast.arrays import Floats
from pipeline.export.grids import by_chunk, grid_layout, refusal
from pipeline.loading.layout import Layout
from pipeline.loading.published import Published
from stages.contract import InputError

_TILE_SIDE = 128
_TILED = {"driver": "GTiff", "tiled": True, "blockxsize": _TILE_SIDE, "blockysize": _TILE_SIDE}
_TILED |= {"interleave": "band", "sparse_ok": True}
_CACHE_BYTES = 64_000_000
_BANDS_TOGETHER, _VALUES_TOGETHER = 512, 2 * 10**9
_PIXELS_ASTRAY = 0.1
_MOST_BANDS = 65_535
_MOST_TILES = 4_000_000
"""An empty tile has an entry in the file's index, which is held in memory."""

_Band = tuple[str, int | None]
"""A column and a year."""


class _Tile(NamedTuple):
    """One year's bands in a square of pixels. Level 0 is the raster, and the rest its overviews."""

    level: int
    window: tuple[tuple[int, int], ...]
    bands: tuple[int, ...]


_Checksums = dict[_Tile, int]


def write_geotiff(data: Published, path: Path) -> None:
    layout = grid_layout(data, "GeoTIFF")
    years: list[int | None] = [*data.years] or [None]
    bands = [(column, year) for column in layout.variables.values() for year in years]
    _require_room(layout, len(bands))
    options = _TILED | {"interleave": _interleave(layout, len(bands)), "bigtiff": "IF_SAFER"}
    # Without side files, all that the export says of itself must be in the one file.
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO"):
        try:
            checksums = _write_drafts(draft := path.with_name("draft.tif"), layout, bands)
            rasterio.shutil.copy(
                draft, path, copy_src_overviews=True, compress="DEFLATE", **options
            )
            _require_complete(path, checksums)
        except (CPLE_BaseError, RasterioError) as error:
            raise OSError(str(error.__cause__ or error)) from error
        _require_system_kept(layout, path)


def _interleave(layout: Layout, bands: int) -> str:
    """GDAL marks a file as cloud-optimised only if each tile holds every band.

    That takes memory for all bands and time for empty tiles, so a large grid goes unmarked.
    """
    values = bands * math.prod(max(len(axis), _TILE_SIDE) for axis in layout.axes)
    return "pixel" if bands <= _BANDS_TOGETHER and values <= _VALUES_TOGETHER else "band"


def _write_drafts(path: Path, layout: Layout, bands: list[_Band]) -> _Checksums:
    """GDAL takes `NAME.ovr` for the overview of `NAME`, and so on down."""
    profile, numbers = _profile(layout, len(bands)), {band: i for i, band in enumerate(bands, 1)}
    checksums: _Checksums = {}
    with ExitStack() as stack:
        levels = []
        for level, (height, width) in enumerate(_shapes(*map(len, layout.axes))):
            name = path.with_name(path.name + ".ovr" * level)
            file = rasterio.open(name, "w+", height=height, width=width, **profile)
            levels.append(stack.enter_context(file))
        _label(levels[0], layout, bands)
        columns = list(layout.variables.values())
        for table in layout.data.tables():
            year = table["year"][0].as_py() if layout.data.years else None
            values = np.array([_as_floats(table, column, layout.data) for column in columns])
            centres = [(axis.locate(table) + 0.5) / len(axis) for axis in layout.axes]
            of_year = tuple(numbers[column, year] for column in columns)
            for level, file in enumerate(levels):
                _write_cells(file, level, of_year, centres, values, checksums)
    return checksums


def _shapes(rows: int, cols: int) -> Iterator[tuple[int, int]]:
    """Of the raster and its overviews, down to one tile.

    >>> list(_shapes(301, 20))
    [(301, 20), (151, 10), (76, 5)]
    """
    yield rows, cols
    if max(rows, cols) > _TILE_SIDE:
        yield from _shapes((rows + 1) // 2, (cols + 1) // 2)


def _require_room(layout: Layout, bands: int) -> None:
    rows, cols = map(len, layout.axes)
    tiles = bands * math.ceil(rows / _TILE_SIDE) * math.ceil(cols / _TILE_SIDE)
    if bands > _MOST_BANDS or tiles > _MOST_TILES:
        raise InputError(
            f"{layout.data.name!r} needs {bands:,} bands of {rows:,} by {cols:,} pixels, and the "
            f"limit for GeoTIFF is {_MOST_BANDS:,} bands and {_MOST_TILES:,} tiles. "
            "Export it as .nc."
        )


def _profile(layout: Layout, bands: int) -> dict[str, Any]:
    y, x = layout.axes
    west, north = x.labels[0].as_py() - x.step / 2, y.labels[0].as_py() - y.step / 2
    if (position := layout.data.position) and position.degrees and west >= 180:
        west -= 360
    return {
        "count": bands,
        "dtype": "float64",
        "nodata": np.nan,
        "crs": layout.crs.to_wkt() if layout.crs else None,
        "transform": Affine(x.step, 0, west, 0, y.step, north),
        "bigtiff": "YES",
        **_TILED,
    }


def _label(file: Any, layout: Layout, bands: list[_Band]) -> None:
    data = layout.data
    file.update_tags(title=data.record.summary, source=f"haarcast, dataset {data.name}")
    for number, (column, year) in enumerate(bands, 1):
        record = data.columns[column]
        file.set_band_description(number, column if year is None else f"{column}_{year}")
        file.set_band_unit(number, record.units)
        tags = {"variable": column, "year": year, "long_name": record.meaning or None}
        file.update_tags(number, **{key: tag for key, tag in tags.items() if tag is not None})


def _write_cells(
    file: Any,
    level: int,
    bands: tuple[int, ...],
    centres: list[Floats],
    values: Floats,
    checksums: _Checksums,
) -> None:
    """`centres` are shares of the height and width. An overview's pixel keeps one of its cells."""
    row, col = (
        (each * size).astype(np.int64) for each, size in zip(centres, file.shape, strict=True)
    )
    for slices, cells in by_chunk(row, col, _TILE_SIDE):
        ends = zip(slices, file.shape, strict=True)
        window = tuple((each.start, min(each.stop, size)) for each, size in ends)
        tile = _Tile(level, window, bands)
        block = _read_tile(file, tile, checksums)  # An earlier table may have filled part of it.
        block[:, row[cells] % _TILE_SIDE, col[cells] % _TILE_SIDE] = values[:, cells]
        file.write(block, bands, window=window)
        checksums[tile] = _checksum(block)


def _read_tile(file: Any, tile: _Tile, checksums: _Checksums) -> Floats:
    block: Floats = file.read(tile.bands, window=tile.window)
    if tile in checksums and _checksum(block) != checksums[tile]:
        raise OSError("Some pixels do not read back as they were written")
    return block


def _checksum(block: Floats) -> int:
    # NaN has many bit patterns, and GDAL leaves out a tile that holds nothing else.
    return zlib.crc32(np.where(np.isnan(block), np.nan, block).tobytes())


def _require_complete(path: Path, checksums: _Checksums) -> None:
    """Read back every tile that was written, in the raster and in each overview."""
    for level, tiles in groupby(sorted(checksums), lambda tile: tile.level):
        overview = {"overview_level": level - 1} if level else {}
        with rasterio.open(path, **overview) as file:
            if not level and not all(file.descriptions):
                raise OSError("The names of the bands were not written")
            for tile in tiles:
                _read_tile(file, tile, checksums)


def _as_floats(table: pa.Table, column: str, data: Published) -> np.ndarray:
    kind, types = table[column].type, pa.types
    tests = (types.is_boolean, types.is_integer, types.is_floating, types.is_decimal)
    if not any(test(kind) for test in tests):
        raise refusal(data, f"has {kind} in its column {column!r}, where GeoTIFF needs one number")
    try:
        return np.asarray(table[column].cast(pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        raise refusal(data, f"has whole numbers past 53 bits in {column!r}") from None


def _require_system_kept(layout: Layout, path: Path) -> None:
    """GeoTIFF's keys cannot spell every system, and GDAL drops the rest without a word."""
    if layout.crs is None:
        return
    y, x = layout.axes
    cell, shift = (x.labels[len(x) // 2].as_py(), y.labels[len(y) // 2].as_py()), math.inf
    with rasterio.open(path) as file:
        if file.crs and (file.crs.is_geographic or file.crs.is_projected):
            move = Transformer.from_crs(layout.crs, file.crs.to_wkt(), always_xy=True)
            across, up = np.subtract(move.transform(*cell), cell)
            across = (across + 180) % 360 - 180 if layout.crs.is_geographic else across
            shift = math.hypot(across / x.step, up / y.step)
    if shift > _PIXELS_ASTRAY:
        raise InputError(
            f"GeoTIFF cannot record the coordinate system of {layout.data.name!r}. "
            "Export it as .nc."
        )
