"""A file's own points, as the two columns that the catalog names and in the catalog's system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from numpy.typing import NDArray

from stages.contract import InputError
from stages.readers.shapes import read_shapes, x_and_y
from stages.readers.systems import system_name
from stages.readers.table import Batch, Geometry, Piece, TableFile, text_columns

Floats = NDArray[np.float64]

_POINT_SIZES = {1: 21, 1001: 29, 2001: 29, 3001: 37, 0x80000001: 29, 0x20000001: 25, 0xA0000001: 33}
"""The bytes of a point in well-known binary by its type's code: plain, with Z, M or an SRID."""
_HAS_SRID = 0x20000000
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_WKT = (
    r"(?i)^\s*(?:SRID=(?P<srid>\d{1,6});\s*)?(?:MULTI)?POINT\s*Z?M?\s*\(\s*\(?\s*"
    rf"(?P<x>{_NUMBER})\s+(?P<y>{_NUMBER})(?:\s+[^\s,()]+){{0,2}}\s*\)?\s*\)\s*$"
)
_WKT_NAMES = ("geometry", "geom", "the_geom", "wkt", "shape")


def placed(table: TableFile, axes: tuple[str, str], crs: str | None) -> TableFile:
    """The table with its points in the columns `axes`, in place of any columns so named."""
    if table.geometry is None and not set(axes) <= set(table.columns):
        table = with_written_points(table)
    geometry = table.geometry
    if geometry is None or not table.pieces:
        return table
    columns = tuple(name for name in table.columns if name != geometry.column)
    if not geometry.may_be_points:
        if not set(axes) <= set(columns):
            raise _not_points(table.name)
        return replace(table, columns=columns, geometry=None)
    if geometry.crs == "EPSG:4326" != crs and _is_beyond_degrees(table, geometry):
        geometry = replace(geometry, crs=None)  # GeoJSON that names no system passes for degrees.
    scale, notes = _scale(geometry, geometry.crs or crs), table.notes
    if scale != 1:
        notes += (f"the coordinates are multiplied by {scale:.9g}, into the unit of their system",)
    pieces = tuple(_Placed(piece, table.name, geometry, axes, crs, scale) for piece in table.pieces)
    columns = tuple(dict.fromkeys([*columns, *axes]))
    return replace(table, columns=columns, pieces=pieces, geometry=None, notes=notes)


def with_written_points(table: TableFile) -> TableFile:
    """The table with its column of points in well-known text as its geometry, if it has one."""
    names = table.text_columns if table.typed else table.columns
    names = tuple(name for name in names if table.columns.count(name) == 1)
    first = next((batch for piece in table.pieces for batch in piece.batches(names)), None)
    if first is None:
        return table
    found = {}
    for name in names:
        if len(points := pc.extract_regex(first.cells[name].cast(pa.string()), _WKT).drop_null()):
            found[name] = points[0]["srid"].as_py()
    if len(found) > 1:
        found = {name: found[name] for name in found if name.lower() in _WKT_NAMES} or found
    if len(found) > 1:
        raise InputError(
            f"{table.name} has several columns of points: {', '.join(found)}. "
            "Name the one to use 'geometry'."
        )
    if not found:
        return table
    ((column, srid),) = found.items()
    geometry = Geometry(column, system_name(f"EPSG:{srid}" if int(srid or 0) else None, table.name))
    notes = (*table.notes, f"the coordinates are those of the points in {column}")
    return replace(table, geometry=geometry, notes=notes)


def _scale(geometry: Geometry, crs: str | None) -> float:
    if geometry.metres is None or crs is None:
        return 1.0
    from pyproj import CRS

    system = CRS(crs)
    unit = system.axis_info[0].unit_conversion_factor if system.is_projected else geometry.metres
    return float(round(geometry.metres / unit, 12))


def _is_beyond_degrees(table: TableFile, geometry: Geometry) -> bool:
    first = next(table.pieces[0].batches([geometry.column]))
    x, y = _coordinates(first, geometry, table.name)
    return bool(2 * ((np.abs(x) > 360) | (np.abs(y) > 90)).sum() > len(x))


