"""What the boosted correction knows of a row: its covariates, its neighbours and its prediction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.observations import Observations, as_places, distinct
from haarcast.quadtree.neighbours import NeighbourTree

_NEIGHBOURS = 8
MOST_COMPARED = 12
"""How many numeric covariates are compared with the neighbours'."""


class Surroundings(NamedTuple):
    """What lies around each target. Arrays of covariates have a last axis for the numeric ones."""

    nearest_distance: Floats
    furthest_distance: Floats
    """Both are of the nearest few places other than the target's own."""
    mean_value: Floats
    mean_covariates: Floats
    nearest_covariates: Floats
    """Those of the very nearest place, which may be the target's own."""

    @classmethod
    def zeros(cls, targets: int, covariates: int) -> "Surroundings":
        return cls(*np.zeros((3, targets)), *np.zeros((2, targets, covariates)))

    def select(self, *index: Any) -> "Surroundings":
        return Surroundings._make(each[index] for each in self)


def surroundings(
    places: Floats, data: Observations, weights: Floats, at: Floats
) -> tuple[Surroundings, Floats]:
    """Describe what lies around each target. Also returns how far each had to look.

    `places` has the data's rows and `at` the targets, shape (n, 2).
    """
    # In sorted order, ties between neighbours fall the same way in every tile.
    order = np.lexsort(places.T)
    place, x, y = distinct(as_places(*places[order].T))
    sums = np.zeros((len(x) + 1, 2 + data.covariates.shape[1]))
    weighted = weights[:, None] * np.c_[np.ones(len(data)), data.value, data.covariates]
    np.add.at(sums, place, weighted[order])
    found, distance = NeighbourTree.of(x, y).nearest(at[:, 0], at[:, 1], _NEIGHBOURS + 1)
    others = np.arange(len(at))[:, None], (distance[:, :1] == 0) + np.arange(_NEIGHBOURS)
    # Near places count for more, as they do in the surface whose error is to be explained.
    away = np.nan_to_num(distance[others], posinf=0.0)
    with np.errstate(divide="ignore"):
        closeness = np.nan_to_num((away + away.max(axis=1, keepdims=True) / 4) ** -2, posinf=1.0)
    totals = np.einsum("tn,tnc->tc", closeness, sums[found[others]])
    means = totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], np.nan)
    nearest, furthest = distance[others][:, [0, -1]].T
    at_nearest = sums[found[:, 0], 2:] / np.maximum(sums[found[:, 0], :1], 1e-300)
    return Surroundings(nearest, furthest, means[:, 0], means[:, 1:], at_nearest), distance[:, -1]


def features(
    design: Floats,
    numeric: Sequence[int],
    around: Surroundings,
    pattern: Floats,
    linear: Floats,
    year: Ints,
) -> Floats:
    """Make the table that LightGBM sees.

    `pattern` is the spatial prediction, and `linear` the covariates' effect in the same units.
    """
    theirs, distances = around.mean_covariates, (around.nearest_distance, around.furthest_distance)
    rest = np.column_stack([pattern + linear, year, *distances, around.mean_value - pattern])
    # Rounding to single precision hides the last digits, in which tiles may differ.
    table = np.c_[design, design[:, list(numeric)] - theirs, theirs, rest]
    largest = np.finfo(np.float32).max
    return np.asarray(table.clip(-largest, largest).astype(np.float32))
