"""Switch off each rule for families in turn, and see what that costs on the real surveys.

Usage: python benchmarks/family_rules.py DATA

The table gives the change in deviance at hidden sites, in percent, and the predicted sum over the
observed one in the survey where that is furthest from 1.
"""

import sys
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import pandas as pd
from common import data_folder
from real_surveys import SURVEYS, deviance, haarcast

from haarcast.trend.smoothing import prior_variances


def set_to(name, value):
    return patch(f"haarcast.{name}", value)


def always_strict(*given, strict):
    return prior_variances(*given, strict=True)


RULES = {
    "all rules": nullcontext(),
    "a knee": set_to("observation.families.rows.KNEE_EVIDENCE", float("inf")),
    "factor and pull": set_to(
        "stand_ins.recalibration.best_factor_and_pull", lambda *_: (1.0, 0.0)
    ),
    "deviance judges boosting": set_to("stand_ins.recalibration.CLEAR", -1e9),
    "steady scales": set_to("multiscale.objective.STEADY_SCALE_SD", 0.5),
    "half the weight": set_to("calibration.blending.MOST_WEIGHT_FOR_STAND_INS", 1.0),
    "no kriging on few rows": set_to("calibration.calibrate.FEWEST_FOR_LOCAL", 0),
    "curves on any evidence": set_to("trend.regression.prior_variances", always_strict),
}


def scores(survey, rows):
    folds = ((rows[rows.fold != k], rows[rows.fold == k]) for k in range(5))
    found = pd.concat(h.assign(mean=haarcast(survey, known, h)[0]) for known, h in folds)
    return {"deviance": deviance(survey, found), "sum": found["mean"].sum() / found.value.sum()}


def main(folder):
    warnings.simplefilter("ignore", RuntimeWarning)
    rows, whole = {name: each.read(folder) for name, each in SURVEYS.items()}, None
    print("| Rule |", " | ".join(SURVEYS), "| Worst sum |")
    for rule, switch in RULES.items():
        with switch:
            found = pd.DataFrame({name: scores(SURVEYS[name], own) for name, own in rows.items()}).T
        whole = found if whole is None else whole
        changes = (f"{100 * (each - 1):+.1f}" for each in found.deviance / whole.deviance)
        worst = max(found["sum"], key=lambda each: abs(each - 1))
        print(f"| {rule} |", " | ".join(changes), f"| {worst:.2f} |", flush=True)


if __name__ == "__main__":
    main(data_folder(sys.argv[1:], __doc__))
