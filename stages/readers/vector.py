"""GeoJSON, GeoPackage and shapefiles, zipped too, streamed through GDAL."""

import json
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stages.contract import InputError
from stages.readers.archives import LAYER_SUFFIXES, members_of, opened_zip
from stages.readers.header import matching
from stages.readers.paths import companions, suffix_of
from stages.readers.reading import Reading
from stages.readers.systems import system_name
from stages.readers.table import SHAPES, Batch, Geometry, TableFile

_CELL_BYTES = 24
_LAST_PLAIN_TYPE = 7
_ID = "id"
_ID_KEY = re.compile(rb'"id"\s*:')
_ZONE = r"(Z|[+-]\d\d(:?\d\d)?)$"


@dataclass(frozen=True)
class _Layer:
    address: str
    name: str
    layer: str
    encoding: str | None
    block: str
    batch_rows: int
    options: dict[str, str]
    times: tuple[str, ...]
    """The fields of dates with times."""
    ids: pa.Array | None
    """The ids of GeoJSON's features, where they are not among the fields."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        from pyogrio import open_arrow

        row, added = 1, {SHAPES} if self.ids is None else {SHAPES, _ID}
        with (
            _explained(self.name, self.block),
            open_arrow(
                self.address,
                layer=self.layer,
                encoding=self.encoding,
                columns=[name for name in columns if name not in added],
                read_geometry=SHAPES in columns,
                return_fids=True,
                batch_size=self.batch_rows,
                use_pyarrow=True,
                datetime_as_string=True,
                **self.options,
            ) as (facts, reader),
        ):
            shapes = facts["geometry_name"] or "wkb_geometry"
            for cells in reader:
                read = [self._column(cells, shapes if n == SHAPES else n, row) for n in columns]
                table = pa.table(read, names=list(columns))
                self._require_text(table)
                if SHAPES in columns and _may_have_curves(table[SHAPES]):
                    straight = self._straightened(cells.column(0))
                    table = table.set_column(list(columns).index(SHAPES), SHAPES, straight)
                yield Batch(table, np.arange(row, row + len(table)))
                row += len(table)

    def _column(self, cells: pa.RecordBatch, name: str, row: int) -> pa.Array:
        if name == _ID and self.ids is not None:
            return self.ids.slice(row - 1, len(cells))
        # An id among the fields comes a second time as the feature id.
        column = cells.column(cells.schema.names.index(name))
        if name in self.times and pa.types.is_string(column.type):
            # The time on the writer's clock. In UTC, New Year's morning in Tokyo is a year early.
            return pc.replace_substring_regex(column, _ZONE, "").cast(pa.timestamp("ms"))
        return column

    def _straightened(self, feature_ids: pa.Array) -> pa.Array:
        """Read the shapes again one by one, as GDAL then turns each curve into short lines."""
        from pyogrio.raw import read

        fids = feature_ids.to_numpy()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Measured")
            shapes = read(self.address, self.layer, columns=[], fids=fids, force_2d=True)[2]
        return pa.array(shapes, pa.large_binary())

    def _require_text(self, table: pa.Table) -> None:
        try:
            table.validate(full=True)
        except pa.ArrowInvalid:
            raise _unknown_encoding(self.name, self.block) from None


def _may_have_curves(shapes: pa.ChunkedArray) -> bool:
    """Whether any shape's type, in the header of its well-known binary, is past the plain ones."""
    binary = shapes.combine_chunks()
    headers = pc.unique(pc.binary_slice(getattr(binary, "storage", binary), 0, 5)).drop_null()
    codes = (int.from_bytes(h[1:], "little" if h[0] else "big") for h in headers.to_pylist() if h)
    return any((code & 0xFFFF) % 1000 > _LAST_PLAIN_TYPE for code in codes)


