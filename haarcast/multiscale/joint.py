"""The joint law of the surface's errors over places and years, for area means and for draws.

It is the trees' posterior, averaged over a few frames. It depends on where the rows are and not
on their values. An area's covariance goes up the trees with the data, so tiles can share it out.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from haarcast.arrays import Bools, Floats, Ints
from haarcast.joint_law import Nodes, Sent, Terms
from haarcast.multiscale.layout import OUTER_LEVELS, FramedPanel, Panel, lay_out
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import Means, Variances, over_whole
from haarcast.multiscale.posterior import Posterior
from haarcast.multiscale.priors import pass_with_offsets, pattern_covariances
from haarcast.multiscale.subtrees import Subtrees, coarse_cells, coarse_layout
from haarcast.multiscale.window import Window
from haarcast.observations import Observations, merge_repeats
from haarcast.quadtree.frames import Frame, cell_keys
from haarcast.quadtree.tiles import Tile

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class TreeJointLaw:
    """The trees' joint law. It implements `haarcast.joint_law.JointLaw`."""

    window: Window
    gains: tuple[float, ...]
    """Multiply each inner level's variance, so that the trees err as the whole method does."""
    noise_gain: float

    @property
    def years(self) -> tuple[int, ...]:
        return self.window.columns.years

    @property
    def predicted(self) -> tuple[int, ...]:
        return self.window.predicted

    @property
    def frames(self) -> list[Frame]:
        return self.window.model.frames[: self.window.model.variance_frames]

    @cached_property
    def of_yearly_means(self) -> Floats:
        """Within one gap, or beyond one end of the record, errors add up like a random walk."""
        model = self.window.model
        variance = model.yearly_means(self.years)[1]
        gap = np.searchsorted(model.summary.years, self.years)
        return np.asarray(np.minimum.outer(variance, variance) * np.equal.outer(gap, gap))

    @cached_property
    def _offsets(self) -> Floats:
        return pattern_covariances(self.window, np.append(np.ones(OUTER_LEVELS), self.gains))

    @cached_property
    def _smoother(self) -> Means:
        return pass_with_offsets(self.window, self._offsets, self._noise)

    @property
    def _noise(self) -> Floats:
        return self.noise_gain * self.window.noise

    def _weights(self, rows: Observations) -> Floats:
        return self.window.model.weights(rows, self.noise_gain)

    def merged(self, batches: Iterable[Observations]) -> Observations:
        return merge_repeats(batches, self._weights)

    def _posterior(self, layout: FramedPanel, messages: Floats) -> Posterior:
        factors = self._smoother.up(layout, messages)
        return Posterior.of(layout.forest, self._smoother.precision, factors)

    def send(
        self, data: Observations, nodes: Nodes, tile: Tile, tiles: tuple[Tile, ...]
    ) -> tuple[Floats, list[Sent]]:
        nodes = nodes._replace(weight=np.column_stack([nodes.weight]))
        panel, place = bin_rows(self.window, data, nodes.x, nodes.y, self.noise_gain)
        covariances = np.zeros((nodes.area.max(initial=-1) + 1, len(self.years), len(self.years)))
        owned, coarse = tile.owned.holds(panel.x, panel.y), coarse_cells(tuple(self.frames), tiles)
        sent = [
            self._send_frame(panel, owned, nodes, place, frame, cells, covariances)
            for frame, cells in zip(self.frames, coarse, strict=True)
        ]
        return self._share * covariances, sent

    def _send_frame(
        self,
        panel: Panel,
        owned: Bools,
        nodes: Nodes,
        place: Ints,
        frame: Frame,
        coarse: Ints,
        covariances: Floats,
    ) -> Sent:
        subtrees, depth = Subtrees.of(panel, frame, coarse), self.window.model.profile.depth
        first_empty, nowhere, width = np.full(len(place), -1), place[:0], self._smoother.up_width
        parts = [(nowhere, np.empty((0, width)), nowhere, nowhere, covariances[:0])]
        for layout, places, parents in subtrees.layouts(panel, subtrees.led(panel, owned), depth):
            leaf_of = np.full(len(panel.x), -1)
            leaf_of[places] = layout.leaf
            own = np.flatnonzero(leaf_of[place] >= 0)
            leaf, messages = leaf_of[place[own]], np.zeros((layout.forest.messages, width))
            posterior = self._posterior(layout, messages)
            at = posterior.informed(leaf)
            first_empty[own] = np.where(at == leaf, depth + 1, layout.forest.first[leaf])
            terms = Terms(nodes.area[own], at, np.ascontiguousarray(nodes.weight[own, None]))
            area, root, weight = posterior.add_covariances(terms, covariances)
            parts.append((parents, messages[-len(parents) :], area, parents[root], weight))
        own = np.flatnonzero(first_empty >= 0)
        sums = _unseen_weights(
            Nodes._make(each[own] for each in nodes), frame, first_empty[own], depth
        )
        # Between two years this is exact where their weights are in proportion.
        roots = np.sqrt(np.abs(sums))
        unseen = np.einsum("als,alt,lst->ast", np.sign(sums) * roots, roots, self._offsets)
        covariances[: len(sums)] += (unseen + unseen.mT) / 2
        cells, information, area, at, weight = map(np.concatenate, zip(*parts, strict=True))
        pairs, weight = _add_by_key(area * len(coarse) + at, weight)
        return Sent(*_add_by_key(cells, information), Terms(*np.divmod(pairs, len(coarse)), weight))

    def finish(
        self, frame: int, sent: Sequence[Sent], tiles: tuple[Tile, ...], areas: int
    ) -> Floats:
        coarse, years = coarse_cells(tuple(self.frames), tiles)[frame], len(self.years)
        layout, last = coarse_layout(coarse, years), len(coarse) - 1
        messages = np.zeros((layout.forest.messages, self._smoother.up_width))
        for each in sent:
            messages[last - each.cells] += each.information
        area, at, weight = map(np.concatenate, zip(*(each.terms for each in sent), strict=True))
        order, covariances = np.argsort(area, kind="stable"), np.zeros((areas, years, years))
        terms = Terms(area[order], last - at[order], weight[order])
        self._posterior(layout, messages).add_covariances(terms, covariances)
        return self._share * covariances

    @property
    def _share(self) -> float:
        """Turns one frame's covariance into its part of their average, in the values' units."""
        return self.window.model.unit**2 / len(self.frames)

    def draw(
        self, data: Observations, x: Floats, y: Floats, draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        model, (panel, place) = (
            self.window.model,
            bin_rows(self.window, data, x, y, self.noise_gain),
        )
        parts = np.zeros((2, len(x), draws, len(self.years)))
        variances, smoother = np.zeros((2, len(x), len(self.years))), self._smoother
        spread = Variances(smoother.precision, smoother.variance_from, smoother.noise)
        roots, depth = _roots(self._offsets), model.profile.depth
        for frame in self.frames:
            layout = lay_out(panel, frame, depth)
            forest, leaf = layout.forest, layout.leaf[place]
            posterior = self._posterior(layout, np.zeros((forest.messages, smoother.up_width)))
            at, codes = posterior.informed(leaf), frame.codes(x, y)
            first = np.where(at == leaf, depth + 1, forest.first[leaf])
            step = max(_NUMBERS_AT_ONCE // (len(forest.parent) * len(self.years)), 1)
            batches = [parts[0, :, start : start + step] for start in range(0, draws, step)]
            sizes = [batch.shape[1] for batch in batches]
            for batch, errors in zip(batches, posterior.draws(rng, sizes), strict=True):
                batch[:] += errors[at]
            for level in range(first.min(), depth + 1):
                own = np.flatnonzero(first <= level)
                cells, cell = np.unique(cell_keys(codes[own], level), return_inverse=True)
                offsets = rng.standard_normal((len(cells), draws, len(self.years))) @ roots[level]
                parts[int(level > model.spacing_level), own] += offsets[cell]
            detail = smoother.variance_from[np.maximum(first, model.spacing_level + 1)]
            variances += [np.maximum(over_whole(spread, layout)[leaf] - detail, 0.0), detail]
        parts *= self._share**0.5
        return zip(parts, self._share * variances, strict=True)


def _roots(covariances: Floats) -> Floats:
    """Factor each covariance as R'R."""
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray((vectors * np.sqrt(values.clip(0))[..., None, :]).mT)


def _add_by_key(keys: Ints, rows: Floats) -> tuple[Ints, Floats]:
    distinct, position = np.unique(keys, return_inverse=True)
    sums = np.zeros((len(distinct), *rows.shape[1:]))
    np.add.at(sums, position, rows)
    return distinct, sums


def _unseen_weights(nodes: Nodes, frame: Frame, first_empty: Ints, depth: int) -> Floats:
    """Sum the squared weights of the cells that have no data, shape (areas, levels, years or 1).

    A node stands for a square. Offsets far smaller than that average out of the true mean, so
    they are taken off. Those that the data resolve and the nodes skip are an error of the sum.
    """
    codes, areas = frame.codes(nodes.x, nodes.y), nodes.area.max(initial=-1) + 1
    order = np.lexsort((codes, nodes.area))
    (_, _, area, weight, size, spacing), codes = (each[order] for each in nodes), codes[order]
    sums, first_empty = np.zeros((areas, depth + 1, weight.shape[1])), first_empty[order]
    squares, new_area = weight**2, np.diff(area, prepend=-1) != 0
    for level in range(depth + 1):
        side = frame.width / 2**level
        if (empty := first_empty <= level).any():
            is_first = new_area | (np.diff(cell_keys(codes, level), prepend=0) != 0)
            of_cells = _sums(is_first, empty, weight)
            sums[area[new_area], level] = _sums(new_area[is_first], 1.0, of_cells**2)
        tiny = ((4 * side <= np.minimum(size, spacing)) | (level == depth)) & (first_empty <= depth)
        skipped = (spacing < side) & (2 * side <= size)
        if (sign := (size > 0) * (1.0 * skipped - tiny)).any():
            sums[area[new_area], level] += _sums(new_area, sign, squares)
    return sums


def _sums(is_first: Bools, factor: ArrayLike, rows: NDArray[Any]) -> Floats:
    """Add up each run of rows, times their factors. This is far quicker than `np.add.reduceat`."""
    count, starts = len(rows), np.flatnonzero(np.append(is_first, True))
    runs = csr_array(
        (np.full(count, factor, float), np.arange(count), starts), (len(starts) - 1, count)
    )
    return np.asarray(runs @ rows)
