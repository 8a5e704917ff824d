"""The pixel under each place, read a window at a time, and GeoTIFF files as such rasters."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyproj import CRS, Transformer

from haarcast.arrays import Floats
from stages.contract import InputError
from stages.covariates.layers import Layers
from stages.readers.header import matching
from stages.readers.systems import is_in_degrees

_WINDOW_SIDE = 512
_GDAL_CACHE_BYTES = 64_000_000

Bands = Mapping[str, int | str]
"""For each covariate, the number or name of its band."""


@dataclass(frozen=True)
class RasterQuery:
    """A file, and the places to read it at, in the source's system."""

    path: Path
    name: str
    x: Floats
    y: Floats
    crs: str | None
    notice: Callable[[str], None]

    def places_in(self, crs: str | None) -> tuple[Floats, Floats, bool]:
        """Give the places in the raster's system, and whether x is then a longitude in degrees."""
        x, y = self.x, self.y
        if crs and not self.crs:
            raise InputError(
                f"{self.name} has a coordinate system, and the source has none. Set source.crs."
            )
        if crs and self.crs:
            x, y = Transformer.from_crs(self.crs, crs, always_xy=True).transform(x, y)
        elif self.crs:
            self.notice(f"{self.name} has no coordinate system, so it is taken to be the source's.")
        system = crs or self.crs
        x, y = (np.where(np.isfinite(each), each, np.nan) for each in (x, y))
        return x, y, bool(system and is_in_degrees(CRS(system)))


def geotiff_layers(query: RasterQuery, bands: Bands, in_order: bool) -> dict[str, Layers]:
    """With `in_order`, bands without names may stand for the covariates, if there are as many."""
    with opened_geotiff(query.path, query.name) as file:
        x, y, degrees = query.places_in(system_of(file, query.name))
        if degrees:
            x = east_of(min(file.bounds.left, file.bounds.right), x)
        back = ~file.transform
        col, row = back.a * x + back.b * y + back.c, back.d * x + back.e * y + back.f
        row[(row < 0) | (row >= file.height) | (col < 0) | (col >= file.width)] = np.nan
        names = [name or "" for name in file.descriptions]
    numbers = band_numbers(query, names, bands, in_order)
    return {
        name: Layers(partial(_read_band, query, band, row, col)) for name, band in numbers.items()
    }


def system_of(file: Any, name: str) -> str | None:
    """Give an open GeoTIFF's coordinate system, if it has one that lies on the earth."""
    if file.transform.is_identity:
        raise InputError(f"{name} does not say where its pixels lie. Georeference it.")
    system = CRS(file.crs.to_wkt()) if file.crs else None
    return file.crs.to_wkt() if system and (system.is_geographic or system.is_projected) else None


def band_numbers(
    query: RasterQuery, names: list[str], bands: Bands, in_order: bool
) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for covariate, band in bands.items():
        if isinstance(band, int):
            numbers |= {covariate: band} if band <= len(names) else {}
        elif len(found := matching(names, band)) > 1:
            raise InputError(f"{query.name} has several bands named '{band}'. Give one's number.")
        elif found:
            numbers[covariate] = names.index(found[0]) + 1
    if numbers or not in_order or len(names) != len(bands) or (len(names) > 1 and any(names)):
        return numbers
    numbers = {covariate: band for band, covariate in enumerate(bands, 1)}
    taken = ", ".join(f"band {band} as {covariate}" for covariate, band in numbers.items())
    query.notice(f"{query.name}: read {taken}.")
    return numbers


def _read_band(query: RasterQuery, band: int, row: Floats, col: Floats, _year: object) -> pa.Array:
    with opened_geotiff(query.path, query.name) as file:

        def window(rows: slice, cols: slice) -> np.ma.MaskedArray:
            ends = (rows.start, rows.stop), (cols.start, cols.stop)
            return np.ma.asarray(file.read(band, window=ends, masked=True))

        values = read_pixels(window, row, col) * file.scales[band - 1] + file.offsets[band - 1]
    return pa.array(values, mask=~np.isfinite(values))


@contextmanager
def opened_geotiff(path: Path, name: str) -> Iterator[Any]:
    import rasterio

    try:
        with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # Other drivers read files that point elsewhere, where staleness cannot follow.
            with rasterio.open(path, driver="GTiff") as file:
                yield file
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{name} cannot be read as GeoTIFF; it may be truncated or damaged. "
            f"({error.__cause__ or error})"
        ) from error


def east_of(west: float, longitude: Floats) -> Floats:
    """The same longitudes, within the turn that starts at `west`."""
    return (longitude - west) % 360 + west


def read_pixels(
    window: Callable[[slice, slice], np.ma.MaskedArray], row: Floats, col: Floats
) -> Floats:
    """Read the value at each row and column. It is NaN where either is, or the pixel is masked."""
    values = np.full(len(row), np.nan)
    inside = np.flatnonzero(np.isfinite(row + col))
    pixels = np.column_stack([row, col])[inside].astype(np.int64)
    order = np.lexsort((pixels // _WINDOW_SIDE).T[::-1])
    starts = np.flatnonzero(np.diff(pixels[order] // _WINDOW_SIDE, axis=0).any(axis=1)) + 1
    for some in filter(len, np.split(order, starts)):
        first, last = pixels[some].min(axis=0), pixels[some].max(axis=0)
        block = window(*map(slice, first.tolist(), (last + 1).tolist()))
        values[inside[some]] = block[*(pixels[some] - first).T].astype(float).filled(np.nan)
    return values
