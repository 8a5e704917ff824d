"""The user's target places, checked and sorted like the points so that tiles can find them."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.observation.families.base import Family
from haarcast.observation.families.transform import FamilyLink
from haarcast.quadtree.domain import Domain
from stages.columns import SIZE
from stages.contract import Context, Destination, InputError
from stages.facts.source import CovariateFacts, SourceDescription
from stages.parsing.cells import as_labels, category_key, respelled_categories
from stages.parsing.gaps import Gaps, gap_notices
from stages.parsing.notation import CellReader, Census, Notation
from stages.parsing.rows import RowChecker
from stages.parsing.swaps import PlaceSample, check_targets, pooled, sample_places
from stages.projection import Floats
from stages.readers.archives import one_table
from stages.readers.formats import open_table
from stages.readers.geometry import placed
from stages.readers.header import matching
from stages.readers.paths import display_name
from stages.readers.reading import OwnFile
from stages.readers.table import Piece, TableFile
from stages.scratch.chunks import Chunk, batch_bytes, batches_of, load, spill, task_rows
from stages.scratch.sorting import KEY, SortJob, write_sorted
from stages.storage import SpatialIndex, write_scratch_table
from stages.tasks import run_tasks

# Leading zeros, plus signs and more digits than a float holds are the marks of an identifier.
_INTEGER = r"^(|0|-?[1-9]\d{0,14})$"
_DECIMAL = r"^(|-?(0|[1-9]\d{0,14})(\.\d+([eE][+-]?\d\d?)?|[eE][+-]\d\d?)?)$"

TARGET_ERROR = "_standard_error"
"""The column of staged targets that holds their own errors, in the source's units."""

_ADDED = ("target_row", "_year", "_east", "_north", KEY)
_CATEGORIES_SHOWN = 12


class _Kind(IntEnum):
    """Each kind can hold those before it, so a column's kind is the greatest of its parts'."""

    EMPTY = 0
    INTEGER = 1
    DECIMAL = 2
    TEXT = 3


_PATTERNS = {_Kind.EMPTY: "^$", _Kind.INTEGER: _INTEGER, _Kind.DECIMAL: _DECIMAL}
_TYPES = {_Kind.INTEGER: pa.int64(), _Kind.DECIMAL: pa.float64()}


def _kind_of(text: pa.ChunkedArray, decimal_mark: str) -> _Kind:
    for kind, pattern in _PATTERNS.items():
        marked = pattern.replace(r"\.", f"[{decimal_mark}]")
        if pc.all(pc.match_substring_regex(pc.ascii_trim(text, " "), marked)).as_py():
            return kind
    return _Kind.TEXT


def _converted(text: pa.ChunkedArray, kind: _Kind) -> pa.ChunkedArray:
    """The column in its kind's type. Among numbers, an empty cell becomes null."""
    if kind not in _TYPES:
        return text
    text = pc.replace_substring(pc.ascii_trim(text, " "), ",", ".")
    return pc.if_else(pc.equal(text, ""), None, text).cast(_TYPES[kind])


@dataclass(frozen=True)
class _Parked:
    chunk: Chunk
    size: int
    kinds: dict[str, _Kind]
    census: Census
    fault: str | None
    places: PlaceSample
    gaps: dict[str, Gaps]


def stage_targets(
    file: OwnFile, source: SourceDescription, context: Context, for_maps: bool = False
) -> SpatialIndex:
    """Copy a targets file to scratch in spatial order.

    The copy has the file's own columns less the year, and adds `target_row` (from 0), `_year`
    (null where the target has none), `_east` and `_north`. If the source states errors, it also
    adds `TARGET_ERROR`, which is 0 where the target has none. Under a family it adds `SIZE`,
    which is 1 where the target has none. A missing covariate becomes null. A file `for_maps` gets
    no sizes. It may lack covariates, and have categories that the source has not.
    """
    scratch = Path(tempfile.mkdtemp(prefix="targets-", dir=context.scratch))
    scratch.chmod(context.scratch.stat().st_mode)  # Workers may run as another user.
    table = _open(file, source, context, scratch, for_maps)
    present = tuple(each for each in source.covariates if each.name in table.columns)
    source = source.model_copy(update={"covariates": present})
    parked = _park_checked(table, Notation.declared(file), source, context, scratch, for_maps)
    if not parked:
        raise InputError(f"{table.name} has a header but no rows. Fill it or leave it out.")
    check_targets(table.name, pooled(each.places for each in parked), source.source_extent, context)
    if not for_maps:
        for notice in gap_notices((table.name, each.gaps) for each in parked):
            context.notice(notice)
    shares = _shares(parked, source.domain, context)
    sorting = SortJob(
        shares,
        ("_east", "_north", "target_row"),
        Destination(scratch).file,
        write=write_scratch_table,
    )
    write_sorted(context, "targets", [sorting], scratch)
    return SpatialIndex.of((part, None) for part in sorted(scratch.glob("part-*.parquet")))


