"""Hiding sites and blocks, and what the trees predict for them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from haarcast import variance
from haarcast.arrays import Bools, Floats, Ints
from haarcast.multiscale.layout import OUTER_LEVELS, lay_out
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.panels import bin_rows
from haarcast.multiscale.passes import Pass, over_whole
from haarcast.multiscale.priors import WindowPasses, mean_pass
from haarcast.multiscale.window import Window, fitting_windows
from haarcast.observations import Observations
from haarcast.quadtree.frames import cell_keys
from haarcast.sampling import uniform_hash
from haarcast.variance import VarianceTerms

FOLDS = 5
LEAST_ROWS = 20
"""Fewer held-out rows than this say nothing of a 95% interval."""
SHARPNESSES = (0.0, 0.8, 1.6)
"""Those that are tried. Errors are smooth in the sharpness, so a parabola gives those between."""
TRIAL_FRAMES = 4
"""Held-out rows are predicted from this many frames, to save time."""
_ENOUGH_ROWS = 3000
_HOLE_LEVELS = 3
"""A held-out block is this many levels above the spacing of the sites, if there is room."""
_LEAST_HOLES = 10


class HeldOut(NamedTuple):
    """The hidden rows and their errors, in units of each year's scale."""

    row: Ints
    fold: Ints
    error: Floats
    """The value less its prediction, which has only a few frames."""
    frame_noise: Floats
    """The variance that all the frames would take out of that error."""
    own_variance: Floats
    """Of the row's own measurement error, which is no error of the model's."""
    to_draw: Floats
    terms: VarianceTerms

    def select(self, rows: Bools) -> "HeldOut":
        arrays = {name: each[rows] for name, each in self._asdict().items() if name != "terms"}
        return HeldOut(**arrays, terms=self.terms.select(rows))

    def completed(self) -> "HeldOut":
        """Replace each stand-in by a draw of its exact value, which has no error of its own."""
        own_variance = np.where(np.isnan(self.to_draw), self.own_variance, 0.0)
        error, none = self.error + np.nan_to_num(self.to_draw), np.full(len(self.row), np.nan)
        return self._replace(error=error, own_variance=own_variance, to_draw=none)

    def expected_errors(self) -> Floats:
        """Shrink the errors to the size that all the frames would leave."""
        kept = 1 - self.frame_noise.sum() / (self.error @ self.error or 1.0)
        return math.sqrt(max(kept, 1 / 8)) * self.error

    @property
    def model_variance(self) -> Floats:
        """A first guess at each error's variance, less the row's own error."""
        return (self.terms.space_of_trees + self.terms.noise) * self.terms.roughness**2

    @property
    def model_share(self) -> Floats:
        """The share of each error's variance that is the model's, and not the row's own."""
        return self.model_variance / (self.model_variance + self.own_variance)


class Trial(NamedTuple):
    """The trees' results for the hidden rows, at one sharpness or at all of SHARPNESSES."""

    errors: Floats
    """Shape (sharpnesses, frames, rows)."""
    variance: Floats
    roughness: Floats
    own_variance: Floats
    to_draw: Floats
    row: Ints
    fold: Ints

    def at(self, sharpness: float, model: MultiscaleModel) -> HeldOut:
        by_frame = self.errors[0]
        if len(self.errors) > 1:
            blend = np.linalg.solve(np.vander(SHARPNESSES).T, np.vander([sharpness], 3)[0])
            by_frame = np.tensordot(blend, self.errors, 1)
        disagreement = by_frame.var(axis=0, ddof=int(len(by_frame) > 1))
        frame_noise = disagreement * (1 / len(by_frame) - 1 / model.frame_count)
        space = variance.of_frames(self.variance, disagreement)
        terms = variance.tree_terms(space, space, np.array(model.profile.noise), self.roughness)
        error = by_frame.mean(axis=0)
        return HeldOut(
            self.row, self.fold, error, frame_noise, self.own_variance, self.to_draw, terms
        )


class Folds(NamedTuple):
    """Each row's fold, and how many folds are hidden in turn."""

    data: Observations
    fold: Ints
    hidden: int
    cells: int
    """How many cells a fold has. The errors within one are far from independent."""

    @classmethod
    def of_sites(cls, model: MultiscaleModel, data: Observations) -> "Folds":
        """Fold the sites by small cells, so that one that shifts is hidden in all its years."""
        count = min(math.ceil(FOLDS * _ENOUGH_ROWS / len(data)), FOLDS)
        fold, cells = _by_cell(model, data, model.spacing_level + 2)
        return cls(data, fold, count, cells)

    def of_blocks(self, model: MultiscaleModel) -> "Folds":
        """Fold the same rows by cells large enough to leave holes."""
        for above in range(_HOLE_LEVELS, 0, -1):
            fold, cells = _by_cell(model, self.data, model.spacing_level - above)
            if cells >= _LEAST_HOLES:
                break
        return Folds(self.data, fold, (self.hidden + 1) // 2, cells)

    def splits(self, model: MultiscaleModel) -> Iterator[tuple[Window, Observations, Ints]]:
        """Yield, for each window and fold, the rows that stay and the positions of those hidden."""
        for window in fitting_windows(model, self.data):
            own = np.isin(self.data.year, window.observed)
            for hidden in (self.fold == each for each in range(self.hidden)):
                if (own & hidden).any():
                    yield window, self.data.select(own & ~hidden), np.flatnonzero(own & hidden)

    def trial(self, model: MultiscaleModel, sharpnesses: Sequence[float]) -> Trial | None:
        """Predict the hidden rows from the trees. Returns None if too few can be hidden."""
        parts: list[Trial] = []
        passes: dict[tuple[int, ...], list[Pass]] = {}
        for window, known, row in self.splits(model):
            if window.observed not in passes:
                own, means = WindowPasses(window), (mean_pass(window, s) for s in sharpnesses)
                passes = {window.observed: [*means, own.variances, own.roughness]}
            parts.append(self._predict(window, passes[window.observed], known, row))
        if sum(len(part.row) for part in parts) < LEAST_ROWS:
            return None
        return Trial._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))

    def _predict(self, window: Window, passes: list[Pass], known: Observations, row: Ints) -> Trial:
        model, test = window.model, self.data.select(row)
        panel, place = bin_rows(window, known, test.x, test.y)
        column, truth = window.standardise(test)
        frames = model.frames[:TRIAL_FRAMES]
        layouts = (lay_out(panel, frame, model.profile.depth) for frame in frames)
        found = [[over_whole(q, e)[e.leaf[place], column] for q in passes] for e in layouts]
        *means, posterior, excess = np.swapaxes(found, 0, 1)
        scale = window.scales[column]
        errors, posterior = (truth - means) / scale, posterior.mean(0) / scale**2
        own = test.standardised(0.0, model.unit * scale)
        return Trial(
            errors,
            posterior,
            1 + excess.mean(0),
            1 / own.precision,
            own.to_draw,
            row,
            self.fold[row],
        )


def _by_cell(model: MultiscaleModel, data: Observations, level: int) -> tuple[Ints, int]:
    """Give each row the fold of its cell at about some level, and count one fold's cells."""
    keys = cell_keys(model.domain.codes(data.x, data.y), max(level - OUTER_LEVELS + 1, 0))
    fold = (uniform_hash(keys, model.seed) * FOLDS).astype(np.int64)
    return fold, len(np.unique(keys[fold == 0]))
