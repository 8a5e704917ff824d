"""Widening a family's joint law for the errors of the fitted variances.

A few hundred counts say little about how much the map varies, and least about its yearly part.
The joint law takes those variances as known, so the intervals of totals would be too narrow.
"""

from dataclasses import replace

from haarcast.calibration.calibrate import Calibration
from haarcast.multiscale.fitting import MultiscaleFit

MOST_ALLOWANCE, HALVING_ROWS = 0.5, 500.0
"""The share that is added to the variance, and how many exact rows halve it. Both are set on
simulated surveys."""


def with_area_allowance(calibration: Calibration, fit: MultiscaleFit) -> Calibration:
    """Set the least factor for areas. Each row counts by the surface's share of its variance."""
    if not fit.sample.all_stand_in:
        return calibration
    profile, unit = fit.model.profile, fit.model.unit
    surface = sum(profile.persistent) + sum(profile.yearly)
    rows = (surface / (surface + profile.noise + 1 / fit.sample.precision / unit**2)).sum()
    least = 1 + MOST_ALLOWANCE / (1 + float(rows) / HALVING_ROWS)
    return replace(calibration, factors=replace(calibration.factors, least_for_areas=least))
