"""Writing `suspects`: verdicts on points, traced back to their lines in `readings`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.arrays import Floats, Ints
from haarcast.observation.transforms import Transform
from haarcast.observations import as_places, distinct
from haarcast.sampling import uniform_hash
from haarcast.screening.copies import find_copies
from haarcast.screening.faults import REASONS, Fault
from haarcast.screening.verdicts import PIECE_ROWS
from stages import rejections
from stages.columns import FINGERPRINT, REPLICATE, SIZE, censored_in
from stages.contract import Context, StoredFile
from stages.gaps import UNTIL
from stages.replicates import COMPARED, number_replicates
from stages.scratch.chunks import FILE_ROWS, Chunk, batches_of, count_rows, load, task_rows
from stages.scratch.sorting import SortJob, write_sorted
from stages.screen.search import Findings
from stages.storage import open_parquet, write_table
from stages.tasks import run_tasks

SCHEMA = pa.schema(
    {"file": pa.string(), "line": pa.int64(), "site": pa.string(), "year": pa.int32()}
    | dict.fromkeys(("x", "y", "value", "expected", "score"), pa.float64())
    | {"reason": pa.string(), "used": pa.bool_()}
)
_VERDICT_BYTES, _READING_BYTES = 250, 80

Share = Callable[[], pa.Table]


@dataclass(frozen=True)
class SuspectLister:
    """All that a task needs to list rows."""

    readings: Sequence[StoredFile]
    sources: Sequence[str]
    """The names of the user's files, in order."""
    transform: Transform
    left_out: frozenset[int]
    """The faults for which the models leave a row out."""

    def of_years(self, *years: int | None) -> "SuspectLister":
        return replace(self, readings=[file for file in self.readings if file.year in years])

    def traced(self, year: int, verdicts: Sequence[tuple[StoredFile, list[Chunk]]]) -> pa.Table:
        found = pd.concat([_with_points(file, chunks) for file, chunks in verdicts])
        is_base = found["_fault"] == Fault.WRONG_BASE
        own, bases = found[~is_base], found[is_base]
        if UNTIL in found:  # A year inside a gap has no row of the source to list.
            own = own[own[UNTIL] == year]
        rows = [self._own_rows(own, year), self._base_rows(bases, year - 1)]
        return self._listed([each for each in rows if len(each)])

    def stray_year(self, file: StoredFile) -> pa.Table:
        rows = open_parquet(file.path).read().to_pandas()
        fault = Fault.STRAY_YEAR
        return self._listed([rows.assign(year=file.year, _fault=fault, _reason=REASONS[fault])])

    def base_copies(self, year: int, own: range, parts: int) -> pa.Table:
        """List the copies in a year that only serves as the base of returns.

        The year's places are divided into `parts`, of which this takes some.
        """
        seen = []
        for file in self.readings:
            cells = open_parquet(file.path).read(["x", "original"], use_threads=False)
            x, value = (column.to_numpy() for column in cells.columns)
            seen.append(as_places(x, value)[np.isin(_part_of(x, parts), own)])
        pair, x, _ = distinct(np.concatenate(seen))
        part = _part_of(x, parts)
        tied = np.unique(part[np.bincount(pair, minlength=len(x)) > 1])
        copies = (_copies(self._matching(year, pd.DataFrame({"x": x[part == p]}))) for p in tied)
        reason = {"_fault": Fault.COPY, "_reason": REASONS[Fault.COPY]}
        return self._listed([rows.assign(**reason) for rows in copies])

    def unplaced(self, rejected: StoredFile) -> pa.Table:
        """The rows that `ingest` rejected as stray places."""
        lines = _stray_lines(rejected).rename_columns({"reason": "_reason"}).to_pandas()
        rows = [
            self._matching(year, lines[["line"]]).merge(lines, on=["file", "line"])
            for year in sorted({file.year or 0 for file in self.readings})
        ]
        # A row of a wide table is rejected once for each year.
        found = pd.concat(rows).drop_duplicates(["file", "line", "year"])
        return self._listed([found.assign(_fault=-1)])

    def _own_rows(self, found: pd.DataFrame, year: int) -> pd.DataFrame:
        """Of equal rows, the one that is so many into `points` is as many into `readings`."""
        if found.empty:
            return found
        rows = _with_replicates(self._matching(year, found[["site", "original"]]))
        keys = [name for name in rows if name in found]
        if self.transform.is_change:  # A return is also a bound where its base is a limit.
            keys.remove(censored_in(keys))
        rows = rows.assign(_rank=rows.groupby(keys, dropna=False).cumcount())
        rows = rows.merge(found.drop_duplicates([*keys, "_rank"]), on=[*keys, "_rank"])
        expected = self._less(rows["original"], rows["_excess"], rows.get(SIZE, 1.0))
        return rows.assign(_expected=expected)

    def _base_rows(self, found: pd.DataFrame, year: int) -> pd.DataFrame:
        """A base may be the mean of several rows, of which the furthest out is blamed."""
        if found.empty:
            return found
        base = self._less(found["original"], found["value"])
        found = found[["site", "_fault", "_score", "_reason"]].assign(
            _expected=self._less(base, found["_excess"])
        )
        rows = self._matching(year, found[["site"]]).merge(found, on="site")
        nearness = -np.abs(np.log(rows["original"] / rows["_expected"]))
        return rows.iloc[np.argsort(nearness, kind="stable")].drop_duplicates("site")

    def _less(self, original: Any, excess: Any, size: Any = 1.0) -> Floats:
        return self.transform.without_excess(*map(np.asarray, (original, excess, size)))

    def _matching(self, year: int, wanted: pd.DataFrame) -> pd.DataFrame:
        """The readings whose cell in each of some columns is among those wanted."""
        tables, sets = [], {name: pa.array(cells.unique()) for name, cells in wanted.items()}
        for stored in self.of_years(year).readings:
            with open_parquet(stored.path) as file:
                tables.append(file.schema_arrow.empty_table())
                for group in range(file.num_row_groups):
                    cells = file.read_row_group(group, list(sets), use_threads=False)
                    found = [pc.is_in(cells[n], sets[n].cast(cells[n].type)) for n in sets]
                    if pc.any(rows := reduce(pc.and_, found)).as_py():
                        tables.append(file.read_row_group(group, use_threads=False).filter(rows))
        return pd.DataFrame(pa.concat_tables(tables).to_pandas()).assign(year=year)

    def _listed(self, parts: Sequence[pd.DataFrame]) -> pa.Table:
        tables = [SCHEMA.empty_table()]
        for rows in parts:
            columns = {name: rows[name] for name in ("file", "line", "site", "year", "x", "y")}
            columns["value"] = rows["original"]
            columns |= {n: rows.get(f"_{n}", np.nan) for n in ("expected", "score", "reason")}
            columns["used"] = ~rows["_fault"].isin([-1, *self.left_out])
            listed = pa.Table.from_pandas(pd.DataFrame(columns), SCHEMA, preserve_index=False)
            tables.append(listed.replace_schema_metadata())
        return rejections.with_key(pa.concat_tables(tables), self.sources)


