"""How rough the data is around each leaf, against what the model expects.

Going up, each cell measures its Haar contrasts in units of their standard deviation. Going
down, its roughness is the mean size of all the contrasts below it, shrunk towards its parent's.
Sizes are absolute values rather than squares, so that one wild site does not mark a district.
"""

import math

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Floats
from haarcast.multiscale.forest import Forest

_WEIGHT, _SUM, _SQUARES, _CHILDREN, _SIZE, _FREEDOM, _BRANCHES = range(7)
STATISTICS = 7
"""A message holds this many numbers for each year. They add up over its children."""

_TYPICAL_SIZE = 0.85
"""The mean root of a chi-square over its 1 to 3 degrees of freedom."""
_PARENT_FREEDOM = 12.0


@subkernel
def _contrasts(message: Floats, t: int) -> tuple[float, float]:
    """The total size of the contrasts in and below a message, and their degrees of freedom."""
    freedom = max(message[_CHILDREN, t] - 1, 0.0)
    size = 0.0
    if freedom:
        squares = message[_SQUARES, t] - message[_SUM, t] ** 2 / message[_WEIGHT, t]
        size = math.sqrt(max(squares, 0.0) * freedom) / _TYPICAL_SIZE
    return message[_SIZE, t] + size, message[_FREEDOM, t] + freedom


@kernel
def roughness_up(
    forest: Forest,
    variance_from: Floats,
    counts: Floats,
    sums: Floats,
    noise: Floats,
    messages: Floats,
) -> None:
    """`variance_from[level]` is the variance of the offsets of that level and all finer ones."""
    for node, parent in enumerate(forest.parent):
        is_leaf, has_data = node < forest.leaves, False
        first, last, own = forest.first[node], forest.last[node], max(node - forest.leaves, 0)
        for t in range(len(noise)):
            weight = counts[node, t] if is_leaf else messages[own, _WEIGHT, t]
            if weight == 0:
                continue
            total = sums[node, t] if is_leaf else messages[own, _SUM, t]
            if is_leaf:
                weight, total = weight / noise[t], total / noise[t]
            share = 1 / (1 + weight * (variance_from[first, t] - variance_from[last + 1, t]))
            messages[parent, _WEIGHT, t] += share * weight
            messages[parent, _SUM, t] += share * total
            messages[parent, _SQUARES, t] += share * total * total / weight
            messages[parent, _CHILDREN, t] += 1
            has_data = True
            if not is_leaf:
                size, freedom = _contrasts(messages[own], t)
                messages[parent, _SIZE, t] += size
                messages[parent, _FREEDOM, t] += freedom
        messages[parent, _BRANCHES, 0] += has_data


@kernel
def roughness_down(
    forest: Forest, year_weights: Floats, messages: Floats, excess: Floats
) -> Floats:
    """Each leaf's roughness less 1. `excess` has the same for the messages, given for the roots."""
    years = len(year_weights)
    sizes, freedoms = np.empty(years), np.empty(years)
    for node in range(len(forest.parent) - 1, forest.leaves - 1, -1):
        own, parent = node - forest.leaves, forest.parent[node]
        # A cell that branches only because of a target must not change any prediction.
        informs = messages[own, _BRANCHES, 0] > 1
        for t in range(years):
            sizes[t], freedoms[t] = _contrasts(messages[own], t) if informs else (0.0, 0.0)
        for t in range(years):
            surplus, freedom = _PARENT_FREEDOM * excess[parent, t], _PARENT_FREEDOM
            for other in range(years):
                surplus += year_weights[t, other] * (sizes[other] - freedoms[other])
                freedom += year_weights[t, other] * freedoms[other]
            excess[own, t] = surplus / freedom
    return excess[forest.parent[: forest.leaves]]