def open_vector(path: Path, name: str, batch_bytes: int, reading: Reading) -> TableFile:
    from pyogrio import list_layers, read_info

    with _explained(name, reading.block):
        member = _member(path, name, reading)
        address = _address(path, member)
        for part in (path, *companions(path)):
            _require_whole(part)
        layers = list_layers(address)
        spatial = [layer for layer, kind in layers if kind] or list(layers[:, 0])
        layer = _chosen(spatial, name, reading)
        # The other formats are UTF-8 by definition.
        encoding = reading.encoding if address.lower().endswith(".shp") else None
        # GDAL would take 15/04/13 for a day in 2015.
        options = {"DATE_AS_STRING": "YES"} if address.lower().endswith("json") else {}
        info = read_info(address, layer, encoding, force_feature_count=True, **options)
        lacks_ids = info["driver"].startswith("GeoJSON") and not matching(info["fields"], _ID)
        ids = _feature_ids(path, member, name, info["features"]) if lacks_ids else None
    # A GeoPackage keeps its key apart from the fields, and that is often the site's id.
    key = [info["fid_column"]] if info["driver"] == "GPKG" else [_ID] * (ids is not None)
    kinds = dict(zip(info["fields"], map(str, info["ogr_types"]), strict=True))
    text, times = (
        tuple(n for n in kinds if kinds[n] == each) for each in ("OFTString", "OFTDateTime")
    )
    columns = tuple(dict.fromkeys([*filter(None, key), *info["fields"]]))
    rows = max(batch_bytes // (_CELL_BYTES * (len(columns) + 1)), 1)
    piece = _Layer(address, name, layer, encoding, reading.block, rows, options, times, ids)
    pieces = (piece,) if info["features"] else ()
    if (kind := info["geometry_type"]) is None:
        return TableFile(name, columns, pieces, typed=True, text_columns=text)
    geometry = Geometry(
        SHAPES, system_name(info["crs"], name), "Point" in kind or "Unknown" in kind
    )
    return TableFile(name, (*columns, SHAPES), pieces, True, geometry, text_columns=text)


def _member(path: Path, name: str, reading: Reading) -> str | None:
    """The file to read within a zip archive."""
    if suffix_of(path) != ".zip":
        return None
    with opened_zip(path, name) as archive:
        members = members_of(archive)
    for suffix in LAYER_SUFFIXES:
        if found := [member for member in members if suffix_of(member) == suffix]:
            stems = [member.stem for member in found]
            return str(found[stems.index(_chosen(stems, name, reading))])
    raise InputError(f"{name} holds no shapefile, GeoPackage or GeoJSON file. Unzip it.")


def _address(path: Path, member: str | None) -> str:
    """As GDAL spells it. Given a plain path, pyogrio takes what precedes a "!" for an archive."""
    if member:
        return f"/vsizip/{{{path}}}/{member}"
    return f"/vsisubfile/0_0,{path}" if "!" in str(path) else str(path)


def _feature_ids(path: Path, member: str | None, name: str, count: int) -> pa.Array | None:
    """GDAL renumbers ids that repeat, as a site's do from year to year, and invents absent ones."""
    if member is None:
        with path.open("rb") as file:
            ids = _read_ids(file)
    else:
        with opened_zip(path, name) as archive, archive.open(member) as packed:
            ids = _read_ids(packed)
    return pa.array(ids, pa.string()) if len(ids) == count and any(ids) else None


def _read_ids(file: IO[bytes]) -> list[str | None]:
    ids: list[str | None] = []

    def note(entries: dict[str, Any]) -> None:
        """Returns nothing, so that no feature is kept in memory."""
        if entries.get("type") == "Feature" and "geometry" in entries:
            ids.append(None if entries.get(_ID) is None else str(entries[_ID]))

    if not _ID_KEY.search(start := file.read(2**20)):
        return []
    text, end = (start + file.read()).decode("utf-8-sig", "replace"), 0
    decoder, opening = json.JSONDecoder(object_hook=note, strict=False), re.compile("{")
    try:
        while found := opening.search(text, end):  # A sequence has one object after another.
            end = decoder.raw_decode(text, found.start())[1]
    except ValueError:  # GDAL forgives more than JSON does.
        return []
    return ids


def _require_whole(part: Path) -> None:
    """GDAL reads a shapefile that was cut short as far as it goes, without a word."""
    with part.open("rb") as file:
        header = file.read(28).ljust(28, b"\xff")
    if suffix_of(part) == ".dbf":
        rows, start, width = struct.unpack_from("<IHH", header, 4)
        size = start + rows * width
    else:
        size = 2 * int.from_bytes(header[24:]) if suffix_of(part) in (".shp", ".shx") else 0
    if part.stat().st_size < size:
        raise OSError(f"{part.name} should have {size:,} bytes")


def _chosen(layers: list[str], name: str, reading: Reading) -> str:
    if len(layers) == 1:
        return layers[0]
    if reading.layer is not None and reading.layer in layers:
        return reading.layer
    raise InputError(f"{name} has the layers {', '.join(layers)}. Set {reading.block}.layer.")


@contextmanager
def _explained(name: str, block: str) -> Iterator[None]:
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        yield
    except UnicodeDecodeError:
        raise _unknown_encoding(name, block) from None
    except (
        DataSourceError,
        DataLayerError,
        pa.ArrowException,
        OSError,
    ) as error:
        raise InputError(
            f"{name} cannot be read; it may be truncated or lack a companion file. "
            f"Copy or export it again. ({str(error).strip()})"
        ) from error


def _unknown_encoding(name: str, block: str) -> InputError:
    return InputError(f"{name} does not name its encoding. Set {block}.encoding, such as cp932.")