def _park_checked(
    table: TableFile,
    declared: Notation,
    source: SourceDescription,
    context: Context,
    scratch: Path,
    for_maps: bool,
) -> list[_Parked]:
    def park(notation: Notation) -> list[_Parked]:
        reader = _TargetChecker(table.name, table.columns, table.typed, source, notation, for_maps)
        calls = (
            partial(reader.park, piece, scratch / f"read-{number}")
            for number, piece in enumerate(table.pieces)
        )
        return [each for some in run_tasks(context, "check targets", calls) for each in some]

    parked, census = park(declared), Census()
    for each in parked:
        census.add(each.census)
    if (notation := census.settle(declared, table.name)) != declared:
        parked = park(notation)
    if fault := next((each.fault for each in parked if each.fault), None):
        raise InputError(
            f"{table.name}, {fault}. Correct or remove that {'row' if for_maps else 'target'}."
        )
    notes = {note for each in parked for note in each.census.notes}
    for note in (*table.notes, *sorted(notes)):
        context.notice(f"{table.name}: {note}.")
    return [each for each in parked if each.chunk.rows]


def _open(
    file: OwnFile, source: SourceDescription, context: Context, scratch: Path, for_maps: bool
) -> TableFile:
    path, axes = context.folder / file.path, [source.columns.x, source.columns.y]
    needed = axes + [each.name for each in source.covariates]
    numbers = axes + [each.name for each in source.covariates if not each.is_categorical]
    error = source.columns.error_in_targets
    size = None if for_maps else source.columns.size_in_targets
    optional = filter(None, [source.columns.year_in_targets, source.columns.site, error, size])
    path, name = one_table(path, display_name(path, context.folder), file, scratch)
    table = open_table(path, name, batch_bytes(context), file, numbers)
    if own := [each for each in (error, size) if each and matching(table.columns, each)]:
        # Their decimal mark is needed too.
        table = open_table(path, name, batch_bytes(context), file, [*numbers, *own])
    table = placed(table.respelled([*needed, *optional]), (axes[0], axes[1]), source.crs)
    remedy = f"{'Tables of covariates' if for_maps else 'Targets'} use the source's column names."
    table.require([*(axes if for_maps else needed), *table.columns], remedy)
    for name in [*_ADDED, *[TARGET_ERROR] * bool(error), *[SIZE] * bool(_family(source))]:
        if name in table.columns:
            raise InputError(f"{table.name}: the column name '{name}' is reserved. Rename it.")
    return table


def _family(source: SourceDescription) -> Family | None:
    return source.transform.family if isinstance(source.transform, FamilyLink) else None


