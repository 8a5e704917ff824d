"""Fetching the few rows beyond a tile's margin that are neighbours of its targets."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from haarcast.arrays import Bools, Floats
from haarcast.local.model import Plane
from haarcast.observations import Observations
from haarcast.quadtree.tiles import Box


def rows_beyond(
    read: Callable[[Box], Iterable[tuple[Observations, Bools]]],
    seen: Box,
    step: float,
    plane: Plane,
    x: Floats,
    y: Floats,
    reach: Floats,
) -> tuple[Iterator[Observations], Box]:
    """Read the rows of the next ring around `seen` that the targets may need, and its box.

    `read` gives batches of rows, and which of them are precise. A place among the nearest of all
    the data is among the nearest of any batch that has it. So each batch is thinned alone, and a
    ring through a city takes little memory.
    """
    needed = Box(*(np.min(c - reach) for c in (x, y)), *(np.max(c + reach) for c in (x, y)))
    width = min(seen.east - seen.west, seen.north - seen.south, plane.domain.side)
    wider = seen.widened(max(step, width) / 2)

    def thinned() -> Iterator[Observations]:
        for rows, precise in read(wider.within(needed.widened(1e-9 * step))):
            if len(new := rows.select(outside := ~seen.holds(rows.x, rows.y))):
                yield new.select(plane.may_be_neighbours(new, precise[outside], x, y))

    return thinned(), wider
