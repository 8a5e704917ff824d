"""Criteria for the order of a half-plane autoregression."""

import math
from collections.abc import Sequence
from typing import Literal

Criterion = Literal["fpe", "fpe_covariances", "fpe_mean", "bic"]


def coefficient_count(orders: Sequence[int]) -> int:
    return math.prod(2 * order + 1 for order in orders) // 2


def covariance_count(orders: Sequence[int]) -> int:
    """Gupta's upper bound on the autocovariances that a fit draws on."""
    first, *others = (order for order in orders if order)
    return ((2 * first + 1) * math.prod(4 * order + 1 for order in others) + 1) // 2


def criteria(variance: float, cells: float, orders: Sequence[int]) -> dict[Criterion, float]:
    """Each is the residual variance times a penalty; infinite if the cells are too few for it."""
    coefficients, covariances = coefficient_count(orders), covariance_count(orders)

    def final_prediction_error(terms: float) -> float:
        return variance * (cells + terms) / (cells - terms) if cells > terms else math.inf

    return {
        "fpe": final_prediction_error(coefficients),
        "fpe_covariances": final_prediction_error(covariances),
        "fpe_mean": final_prediction_error((coefficients + covariances) / 2),
        "bic": variance * cells ** (coefficients / cells) if cells > coefficients else math.inf,
    }