@dataclass(frozen=True)
class _TargetChecker:
    file: str
    columns: tuple[str, ...]
    typed: bool
    source: SourceDescription
    notation: Notation
    for_maps: bool

    def park(self, piece: Piece, stem: Path) -> list[_Parked]:
        parked = []
        for number, batch in enumerate(piece.batches(self.columns)):
            checker = RowChecker(CellReader(batch, self.notation), self.file)
            covariates = self._covariates(checker)
            x, y = checker.position(*self._axes, self.source.coordinate_units)
            table, mark = self._check(checker, covariates, x, y), batch.decimals.usual or "."
            chunk = spill(table, Path(f"{stem}-{number}"))
            kinds = {name: _kind_of(table[name], mark) for name in self._untyped(table)}
            first = min(checker.broken, key=lambda each: each.lines[0], default=None)
            fault = first.first if first else None
            census, places = (
                checker.cells.census,
                sample_places(x[checker.passed], y[checker.passed]),
            )
            gaps = {name: Gaps.of(column, batch.lines) for name, column in covariates.items()}
            parked.append(_Parked(chunk, table.nbytes, kinds, census, fault, places, gaps))
        return parked

    @property
    def _axes(self) -> tuple[str, str]:
        return self.source.columns.x, self.source.columns.y

    def _covariates(self, checker: RowChecker) -> dict[str, Any]:
        """`source.missing` holds for these alone: a code such as 0 is a fair place for a target."""
        cells = replace(checker.cells, missing_codes=self.source.missing)
        own, covariates = RowChecker(cells, self.file), self.source.covariates
        if not self.for_maps:
            columns = {each.name: _covariate(own, each) for each in covariates}
            checker.broken, checker.passed = own.broken, own.passed
            return columns
        for each in covariates:
            own.passed &= ~cells.missing(each.name)
        complete = own.passed.copy()
        columns = {
            each.name: (own.categories if each.is_categorical else own.covariate)(each.name)
            for each in covariates
        }
        checker.broken = own.broken
        return {name: pc.if_else(complete, values, None) for name, values in columns.items()}

    def _untyped(self, table: pa.Table) -> list[str]:
        """The text columns that may turn out to hold numbers."""
        labels = {self.source.columns.site, "site"}
        labels |= {covariate.name for covariate in self.source.covariates}
        text = [field.name for field in table.schema if pa.types.is_string(field.type)]
        return [] if self.typed else [name for name in text if name not in labels]

    def _check(
        self, checker: RowChecker, covariates: dict[str, Any], x: Floats, y: Floats
    ) -> pa.Table:
        batch, year = checker.batch, self.source.columns.year_in_targets
        columns = {name: batch.cells[name] for name in self.columns if name != year}
        columns |= covariates
        if not self.typed and (site := self.source.columns.site) and site in columns:
            columns[site] = as_labels(columns[site])
        years = np.full(len(batch.lines), np.nan)
        if year and year in self.columns:
            years = checker.years(year, optional=True)
        columns["_year"] = pa.array(years, mask=np.isnan(years)).cast(pa.int32())
        columns |= self._positions(checker, x, y)
        if error := self.source.columns.error_in_targets:
            columns[TARGET_ERROR] = self._standard_errors(checker, error)
        if (family := _family(self.source)) and not self.for_maps:
            columns[SIZE] = self._sizes(checker, family)
        return pa.table(columns)

    def _sizes(self, checker: RowChecker, family: Family) -> Floats:
        name = self.source.columns.size_in_targets
        if name is None or name not in self.columns:
            return np.ones(len(checker.passed))
        own = RowChecker(replace(checker.cells, missing_codes=self.source.missing), self.file)
        sizes = own.sizes(name, optional=True)
        for fault, rows in family.faults(np.zeros(len(sizes)), sizes).items():
            own.reject(rows, fault, name)
        own.reject(sizes == 0, f"{name} is zero, so there is nothing to predict", name)
        checker.broken += own.broken
        return sizes

    def _standard_errors(self, checker: RowChecker, name: str) -> Floats:
        if name not in self.columns:
            return np.zeros(len(checker.passed))
        own = RowChecker(replace(checker.cells, missing_codes=self.source.missing), self.file)
        errors = own.standard_errors(name, optional=True)
        checker.broken += own.broken
        return errors

    def _positions(self, checker: RowChecker, x: Floats, y: Floats) -> dict[str, Any]:
        x_name, y_name = self._axes
        east, north = self.source.to_plane.forward(x, y)
        checker.reject(
            ~(np.isfinite(east) & np.isfinite(north)), "the position cannot be projected", x_name
        )
        # Coordinates are numbers even where their spelling would keep another column as text.
        return {"_east": east, "_north": north} | ({} if self.typed else {x_name: x, y_name: y})


def _covariate(checker: RowChecker, covariate: CovariateFacts) -> Any:
    name, known = covariate.name, covariate.categories
    if not covariate.is_categorical:
        return checker.covariate(name)
    categories = respelled_categories(
        checker.categories(name), {category_key(each): each for each in known}
    )
    shown = ", ".join(known[:_CATEGORIES_SHOWN] + ["..."] * (len(known) > _CATEGORIES_SHOWN))
    unknown = ~pc.is_in(categories, pa.array(known, pa.string())).to_numpy()
    unknown &= categories.is_valid().to_numpy()
    checker.reject(unknown, f"{name} is not one of the source's categories ({shown})", name)
    return categories


def _shares(
    parked: list[_Parked], domain: Domain, context: Context
) -> list[Callable[[], pa.Table]]:
    kinds = {name: max(each.kinds[name] for each in parked) for name in parked[0].kinds}
    row_bytes = sum(each.size for each in parked) // sum(each.chunk.rows for each in parked)
    size = task_rows(context, row_bytes)
    batches = batches_of((each.chunk for each in parked), size)
    return [
        partial(_finish, chunks, number * size, kinds, domain)
        for number, chunks in enumerate(batches)
    ]


def _finish(chunks: list[Chunk], first: int, kinds: dict[str, _Kind], domain: Domain) -> pa.Table:
    """Add what only the whole file could tell: row numbers and the types of text columns."""
    table = load(chunks)
    columns = {name: table[name] for name in table.column_names if name not in _ADDED}
    columns |= {name: _converted(table[name], kind) for name, kind in kinds.items()}
    columns["target_row"] = np.arange(first, first + len(table))
    columns |= {name: table[name] for name in ("_year", "_east", "_north")}
    columns[KEY] = domain.codes(table["_east"].to_numpy(), table["_north"].to_numpy()).astype("u8")
    return pa.table(columns)
