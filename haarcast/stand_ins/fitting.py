"""Fitting the trees and the stand-ins in turn, and finding the stand-ins of any rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from haarcast.arrays import Bools
from haarcast.methods.in_memory import InMemoryData
from haarcast.multiscale.fitting import fit_multiscale, refit_multiscale
from haarcast.multiscale.model import VAGUE, MultiscaleModel
from haarcast.observation.evidence import Evidence, Normal
from haarcast.observations import Observations, YearlySummary
from haarcast.quadtree.domain import Domain
from haarcast.sampling import uniform_hash
from haarcast.stand_ins.propagation import FRAMES, propagate, stand_ins_for, with_stand_ins
from haarcast.trend.covariates import Effects

FITS = 3
_FIRST_ROUNDS, _ROUNDS_BETWEEN_FITS, _MOST_ROUNDS = 10, 6, 25


@dataclass(frozen=True)
class StandInModel:
    """The trees and the effects that the stand-ins are found under."""

    model: MultiscaleModel
    effects: Effects

    @classmethod
    def fit(
        cls,
        sample: Observations,
        evidence: Evidence,
        domain: Domain,
        years: Sequence[int],
        *,
        refit: bool = True,
    ) -> tuple["StandInModel", Evidence]:
        """Fit to a sample, whose values are ignored. The result serves for rows of any `years`.

        Once the stand-ins have settled, their Gaussian likelihood has the same slopes as the
        rows' own. So an ordinary fit to them finds the parameters. With `refit`, the evidence is
        returned with its own parameters fitted too.
        """
        is_open = _in_open_years(sample, evidence)
        stand_ins = _as_if_independent(sample, evidence, is_open)
        data = _as_data(sample, stand_ins)
        imputation = data.imputation
        fit = fit_multiscale(
            data.data, domain, data.summary_without, imputation, frame_count=FRAMES, seed=0
        )
        for fits_left in reversed(range(FITS)):
            model = _anchored(fit.model, np.isin(fit.model.summary.years, sample.year[is_open]))
            found = propagate(model, fit.effects, sample, evidence, stand_ins, _ROUNDS_BETWEEN_FITS)
            cavities = found.cavities
            if fits_left:
                evidence, cavities = evidence.refitted(cavities) if refit else (evidence, cavities)
                data = _as_data(sample, stand_ins := stand_ins_for(evidence, cavities))
                fit = refit_multiscale(fit, data.data, data.summary_without, imputation)
        levels = fit.effects.removed_from(sample.with_values(cavities.mean)).summary()
        return cls(_for_all_years(model, levels, years), fit.effects), evidence

    def stand_ins(self, rows: Observations, evidence: Evidence) -> tuple[Observations, bool]:
        """Replace some rows by their stand-ins, and say whether those have settled."""
        start = stand_ins_for(evidence, self._priors(rows))
        if not start.variance.any():
            return rows, True
        found = propagate(self.model, self.effects, rows, evidence, start, _MOST_ROUNDS)
        drawn = evidence.draw(found.cavities, uniform_hash(np.arange(len(rows))).clip(1e-12))
        to_draw = np.where(start.variance > 0, drawn - found.stand_ins.mean, np.nan)
        return replace(with_stand_ins(rows, found.stand_ins), to_draw=to_draw), found.settled

    def _priors(self, rows: Observations) -> Normal:
        """Give the law of each latent value before any row is seen."""
        model, profile = self.model, self.model.profile
        effect = rows.value - self.effects.removed_from(rows).value
        mean = np.interp(rows.year, model.summary.years, model.summary.means) + effect
        variance = sum(profile.persistent) + sum(profile.yearly) + profile.noise
        return Normal(mean, np.full(len(rows), model.unit**2 * variance))


def _as_data(rows: Observations, stand_ins: Normal) -> InMemoryData:
    """Give the rows with their stand-ins, marked as such. A fit has no use for their draws."""
    to_draw = np.where(stand_ins.variance > 0, 0.0, np.nan)
    return InMemoryData(replace(with_stand_ins(rows, stand_ins), to_draw=to_draw))


def _as_if_independent(rows: Observations, evidence: Evidence, is_open: Bools) -> Normal:
    """Find stand-ins to start from, under a mean for each year and one variance for all rows."""
    years, period = np.unique(rows.year, return_inverse=True)
    stand_ins, closed = evidence.first_guess(), np.unique(period[~is_open])
    spread = float(stand_ins.mean.var() + np.median(stand_ins.variance)) or 1.0
    for _ in range(_FIRST_ROUNDS if len(closed) else 0):
        weights = 1 / (spread + stand_ins.variance)
        means = np.bincount(period, weights * stand_ins.mean) / np.bincount(period, weights)
        means = np.interp(years, years[closed], means[closed])[period]
        # One step of Fisher scoring, which may at most halve or double the variance.
        excess = np.average(
            (stand_ins.mean - means) ** 2 - 1 / weights, None, (weights * ~is_open) ** 2
        )
        spread *= float(np.clip(1 + excess / spread, 0.5, 2.0))
        stand_ins = stand_ins_for(evidence, Normal(means, np.full(len(rows), spread)))
    return stand_ins


def _in_open_years(rows: Observations, evidence: Evidence) -> Bools:
    """Mark the rows of years that bound their mean on one side only, as one of all limits does."""
    period = np.unique(rows.year, return_inverse=True)[1]
    return np.asarray((np.abs(np.bincount(period, evidence.sides)) == np.bincount(period))[period])


def _anchored(model: MultiscaleModel, is_open: Bools) -> MultiscaleModel:
    """Tie the mean of each open year to the years around it, or it would drift without end."""
    if not is_open.any():
        return model
    years, means = np.array(model.summary.years), np.array(model.summary.means)
    spread = 1.0
    if not is_open.all():
        spread += float(means[~is_open].var()) / model.unit**2
        means = np.interp(years, years[~is_open], means[~is_open])
    summary = replace(model.summary, means=tuple(means.tolist()))
    return replace(model, summary=summary, mean_variances=tuple(np.where(is_open, spread, VAGUE)))


def _for_all_years(
    model: MultiscaleModel, levels: YearlySummary, years: Sequence[int]
) -> MultiscaleModel:
    """Hold each year's mean near the sample's, since any year may be open within one tile."""

    def in_all(known: Sequence[float]) -> tuple[float, ...]:
        return tuple(np.interp(years, levels.years, known).tolist())

    ones = (1,) * len(years)
    summary = YearlySummary(tuple(years), ones, in_all(levels.means), ones)
    profile = replace(model.profile, scales=in_all(model.profile.scales))
    return replace(model, summary=summary, profile=profile, mean_variances=ones)
