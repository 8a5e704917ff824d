"""Reading a vector file of polygons, with their names, and repairing them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from stages.contract import Context, InputError
from stages.facts.source import read_source
from stages.outlines import Cylinder, along_geodesics, valid_polygons
from stages.readers.formats import open_table
from stages.readers.paths import display_name
from stages.readers.reading import Reading
from stages.readers.shapes import Shapes, read_shapes
from stages.readers.systems import is_in_degrees
from stages.readers.table import Geometry, TableFile
from stages.scratch.chunks import batch_bytes

_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Polygons:
    """The features of one file."""

    file: str
    """Its name in messages."""
    names: list[str]
    shapes: Shapes
    """Each is valid and has an area."""
    crs: str | None
    """The system that the shapes are in."""


def read_polygons(
    path: str, reading: Reading, key: str, label: str | None, context: Context
) -> Polygons:
    """Read the file that the catalog gives under `key`.

    The features are named by the column `label`, or else by their rows.
    """
    file = display_name(context.folder / path, context.folder)
    table = open_table(context.folder / path, file, batch_bytes(context), reading)
    if (geometry := table.geometry) is None:
        raise InputError(
            f"{file} has no shapes. Give {key} a GeoJSON, GeoPackage, GeoParquet or shapefile of "
            "polygons."
        )
    if label is not None:
        table = table.respelled([label])
        table.require([label], f"Set {reading.block}.id to the one that names the areas.")
    names, shapes = _features(table, geometry, label)
    crs = _system_of(shapes, geometry.crs, read_source(context).crs, file)
    if crs is not None:
        shapes = _drawn_flat(shapes, CRS(crs), geometry.edges, names, file, context)
    return Polygons(file, names, _repaired(shapes, names, file, context), crs)


def some_of(names: Sequence[str], chosen: Any) -> str:
    """The first few of the chosen names, for a message."""
    listed = [f"'{names[each]}'" for each in np.flatnonzero(chosen).tolist()]
    more = len(listed) - _NAMES_SHOWN
    return ", ".join(listed[:_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)


def _system_of(shapes: Shapes, own: str | None, source: str | None, file: str) -> str | None:
    # GeoJSON that names no system passes for degrees, whatever its numbers are.
    beyond_degrees = (np.abs(shapely.bounds(shapes)) > [360, 90 + 1e-6, 360, 90 + 1e-6]).any()
    if own is None or (own == "EPSG:4326" and (source is None or beyond_degrees)):
        return source
    if source is None:
        raise InputError(
            f"{file} has a coordinate system, and the source has none. Set source.crs."
        )
    return own


def _drawn_flat(
    shapes: Shapes, system: CRS, edges: str, names: list[str], file: str, context: Context
) -> Shapes:
    """Redraw the outlines so that straight lines between their corners bound the right ground."""
    if on_the_globe := edges != "planar" and is_in_degrees(system):
        shapes = along_geodesics(shapes, system, on_a_sphere=edges == "spherical")
    if (cylinder := Cylinder.of(system)) is None:
        return shapes
    shapes, crossing = cylinder.rejoined(shapes)
    if crossing.any() and not on_the_globe:
        context.notice(
            f"{file}: an edge that spans over 180° of longitude goes the short way round, in "
            f"{some_of(names, crossing)}. To go the long way, give it a corner in the middle."
        )
    return shapes


def _features(table: TableFile, geometry: Geometry, label: str | None) -> tuple[list[str], Shapes]:
    names: list[str] = []
    shapes, column = [], geometry.column
    for piece in table.pieces:
        for batch in piece.batches([column] if label is None else [label, column]):
            labels = batch.lines.tolist() if label is None else batch.cells[label].to_pylist()
            names += map(_as_name, labels)
            shapes.append(read_shapes(batch.cells[column], geometry.encoding, table.name))
    if not names:
        raise InputError(f"{table.name} has no features. Give a file with at least one polygon.")
    if "" in names:
        raise InputError(f"{table.name}, row {names.index('') + 1}, has no {label}. Fill it in.")
    return names, np.concatenate(shapes)


def _as_name(label: Any) -> str:
    if isinstance(label, float):  # A shapefile often keeps whole codes as decimals.
        label = None if np.isnan(label) else int(label) if label.is_integer() else label
    return "" if label is None else str(label).strip()


def _repaired(shapes: Shapes, names: list[str], file: str, context: Context) -> Shapes:
    invalid, shapes = ~shapely.is_valid(shapes), valid_polygons(shapes)
    if (flat := ~(shapely.area(shapes) > 0)).any():
        raise InputError(
            f"{file} has no polygon with an area for {some_of(names, flat)}. "
            "Correct or remove each such feature."
        )
    if invalid.any():
        context.notice(f"{file}: repaired the invalid outline of {some_of(names, invalid)}.")
    return shapes
