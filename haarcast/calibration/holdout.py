"""Hiding sites and blocks, and what the trees predict for them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.multiscale.layout import OUTER_LEVELS, lay_out
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.passes import Pass, over_whole
from haarcast.multiscale.window import Window, fitting_windows
from haarcast.observations import Observations
from haarcast.quadtree.frames import cell_keys
from haarcast.sampling import uniform_hash

FOLDS = 5
LEAST_ROWS = 20
SHARPNESSES = (0.0, 0.8, 1.6)
_ENOUGH_ROWS = 3000
_FRAMES, _USUAL_FRAMES = 4, 32
_HOLE_LEVELS = 3
"""A held-out block is this many levels above the spacing of the sites, if there is room."""
_LEAST_HOLES = 10


class HeldOut(NamedTuple):
    """For each hidden row, in units of its year's scale."""

    row: Ints
    fold: Ints
    error: Floats
    """The value less its prediction, which has only a few frames."""
    frame_noise: Floats
    """The variance that all the frames would take out of that error."""
    tree_variance: Floats
    """The trees' own variance of the surface. It tells how deep in a hole a row is."""
    surface: Floats
    noise: Floats
    roughness: Floats

    def select(self, rows: Bools) -> "HeldOut":
        return HeldOut._make(each[rows] for each in self)

    def share_of_frames(self, frames: int, loss: float) -> float:
        """The least share of the usual frames that adds no more than `loss` to the squared error.

        `frames` is the number that `frame_noise` is for.
        """
        if frames <= _FRAMES or not (noise := self.frame_noise.sum()):
            return 1.0
        of_usual = noise / (1 / _FRAMES - 1 / frames) / _USUAL_FRAMES
        return float(of_usual / (of_usual + loss * (self.expected_errors() ** 2).sum()))

    def expected_errors(self) -> Floats:
        """As all the frames would leave them."""
        kept = 1 - self.frame_noise.sum() / (self.error @ self.error or 1.0)
        return math.sqrt(max(kept, 1 / 8)) * self.error


class Trial(NamedTuple):
    """The trees' errors at some sharpnesses, shape (sharpnesses, frames, rows), and the rest."""

    errors: Floats
    variance: Floats
    roughness: Floats
    row: Ints
    fold: Ints

    def at(self, sharpness: float, model: MultiscaleModel) -> HeldOut:
        by_frame = self.errors[0]
        if len(self.errors) > 1:  # Errors are smooth in the sharpness, so a parabola will do.
            blend = np.linalg.solve(np.vander(SHARPNESSES).T, np.vander([sharpness], 3)[0])
            by_frame = np.tensordot(blend, self.errors, 1)
        disagreement = by_frame.var(axis=0, ddof=int(len(by_frame) > 1))
        frame_noise = disagreement * (1 / len(by_frame) - 1 / model.frame_count)
        variance, noise = self.variance + disagreement, np.full(len(self.row), model.profile.noise)
        errors = by_frame.mean(axis=0)
        return HeldOut(
            self.row, self.fold, errors, frame_noise, variance, variance, noise, self.roughness
        )


class Folds(NamedTuple):
    """Each row's fold, and how many folds are hidden in turn."""

    data: Observations
    fold: Ints
    hidden: int
    cells: int
    """How many a fold has. The errors within one are far from independent."""

    @classmethod
    def of_sites(cls, model: MultiscaleModel, data: Observations) -> "Folds":
        """Sites go by a small cell, so one whose coordinates shift is hidden in all its years."""
        count = min(math.ceil(FOLDS * _ENOUGH_ROWS / len(data)), FOLDS)
        fold, cells = _by_cell(model, data, model.spacing_level + 2)
        return cls(data, fold, count, cells)

    def of_blocks(self, model: MultiscaleModel) -> "Folds":
        for above in range(_HOLE_LEVELS, 0, -1):
            fold, cells = _by_cell(model, self.data, model.spacing_level - above)
            if cells >= _LEAST_HOLES:
                break
        return Folds(self.data, fold, (self.hidden + 1) // 2, cells)

    def splits(self, model: MultiscaleModel) -> Iterator[tuple[Window, Observations, Ints]]:
        """For each fold and window: the rows that stay, and the positions of those hidden."""
        for window in fitting_windows(model, self.data):
            own = np.isin(self.data.year, window.observed)
            for hidden in (self.fold == each for each in range(self.hidden)):
                if (own & hidden).any():
                    yield window, self.data.select(own & ~hidden), np.flatnonzero(own & hidden)

    def trial(self, model: MultiscaleModel, sharpnesses: Sequence[float]) -> Trial | None:
        """None if too few rows can be hidden."""
        parts = [self._predict(*split, sharpnesses) for split in self.splits(model)]
        if sum(len(part.row) for part in parts) < LEAST_ROWS:
            return None
        return Trial._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))

    def _predict(
        self, window: Window, known: Observations, row: Ints, sharpnesses: Sequence[float]
    ) -> Trial:
        model, test = window.model, self.data.select(row)
        panel, place = window.panel(known, test.x, test.y)
        column, truth = window.standardise(test.year, test.value)
        passes: list[Pass] = [*map(window.means, sharpnesses), *window.variance_passes()]
        layouts = (lay_out(panel, frame, model.profile.depth) for frame in model.frames[:_FRAMES])
        found = [[over_whole(q, e)[e.leaf[place], column] for q in passes] for e in layouts]
        *means, variance, roughness = np.swapaxes(found, 0, 1)
        scale = window.scales[column]
        errors, variance = (truth - means) / scale, variance.mean(0) / scale**2
        return Trial(errors, variance, roughness.mean(0), row, self.fold[row])


def _by_cell(model: MultiscaleModel, data: Observations, level: int) -> tuple[Ints, int]:
    """Each row's fold of whole cells, of about the size of a level, and the cells in one."""
    keys = cell_keys(model.domain.codes(data.x, data.y), max(level - OUTER_LEVELS + 1, 0))
    fold = (uniform_hash(keys, model.seed) * FOLDS).astype(np.int64)
    return fold, len(np.unique(keys[fold == 0]))
