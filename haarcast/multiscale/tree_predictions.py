"""From the frames' sums to the trees' prediction of each year in a window."""

from typing import NamedTuple

import numpy as np

from haarcast import variance
from haarcast.arrays import Floats
from haarcast.multiscale.covariances import offset_covariances
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.passes import Totals
from haarcast.multiscale.window import Window
from haarcast.variance import VarianceTerms


class TreePrediction(NamedTuple):
    """The pattern about the yearly mean, shape (targets, years), in units of each year's scale."""

    pattern: Floats
    nearest_pattern: Floats
    """That of the nearest year with data."""
    terms: VarianceTerms


def tree_prediction(window: Window, totals: Totals) -> TreePrediction:
    """Average the frames, and keep the years that the window predicts."""
    model, years = window.model, np.array(window.columns.years)
    mean, few = totals.means / model.frame_count, model.variance_frames
    disagreement = np.maximum(totals.squares / model.frame_count - mean**2, 0.0)
    of_trees = variance.of_frames(totals.variances / few, disagreement)
    origins = np.interp(years, model.summary.years, model.summary.means)
    pattern = (mean + (origins - model.averages_of(years)) / model.unit) / window.scales
    own, squares = window.predicted_columns, window.scales[window.predicted_columns] ** 2
    nearest = window.nearest_columns[own]
    terms = variance.tree_terms(
        of_trees[:, own] / squares,
        of_trees[:, nearest] / squares,
        window.noise[own] / squares,
        1 + totals.roughness[:, own] / few,
    )
    return TreePrediction(pattern[:, own], pattern[:, nearest], terms)


def lasting_shares(window: Window) -> Floats:
    """Give, for each year predicted, the share of the nearest year's detail that is left in it."""
    finest = window.model.spacing_level - OUTER_LEVELS
    by_level = offset_covariances(window.model.profile, window.columns)
    K, own = by_level[max(finest - 2, 0) : finest + 1].sum(axis=0), window.predicted_columns
    nearest = window.nearest_columns[own]
    return np.asarray(np.clip(K[own, nearest] / K[nearest, nearest], 0.0, 1.0))
