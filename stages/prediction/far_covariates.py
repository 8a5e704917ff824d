"""Telling the user of targets whose covariates are too far out for the model to use."""

from collections import Counter

import numpy as np

from haarcast.quadtree.tiles import EVERYWHERE
from haarcast.trend.covariates import design_matrix, owners
from haarcast.trend.imputation import TOO_FAR
from stages.contract import Context
from stages.models.stored import read_model
from stages.storage import SpatialIndex


def mention_far_covariates(targets: SpatialIndex, file: str, context: Context) -> None:
    """Give a notice for each covariate that some targets have far outside the fitted range."""
    fitted = read_model(context)
    if not (names := owners(fitted.covariates)):
        return
    counts, first = Counter[str](), dict[str, int]()
    for batch in targets.batches(EVERYWHERE, ["target_row", *(e.name for e in fitted.covariates)]):
        design = design_matrix(fitted.covariates, batch, len(batch))
        too_far = fitted.method.effects.imputation.too_far(design)
        for column in np.flatnonzero(too_far.any(axis=0)):
            name, rows = names[column], batch["target_row"].to_numpy()[too_far[:, column]]
            counts[name] += len(rows)
            first[name] = min(int(rows.min()), first.get(name, int(rows.min())))
    for name in sorted(counts):
        context.notice(
            f"{name} is {TOO_FAR} in {counts[name]:,} of the rows of {file}, first in row "
            f"{first[name] + 1} under the header. Check its units, or declare the code under "
            "source.missing."
        )
