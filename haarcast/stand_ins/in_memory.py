"""The path from a family's rows to a fitted method, for data held in memory.

It takes the steps of the stages `screen` and `fit`, on the same sample and the same tiles.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from haarcast.arrays import Ints
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import FitResult, Options
from haarcast.observation.evidence import Evidence, SourceValues
from haarcast.observation.transforms import Transform
from haarcast.observations import Observations
from haarcast.quadtree.domain import Domain
from haarcast.sampling import sample_patches
from haarcast.screening.verdicts import MARGIN, sample_stride, tiles_of
from haarcast.stand_ins.fitting import StandInModel
from haarcast.stand_ins.recalibration import recalibrated

_UNSETTLED = "the iteration that weighs the rows did not settle, so the results are approximate"


class FamilyFit(NamedTuple):
    table: InMemoryData
    """The rows' stand-ins, which predictions are made from."""
    fit: FitResult
    transform: Transform
    """With the family's parameters fitted."""


def fit_family(
    rows: Observations, transform: Transform, values: SourceValues, options: Options
) -> FamilyFit:
    """Find some rows' stand-ins, and fit a method to them. Only `values` says what was observed."""
    domain, transform = rows.domain(), transform.starting_for(values)
    rows = Observations(rows.x, rows.y, rows.year, values.value, rows.covariates)
    sample, years = _sampled(rows, domain), np.unique(rows.year).tolist()
    evidence = transform.evidence(values).select(sample)
    model, evidence = StandInModel.fit(rows.select(sample), evidence, domain, years)
    evidence = (transform := transform.fitted_as(evidence)).evidence(values)
    rows, settled = _in_tiles(model, rows, evidence, domain)
    table, sample = InMemoryData(rows), _sampled(rows, domain)
    fit = recalibrated(
        table.fit(options), rows.select(sample), evidence.select(sample), domain, options
    )
    warnings = fit.warnings if settled else (*fit.warnings, _UNSETTLED)
    return FamilyFit(table, replace(fit, warnings=warnings), transform)


def _sampled(rows: Observations, domain: Domain) -> Ints:
    return np.arange(len(rows))[sample_patches(rows, domain)]


def _in_tiles(
    model: StandInModel, rows: Observations, evidence: Evidence, domain: Domain
) -> tuple[Observations, bool]:
    """Give every row's stand-in, in the rows' order, and say whether all have settled."""
    order = np.lexsort((domain.codes(rows.x, rows.y), rows.year))
    rank = np.arange(len(order)) - np.searchsorted(rows.year[order], rows.year[order])
    some = order[rank % sample_stride(len(rows)) == 0]
    places = pd.DataFrame({"east": rows.x[some], "north": rows.y[some]})
    parts, positions, all_settled = [], [], True
    for tile in tiles_of(domain, places, len(rows)):
        near = order[tile.with_margin(MARGIN).holds(rows.x[order], rows.y[order])]
        if (own := tile.owned.holds(rows.x[near], rows.y[near])).any():
            found, settled = model.stand_ins(rows.select(near), evidence.select(near))
            parts.append(found.select(own))
            positions.append(near[own])
            all_settled &= settled
    return Observations.join(parts).select(np.argsort(np.concatenate(positions))), all_settled
