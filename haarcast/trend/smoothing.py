"""Choosing how much to penalise each group of terms, by marginal likelihood.

A group's slopes are independent normal draws with one variance. A group whose best variance does
not clearly beat zero gets zero, so an effect that looks straight is exactly straight.
"""

from collections.abc import Sequence

import numpy as np

from haarcast.arrays import Floats, Ints

EVIDENCE = 2.0
"""The log likelihood that a lone group must gain. Among n groups, each must gain log n more."""
_SHARES = 2.0 ** -np.arange(0.0, 50.0, 0.25)
"""The variances to try, as shares of the largest."""
_SWEEPS = 3


def prior_variances(
    information: Floats,
    score: Floats,
    groups: Sequence[Ints],
    largest: float,
    *,
    strict: bool = True,
) -> Floats:
    """Give each term's prior variance, which is zero in the groups that are left out.

    `information` and `score` are what the unpenalised terms leave. The groups take turns, the most
    promising first, and each gets its best variance given the others'. Unless the choice is
    `strict`, any gain will do.

    >>> prior_variances(np.eye(2), np.array([9.0, 1.0]), np.arange(2)[:, None], 128.0).round()
    array([76.,  0.])
    """
    variances, tried = np.zeros(len(score)), largest * _SHARES

    def gains(group: Ints) -> Floats:
        """Give the gain in log likelihood from each variance that the group might have."""
        others = np.setdiff1d(np.flatnonzero(variances), group, assume_unique=True)
        across = information[np.ix_(others, group)]
        penalised = information[np.ix_(others, others)] + np.diag(1 / variances[others])
        taken = np.linalg.solve(penalised, across).T
        sizes, axes = np.linalg.eigh(information[np.ix_(group, group)] - taken @ across)
        signal = tried[:, None] * np.maximum(sizes, 0.0)
        pull = tried[:, None] * ((score[group] - taken @ score[others]) @ axes) ** 2
        return np.asarray((pull / (1 + signal) - np.log1p(signal)).sum(axis=1) / 2)

    in_turn = sorted(groups, key=lambda group: -float(f"{gains(group).max():.6g}"))
    for _ in range(_SWEEPS):
        before = variances.copy()
        for group in in_turn:
            best = np.argmax(found := gains(group))
            variances[group] = tried[best] * (
                found[best] > strict * (EVIDENCE + np.log(len(groups)))
            )
        if (variances == before).all():
            break
    return variances
