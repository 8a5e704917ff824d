"""The passes over `points` that find strays and verdicts, and park them by file."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.arrays import Floats, Ints
from haarcast.quadtree.tiles import Box, Tile
from haarcast.sampling import uniform_hash
from haarcast.screening.faults import REASONS, Fault
from haarcast.screening.gross_errors import RECORD_REACH
from haarcast.screening.rows import SiteRows
from haarcast.screening.strays import MainArea
from haarcast.screening.verdicts import MARGIN, PIECE_ROWS, Screen, sample_stride, tiles_of
from stages.columns import REPLICATE, SIZE, STANDARD_ERROR, censored_in
from stages.contract import Context, StoredFile
from stages.facts.source import CovariateFacts, SourceDescription
from stages.gaps import SINCE, UNTIL
from stages.scratch.chunks import FILE_ROWS, Chunk, load, spill_groups
from stages.screen.reading import PointReader, sample_of_files
from stages.sites.listings import place_keys, site_numbers
from stages.storage import SpatialIndex
from stages.tasks import run_tasks
from stages.tiling.tiles import index_of

_ROW_BYTES, _COVARIATE_BYTES = 200, 40
_MOST_TASK_ROWS = 1_500_000
_WORTH_SHARING = 750_000
"""Tasks that share fewer rows would each read most of the same row groups."""
_MOST_FAR_ROWS = 50_000
"""More remote rows than this are a region of their own."""


@dataclass
class Findings:
    """Parked verdicts by the number of their file. `point` is that times FILE_ROWS plus the row."""

    chunks: dict[int, list[Chunk]] = field(default_factory=dict)
    counts: Counter[int] = field(default_factory=Counter)
    """By fault."""
    digests: Counter[int] = field(default_factory=Counter)
    """By file: a sum over its verdicts, which does not depend on how tasks shared them."""

    @classmethod
    def park(cls, verdicts: pd.DataFrame, stem: Path) -> "Findings":
        if verdicts.empty:
            return cls()
        table = pa.Table.from_pandas(verdicts, _VERDICTS, preserve_index=False)
        point, fault = verdicts["point"].to_numpy(), verdicts["fault"].to_numpy()
        bits = np.nan_to_num(verdicts["excess"].to_numpy()).view(np.int64)
        mixed = (uniform_hash(bits ^ (point * len(Fault) + fault)) * 2**44).astype(np.int64)
        file = point // FILE_ROWS
        chunks = spill_groups(table, file.astype(np.uint16), stem)
        return cls(
            {number: [chunk] for number, chunk in chunks.items()},
            Counter(verdicts["fault"].value_counts().to_dict()),
            Counter(pd.Series(mixed).groupby(file).sum().to_dict()),
        )

    def add(self, other: "Findings") -> None:
        for file, chunks in other.chunks.items():
            self.chunks.setdefault(file, []).extend(chunks)
        self.counts.update(other.counts)
        self.digests.update(other.digests)


_VERDICTS = pa.schema(
    dict.fromkeys(("point", "fault", "rank"), pa.int64())
    | dict.fromkeys(("excess", "score"), pa.float64())
    | {"reason": pa.string()}
)


def count_settled(files: Sequence[StoredFile], through: int | None) -> int:
    """Count the files, in order of year, up to `through`. If there are none, all are settled."""
    years = [file.year or 0 for file in files]
    return len(files) if through is None else bisect_right(years, through) or len(files)


def search(
    files: Sequence[StoredFile], settled: int, screen: Screen, context: Context
) -> tuple[Findings, Findings]:
    """Give the verdicts on the first `settled` files of `points`, and those on the later ones.

    The files are in order of year, and numbered so. The settled ones are judged among themselves,
    so that no later year can change their verdicts.
    """
    numbers, years = {f.path: n for n, f in enumerate(files)}, [f.year or 0 for f in files]
    findings = _search(files[:settled], numbers, screen, _Settled(), context)
    if settled == len(files):
        return findings, Findings()
    last = range(years.index(years[settled - 1]), settled)
    chunks = [chunk for number in last for chunk in findings.chunks.get(number, [])]
    verdicts = load(chunks) if chunks else _VERDICTS.empty_table()
    blamed = verdicts["point"].to_numpy()[verdicts["fault"].to_numpy() == Fault.GROSS_ERROR]
    start = years.index(sorted(set(years[:settled]))[-RECORD_REACH - 1 :][0])
    return findings, _search(files[start:], numbers, screen, _Settled(settled, blamed), context)


@dataclass(frozen=True)
class _Settled:
    """How many files already have their verdicts, and the gross errors of their last year."""

    files: int = 0
    blamed: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def others(self, verdicts: pd.DataFrame) -> pd.DataFrame:
        return verdicts[verdicts["point"] >= self.files * FILE_ROWS]

    def with_late_finds(self, verdicts: pd.DataFrame, site: Ints) -> pd.DataFrame:
        """A settled price that only a later return shows to be wrong is listed as its base."""
        is_settled = verdicts["point"] < self.files * FILE_ROWS
        missed = is_settled & (verdicts["fault"] == Fault.GROSS_ERROR)
        missed &= ~verdicts["point"].isin(self.blamed)
        spoiled = verdicts[(verdicts["fault"] == Fault.SPOILED) & ~is_settled]
        following = np.isin(site[spoiled["row"]], site[verdicts["row"][missed]])
        bases = spoiled[following].assign(fault=Fault.WRONG_BASE, reason=REASONS[Fault.WRONG_BASE])
        return pd.concat([verdicts, bases], ignore_index=True) if len(bases) else verdicts


def _search(
    files: Sequence[StoredFile],
    numbers: Mapping[Path, int],
    screen: Screen,
    settled: _Settled,
    context: Context,
) -> Findings:
    source, rows = SourceDescription.of(context.inputs["points"]), sum(file.rows for file in files)
    sample = sample_of_files(files, sample_stride(rows), context)
    index, findings, strays = index_of(files), Findings(), np.empty(0, np.int64)
    if len(slips := _slips(index, numbers, sample, context)):
        findings = Findings.park(settled.others(slips), context.scratch / f"strays-{settled.files}")
        strays = slips["point"].to_numpy()
    tiles = tiles_of(source.domain, sample, rows)
    screen = screen.knowing(sample, tiles)
    row_bytes = _ROW_BYTES + _COVARIATE_BYTES * (
        len(source.covariates) + source.has_standard_errors
    )
    capacity = min(context.task_bytes // row_bytes, _MOST_TASK_ROWS, max(rows // 2, _WORTH_SHARING))
    jobs = []
    for whole in tiles_of(source.domain, sample, rows, capacity):
        own = [tile for tile in tiles if tile.path.startswith(whole.path)]
        near = index.within(box := _around([tile.with_margin(MARGIN) for tile in own]))
        reader = PointReader(near, {path: numbers[path] for path in near.paths}, box, strays)
        stem = context.scratch / f"verdicts-{settled.files}-{whole.path}"
        jobs.append(partial(_judge, reader, source, screen, settled, whole, own, stem))
    for found in run_tasks(context, "judge", jobs):
        findings.add(found)
    return findings


def _around(boxes: Sequence[Box]) -> Box:
    west, south, east, north = zip(*(vars(box).values() for box in boxes), strict=True)
    return Box(min(west), min(south), max(east), max(north))


def _slips(
    index: SpatialIndex, numbers: Mapping[Path, int], sample: pd.DataFrame, context: Context
) -> pd.DataFrame:
    """The verdicts on stray places. The footers show which row groups can hold any."""
    area = MainArea.of(sample)
    parts = [(part, {part.paths[0]: numbers[part.paths[0]]}) for part in index.by_file()]
    readers, bare = [PointReader(*part) for part in parts], replace(area, sample=sample[:0])
    reaching = [each for each in readers if area.is_far(*each.index.bounds.reshape(-1, 2).T).any()]
    counts = run_tasks(
        context, "count remote rows", (partial(_count_far, r, bare) for r in reaching)
    )
    if not 0 < sum(counts) <= _MOST_FAR_ROWS:
        return pd.DataFrame()
    far = pa.concat_tables(
        run_tasks(context, "remote rows", (partial(_far, each, bare) for each in reaching))
    )
    sites = pc.unique(far["site"])
    homes = run_tasks(context, "their sites", (partial(_homes, r, bare, sites) for r in readers))
    rows = far.to_pandas()
    reasons = area.slips(rows, pa.concat_tables(homes).to_pandas())
    rank = rows.groupby([name for name in rows if name != "_point"]).cumcount()
    columns = {"point": rows["_point"], "fault": int(Fault.STRAY_PLACE), "rank": rank}
    found = pd.DataFrame(columns).loc[reasons.index]
    return found.assign(excess=np.nan, score=np.nan, reason=reasons)


def _is_far(table: pa.Table, area: MainArea) -> Any:
    return area.is_far(table["east"].to_numpy(), table["north"].to_numpy())


def _count_far(reader: PointReader, area: MainArea) -> int:
    return sum(int(_is_far(table, area).sum()) for table in reader.groups(["east", "north"]))


def _far(reader: PointReader, area: MainArea) -> pa.Table:
    tables = reader.groups(reader.index.schema.names)
    return pa.concat_tables(table.filter(_is_far(table, area)) for table in tables)


def _homes(reader: PointReader, area: MainArea, sites: pa.Array) -> pa.Table:
    tables = (
        t.filter(pc.is_in(t["site"], sites)) for t in reader.groups(["site", "east", "north"])
    )
    return pa.concat_tables(table.filter(~_is_far(table, area)) for table in tables)


def _judge(
    reader: PointReader,
    source: SourceDescription,
    screen: Screen,
    settled: _Settled,
    whole: Tile,
    tiles: Sequence[Tile],
    stem: Path,
) -> Findings:
    unused = () if source.transform.is_change or source.family else ("original",)
    columns = [name for name in reader.index.schema.names if name not in unused]
    findings = Findings()
    # A single tile may be one that could not be split, and so be of any size.
    for number, table in enumerate(reader.pieces(columns, np.inf if tiles[1:] else PIECE_ROWS)):
        found = screen.in_tiles(rows := _as_rows(table, source), whole, tiles)
        found["point"] = table["_point"].to_numpy()[found["row"]]
        found = settled.others(settled.with_late_finds(found, rows.site))
        findings.add(Findings.park(found, Path(f"{stem}-{number}")))
    return findings


def _as_rows(table: pa.Table, source: SourceDescription) -> SiteRows:
    def numbers(name: str) -> Any:
        return table[name].to_numpy()

    def covariate(each: CovariateFacts) -> Floats:
        column = table[each.name]
        if each.is_categorical:
            column = pc.index_in(column, pa.array(each.categories))
        return np.asarray(column.to_numpy(), np.float64)

    ids = table["site"].combine_chunks().dictionary_encode().indices.to_numpy().astype(np.int64)
    covariates = [covariate(each) for each in source.covariates]
    rows = SiteRows(
        numbers("east"),
        numbers("north"),
        numbers("year"),
        site_numbers(ids, numbers("east"), numbers("north")),
        numbers("value"),
        numbers(censored_in(table.column_names)),
        np.reshape(covariates, (len(covariates), len(table))).T,
        tuple(each.is_categorical for each in source.covariates),
        source.transform.level(numbers("original")) if source.transform.is_change else None,
        numbers(STANDARD_ERROR) if source.has_standard_errors else None,
        # Rows of one site that list different coordinates are no copies either.
        numbers(REPLICATE).astype(np.int64) ^ place_keys(numbers("x"), numbers("y")),
        *(numbers(name) for name in (SINCE, UNTIL) if source.transform.is_change),
    )
    if source.family is None:
        return rows
    return replace(rows, original=numbers("original"), size=numbers(SIZE))
