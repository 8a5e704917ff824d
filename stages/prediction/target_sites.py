"""Giving each target that is one of the source's sites the planar place of that site.

The listings here have planar places as their `x` and `y`, since targets are staged with those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.quadtree.tiles import EVERYWHERE
from stages.contract import Context, Destination
from stages.facts.source import SourceDescription
from stages.parsing.cells import as_labels
from stages.scratch.chunks import Chunk, discard
from stages.scratch.sorting import KEY, SortJob, write_sorted
from stages.sites import rules
from stages.sites.listings import (
    LISTING,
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
    place_keys,
    shifted,
)
from stages.sites.reach import IdSample, reach_in
from stages.sites.rules import Tally
from stages.storage import NO_YEAR, SpatialIndex, write_scratch_table
from stages.tasks import run_tasks

_SITE = ["site_x", "site_y"]
_Parked = dict[int, Chunk]


def at_their_sites(
    targets: SpatialIndex, points: SpatialIndex, source: SourceDescription, context: Context
) -> tuple[SpatialIndex, int]:
    """Move staged targets to their sites. Returns them with a digest of the shifts.

    A target is a site if it lies exactly where the source lists that site, or else if it has the
    site's id and lies within reach.
    """
    if source.columns.site is None:
        return targets, 0
    count = bucket_count(int(targets.rows.sum() + points.rows.sum()), context)
    matcher, files = _Matcher(source, count, context.scratch), list(targets.by_file())
    calls = (partial(matcher.list_points, *each) for each in enumerate(points.by_file()))
    listed = by_label(run_tasks(context, "list sites", calls))
    calls = (partial(matcher.list_targets, *each) for each in enumerate(files))
    asked = by_label(run_tasks(context, "list targets", calls))
    surveys = (partial(matcher.survey, *each) for each in listed.items())
    samples, by_id, by_place = zip(*run_tasks(context, "sample sites", surveys), strict=True)
    sites, places, reach = by_label(by_id), by_label(by_place), reach_in(np.inf, samples)
    any_sites = next(iter(sites.values()))  # Having other ids, these serve a bucket with none.
    matches = (partial(matcher.by_id, n, asked[n], sites.get(n, any_sites), reach) for n in asked)
    found, *tests = zip(*run_tasks(context, "match ids", matches), strict=True)
    doubted = [year for tallies in tests for year in sum(tallies, Tally()).failed_years]
    any_places = next(iter(places.values()))
    choices = (
        partial(matcher.by_place, number, chunks, places.get(number, any_places), doubted)
        for number, chunks in by_label(found).items()
    )
    chosen = run_tasks(context, "match places", choices)
    discard(context.scratch, "listings")
    _tell(sum(each.by_id for each in chosen), sum(each.apart for each in chosen), source, context)
    if not (shifts := by_label(each.shifts for each in chosen)):
        return targets, 0
    (folder := targets.paths[0].parent / "at-sites").mkdir()
    folder.chmod(context.scratch.stat().st_mode)  # Workers may run as another user.
    shares = [partial(matcher.moved, file, shifts.get(n, ())) for n, file in enumerate(files)]
    ties = ("_east", "_north", "target_row")
    sorting = SortJob(shares, ties, Destination(folder).file, write=write_scratch_table)
    write_sorted(context, "targets", [sorting], folder)
    parts = sorted(folder.glob("part-*.parquet"))
    return SpatialIndex.of((part, None) for part in parts), sum(each.digest for each in chosen)


def _tell(by_id: int, apart: int, source: SourceDescription, context: Context) -> None:
    if by_id:
        context.notice(
            f"Targets with a site's id and slightly different coordinates are taken for that site "
            f"({by_id:,} in all)."
        )
    if apart:
        context.notice(
            f"Targets whose {source.columns.site} is an id that the source has at another place "
            f"are predicted where they lie, as new sites ({apart:,} in all). If they are the "
            "source's sites, correct their coordinates."
        )


@dataclass(frozen=True)
class _Chosen:
    shifts: _Parked
    """By the targets' file."""
    digest: int
    by_id: int
    """The places that only their id ties to a site."""
    apart: int
    """The places that have a known id, but are no site."""


