"""A source file as a table with the catalog's columns, in the source's coordinate system."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stages.contract import Context, InputError
from stages.ingest.source import Source
from stages.parsing.cells import as_labels
from stages.readers import mlit
from stages.readers.archives import one_table, tables_in
from stages.readers.formats import open_table
from stages.readers.geometry import placed
from stages.readers.header import YEAR
from stages.readers.paths import (
    SPATIAL_SUFFIXES,
    VECTOR_SUFFIXES,
    companions,
    display_name,
    suffix_of,
)
from stages.readers.reading import DETECTED
from stages.readers.table import Batch, Decimals, Piece, TableFile

_ANY_SIZE = 2**22


@dataclass(frozen=True)
class SourceFiles:
    """The source's tables by name, in order. A shapefile is one table, and a zip may be several."""

    paths: dict[str, Path]
    hashes: dict[str, str]
    """Of all that a table's rows depend on."""
    sites: tuple[Path, str] | None

    @classmethod
    def of(cls, source: Source, context: Context) -> "SourceFiles":
        def hash_of(path: Path) -> str:
            return "".join(context.user_files.get(part, "") for part in (path, *companions(path)))

        parts = {part for path in context.user_files for part in companions(path)}
        sites, shared = None, ""
        if source.sites:
            path = context.folder / source.sites.path
            name, shared = display_name(path, context.folder), hash_of(path)
            sites = one_table(path, name, source.sites, context.scratch)
            # One workbook may hold both tables, but a folder's search must not count the sites.
            if source.sites.path not in source.paths:
                parts |= {each for each in context.user_files if each.resolve() == path.resolve()}
        paths: dict[str, Path] = {}
        hashes: dict[str, str] = {}
        for path in (path for path in context.user_files if path not in parts):
            tables = tables_in(path, display_name(path, context.folder), source, context.scratch)
            paths |= tables
            hashes |= dict.fromkeys(tables, hash_of(path) + shared)
        if not paths:
            raise InputError("source.path matches no file but that of source.sites. Correct it.")
        return cls(dict(sorted(paths.items())), dict(sorted(hashes.items())), sites)


def open_source(
    path: Path, name: str, batch_bytes: int, source: Source, sites: tuple[Path, str] | None = None
) -> TableFile:
    table = _open(path, name, batch_bytes, source).respelled(source.column_names)
    if sites and table.pieces:
        return _with_sites(table, _open_sites(*sites, source), source)
    return placed(table, (source.columns.x, source.columns.y), source.crs)


def settled(source: Source, files: SourceFiles) -> Source:
    """The source with its coordinate system, once its files are known to belong together."""
    if source.format == "mlit" and len(files.paths) > 1:
        _require_one_edition(source, files.paths)
    crs = source.crs
    if crs is None and files.sites:
        geometry = _open_sites(*files.sites, source).geometry
        crs = geometry.crs if geometry and geometry.may_be_points else None
    elif crs is None:
        crs = _files_system(source, files.paths)
    return source.model_copy(update={"crs": crs})


def _files_system(source: Source, files: Mapping[str, Path]) -> str | None:
    """The system to use where the catalog names none: the one that all the files declare."""
    if source.format == "mlit":
        return mlit.CRS
    first_with: dict[str | None, str] = {}
    for name, path in files.items():
        may_declare = suffix_of(path) in SPATIAL_SUFFIXES
        table = _open(path, name, _ANY_SIZE, source) if may_declare else None
        if table and not table.pieces:
            continue
        geometry = table.geometry if table else None
        first_with.setdefault(geometry.crs if geometry and geometry.may_be_points else None, name)
    if len(first_with) > 1:
        each = (f"{name} has {crs or 'none':.40}" for crs, name in first_with.items())
        raise InputError(
            f"The files differ in their coordinate systems: {', '.join(each)}. "
            "Set source.crs to the one for the results, and for any file that has none."
        )
    return next(iter(first_with), None)


