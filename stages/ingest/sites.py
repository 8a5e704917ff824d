"""Giving all the readings of a site one place: that where the site was first listed.

The models know a site by its planar place, so this is what lets an id carry its own effect.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from stages.contract import Context
from stages.ingest.moves import Move, Moves
from stages.ingest.readings import Readings
from stages.projection import Projection
from stages.scratch.chunks import Chunk, batches_of, count_rows, discard, load, spill
from stages.sites import rules
from stages.sites.listings import (
    LISTING,
    MOST_BUCKETS,
    as_frame,
    bucket_count,
    by_label,
    digest,
    distinct_listings,
    id_keys,
    is_among,
    park,
    park_by_id,
    park_by_place,
    shifted,
)
from stages.sites.reach import IdSample, reach_in
from stages.sites.rules import Tally
from stages.tasks import run_tasks

SITE_PLACE = ("_site_x", "_site_y")
"""The columns for the place of a reading's site. Where no id moves, readings lack them."""

_PLACE = ["id", "x", "y"]


@dataclass(frozen=True)
class _Batch:
    """One task's readings, all of one year."""

    number: int
    year: int
    chunks: Sequence[Chunk]

    def listings(self, rows: pa.Table) -> pd.DataFrame:
        columns = {"id": id_keys(rows["site"]), "year": np.int32(self.year)}
        return pd.DataFrame(columns | {axis: rows[axis].to_numpy() for axis in "xy"}, copy=False)

    def park_listings(self, buckets: int, stem: Path) -> dict[int, Chunk]:
        listings = distinct_listings(self.listings(load(self.chunks, ["site", "x", "y"])))
        return park_by_id(listings.assign(batch=np.int32(self.number)), buckets, stem)

    def with_site_places(self, shifts: Sequence[Chunk], stem: Path) -> Chunk:
        rows = load(self.chunks)
        for name, axis in zip(SITE_PLACE, shifted(self.listings(rows), shifts), strict=True):
            rows = rows.append_column(name, pa.array(axis))
        return spill(rows, stem)

    def named(self, move: Move) -> Move:
        """Put the text of its id into a move that one of these readings made."""
        ids = load(self.chunks, ["site"])["site"]
        return replace(move, name=ids[int(np.argmax(id_keys(ids) == move.id))].as_py())


@dataclass(frozen=True)
class Sites:
    """The readings, and the shifts that take some of them to the places of their sites."""

    readings: Readings
    batches: Sequence[_Batch] = ()
    """Empty if no id moves."""
    shifts: Mapping[int, Sequence[Chunk]] = field(default_factory=dict)
    """By batch."""
    digests: Counter[int] = field(default_factory=Counter)
    """Of each year's shifts."""
    moves: Moves = field(default_factory=Moves)

    @property
    def ids_move(self) -> bool:
        return bool(self.batches)

    def key(self, year: int) -> tuple[str, int]:
        """Changes whenever the year's rows or the places of their sites may have."""
        return self.readings.key(year), self.digests[year]

    def of_years(self, years: Sequence[int], context: Context) -> dict[int, list[Chunk]]:
        """Give the readings of some years, with the columns `SITE_PLACE` if any id moves."""
        if not self.ids_move:
            return {year: self.readings.of_year(year) for year in years}
        batches = [batch for batch in self.batches if batch.year in years]
        calls = (
            partial(
                batch.with_site_places,
                self.shifts.get(batch.number, ()),
                context.scratch / f"sites-placed-{batch.number}",
            )
            for batch in batches
        )
        chunks: dict[int, list[Chunk]] = {year: [] for year in years}
        for batch, chunk in zip(batches, run_tasks(context, "place sites", calls), strict=True):
            chunks[batch.year].append(chunk)
        return chunks


