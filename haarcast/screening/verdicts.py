"""Screening the rows tile by tile.

The tiles come from the data alone, so no verdict can depend on the memory at hand or on the order
of the source's rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.families.base import Family
from haarcast.observation.families.rows import FamilyRows
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Box, Tile
from haarcast.screening.centroids import Overview, find_centroids
from haarcast.screening.deeds import find_deeds, returns_from
from haarcast.screening.faults import REASONS, Fault
from haarcast.screening.gross_errors import NO_OUTLIERS, Outliers, find_gross_errors
from haarcast.screening.rows import SiteRows
from haarcast.screening.tails import find_beyond_tails

Action = Literal["exclude", "flag", "off"]

TILE_ROWS = 70_000
"""The most rows in a tile and its margin. This many fit in the smallest task."""
PIECE_ROWS = 90_000
"""A tile that could not be split is screened this many rows at a time."""
MARGIN = 1 / 8
MOST_SUSPECT = 0.03

_SAMPLE_ROWS, _LONGEST_STRIDE = 20_000, 256
_ALWAYS_FEW = 3


def too_many(suspect_values: int, rows: int) -> bool:
    """Tell whether so many values are suspect that the screen itself is probably wrong."""
    return suspect_values > max(MOST_SUSPECT * rows, _ALWAYS_FEW)


def sample_stride(rows: int) -> int:
    """Give the step between the rows that are sampled to plan tiles and find the main area."""
    return min(1 << (rows // _SAMPLE_ROWS).bit_length(), _LONGEST_STRIDE)


def tiles_of(domain: Domain, sample: pd.DataFrame, rows: int, most: int = 0) -> list[Tile]:
    """Plan the tiles to screen in. With `most`, plan unions of them with up to that many rows."""
    places = sample[["east", "north"]].to_numpy()
    return list(Tile.at(domain).split(places, max(most, TILE_ROWS) // sample_stride(rows), MARGIN))


@dataclass(frozen=True)
class Screen:
    threshold: float
    are_logs: bool = False
    has_ids: bool = False
    """Whether the user named the sites. Otherwise a site is a distinct place."""
    family: Family | None = None
    """If there is one, its tails judge the values, and no rule for Gaussian values applies."""
    overview: Overview | None = None

    def knowing(self, sample: pd.DataFrame, tiles: Sequence[Tile]) -> "Screen":
        """Give a screen that sees beyond each of the tiles, from the sample that planned them."""
        return replace(self, overview=Overview.of(sample)) if len(tiles) > 1 else self

    def in_tiles(self, rows: SiteRows, whole: Tile, tiles: Sequence[Tile]) -> pd.DataFrame:
        """The verdicts in some tiles that make up `whole`, given the rows out to its margin.

        `row` is a position in `rows`, and `rank` counts the equal rows before it. `excess` is by
        how much the value is too high. For a return it is that of a price: the one it starts from
        under `WRONG_BASE` and `SPOILED`, else its own.
        """
        found = [_table(Fault.COPY, NO_OUTLIERS) | {"rank": NO_OUTLIERS.rows}]
        for tile, inside in _rows_by_tile(rows, np.arange(len(rows)), whole, tiles):
            for start in range(0, len(inside), PIECE_ROWS):
                piece = inside[start : start + PIECE_ROWS]
                parts = self._in_piece(rows.select(piece), tile.owned)
                found += [each | {"row": piece[each["row"].astype(np.int64)]} for each in parts]
        table = pd.DataFrame({name: np.concatenate([f[name] for f in found]) for name in found[0]})
        return table.assign(reason=table["fault"].map(REASONS).astype(object))

    def _in_piece(self, rows: SiteRows, owned: Box) -> Iterator[dict[str, Ints | Floats]]:
        is_copy, rank = rows.copies()
        for fault, outliers in self._outliers(rows, is_copy):
            own = outliers.select(owned.holds(rows.x[outliers.rows], rows.y[outliers.rows]))
            yield _table(fault, own) | {"rank": rank[own.rows]}

    def _outliers(self, rows: SiteRows, is_copy: Bools) -> Iterator[tuple[Fault, Outliers]]:
        yield Fault.COPY, _unscored(np.flatnonzero(is_copy), np.nan)
        order = rows.mixed_order()
        yield from self._suspects(rows, order[~is_copy[order]])

    def _suspects(self, rows: SiteRows, kept: Ints) -> Iterator[tuple[Fault, Outliers]]:
        """Judge the rows `kept`. Piles and deeds go first, or their neighbours would be blamed."""
        judged = rows if np.array_equal(kept, np.arange(len(rows))) else rows.select(kept)
        if self.family is not None:
            assert judged.original is not None
            assert judged.size is not None
            evidence = FamilyRows(self.family, judged.original, judged.size)
            outliers = find_beyond_tails(judged, evidence, self.threshold)
            yield Fault.GROSS_ERROR, outliers._replace(rows=kept[outliers.rows])
            return
        if len(piled := find_centroids(judged, self.are_logs, self.has_ids, self.overview)):
            yield Fault.CENTROID, _unscored(kept[piled], np.nan)
            judged = rows.select(kept := np.delete(kept, piled))
        deeds = find_deeds(judged, self.threshold, self.are_logs)
        if len(deeds.rows):
            spoiled = returns_from(judged, deeds)
            yield Fault.DEED, deeds._replace(rows=kept[deeds.rows])
            yield Fault.SPOILED, spoiled._replace(rows=kept[spoiled.rows])
            judged = rows.select(kept := np.delete(kept, np.append(deeds.rows, spoiled.rows)))
        faults = Fault.GROSS_ERROR, Fault.WRONG_BASE, Fault.SPOILED, Fault.SHIFT
        errors = find_gross_errors(judged, self.threshold, not self.are_logs)
        for fault, outliers in zip(faults, errors, strict=True):
            yield fault, outliers._replace(rows=kept[outliers.rows])


def _unscored(rows: Ints, excess: Floats | float) -> Outliers:
    return Outliers(rows, np.broadcast_to(excess, len(rows)), np.full(len(rows), np.nan))


def _table(fault: Fault, outliers: Outliers) -> dict[str, Ints | Floats]:
    faults = np.full(len(outliers.rows), int(fault))
    return {
        "row": outliers.rows,
        "fault": faults,
        "excess": outliers.excess,
        "score": outliers.score,
    }


def _rows_by_tile(
    rows: SiteRows, inside: Ints, tile: Tile, tiles: Sequence[Tile]
) -> Iterator[tuple[Tile, Ints]]:
    if any(each.path == tile.path for each in tiles):
        yield tile, inside
        return
    x, y = rows.x[inside], rows.y[inside]
    for quarter in tile.quarters():
        yield from _rows_by_tile(
            rows, inside[quarter.with_margin(MARGIN).holds(x, y)], quarter, tiles
        )