@dataclass(frozen=True)
class _Placed:
    piece: Piece
    name: str
    geometry: Geometry
    axes: tuple[str, str]
    crs: str | None
    scale: float

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        own = [name for name in columns if name not in self.axes]
        for batch in self.piece.batches([*own, self.geometry.column]):
            x, y = _coordinates(batch, self.geometry, self.name)
            x, y = self._converted(x * self.scale, y * self.scale)
            cells = {name: batch.cells[name] for name in own}
            cells |= dict(zip(self.axes, (x, y), strict=True))
            yield replace(batch, cells=pa.table(cells).select(list(columns)))

    def _converted(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        own = self.geometry.crs
        if own is None or own == self.crs:
            return x, y
        if self.crs is None:
            raise InputError(
                f"{self.name} has a coordinate system, and the source has none. Set source.crs."
            )
        from pyproj import Transformer

        x, y = Transformer.from_crs(own, self.crs, always_xy=True).transform(x, y)
        return x, y


def _coordinates(batch: Batch, geometry: Geometry, name: str) -> tuple[Floats, Floats]:
    """Each point's x and y, which are NaN where it is null, empty or damaged."""
    cells = batch.cells[geometry.column].combine_chunks()
    cells = getattr(cells, "storage", cells)  # GeoArrow wraps it in a type of its own.
    if pa.types.is_struct(cells.type):
        return x_and_y(cells)
    if text_columns(pa.schema({"": cells.type})):
        x, y, other = _read_wkt(cells, geometry, name)
    elif points := _alike_points(cells):
        return points
    else:
        x, y, other = _read_with_shapely(batch.cells[geometry.column], geometry, name)
    if other.any():
        raise _not_points(f"{name}, row {batch.lines[other][0]},")
    return x, y


def _read_wkt(
    shapes: pa.Array, geometry: Geometry, name: str
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each x and y, and which shapes are no points. Text that is no shape is a missing point."""
    shapes = shapes.cast(pa.string())
    points = pc.extract_regex(shapes, _WKT)
    for srid in pc.unique(pc.struct_field(points, "srid")).to_pylist():
        if int(srid or 0) and system_name(f"EPSG:{srid}", name) != geometry.crs:
            raise InputError(
                f"{name}: {geometry.column} has points with 'SRID={srid}' and in another system. "
                "Convert them to one."
            )
    x, y = (pc.struct_field(points, axis).cast(pa.float64()).to_numpy(False) for axis in "xy")
    other = pc.match_substring_regex(shapes, r"(?i)(string|polygon|multipoint|collection)[ ZM]*\(")
    return x, y, other.fill_null(False).to_numpy(False) & np.isnan(x)


def _read_with_shapely(
    column: pa.ChunkedArray, geometry: Geometry, name: str
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each x and y, and which shapes are no points. A set of one point counts as that point."""
    shapes = read_shapes(column, geometry.encoding, name)
    corners, owner = shapely.get_coordinates(shapes, return_index=True)
    x, y = np.full((2, len(shapes)), np.nan)
    x[owner], y[owner] = corners.T
    return x, y, np.bincount(owner, minlength=len(shapes)) > 1


def _alike_points(cells: pa.Array) -> tuple[Floats, Floats] | None:
    """View well-known binary as an array, if it is all little-endian points of one type.

    Nearly every file of points is. A million took 0.014 s in this way, and 1.0 s through Shapely
    2.2, which makes an object of each.
    """
    if cells.type not in (pa.binary(), pa.large_binary()) or cells.null_count == len(cells):
        return None
    present = cells.drop_null() if cells.null_count else cells
    header = present[0].as_py()[:5]
    code = int.from_bytes(header[1:], "little")
    size = _POINT_SIZES.get(code) if header[:1] == b"\x01" else None
    if size is None or pc.min_max(pc.binary_length(present)).as_py() != {"min": size, "max": size}:
        return None
    start = 9 if code & _HAS_SRID else 5
    names, formats = ["order", "code", "x", "y"], ["u1", "<u4", "<f8", "<f8"]
    offsets = [0, 1, start, start + 8]
    layout = np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})
    fixed = present.cast(pa.binary(size))
    points = np.frombuffer(fixed.buffers()[1], layout, len(fixed), fixed.offset * size)
    if ((points["order"] != 1) | (points["code"] != code)).any():
        return None
    x, y = np.full((2, len(cells)), np.nan)
    rows = cells.is_valid().to_numpy(False) if cells.null_count else slice(None)
    x[rows], y[rows] = points["x"], points["y"]
    return x, y


def _not_points(place: str) -> InputError:
    return InputError(
        f"{place} holds lines, areas or sets of points. Convert them to one point each."
    )
