"""Writing `screened` and `replaced`: the points less those left out, with their stand-ins."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask.delayed import delayed

from haarcast.arrays import Floats
from haarcast.methods.interface import Years
from haarcast.observation.transforms import Transform
from haarcast.screening.faults import FOR_VALUES, Fault
from stages.columns import SIZE
from stages.contract import Context, StoredFile
from stages.facts.source import SourceDescription
from stages.files import link
from stages.scratch.chunks import FILE_ROWS, Chunk, load
from stages.screen.search import Findings
from stages.screen.stand_ins import find_stand_ins, with_stand_ins, years_behind
from stages.storage import open_parquet, write_table
from stages.tasks import key_of, run_tasks

_NAMES = "screened", "replaced"
_FITTED_TO = "fitted_to"
"""In the attrs of `replaced`, the key of the years that any family's parameters come from."""

Writer = Callable[[Path, Path], None]
"""Writes one file's shares of `screened` and `replaced`, but not an empty share."""


@dataclass(frozen=True)
class _Editor:
    transform: Transform
    left_out: frozenset[int]

    def write(self, source: Path, chunks: Sequence[Chunk], screened: Path, replaced: Path) -> None:
        """Write one file of `points` as its shares of `screened` and `replaced`."""
        verdicts = load(chunks).to_pandas() if chunks else None
        if verdicts is None or not verdicts["fault"].isin(self.left_out).any():
            link(source, screened)
            return
        rows = open_parquet(source).read(use_threads=False)

        def of(*faults: int) -> tuple[Any, Any]:
            """Tell which rows have any of some faults, and their excess."""
            own = verdicts[verdicts["fault"].isin(faults)]
            row = own["point"].to_numpy() % FILE_ROWS
            return np.isin(np.arange(len(rows)), row), np.bincount(row, own["excess"], len(rows))

        if (kept := ~of(*self.left_out)[0]).any():
            write_table(rows.filter(kept), screened)
        if (suspect := of(*self.left_out & {*FOR_VALUES, Fault.DEED})[0]).any():
            excess = of(Fault.GROSS_ERROR, Fault.DEED)[1]
            original = self._without_excess(rows, excess)
            value = rows["value"].to_numpy() - excess + of(Fault.SPOILED)[1]
            write_table(_with(rows, value=value, original=original).filter(suspect), replaced)

    def _without_excess(self, rows: pa.Table, excess: Floats) -> Floats:
        size = rows[SIZE].to_numpy() if SIZE in rows.column_names else 1.0
        return self.transform.without_excess(rows["original"].to_numpy(), excess, size)


def _with(table: pa.Table, **columns: Any) -> pa.Table:
    for name, values in columns.items():
        table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return table


def write_points(
    files: Sequence[StoredFile],
    findings: Findings,
    left_out: frozenset[int],
    through: int | None,
    context: Context,
) -> tuple[SourceDescription, dict[str, str]]:
    """Write the stale years. `files` are those of `points`, as the findings number them.

    Returns the description of the source, with any family's parameters fitted, and the attrs of
    `replaced`.
    """
    source, numbers = SourceDescription.of(context.inputs["points"]), dict[int, list[int]]()
    for number, file in enumerate(files):
        numbers.setdefault(file.year or 0, []).append(number)
    keys = {
        year: key_of(
            [(files[n].sha256, n in findings.chunks and findings.digests[n]) for n in own],
            sorted(left_out) if any(n in findings.chunks for n in own) else None,
        )
        for year, own in sorted(numbers.items())
    }
    editor = _Editor(source.transform, left_out)
    writers: list[Writer] = [
        partial(editor.write, file.path, findings.chunks.get(n, [])) for n, file in enumerate(files)
    ]
    attrs = {}
    if source.has_limits or source.transform.has_stand_ins:
        plan = _plan_stand_ins(keys, through, source, context)
        writers, source = _adding_stand_ins(writers, files, plan, context)
        stale, attrs = plan.stale, plan.attrs
    else:
        stale = _stale_years(keys, context)
    tasks, out = [], [context.destination(name) for name in _NAMES]
    for year in stale:
        calls = (
            partial(writers[number], *(each.file(part, year) for each in out))
            for part, number in enumerate(numbers[year])
        )
        own = [delayed(call)() for call in calls]
        tasks += [context.finish_year(name, year, own) for name in _NAMES]
    context.compute("write points", tasks)
    return source, attrs


class _Plan(NamedTuple):
    """Which stand-ins a run must find."""

    stale: list[int]
    wanted: dict[int, Years]
    """The years to find them for, each with the years that they come from."""
    source: SourceDescription
    refit: bool
    """Whether a family's parameters must be fitted. If not, `source` has the last run's."""
    attrs: dict[str, str]
    """Those of `replaced`, which record what the parameters were fitted to."""


def _plan_stand_ins(
    keys: Mapping[int, str], through: int | None, source: SourceDescription, context: Context
) -> _Plan:
    """A year's stand-ins depend on other years' rows, so its key must cover theirs."""
    behind = years_behind(list(keys), through)
    settled = behind[first := min(keys)]
    # Two families may have the same points, and differ only in the description.
    described = source.model_dump(mode="json", exclude={"extent", "source_extent"})
    whole = {y: key_of([keys[t] for t in (*settled, *behind[y])], described) for y in keys}
    stale, attrs, last = _stale_years(whole, context), {_FITTED_TO: whole[first]}, context.previous
    # Years may also come from a killed run, which left no parameters.
    if refit := first in stale or not last or last["replaced"].attrs != attrs:
        years = sorted({*stale, first})
    else:
        before = SourceDescription.of(last["screened"]).transform
        source, years = source.model_copy(update={"transform": before}), stale
    return _Plan(stale, {year: behind[year] for year in years}, source, refit, attrs)


def _stale_years(keys: Mapping[int, str], context: Context) -> list[int]:
    """One task writes both datasets, so a year is carried over in both or rewritten in both."""
    return sorted({year for name in _NAMES for year in context.stale_years(name, keys)})


def _adding_stand_ins(
    writers: Sequence[Writer], files: Sequence[StoredFile], plan: _Plan, context: Context
) -> tuple[list[Writer], SourceDescription]:
    """Write drafts to scratch and find their stand-ins. The new writers join the two."""
    drafts = [
        [context.scratch / f"{name}-{n}.parquet" for name in _NAMES] for n in range(len(files))
    ]
    needed = [
        n for n, file in enumerate(files) if any(file.year in t for t in plan.wanted.values())
    ]
    run_tasks(context, "leave out suspects", (partial(writers[n], *drafts[n]) for n in needed))
    kept = {
        n: replace(files[n], path=path, rows=pq.read_metadata(path).num_rows)
        for n in needed
        if (path := drafts[n][0]).exists()
    }
    found, source = find_stand_ins(kept, plan.wanted, plan.source, context, refit=plan.refit)
    if found.unsettled:
        context.notice(
            "The iteration that weighs the rows did not settle, so the results are approximate. "
            "That happens where nearly all the values are limits or zeros."
        )
    joiners: list[Writer] = [
        partial(_finish, paths, found.chunks.get(n, [])) for n, paths in enumerate(drafts)
    ]
    return joiners, source


def _finish(drafts: list[Path], chunks: list[Chunk], screened: Path, replaced: Path) -> None:
    for draft, own, path in zip(drafts, (chunks, []), (screened, replaced), strict=True):
        if draft.exists():
            write_table(with_stand_ins(open_parquet(draft).read(use_threads=False), own), path)
