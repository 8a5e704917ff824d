"""Finding the stand-ins of the screened rows: a fit to a sample, and then a task for each tile."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from haarcast.methods.interface import YEARS_TO_EXTEND, Years
from haarcast.quadtree.tiles import Tile
from haarcast.screening.verdicts import MARGIN, PIECE_ROWS, sample_stride, tiles_of
from haarcast.stand_ins.fitting import StandInModel
from stages.columns import STAND_IN, STAND_IN_ERROR
from stages.contract import Context, StoredFile
from stages.facts.source import SourceDescription
from stages.scratch.chunks import FILE_ROWS, Chunk, load, spill_groups
from stages.screen.reading import PointReader, sample_of_files
from stages.tasks import run_tasks
from stages.tiling.points import as_observations, covariates_of, sample_points, source_values
from stages.tiling.tiles import index_of


@dataclass
class StandIns:
    """Parked stand-ins, by the number of their file."""

    chunks: dict[int, list[Chunk]] = field(default_factory=dict)
    unsettled: int = 0
    """The number of tiles in which the rounds ran out."""

    def add(self, other: "StandIns") -> None:
        for number, chunks in other.chunks.items():
            self.chunks.setdefault(number, []).extend(chunks)
        self.unsettled += other.unsettled


def years_behind(years: Sequence[int], through: int | None) -> dict[int, Years]:
    """Give, for each year, the years that its stand-ins come from.

    Those up to `through` are found together, and each later one from the few years that end in it.
    """
    settled = tuple(year for year in years if through is None or year <= through) or tuple(years)
    return {
        year: settled if year in settled else tuple(years[: at + 1][-YEARS_TO_EXTEND:])
        for at, year in enumerate(years)
    }


def find_stand_ins(
    files: dict[int, StoredFile],
    wanted: dict[int, Years],
    source: SourceDescription,
    context: Context,
    *,
    refit: bool,
) -> tuple[StandIns, SourceDescription]:
    """Find the stand-ins of the `wanted` years. `files` has the screened rows, by number.

    With `refit`, the first of those years set a family's parameters, which are returned.
    """
    found = StandIns()
    for years in dict.fromkeys(wanted.values()):
        own = {number: file for number, file in files.items() if file.year in years}
        sample = sample_points(context, list(own.values()), source.domain)
        fit = partial(_fit, sample, source, years, refit=refit)
        [(model, source)], refit = run_tasks(context, "fit the stand-ins", [fit]), False
        kept = [year for year, behind in wanted.items() if behind == years]
        jobs = [
            partial(_in_tile, reader, model, source, tile, kept, context.scratch)
            for tile, reader in _tiles(own, source, context)
        ]
        for each in run_tasks(context, "stand-ins", jobs):
            found.add(each)
    return found, source


def _fit(
    sample: pa.Table, source: SourceDescription, years: Years, *, refit: bool
) -> tuple[StandInModel, SourceDescription]:
    rows, values = as_observations(sample, covariates_of(source)), source_values(sample, source)
    transform = source.transform.starting_for(values) if refit else source.transform
    evidence = transform.evidence(values)
    model, evidence = StandInModel.fit(rows, evidence, source.domain, years, refit=refit)
    return model, source.model_copy(update={"transform": transform.fitted_as(evidence)})


def _tiles(
    files: dict[int, StoredFile], source: SourceDescription, context: Context
) -> Iterator[tuple[Tile, PointReader]]:
    """Yield tiles that come from the data alone, each with a reader of it and its margin."""
    rows, index = sum(file.rows for file in files.values()), index_of(files.values())
    sample = sample_of_files(list(files.values()), sample_stride(rows), context)
    for tile in tiles_of(source.domain, sample, rows):
        near = index.within(box := tile.with_margin(MARGIN))
        numbers = {file.path: number for number, file in files.items() if file.path in near.paths}
        yield tile, PointReader(near, numbers, box)


def _in_tile(
    reader: PointReader,
    model: StandInModel,
    source: SourceDescription,
    tile: Tile,
    years: Sequence[int],
    scratch: Path,
) -> StandIns:
    found = StandIns()
    for number, table in enumerate(reader.pieces(reader.index.schema.names, PIECE_ROWS)):
        evidence = source.transform.evidence(source_values(table, source))
        rows, settled = model.stand_ins(as_observations(table, covariates_of(source)), evidence)
        own = tile.owned.holds(rows.x, rows.y) & np.isin(rows.year, years) & rows.is_stand_in
        file, row = np.divmod(table["_point"].to_numpy()[own], FILE_ROWS)
        rows = rows.select(own)
        columns = {"row": row, "value": rows.completed().value}
        columns |= {STAND_IN: rows.value, STAND_IN_ERROR: rows.precision**-0.5}
        chunks = spill_groups(
            pa.table(columns),
            file.astype(np.uint16),
            scratch / f"stand-ins-{years[-1]}-{tile.path}-{number}",
        )
        found.add(StandIns({key: [chunk] for key, chunk in chunks.items()}, int(not settled)))
    return found


def with_stand_ins(rows: pa.Table, chunks: Sequence[Chunk]) -> pa.Table:
    """Add a file's stand-ins as two columns. Such a row's `value` becomes a plausible one."""
    columns = {name: np.full(len(rows), np.nan) for name in (STAND_IN, STAND_IN_ERROR)}
    value = rows["value"].to_numpy().copy()
    if chunks:
        found = load(chunks)
        for name, column in (*columns.items(), ("value", value)):
            column[found["row"].to_numpy()] = found[name].to_numpy()
    rows = rows.set_column(rows.column_names.index("value"), "value", pa.array(value))
    for name, column in columns.items():
        rows = rows.append_column(name, pa.array(column, from_pandas=True))
    return rows