@dataclass(frozen=True)
class _WithSites:
    """Rows with the columns that their sites have in another table; null for an unlisted site."""

    piece: Piece
    site: str
    sites: TableFile
    key: str
    borrowed: tuple[str, ...]

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        listed, own = self.listed(), [name for name in columns if name not in self.borrowed]
        marks = {name: listed.decimals.mark(name) or "." for name in self.borrowed}
        for batch in self.piece.batches(list(dict.fromkeys([*own, self.site]))):
            rows = pc.index_in(as_labels(batch.cells[self.site]), listed.cells[self.key])
            cells = {name: listed.cells[name].take(rows) for name in self.borrowed}
            cells |= {name: batch.cells[name] for name in own}
            usual, doubts = (
                batch.decimals.usual,
                {**batch.decimals.doubts, **listed.decimals.doubts},
            )
            decimals = Decimals(usual, {**batch.decimals.own, **marks}, doubts)
            yield replace(batch, cells=pa.table(cells).select(list(columns)), decimals=decimals)

    def listed(self) -> Batch:
        """The whole table of sites, with each id once."""
        names = [self.key, *self.borrowed]
        batches = [batch for piece in self.sites.pieces for batch in piece.batches(names)]
        cells = pa.concat_tables(batch.cells for batch in batches)
        cells = cells.set_column(0, self.key, as_labels(cells[self.key]))
        named = pc.not_equal(cells[self.key], "").to_numpy()
        cells, lines = cells.filter(named), np.concatenate([each.lines for each in batches])[named]
        first = pc.index_in(cells[self.key], cells[self.key]).to_numpy()
        for name in self.borrowed:
            labels = as_labels(cells[name])
            if (rows := np.flatnonzero(pc.not_equal(labels, labels.take(first)).to_numpy())).size:
                row, other = int(rows[0]), int(first[rows[0]])
                raise InputError(
                    f"{self.sites.name} lists the site '{cells[self.key][row]}' twice: {name} is "
                    f"'{labels[other]}' on line {lines[other]}, and '{labels[row]}' on line "
                    f"{lines[row]}. Keep one."
                )
        return Batch(cells, lines, decimals=batches[0].decimals)


def _open_sites(path: Path, name: str, source: Source) -> TableFile:
    wanted = [each for each in source.number_names if each != source.columns.value]
    return open_table(path, name, _ANY_SIZE, source.sites or DETECTED, wanted)


def _with_sites(table: TableFile, sites: TableFile, source: Source) -> TableFile:
    """Take from the sites the coordinates, and any other column that the table lacks."""
    axes, site = (source.columns.x, source.columns.y), source.columns.site or ""
    key = (source.sites and source.sites.site) or site
    beside_values = (source.columns.standard_error, source.columns.size)
    of_sites = [
        *source.covariates,
        *source.where,
        *(name for name in beside_values if name and YEAR not in name),
    ]
    lacking = (name for name in of_sites if name not in table.columns)
    borrowed = list(dict.fromkeys([*axes, *lacking]))
    sites = placed(sites.respelled([key, *borrowed]), axes, source.crs)
    table.require(set(source.where) - set(sites.columns), "Correct source.where.")
    table.require([site], "Correct source.columns.site.")
    sites.require([key], "Set source.sites.site to its column of ids.")
    sites.require(borrowed, "Correct source.columns or source.covariates.")
    pieces = tuple(_WithSites(piece, site, sites, key, tuple(borrowed)) for piece in table.pieces)
    columns = (*(name for name in table.columns if name not in axes), *borrowed)
    notes = (*table.notes, *sites.notes)
    return replace(table, columns=columns, pieces=pieces, notes=notes)


def _require_one_edition(source: Source, files: Mapping[str, Path]) -> None:
    """Each MLIT file repeats the whole history, so two for one place would count it twice."""
    holder: dict[tuple[str, int | None], str] = {}
    for name, path in files.items():
        for prefecture, years in sorted(
            mlit.coverage(_open(path, name, _ANY_SIZE, source)).items()
        ):
            # Sites are renumbered, so no return can be taken from one edition to the next.
            for year in [None] if source.transformation.is_change else sorted(years):
                if (other := holder.setdefault((prefecture, year), name)) != name:
                    raise InputError(
                        f"{other} and {name} both hold the price history of prefecture "
                        f"{prefecture}. Keep one of them under source.path."
                    )


def _open(path: Path, name: str, batch_bytes: int, source: Source) -> TableFile:
    if source.format == "mlit":
        if suffix_of(path) in VECTOR_SUFFIXES:  # Only digits are used, and Latin-1 never fails.
            source = source.model_copy(update={"encoding": source.encoding or "ISO-8859-1"})
        return mlit.price_history(open_table(path, name, batch_bytes, source))
    elsewhere = (source.columns.x, source.columns.y) if source.sites else ()
    wanted = [name for name in source.number_names if name not in elsewhere]
    return open_table(path, name, batch_bytes, source, wanted)
