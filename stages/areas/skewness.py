"""Warning that skewed values, modelled with no transform, make the areas' intervals too narrow."""

import math
from functools import partial

import numpy as np
import pyarrow as pa

from haarcast.evaluation.skewness import GROUP_SIZE, skewed_share
from stages.contract import Context
from stages.facts.source import read_source
from stages.remedies import SET_A_FAMILY
from stages.tasks import run_tasks
from stages.tiling.points import as_observations, covariates_of
from stages.tiling.tiles import index_of

_SAMPLE_SIZE = 50_000


def warn_if_skewed(context: Context) -> None:
    """Judge an even sample of the rows, and give a notice with the remedy if they are skewed."""
    source = read_source(context)
    if source.transform.is_log or source.transform.is_rate:
        return
    sample = _even_sample(context)
    if (share := skewed_share(as_observations(sample, covariates_of(source)))) is None:
        return
    side = "above" if share > 0.5 else "below"
    if side == "below":
        remedy = "Model how far each value lies below their ceiling, with source.transform: log."
    elif sample["value"].to_numpy().min() > 0:
        remedy = "Set source.transform: log."
    elif not source.has_negatives:
        remedy = f"Some are zero, so {SET_A_FAMILY}."
    else:
        remedy = (
            "source.transform: log mends that for positive values, but some of these are "
            "negative. If they must stay so, read each interval as the least that its error may be."
        )
    context.notice(
        "The intervals cannot be trusted, since the values are skewed: in "
        f"{max(share, 1 - share):.0%} of groups of {GROUP_SIZE} neighbours, the most extreme value "
        f"lies {side} the median. They will be too narrow in areas with extreme values. {remedy}"
    )


def _even_sample(context: Context) -> pa.Table:
    index = index_of(context.inputs["screened"].files)
    stride = math.ceil(index.rows.sum() / _SAMPLE_SIZE)
    reads = (partial(f.rows_at, np.arange(0, f.rows.sum(), stride)) for f in index.by_file())
    return pa.concat_tables(run_tasks(context, "sample rows", reads))