def follow_ids(
    readings: Readings, projection: Projection, batch_rows: int, context: Context
) -> Sites:
    """Follow each id through the years. Where none moves, that is one pass over the ids."""
    rows = sum(count_rows(readings.of_year(year)) for year in readings.years)
    size, count = max(batch_rows, rows // MOST_BUCKETS), bucket_count(rows, context)
    parts = [(y, some) for y in readings.years for some in batches_of(readings.of_year(y), size)]
    batches = [_Batch(number, *part) for number, part in enumerate(parts)]
    calls = (
        partial(batch.park_listings, count, context.scratch / f"listings-{batch.number}")
        for batch in batches
    )
    buckets = [
        _Bucket(number, count, chunks, projection, context.scratch)
        for number, chunks in by_label(run_tasks(context, "list sites", calls)).items()
    ]
    if not any(run_tasks(context, "look for moves", (each.has_moves for each in buckets))):
        discard(context.scratch, "listings")
        return Sites(readings)
    buckets = _with_reach_and_takeovers(buckets, readings.years, context)
    tallies = run_tasks(context, "test ids", (each.tallies for each in buckets))
    areas, reused = (sum(each, Tally()).failed_years for each in zip(*tallies, strict=True))
    joins = (partial(each.join, areas, reused) for each in buckets)
    shifts, digests, found = zip(*run_tasks(context, "follow ids", joins), strict=True)
    discard(context.scratch, "listings")
    moves = sum(found, Moves(area_years=areas, reused_years=reused))
    namings = (partial(batches[move.batch].named, move) for move in moves.examples)
    moves = moves.with_examples(run_tasks(context, "name moves", namings))
    return Sites(readings, batches, by_label(shifts), sum(digests, Counter()), moves)


def _with_reach_and_takeovers(
    buckets: list["_Bucket"], years: Sequence[int], context: Context
) -> list["_Bucket"]:
    surveys = run_tasks(context, "sample sites", (each.sample_and_places for each in buckets))
    samples, places = zip(*surveys, strict=True)
    calls = (
        partial(_park_takeovers, chunks, buckets[0].count, context.scratch / f"listings-t{number}")
        for number, chunks in by_label(places).items()
    )
    takeovers = by_label(run_tasks(context, "compare places", calls))
    reach = {year: reach_in(year, samples) for year in years}
    return [replace(b, reach=reach, takeovers=takeovers.get(b.number, ())) for b in buckets]


def _park_takeovers(chunks: Sequence[Chunk], buckets: int, stem: Path) -> dict[int, Chunk]:
    """Find the ids that appear exactly where only other ids were before, as after a renumbering."""
    listings = as_frame(chunks)
    arrival = listings.groupby(_PLACE)["year"].transform("min")
    place = listings.groupby(["x", "y"], sort=False).ngroup()
    is_old = listings["year"] > listings["year"].groupby(place).transform("min")
    all_new = arrival.groupby([place, listings["year"]]).transform("min") == listings["year"]
    return park_by_id(listings.loc[is_old & all_new, _PLACE], buckets, stem)


@dataclass(frozen=True)
class _Bucket:
    """All the listings of some ids."""

    number: int
    count: int
    """Of all buckets."""
    chunks: Sequence[Chunk]
    projection: Projection
    scratch: Path
    reach: Mapping[int, float] = field(default_factory=dict)
    takeovers: Sequence[Chunk] = ()

    def has_moves(self) -> bool:
        return bool(_moves(as_frame(self.chunks)).any())

    def sample_and_places(self) -> tuple[IdSample, dict[int, Chunk]]:
        listings = distinct_listings(as_frame(self.chunks)[LISTING])
        in_first_year = listings["year"] == listings.groupby("id")["year"].transform("min")
        firsts = listings[in_first_year].sort_values(["x", "y"]).drop_duplicates("id")
        stem = self.scratch / f"listings-p{self.number}"
        return IdSample.of(self._planar(firsts), self.count), park_by_place(
            listings, self.count, stem
        )

    def tallies(self) -> tuple[Tally, Tally]:
        """Test whether ids are scattered within a year, and whether they step far between years."""
        listings = as_frame(self.chunks)
        later = listings[listings["year"] > listings.groupby("id")["year"].transform("min")]
        moving = self._moving(listings)
        return (
            Tally.of(listings, moving[rules.is_scattered(moving)]),
            Tally.of(later, moving[rules.is_long(rules.yearly_steps(moving), moving)]),
        )

    def join(
        self, area_years: Sequence[int], reused_years: Sequence[int]
    ) -> tuple[dict[int, Chunk], Counter[int], Moves]:
        """Join the ids' places into sites. Returns the shifts, their digests and an account."""
        listings = as_frame(self.chunks)
        moving = self._moving(listings)
        moving["area"] = rules.names_an_area(moving) | moving["year"].isin(area_years)
        places = moving.drop_duplicates(_PLACE).reset_index(drop=True)
        places.loc[places["year"].isin(reused_years), "reach"] *= rules.SCATTER
        may_join = ~places["area"]
        if self.takeovers:
            may_join &= ~is_among(places, as_frame(self.takeovers), _PLACE)
        site = rules.sites_of(places, may_join.to_numpy(), ~places["area"].to_numpy())
        places = places.assign(**{f"site_{a}": places[a].to_numpy()[site] for a in "xy"})
        joined = places.loc[site != np.arange(len(site)), [*_PLACE, "site_x", "site_y"]]
        shifts = moving[LISTING].merge(joined)
        digests = Counter({int(str(year)): digest(own) for year, own in shifts.groupby("year")})
        shifts = shifts.merge(listings)  # Several batches may have the same listing.
        stem = self.scratch / f"shifts-{self.number}"
        return park(shifts, shifts["batch"].to_numpy(), stem), digests, Moves.of(places, site)

    def _moving(self, listings: pd.DataFrame) -> pd.DataFrame:
        """Give the distinct listings of the ids that have several places, in order."""
        moving = listings[listings["id"].isin(listings["id"][_moves(listings)].unique())]
        moving = self._planar(distinct_listings(moving).sort_values(LISTING, ignore_index=True))
        return moving.assign(reach=moving["year"].map(self.reach).astype(float))

    def _planar(self, listings: pd.DataFrame) -> pd.DataFrame:
        east, north = self.projection.forward(listings["x"].to_numpy(), listings["y"].to_numpy())
        return listings.assign(east=east, north=north)


def _moves(listings: pd.DataFrame) -> "pd.Series[bool]":
    """Tell which listings are not where the first of their id is."""
    firsts = listings.groupby("id", sort=False)[["x", "y"]].transform("first")
    return (listings["x"] != firsts["x"]) | (listings["y"] != firsts["y"])
