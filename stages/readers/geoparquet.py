"""What GeoParquet's metadata says about a Parquet file's geometry."""

import json

import pyarrow as pa

from stages.contract import InputError
from stages.readers.geometry import system_name
from stages.readers.table import Geometry


def geometry_of(schema: pa.Schema, name: str) -> Geometry | None:
    if (text := (schema.metadata or {}).get(b"geo")) is None:
        return None
    try:
        facts = json.loads(text)
        column = facts["primary_column"]
        own = facts["columns"][column]
        crs = own.get("crs", "OGC:CRS84")  # An absent key means degrees, and null means unknown.
        kinds = own.get("geometry_types") or ["Point"]
        readable = own["encoding"] in ("WKB", "point")
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{name} has damaged GeoParquet metadata. Export it again.") from None
    if column not in schema.names:  # Tools that drop a column often keep the metadata.
        return None
    definition = json.dumps(crs) if isinstance(crs, dict) else crs
    points = readable and any("Point" in kind for kind in kinds)
    return Geometry(column, system_name(definition, name), points)
