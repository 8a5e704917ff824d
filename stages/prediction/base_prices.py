"""Finding the prices that predicted returns start from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.arrays import Floats, Ints, Places
from haarcast.observation.transforms import Transform
from haarcast.quadtree.tiles import Box
from stages.parsing.cells import as_labels
from stages.storage import SpatialIndex
from stages.tiling.points import as_complex


@dataclass(frozen=True)
class BasePrices:
    """Finds the value that a target's return starts from: that of its own site."""

    points: SpatialIndex
    site_column: str | None
    """The targets' column of site ids. A target must also have the site's planar place."""
    transform: Transform

    def near(self, box: Box) -> "BasePrices":
        return replace(self, points=self.points.within(box))

    def level_in(self, year: int, targets: pa.Table) -> Floats:
        """Give each target's mean level in a year, or NaN where its site has no value then."""
        place = as_complex(targets, ("_east", "_north"))
        by_id = self.site_column in targets.column_names
        ids = as_labels(targets[self.site_column]) if by_id else None
        keys = pc.unique(ids) if by_id else pd.Index(pd.unique(place))
        key = _positions(ids, place, keys)
        level = np.full(len(targets), np.nan)
        # The next year's rows imply this year's values too, which covers a site's first year.
        for source in (year + 1, year):
            missing = np.flatnonzero(np.isnan(level))
            if len(missing) and source in self.points.year:
                level[missing] = self._look_up(year, source, keys, key[missing], place[missing])
        return level

    def _look_up(self, year: int, source: int, keys: Any, key: Ints, place: Places) -> Floats:
        beyond = np.nextafter([place.real.max(), place.imag.max()], np.inf)
        extent = Box(place.real.min(), place.imag.min(), *beyond)
        columns = ["site", "east", "north", "value", "original"]
        asked = pd.DataFrame({"key": key, "place": place})
        row, distinct = (
            asked.groupby(["key", "place"], sort=False).ngroup(),
            asked.drop_duplicates(),
        )
        distinct = distinct.assign(row=np.arange(len(distinct)))
        sums = np.zeros((2, len(distinct)))
        for table in self.points.for_years([source]).batches(extent, columns):
            at = as_complex(table, ("east", "north"))
            level = self.transform.level(table["original"].to_numpy())
            level -= (source - year) * table["value"].to_numpy()
            ids = table["site"] if isinstance(keys, pa.Array) else None
            known = pd.DataFrame({"key": _positions(ids, at, keys), "at": at, "level": level})
            pairs = distinct.merge(known[known["key"] >= 0], on="key")
            pairs = pairs[pairs["place"] == pairs["at"]]
            sums += [
                np.bincount(pairs["row"], each, len(distinct)) for each in (pairs["level"], None)
            ]
        return np.asarray((sums[0] / np.where(sums[1] > 0, sums[1], np.nan))[row])


def _positions(ids: pa.ChunkedArray | None, places: Places, keys: Any) -> Ints:
    """Of each id among the keys, or of each place if there are no ids; -1 if absent."""
    if ids is None:
        return np.asarray(keys.get_indexer(places))
    return np.asarray(pc.index_in(ids, keys).fill_null(-1), np.int64)
