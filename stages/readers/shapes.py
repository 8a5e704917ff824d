"""A column of geometries as Shapely's shapes, from well-known binary or GeoArrow's lists."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from numpy.typing import NDArray

from stages.contract import InputError

Shapes = NDArray[np.object_]

_COLLECTION = shapely.GeometryType.GEOMETRYCOLLECTION
_NESTING: dict[str, tuple[Callable[..., Shapes], ...]] = {
    "point": (),
    "multipoint": (shapely.multipoints,),
    "linestring": (shapely.linestrings,),
    "multilinestring": (shapely.multilinestrings, shapely.linestrings),
    "polygon": (shapely.polygons, shapely.linearrings),
    "multipolygon": (shapely.multipolygons, shapely.polygons, shapely.linearrings),
}
"""For each of GeoArrow's encodings, what its lists make, from the outermost inwards."""


def read_shapes(column: pa.ChunkedArray, encoding: str, file: str) -> Shapes:
    """The shapes in two dimensions, with None for one that is null or too damaged to read."""
    cells = column.combine_chunks()
    cells = getattr(cells, "storage", cells)  # GeoArrow wraps it in a type of its own.
    try:
        with np.errstate(invalid="ignore"):
            if encoding.lower() in _NESTING:
                return _from_lists(cells, _NESTING[encoding.lower()])
            if encoding.lower() == "wkb":
                return _from_binary(cells)
    except NotImplementedError:
        raise InputError(
            f"{file} has curves that cannot be read. Convert them to straight segments, or save "
            "them in a GeoPackage, outside any geometry collection."
        ) from None
    except (pa.ArrowException, shapely.errors.ShapelyError, ValueError, TypeError) as error:
        raise InputError(f"{file} has damaged shapes. Export it again. ({error})") from None
    raise InputError(f"{file} has its shapes in the unknown encoding '{encoding}'. Use WKB.")


def x_and_y(places: pa.Array) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The coordinates in records of x and y, or in lists that start with them. Nulls are NaN."""
    if pa.types.is_struct(places.type):
        axes = [pc.struct_field(places, axis) for axis in "xy"]
    else:
        axes = [pc.list_element(places, axis) for axis in (0, 1)]
    x, y = (axis.cast(pa.float64()).to_numpy(zero_copy_only=False) for axis in axes)
    return x, y


def _from_binary(cells: pa.Array) -> Shapes:
    binary = cells.cast(pa.large_binary()).to_numpy(zero_copy_only=False)
    shapes = parts = shapely.from_wkb(binary, on_invalid="fix")
    # Shapely objects to a curve in a collection only when it is taken out.
    while len(parts := parts[shapely.get_type_id(parts) == _COLLECTION]):
        parts = shapely.get_parts(parts)
    return np.asarray(shapely.force_2d(shapes))


def _from_lists(cells: pa.Array, makers: tuple[Callable[..., Shapes], ...]) -> Shapes:
    if not makers:
        return np.asarray(shapely.points(*x_and_y(cells)))
    make, inner = makers[0], pc.list_flatten(cells)
    takes_corners = make in (shapely.linestrings, shapely.linearrings)
    parts: Any = (
        np.column_stack(x_and_y(inner)) if takes_corners else _from_lists(inner, makers[1:])
    )
    shapes = np.full(len(cells), None)
    sizes = pc.list_value_length(cells).fill_null(0).to_numpy()
    if len(parts):
        make(parts, indices=np.repeat(np.arange(len(cells)), sizes), out=shapes)
    return shapes
