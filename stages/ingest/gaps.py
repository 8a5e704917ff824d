"""Finding the holes in a network's returns, from a sample of its sites."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from haarcast.observation.gaps import Changes, Holes
from stages.contract import Context
from stages.ingest.bulk import Bulk
from stages.ingest.sites import SITE_PLACE, Sites
from stages.scratch.chunks import Chunk, batches_of, count_rows, discard, load
from stages.sites.listings import id_keys
from stages.tasks import key_of, run_tasks

NO_HOLES = Holes({}, frozenset())
_SAMPLED_SITES = 2**14
"""At most about so many in a year."""


def find_holes(sites: Sites, bulk: Bulk, batch_rows: int, context: Context) -> Holes:
    """Follow a sample of the sites through the years. Their ids alone decide which."""
    by_year = sites.of_years(sites.readings.years, context)
    stride = 1 << (max(map(count_rows, by_year.values())) // _SAMPLED_SITES).bit_length()
    axes = SITE_PLACE if sites.ids_move else ("x", "y")
    calls = (
        partial(_sample, year, some, axes, stride, bulk)
        for year, chunks in by_year.items()
        for some in batches_of(chunks, batch_rows)
    )
    seen = pd.concat(run_tasks(context, "look for gaps", calls)).drop_duplicates()
    discard(context.scratch, "sites")
    seen = seen.sort_values(["id", "x", "y", "year"])
    year, x, y = (seen[name].to_numpy() for name in ("year", "x", "y"))
    changes = Changes(year[:-1], year[1:], x[1:], y[1:])
    return Holes.among(changes.select(seen.duplicated(["id", "x", "y"]).to_numpy()[1:]))


def _sample(
    year: int, chunks: Sequence[Chunk], axes: Sequence[str], stride: int, bulk: Bulk
) -> pd.DataFrame:
    rows = load(chunks, ["site", *axes])
    own = np.flatnonzero((ids := id_keys(rows["site"])) % stride == 0)
    x, y = (rows[axis].to_numpy()[own] for axis in axes)
    east, north = bulk.projection.forward(x, y)
    seen = pd.DataFrame({"id": ids[own], "x": east, "y": north, "year": year})
    return seen[np.isfinite(east + north) & ~bulk.is_stray(x, y)].drop_duplicates()


def years_needed(holes: Holes, year: int) -> range:
    """Give the years whose readings make a year's returns."""
    since, until = zip((year - 1, year), *holes.gaps_over(year), strict=True)
    return range(min(since), max(until) + 1)


def key_of_holes(holes: Holes, year: int) -> str:
    """Changes whenever the choice of the changes that are bridged over a year may have."""
    gaps = holes.gaps_over(year)
    steps = years_needed(holes, year)[1:] if gaps else ()
    return key_of(gaps, [holes.discs[step].tolist() for step in steps if step in holes.discs])


def describe_holes(holes: Holes, shown: int = 3) -> str:
    gaps = [f"{since} to {until}" for since, until in sorted(holes.gaps)]
    return (
        f"Neighbouring sites have gaps in their records ({', '.join(gaps[:shown])}"
        f"{', ...' * (len(gaps) > shown)}). Each year of a gap gets an equal share of the site's "
        "change across it, so the sum of those returns is measured and the single years are not."
    )
