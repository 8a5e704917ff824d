"""Expectation propagation on the trees, under fixed parameters.

The other rows give each row's latent value a normal law, its cavity. The row's own evidence turns
that into a posterior. Its stand-in is the Gaussian value and precision that would lead from the
same cavity to the same mean and variance. All the stand-ins are renewed in rounds (Minka, 2001).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.multiscale.layout import FramedPanel, lay_out
from haarcast.multiscale.model import MultiscaleModel
from haarcast.multiscale.panels import bin_rows, sum_by_entry
from haarcast.multiscale.passes import Means, Variances
from haarcast.multiscale.priors import mean_pass
from haarcast.multiscale.window import Window, plan_windows
from haarcast.observation.evidence import Evidence, Normal
from haarcast.observations import Observations, precision_of
from haarcast.trend.covariates import Effects

FRAMES = 4
DAMPING = 0.7
"""The share of each step that is taken. All rows move at once, so whole steps overshoot."""
SETTLED = 0.02
"""The rounds end when the cavities' means move by less than this share of their sds."""
_LEAST_INFORMATION = 1e-6
"""A stand-in has at least this share of its cavity's precision."""


def with_stand_ins(rows: Observations, stand_ins: Normal) -> Observations:
    """Put the stand-ins in place of the rows' values. A row's own error adds to its stand-in's."""
    precision = precision_of(np.sqrt(1 / rows.precision + stand_ins.variance))
    return replace(rows, value=stand_ins.mean, precision=precision)


class Propagated(NamedTuple):
    stand_ins: Normal
    cavities: Normal
    """What the other rows say of each row's latent value, its noise included."""
    settled: bool


def propagate(
    model: MultiscaleModel,
    effects: Effects,
    rows: Observations,
    evidence: Evidence,
    stand_ins: Normal,
    rounds: int,
) -> Propagated:
    """Renew some stand-ins until they settle, or for at most some rounds."""
    plain = effects.removed_from(rows)
    offset = rows.value - plain.value
    windows = [
        _WindowRows(each, plain) for each in plan_windows(model, np.unique(rows.year).tolist())
    ]
    cavities = Normal(np.full(len(rows), np.inf), np.ones(len(rows)))
    for _ in range(rounds):
        before, cavities = cavities, Normal(*np.empty((2, len(rows))))
        current = with_stand_ins(plain, Normal(stand_ins.mean - offset, stand_ins.variance))
        for window in windows:
            own, (mean, variance) = window.cavities(current)
            cavities.mean[own] = offset[own] + mean
            cavities.variance[own] = variance + 1 / plain.precision[own]
        stand_ins = _damped(stand_ins, stand_ins_for(evidence, cavities))
        if np.mean((cavities.mean - before.mean) ** 2 / cavities.variance) < SETTLED**2:
            return Propagated(stand_ins, cavities, settled=True)
    return Propagated(stand_ins, cavities, settled=False)


def stand_ins_for(evidence: Evidence, cavities: Normal) -> Normal:
    """Give the Gaussian values that move each cavity as its row does."""
    posterior = evidence.posterior(cavities)
    kept = (posterior.variance / cavities.variance).clip(max=1 - _LEAST_INFORMATION)
    mean = cavities.mean + (posterior.mean - cavities.mean) / (1 - kept)
    return Normal(np.where(kept > 0, mean, posterior.mean), cavities.variance * kept / (1 - kept))


def _damped(old: Normal, new: Normal) -> Normal:
    """Go most of the way to new stand-ins, in their precisions and their weighted values."""
    total = DAMPING * old.variance + (1 - DAMPING) * new.variance + np.finfo(float).tiny
    mean = old.mean + DAMPING * old.variance / total * (new.mean - old.mean)
    return Normal(mean, old.variance / total * new.variance)


@dataclass(frozen=True)
class _WindowRows:
    """The rows of one window, laid out once in a few frames."""

    window: Window
    rows: Observations

    def cavities(self, current: Observations) -> tuple[Ints, Normal]:
        """Predict each row of the years that the window predicts, from all the other rows."""
        model, rows = self.window.model, current.select(self._read)
        (column, departure), weights = self.window.standardise(rows), model.weights(rows)
        noise, found = self.window.noise[column], []
        for layout, entry in self._layouts:
            counts, sums = (
                sum_by_entry(entry, each, layout.sums.shape)
                for each in (weights, weights * departure)
            )
            mean, variance = self._posterior(layout._replace(counts=counts, sums=sums))
            mean, variance = mean.ravel()[entry], variance.ravel()[entry]
            own = (variance * weights / noise).clip(max=1 - 1e-9)
            found.append(((mean - own * departure) / (1 - own), variance / (1 - own)))
        means, variances = np.swapaxes(found, 0, 1)
        mean = rows.value + model.unit * (means.mean(axis=0) - departure)
        variance = model.unit**2 * (variances.mean(axis=0) + noise)
        wanted = np.isin(rows.year, self.window.predicted)
        return np.flatnonzero(self._read)[wanted], Normal(mean[wanted], variance[wanted])

    def _posterior(self, layout: FramedPanel) -> tuple[Floats, Floats]:
        forest, means = layout.forest, self._means
        factors = means.up(layout, np.zeros((forest.messages, means.up_width)))
        mean, variance = (
            each.down(forest, factors, np.zeros((forest.messages, each.down_width)))
            for each in (means, Variances(means.precision, means.variance_from, means.noise))
        )
        return mean, variance

    @cached_property
    def _means(self) -> Means:
        return mean_pass(self.window)

    @cached_property
    def _read(self) -> Bools:
        return np.isin(self.rows.year, self.window.observed)

    @cached_property
    def _layouts(self) -> list[tuple[FramedPanel, Ints]]:
        """Each frame's layout, with each row's position among its leaves and years."""
        model, rows = self.window.model, self.rows.select(self._read)
        panel, place = bin_rows(self.window, rows, rows.x, rows.y)
        column, years = self.window.standardise(rows)[0], len(self.window.columns.years)
        layouts = (lay_out(panel, frame, model.profile.depth) for frame in model.frames)
        return [(each, each.leaf[place] * years + column) for each in layouts]
