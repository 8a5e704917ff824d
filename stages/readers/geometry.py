"""A file's own points, as the two columns that the catalog names and in the catalog's system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stages.contract import InputError
from stages.readers.table import Batch, Geometry, Piece, TableFile

Floats = NDArray[np.float64]

_POINT, _MULTIPOINT = 1, 4
_HAS_SRID = 0x20000000
_HEADER_BYTES = 5
_POINT_BYTES = 21


def system_name(definition: str | None, file: str) -> str | None:
    """An authority's code for a system given as WKT or PROJJSON, where it has one."""
    if definition is None:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(definition).to_2d()
    except CRSError:
        raise InputError(f"{file} has a coordinate system that PROJ cannot read.") from None
    if system.name.startswith("Undefined") or not (system.is_geographic or system.is_projected):
        return None
    name = ":".join(system.to_authority() or ()) or system.to_wkt()
    return "EPSG:4326" if name == "OGC:CRS84" else name  # Here x is always the longitude.


def placed(table: TableFile, axes: tuple[str, str], crs: str | None) -> TableFile:
    """The table with its points in the columns `axes`, in place of any columns so named."""
    geometry = table.geometry
    if geometry is None:
        return table
    columns = tuple(name for name in table.columns if name != geometry.column)
    if not geometry.may_be_points:
        if not set(axes) <= set(columns):
            raise _not_points(table.name)
        return replace(table, columns=columns, geometry=None)
    if geometry.crs == "EPSG:4326" != crs and _is_beyond_degrees(table, geometry):
        geometry = replace(geometry, crs=None)  # GeoJSON that names no system passes for degrees.
    pieces = tuple(_Placed(piece, table.name, geometry, axes, crs) for piece in table.pieces)
    columns = tuple(dict.fromkeys([*columns, *axes]))
    return replace(table, columns=columns, pieces=pieces, geometry=None)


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

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        own = [name for name in columns if name not in self.axes]
        for batch in self.piece.batches([*own, self.geometry.column]):
            x, y = self._converted(*_coordinates(batch, self.geometry, self.name))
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
    shapes = batch.cells[geometry.column].combine_chunks()
    shapes = getattr(shapes, "storage", shapes)  # GeoArrow wraps it in a type of its own.
    if pa.types.is_struct(shapes.type):
        x, y = (pc.struct_field(shapes, axis).to_numpy(zero_copy_only=False) for axis in "xy")
        return x, y
    x, y, other = _read_wkb(shapes)
    if other.any():
        raise _not_points(f"{name}, row {batch.lines[other][0]},")
    return x, y


def _read_wkb(shapes: pa.Array) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each point's x and y, NaN where it is null or empty, and which shapes are no points."""
    shapes = shapes.cast(pa.large_binary()).fill_null(b"")
    _, offsets, content = shapes.buffers()
    edges = np.frombuffer(offsets, np.int64)[shapes.offset : shapes.offset + len(shapes) + 1]
    # The padding lets a short last shape be read like the others, and masked afterwards.
    data = np.append(np.frombuffer(content or b"", np.uint8), np.zeros(64, np.uint8))
    start, filled = edges[:-1], np.diff(edges) >= _POINT_BYTES
    kind, body = _header(data, start)
    wrapped = (kind == _MULTIPOINT) & (_numbers(data, start, body, "u4") == 1)
    start = np.where(wrapped, body + 4, start)
    kind, body = _header(data, start)
    x, y = (np.where(filled, _numbers(data, start, body + step, "f8"), np.nan) for step in (0, 8))
    return x, y, filled & (kind != _POINT)


def _header(data: NDArray[np.uint8], start: NDArray[np.int64]) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each shape, whatever its dimensions, and where its body begins."""
    code = _numbers(data, start, start + 1, "u4")
    return (code & 0xFFFF) % 1000, start + _HEADER_BYTES + 4 * (code & _HAS_SRID > 0)


def _numbers(data: NDArray[np.uint8], start: np.ndarray, at: np.ndarray, kind: str) -> np.ndarray:
    """One number from each shape, in the byte order that the shape's first byte declares."""
    raw = np.lib.stride_tricks.sliding_window_view(data, np.dtype(kind).itemsize)[at]
    little, big = (raw.view(order + kind)[:, 0] for order in "<>")
    return np.asarray(np.where(data[start] == 1, little, big))


def _not_points(place: str) -> InputError:
    return InputError(
        f"{place} holds lines, areas or sets of points. Convert them to one point each."
    )