def write_suspects(
    lister: SuspectLister,
    files: Sequence[StoredFile],
    findings: Findings,
    stray_years: Sequence[int],
    context: Context,
) -> None:
    """In order of file and line. With no suspects, there is one empty file."""
    shares: list[Share] = list(
        _tracings(lister, files, findings, task_rows(context, _VERDICT_BYTES))
    )
    strays = lister.of_years(*stray_years).readings
    shares += [partial(lister.of_years().stray_year, file) for file in strays]
    if lister.transform.is_change:
        shares += _base_years(lister, stray_years, context)
    rejected = [file for file in context.inputs["rejected"].files if file.rows]
    counts = run_tasks(context, "rejected rows", (partial(_count_strays, f) for f in rejected))
    placed = lister.of_years(*({file.year for file in lister.readings} - set(stray_years)))
    shares += [partial(placed.unplaced, f) for f, n in zip(rejected, counts, strict=True) if n]
    out = context.destination("suspects")
    write_table(SCHEMA.empty_table(), out.file())
    if shares:
        sorting = SortJob(shares, ("year", "reason"), out.file)
        write_sorted(context, "suspects", [sorting], context.scratch)


def _base_years(
    lister: SuspectLister, stray_years: Sequence[int], context: Context
) -> Iterator[Share]:
    years = set(context.inputs["points"].years)
    for year in sorted({each - 1 for each in years} - years - set(stray_years)):
        own = lister.of_years(year)
        # The parts come from the data alone, because a part's rows are judged together.
        parts = sum(file.rows for file in own.readings) // PIECE_ROWS + 1
        step = max(task_rows(context, _READING_BYTES) // PIECE_ROWS, 1)
        for first in range(0, parts, step):
            yield partial(own.base_copies, year, range(first, first + step), parts)


def _part_of(x: Floats, parts: int) -> Ints:
    return (uniform_hash(np.ascontiguousarray(x).view(np.int64)) * parts).astype(np.int64)


def _with_replicates(readings: pd.DataFrame) -> pd.DataFrame:
    """Replace the fingerprints of some readings by the numbers that `points` has for them."""
    numbers = number_replicates(pa.Table.from_pandas(readings[list(COMPARED)]))
    return readings.drop(columns=FINGERPRINT).assign(**{REPLICATE: numbers})


def _copies(readings: pd.DataFrame) -> pd.DataFrame:
    """Select the copies among the readings of one year."""
    rows, site = _with_replicates(readings), ["site", "x", "y"]
    compared = [*site, "original"]
    compared += [name for name in rows if name not in (*compared, "file", "line")]
    rows = rows.sort_values(compared, kind="stable")
    same_site, same = (rows.duplicated(names).to_numpy() for names in (site, compared))
    year, value = rows["year"].to_numpy(), rows["original"].to_numpy()
    return rows[find_copies(year, value, same_site, same)[0]]


def _tracings(
    lister: SuspectLister, files: Sequence[StoredFile], findings: Findings, most: int
) -> Iterator[Share]:
    """Each task reads a year of `readings`, so files with few verdicts share one."""
    for year, numbers in groupby(sorted(findings.chunks), lambda number: files[number].year or 0):
        trace, rows = partial(lister.of_years(year - 1, year).traced, year), 0
        batch: list[tuple[StoredFile, list[Chunk]]] = []
        for number in numbers:
            for chunks in batches_of(findings.chunks[number], most):
                if rows + count_rows(chunks) > most:
                    yield partial(trace, batch)
                    batch, rows = [], 0
                batch.append((files[number], chunks))
                rows += count_rows(chunks)
        yield partial(trace, batch)


def _with_points(file: StoredFile, chunks: Sequence[Chunk]) -> pd.DataFrame:
    """The verdicts that are listed, beside their points. No covariate starts with `_`."""
    verdicts = load(chunks)
    verdicts = verdicts.filter(verdicts["reason"].is_valid())
    rows = open_parquet(file.path).read(use_threads=False)
    rows = rows.take(verdicts["point"].to_numpy() % FILE_ROWS)
    for name in verdicts.column_names:
        rows = rows.append_column(f"_{name}", verdicts[name])
    return pd.DataFrame(rows.to_pandas())


def _stray_lines(rejected: StoredFile) -> pa.Table:
    rows = open_parquet(rejected.path).read(use_threads=False)
    return rows.filter(pc.starts_with(rows["reason"], REASONS[Fault.STRAY_PLACE]))


def _count_strays(rejected: StoredFile) -> int:
    return len(_stray_lines(rejected))