@dataclass(frozen=True)
class _Matcher:
    source: SourceDescription
    buckets: int
    scratch: Path

    def list_points(self, number: int, file: SpatialIndex) -> _Parked:
        rows = file.read(EVERYWHERE, ["site", "year", "x", "y", "east", "north"])
        listings = rows.drop_columns("site").to_pandas().assign(id=id_keys(rows["site"]))
        stem = self.scratch / f"listings-points-{number}"
        return park_by_id(distinct_listings(listings), self.buckets, stem)

    def list_targets(self, number: int, file: SpatialIndex) -> _Parked:
        columns = {"_year", "_east", "_north", self.source.columns.site}
        rows = file.read(EVERYWHERE, [name for name in file.schema.names if name in columns])
        listings = distinct_listings(self._listings(rows)).assign(batch=number)
        return park_by_id(listings, self.buckets, self.scratch / f"listings-targets-{number}")

    def survey(self, number: int, chunks: Sequence[Chunk]) -> tuple[IdSample, _Parked, _Parked]:
        """Sample some ids, and park all their places by id and by place, each with its site's."""
        listings = distinct_listings(as_frame(chunks)).sort_values("year", kind="stable")
        places = listings.drop_duplicates(["id", "x", "y"])
        firsts = places.sort_values(["year", "x", "y"]).drop_duplicates("id")
        x, y = self.source.to_plane.forward(places["x"].to_numpy(), places["y"].to_numpy())
        places = places.assign(x=x, y=y).rename(columns={"east": "site_x", "north": "site_y"})
        places, stem = places.drop(columns="year"), self.scratch / f"listings-sites-{number}"
        return (
            IdSample.of(firsts, self.buckets),
            park_by_id(places, self.buckets, stem),
            park_by_place(places, self.buckets, Path(f"{stem}-places")),
        )

    def by_id(
        self, number: int, asked: Sequence[Chunk], listed: Sequence[Chunk], reach: float
    ) -> tuple[_Parked, Tally, Tally]:
        """Find each target's nearest site with its id, and test the ids as the source's are."""
        every, places = as_frame(asked), as_frame(listed)
        targets = distinct_listings(every[LISTING]).reset_index(drop=True)
        targets = targets.assign(east=targets["x"], north=targets["y"], reach=reach)
        targets["known"] = targets["id"].isin(places["id"])
        known = targets[targets["known"]]
        others = known[~is_among(known, places, ["id", "x", "y"])]
        sites = places[["id", *_SITE]].drop_duplicates()
        sites = sites[sites.groupby("id")["id"].transform("size") <= rules.MOST_SITES]
        pairs = others[~rules.names_an_area(others)].reset_index().merge(sites, on="id")
        pairs["step"] = np.hypot(pairs["x"] - pairs["site_x"], pairs["y"] - pairs["site_y"])
        pairs = pairs.sort_values(["step", *_SITE]).drop_duplicates("index").set_index("index")
        targets = targets.join(pairs.loc[pairs["step"] <= reach, [*_SITE, "step"]])
        targets["close"] = targets["step"] <= rules.SCATTER * reach
        found = every.merge(targets[[*LISTING, "known", "close", *_SITE]])
        return (
            park_by_place(found, self.buckets, self.scratch / f"listings-matches-{number}"),
            Tally.of(known, others[rules.is_scattered(others)]),
            Tally.of(known, pairs[rules.is_long(pairs["step"].to_numpy(), pairs)]),
        )

    def by_place(
        self, number: int, found: Sequence[Chunk], listed: Sequence[Chunk], doubted: Sequence[int]
    ) -> _Chosen:
        """Settle each target's site: by its id and place, or else its place, or else its id."""
        targets, places = as_frame(found), as_frame(listed)
        targets.loc[targets["year"].isin(doubted) & ~targets["close"], _SITE] = np.nan
        # Of several sites that were listed at one place, that which lies there comes first.
        offset = np.hypot(places["x"] - places["site_x"], places["y"] - places["site_y"])
        places = places.assign(offset=offset).sort_values(["offset", *_SITE])
        own = targets[["id", "x", "y"]].merge(places, how="left")[_SITE]
        shared = targets[["x", "y"]].merge(places.drop_duplicates(["x", "y"]), how="left")[_SITE]
        targets["by_id"] = shared["site_x"].isna() & targets["site_x"].notna()
        targets[_SITE] = own.fillna(shared).fillna(targets[_SITE])
        is_site = targets["site_x"].notna()
        is_off = (targets["x"] != targets["site_x"]) | (targets["y"] != targets["site_y"])
        shifts, distinct = targets[is_site & is_off], ~targets.duplicated(["id", "x", "y"])
        return _Chosen(
            park(shifts, shifts["batch"].to_numpy(), self.scratch / f"shifts-{number}"),
            digest(shifts.drop_duplicates(LISTING)),
            int((distinct & targets["by_id"]).sum()),
            int((distinct & targets["known"] & ~is_site).sum()),
        )

    def moved(self, file: SpatialIndex, shifts: Sequence[Chunk]) -> pa.Table:
        """Read a file of targets, with the places of their sites and the key to sort them by."""
        rows = file.read(EVERYWHERE)
        east, north = shifted(self._listings(rows), shifts)
        columns = {name: rows[name] for name in rows.column_names}
        keys = self.source.domain.codes(east, north).astype("u8")
        return pa.table(columns | {"_east": east, "_north": north, KEY: keys})

    def _listings(self, targets: pa.Table) -> pd.DataFrame:
        """List some targets. One that has no id gets one of its own, which no site has."""
        x, y = targets["_east"].to_numpy(), targets["_north"].to_numpy()
        keys = place_keys(x, y)
        if self.source.columns.site in targets.column_names:
            ids = as_labels(targets[self.source.columns.site])
            has_id = pc.binary_length(ids).to_numpy() > 0
            keys[has_id] = id_keys(ids.filter(has_id))
        years = targets["_year"].fill_null(NO_YEAR).to_numpy()
        return pd.DataFrame({"id": keys, "year": years, "x": x, "y": y})
