"""A quick estimate of the covariates' effects, so that the screen can allow for them."""

import numpy as np

from haarcast.arrays import Floats, Ints

_STEPS = 40
_FAINT = 1e-3
"""What varies between neighbours by less than this share of its spread gets almost no effect."""


def linear_effects(
    numbers: Floats, categories: Ints, value: Floats, first: Ints, second: Ints
) -> Floats:
    """Give each row's effect, fitted to the differences from the `first` rows to the `second`.

    `numbers` and `categories` have the shape (covariates, rows). A gap in a number has the effect
    of the median. No effect is further from the usual one than the values' whole range.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    if not len(first):
        return np.zeros(len(value))
    ones, row = np.ones(len(value)), np.arange(len(value))
    blocks = [sparse.csr_array(_centred(each, first, second)[:, None]) for each in numbers]
    blocks += [sparse.csr_array((ones, (row, each))) for each in categories]
    design = sparse.hstack(blocks, format="csr")
    steps = design[second] - design[first]
    size = np.sqrt(steps.multiply(steps).sum(axis=0))
    size[size == 0] = 1.0
    slopes = lsqr(steps.multiply(1 / size), value[second] - value[first], _FAINT, iter_lim=_STEPS)
    effects = design @ (slopes[0] / size)
    usual, span = np.median(effects), np.ptp(value)
    return np.asarray(effects.clip(usual - span, usual + span))


def _centred(column: Floats, first: Ints, second: Ints) -> Floats:
    """Measure a column from its median. It is all 0 if the pairs of rows hardly differ in it."""
    known = column[~np.isnan(column)]
    centred = np.nan_to_num(column - (np.median(known) if len(known) else 0.0))
    steps = centred[second] - centred[first]
    return np.asarray(centred * (np.mean(steps**2) > _FAINT**2 * np.mean(centred[first] ** 2)))
