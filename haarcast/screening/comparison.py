"""How far a number lies from those of its nearest neighbours, on a robust local scale."""

from functools import cached_property

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.quadtree.neighbours import NeighbourTree

NEIGHBOURS = 8
_FEWEST = 12
"""A smaller group shows too little of its spread to be judged."""
SD_PER_MEDIAN = 1.4826
_SD_PER_STEP = SD_PER_MEDIAN / 2**0.5
_SHORTLIST = 0.7
"""The share of the threshold that a row must reach against the rows stored beside it."""
_SCALE_SAMPLE = 2_000
_ORDINARY_REACH = 2.0


class Comparison:
    """Numbers at places, each compared only within its group. NaN stands for no number.

    Neighbours are searched for on demand, as few rows need them. Differences up to `rounding`
    are ties. Methods take row numbers, of any shape, in which a negative one is no row.
    """

    def __init__(self, x: Floats, y: Floats, number: Floats, group: Ints, rounding: float) -> None:
        rows = np.flatnonzero(~np.isnan(number))
        rows = rows[np.argsort(group[rows], kind="stable")]
        sizes = np.diff(np.flatnonzero(np.diff(group[rows], prepend=-np.inf)), append=len(rows))
        self._rows, self._sizes = rows[np.repeat(sizes >= _FEWEST, sizes)], sizes[sizes >= _FEWEST]
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._x, self._y, self._number, self._rounding = x, y, number[self._rows], rounding
        self._position = np.full(len(number) + 2, -1)  # Negative rows land on the spare entries.
        self._position[self._rows] = np.arange(len(self._rows))

    def judges(self, rows: Ints) -> Bools:
        return self._position[rows] >= 0

    def shortlist(self, threshold: float) -> Ints:
        """The rows that are far from at least three of the four stored beside them."""
        number, bound = self._number, _SHORTLIST * threshold * self._typical
        close = np.zeros(len(number), np.int8)
        for step in (1, 2):
            agree = np.abs(number[step:] - number[:-step]) <= bound[step:]
            agree &= self._group[step:] == self._group[:-step]
            close[step:] += agree
            close[:-step] += agree
        return self._rows[close < 2]

    def gaps(self, rows: Ints) -> Floats:
        """Each row's number less the median of its neighbours'. NaN if it is not judged."""
        position, gaps = self._position[rows], np.full(rows.shape, np.nan)
        gaps[position >= 0] = self._gaps(position[position >= 0])
        return gaps

    def scores(self, rows: Ints, own_gap: Floats | float = 0.0) -> Floats:
        """Gaps in robust standard deviations; 0 if not judged, or if neighbours share the gap.

        `own_gap` is the size of gap that is usual for each row's site.
        """
        judged, scores = self.judges(rows), np.zeros(len(rows))
        if not judged.any():
            return scores
        position = self._position[rows[judged]]
        near, distance = self._tree.around(position, NEIGHBOURS)
        expected = np.median(self._number[near], axis=1)
        gap = self._number[position] - expected
        sharing = (self._number[near] - expected[:, None]) * np.sign(gap)[:, None]
        sharing = sharing >= np.abs(gap)[:, None] / 2
        shared = (sharing.sum(axis=1) >= 2) | (sharing & (distance == 0)).any(axis=1)
        usual = np.maximum(
            np.median(np.abs(self._gaps(near.ravel())).reshape(near.shape), axis=1),
            np.broadcast_to(own_gap, len(rows))[judged],
        )
        scale = np.maximum(SD_PER_MEDIAN * usual, self._typical[position])
        scores[judged] = np.where(shared, 0.0, gap / self._widened(scale, position, near, distance))
        return scores

    def is_echoed(self, rows: Ints) -> Bools:
        """Whether the nearest row of any other group is close, and has half the gap or more."""
        position, groups = self._position[rows], len(self._starts)
        x, y = (np.repeat(axis[rows], groups) for axis in (self._x, self._y))
        found = self._tree.nearest(x, y, 1, np.tile(np.arange(groups), len(rows)))
        other, distance = (each.reshape(len(rows), groups) for each in found)
        each = np.arange(len(rows))
        distance[each, self._group[position]] = np.inf
        best, gap = distance.argmin(axis=1), self._gaps(position)
        is_close = distance[each, best] <= self._tree.around(position, NEIGHBOURS)[1][:, -1]
        echo = self._gaps(other[each, best]) * np.sign(gap)
        return np.asarray(is_close & (echo >= np.abs(gap) / 2))

    @cached_property
    def _tree(self) -> NeighbourTree:
        return NeighbourTree.of(self._x[self._rows], self._y[self._rows], self._starts)

    @cached_property
    def _group(self) -> Ints:
        return np.repeat(np.arange(len(self._sizes)), self._sizes)

    @cached_property
    def _typical(self) -> Floats:
        """The noise of each row's group, from steps between adjacent rows."""
        return _SD_PER_STEP * self._median_step(np.abs(np.diff(self._number)), self._rounding)

    @cached_property
    def _between_places(self) -> tuple[Floats, Floats]:
        """The noise of each row's group from steps between different places, and their length."""
        length = np.hypot(np.diff(self._x[self._rows]), np.diff(self._y[self._rows]))
        steps = np.abs(np.diff(self._number)) * (length > 0)
        return _SD_PER_STEP * self._median_step(steps, self._rounding), self._median_step(length, 0)

    def _median_step(self, steps: Floats, tie: float) -> Floats:
        """Give each row the median of its group's steps without ties, or infinity if all tie."""
        medians = []
        for start, size in zip(self._starts.tolist(), self._sizes.tolist(), strict=True):
            own = steps[start : start + size - 1]
            own = own[own > tie]
            own = np.sort(own[:: len(own) // _SCALE_SAMPLE + 1])
            medians.append(own[len(own) // 2] if len(own) else np.inf)
        return np.repeat(np.array(medians), self._sizes)

    def _gaps(self, position: Ints) -> Floats:
        distinct, back = np.unique(position, return_inverse=True)
        if not len(distinct):
            return np.empty(0)
        near = np.sort(self._number[self._tree.around(distinct, NEIGHBOURS)[0]], axis=1)
        middle = (near[:, NEIGHBOURS // 2 - 1] + near[:, NEIGHBOURS // 2]) / 2
        return np.asarray((self._number[distinct] - middle)[back])

    def _widened(self, scale: Floats, position: Ints, near: Ints, distance: Floats) -> Floats:
        """Widen the scale where neighbours are far: differences grow as the root of distance."""
        half = NEIGHBOURS // 2
        theirs = self._tree.around(near[:, half:].ravel(), half)[1][:, -1].reshape(len(near), -1)
        reach, spacing = distance[:, half - 1], np.median(theirs, axis=1)
        # Neighbours stacked at one place show nothing of how places differ.
        if (stacked := (spacing == 0) & (reach > 0)).any():
            noise, length = (each[position] for each in self._between_places)
            scale = np.where(stacked, np.maximum(scale, noise), scale)
            spacing = np.where(stacked, length, spacing)
        ratio = np.divide(
            reach, _ORDINARY_REACH * spacing, out=np.ones(len(reach)), where=reach > 0
        )
        return np.asarray(scale * np.sqrt(np.maximum(ratio, 1.0)))
