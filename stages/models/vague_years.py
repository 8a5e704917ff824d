"""Warning of years without data whose overall rate is so uncertain that its figures mislead."""

import math
from collections.abc import Iterable

import numpy as np

from haarcast.methods.interface import YearGroup
from haarcast.prediction import ANCHOR, ErrorLaw
from stages.contract import Context
from stages.facts.source import read_source

_FACTOR = 7
"""The model's limit on the variance of a year's mean lets a rate be off by just over this."""


def mention_vague_years(groups: Iterable[YearGroup], context: Context) -> None:
    if not read_source(context).transform.is_rate:
        return
    vague, most = set(), (math.log(_FACTOR) / ErrorLaw().reach(ANCHOR)) ** 2
    for group in groups:
        unseen = not set(group.predicted) <= set(group.used)
        if unseen and (law := group.method.joint_law(group.used, group.predicted)):
            vague |= set(np.array(law.years)[np.diag(law.of_yearly_means) > most].tolist())
    if vague:
        years = f"{min(vague)}" + f" and {len(vague) - 1} later" * (len(vague) > 1)
        context.notice(
            f"For {years}, the years with data leave the overall rate uncertain by a factor of "
            f"{_FACTOR} or more either way. The intervals widen no further, so they may be too "
            "narrow, and the means say little. Ask for nearer years, or add years of data."
        )
