"""Dividing the readings among the tasks that transform them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from haarcast.observation.gaps import Holes
from stages.contract import Context
from stages.ingest.gaps import years_needed
from stages.ingest.sites import Sites
from stages.scratch.chunks import Chunk, batches_of, count_rows, load, spill_groups
from stages.sites.listings import id_keys
from stages.tasks import run_tasks

_MAX_BUCKETS = 2**16


@dataclass(frozen=True)
class Share:
    """One task's readings, and under log_return those of the same sites in years around."""

    year: int
    rows: Sequence[Chunk]
    others: Mapping[int, Sequence[Chunk]] = field(default_factory=dict)

    @property
    def by_year(self) -> dict[int, Sequence[Chunk]]:
        return dict(sorted({**self.others, self.year: self.rows}.items()))


def shares_of_levels(
    by_year: dict[int, list[Chunk]], has_fingerprints: bool, batch_rows: int, context: Context
) -> Iterator[Share]:
    """Divide readings whose values need no other year."""
    if has_fingerprints:  # One task must see all the replicates of a site.
        buckets = _partition(by_year, batch_rows, context)
        yield from (Share(year, chunks) for (year, _), chunks in buckets.items())
        return
    for year, readings in by_year.items():
        for chunks in batches_of(readings, batch_rows):
            yield Share(year, chunks)


def shares_of_returns(
    years: list[int], sites: Sites, holes: Holes, batch_rows: int, context: Context
) -> Iterator[Share]:
    """Divide the sites, and give each share all the years that its returns need."""
    needed = {year: years_needed(holes, year) for year in years}
    readings = sites.of_years(sorted(set().union(*needed.values())), context)
    # A task numbers the sites of all its years at once.
    together = max(map(len, needed.values()), default=2) // 2
    buckets = _partition(readings, batch_rows, context, together)
    numbers = sorted({bucket for _, bucket in buckets})
    for year, bucket in product(years, numbers):
        own = {each: buckets.get((each, bucket), []) for each in needed[year]}
        if any(chunks for each, chunks in own.items() if each >= year):
            yield Share(year, own.pop(year), own)


def _partition(
    years: dict[int, list[Chunk]], batch_rows: int, context: Context, together: int = 1
) -> dict[tuple[int, int], list[Chunk]]:
    """Give the rows by year and bucket of sites, with buckets that fit in a task."""
    largest = max(map(count_rows, years.values()), default=0)
    count = min(math.ceil(together * largest / batch_rows), _MAX_BUCKETS)
    if count <= 1:
        return {(year, 0): chunks for year, chunks in years.items()}
    jobs = [(year, some) for year in years for some in batches_of(years[year], batch_rows)]
    calls = (
        partial(_partition_by_site, chunks, count, context.scratch / f"sites-{number}")
        for number, (_, chunks) in enumerate(jobs)
    )
    buckets = defaultdict(list)
    for (year, _), parts in zip(jobs, run_tasks(context, "match sites", calls), strict=True):
        for bucket, chunk in parts.items():
            buckets[year, bucket].append(chunk)
    return buckets


def _partition_by_site(chunks: Sequence[Chunk], buckets: int, stem: Path) -> dict[int, Chunk]:
    """Park rows so that a site falls in the same bucket in every year."""
    rows = load(chunks)
    return spill_groups(rows, (id_keys(rows["site"]) % buckets).astype(np.uint16), stem)
