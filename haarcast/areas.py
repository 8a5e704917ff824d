"""From the errors of groups of years to each area's figures and its index."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats, Ints


class GroupErrors(NamedTuple):
    """The covariance of each area's errors, shape (areas, years, years), as one group has it."""

    years: tuple[int, ...]
    covariances: Floats


def chain_groups(groups: Sequence[GroupErrors]) -> tuple[Ints, Floats]:
    """All the years and their covariances, from groups in order.

    A group's new years depend on the earlier ones only through the years that it shares with them.
    """
    years = np.unique(np.concatenate([each.years for each in groups]))
    whole = np.zeros((len(groups[0].covariances), len(years), len(years)))
    done = np.zeros(len(years), np.bool_)
    for group in groups:
        column = np.searchsorted(years, group.years)
        known, own = done[column], _positive(group.covariances)
        shared, new = column[known], column[~known]
        across = own[:, ~known][:, :, known]
        slopes = across @ np.linalg.pinv(own[:, known][:, :, known], 1e-10, hermitian=True)
        rest = own[:, ~known][:, :, ~known] - slopes @ across.mT
        whole[:, new] = slopes @ whole[:, shared]
        whole[:, :, new] = whole[:, new].mT
        whole[:, new[:, None], new] = rest + whole[:, new][:, :, shared] @ slopes.mT
        done[column] = True
    return years, whole


def _positive(covariances: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray(vectors * np.abs(values)[:, None] @ vectors.mT)


def with_sds(covariances: Floats, sds: Floats) -> Floats:
    """The same correlations with other standard deviations."""
    factor = sds / np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(1e-300))
    return np.asarray(covariances * factor[:, :, None] * factor[:, None])
