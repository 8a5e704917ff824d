"""GeoJSON, GeoPackage and shapefiles, zipped too, streamed through GDAL."""

import struct
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pyarrow as pa

from stages.contract import InputError
from stages.readers.geometry import system_name
from stages.readers.paths import companions, suffix_of
from stages.readers.reading import Reading
from stages.readers.table import SHAPES, Batch, Geometry, TableFile

_CELL_BYTES = 24
_ZIPPED = (".shp", ".gpkg", ".geojson")
"""In order of choice: publishers often zip the same layer in several formats."""


@dataclass(frozen=True)
class _Layer:
    address: str
    name: str
    layer: str
    encoding: str | None
    block: str
    batch_rows: int

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        from pyogrio import open_arrow

        row = 1
        with (
            _explained(self.name, self.block),
            open_arrow(
                self.address,
                layer=self.layer,
                encoding=self.encoding,
                columns=[name for name in columns if name != SHAPES],
                read_geometry=SHAPES in columns,
                return_fids=True,
                batch_size=self.batch_rows,
                use_pyarrow=True,
            ) as (facts, reader),
        ):
            stored = [
                (facts["geometry_name"] or "wkb_geometry") if name == SHAPES else name
                for name in columns
            ]
            for cells in reader:
                # An id among the fields comes a second time as the feature id.
                first = [cells.schema.names.index(name) for name in stored]
                table = pa.table([cells.column(each) for each in first], names=list(columns))
                self._require_text(table)
                yield Batch(table, np.arange(row, row + len(table)))
                row += len(table)

    def _require_text(self, table: pa.Table) -> None:
        try:
            table.validate(full=True)
        except pa.ArrowInvalid:
            raise _unknown_encoding(self.name, self.block) from None


def open_vector(path: Path, name: str, batch_bytes: int, reading: Reading) -> TableFile:
    from pyogrio import list_layers, read_info

    with _explained(name, reading.block):
        address = _address(path, name, reading)
        for part in (path, *companions(path)):
            _require_whole(part)
        layers = list_layers(address)
        spatial = [layer for layer, kind in layers if kind] or list(layers[:, 0])
        layer = _chosen(spatial, name, reading)
        # The other formats are UTF-8 by definition.
        encoding = reading.encoding if address.lower().endswith(".shp") else None
        info = read_info(address, layer=layer, encoding=encoding, force_feature_count=True)
    # A GeoPackage keeps its key apart from the fields, and that is often the site's id.
    key = [info["fid_column"]] if info["driver"] == "GPKG" else []
    columns = tuple(dict.fromkeys([*filter(None, key), *info["fields"]]))
    rows = max(batch_bytes // (_CELL_BYTES * (len(columns) + 1)), 1)
    pieces = (
        (_Layer(address, name, layer, encoding, reading.block, rows),) if info["features"] else ()
    )
    if (kind := info["geometry_type"]) is None:
        return TableFile(name, columns, pieces, typed=True)
    geometry = Geometry(
        SHAPES, system_name(info["crs"], name), "Point" in kind or "Unknown" in kind
    )
    return TableFile(name, (*columns, SHAPES), pieces, typed=True, geometry=geometry)


def _address(path: Path, name: str, reading: Reading) -> str:
    """The file, or the one to read within a zip archive, as GDAL spells it."""
    if path.suffix.lower() != ".zip":
        # Given a plain path, pyogrio takes what precedes a "!" for an archive.
        return f"/vsisubfile/0_0,{path}" if "!" in str(path) else str(path)
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(member) for member in archive.namelist()]
    visible = [member for member in members if not member.name.startswith(".")]
    for suffix in _ZIPPED:
        if found := [member for member in visible if member.suffix.lower() == suffix]:
            stems = [member.stem for member in found]
            return f"/vsizip/{{{path}}}/{found[stems.index(_chosen(stems, name, reading))]}"
    raise InputError(f"{name} holds no shapefile, GeoPackage or GeoJSON file. Unzip it.")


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
        zipfile.BadZipFile,
        pa.ArrowException,
        OSError,
    ) as error:
        raise InputError(
            f"{name} cannot be read; it may be truncated or lack a companion file. "
            f"Copy or export it again. ({str(error).strip()})"
        ) from error


def _unknown_encoding(name: str, block: str) -> InputError:
    return InputError(f"{name} does not name its encoding. Set {block}.encoding, such as cp932.")
