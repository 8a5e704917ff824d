"""Switch off each rule of the default model in turn, and see what that costs.

Usage: python benchmarks/ablation.py DATA [RULE...]

A rule earns its place if, without it, some task's RMSE or CRPS rises by 0.3%, or its coverage
moves a point further from nominal. The table gives the task that loses most without the rule,
and the one that gains most. Every run sees the same data, so the differences are the rule's own.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from ablation_cases import SIMULATED, real_cases
from ablation_rules import RULES
from common import data_folder
from scipy.stats import norm

from haarcast.joint_law import Nodes
from haarcast.prediction import ErrorLaw
from haarcast.quadtree.tiles import Tile

LEVELS = (50, 95)
THRESHOLDS = pd.Series({"RMSE": 0.3, "CRPS": 0.3} | dict.fromkeys(LEVELS, 1.0))


def area_errors(task):
    """Give the errors of areas' means, their sds as the `areas` stage has them, and their law."""
    rows, fit, data = task.rows.sort_values("area"), task.model._fitted(), task.model._table
    x, y, area = (rows[name].to_numpy().copy() for name in ("x", "y", "area"))
    year, area = (int(rows.year.max()),), np.unique(area, return_inverse=True)[1]
    [(group, found)], weight = data.predict(fit, x, y, year), 1 / np.bincount(area)[area]
    law, tiles = group.method.joint_law(group.used, year), (Tile.at(data.domain),)
    variances, sent = law.send(data.data, Nodes(x, y, area, weight, 0 * x, 0 * x), *tiles, tiles)
    variances += sum(law.finish(k, [each], tiles, len(variances)) for k, each in enumerate(sent))
    error, factor = (
        np.bincount(area, weight * each)
        for each in (rows.surface - found.mean[:, 0], found.joint_factor[:, 0])
    )
    return error, np.sqrt(factor * variances[:, -1, -1] + law.of_yearly_means[-1, -1]), ErrorLaw()


def point_errors(task):
    """Give the errors of the rows' predictions, their sds, and their law."""
    rows, names = task.rows, list(task.covariates)
    place = rows.groupby(["x", "y", *names], sort=False, dropna=False).ngroup().to_numpy()
    places = rows.drop_duplicates(["x", "y", *names])
    found = task.model.predict(places.x, places.y, rows.year, places[names] if names else None)
    entry = np.searchsorted(found.year, rows.year), place
    sd = found["sd" if task.target == "value" else "sd_surface"].to_numpy()[entry]
    fit = task.model._fitted()
    is_ahead = rows.year.min() > fit.method.summary.years[-1]
    method = (is_ahead and fit.forecaster()) or fit.method
    return rows[task.target].to_numpy() - found["mean"].to_numpy()[entry], sd, method.error_law


def losses(task, number):
    error, sd, law = area_errors(task) if task.target == "area" else point_errors(task)
    z = np.abs(error) / sd
    crps = sd * (z * (1 - 2 * norm.sf(z)) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    year = 0 if task.target == "area" else task.rows.year.to_numpy()
    labels = {"task": task.name, "fit": number, "year": year}
    covered = {level: 100.0 * (z < law.reach(level / 100)) for level in LEVELS}
    return pd.DataFrame(labels | {"square": error**2, "CRPS": crps} | covered)


def scores(cases):
    """Score each task. Errors are geometric means over its fits and years."""
    tasks = (task for case in cases for task in case.tasks() if len(task.rows))
    rows = pd.concat(losses(task, number) for number, task in enumerate(tasks))
    by_year = rows.groupby(["task", "fit", "year"])[["square", "CRPS"]].mean()
    typical = np.exp(np.log(by_year).groupby("task").mean())
    errors = pd.DataFrame({"RMSE": np.sqrt(typical.square), "CRPS": typical.CRPS})
    return errors.join(rows.groupby("task")[list(LEVELS)].mean())


def costs(without, whole):
    """Give each task's loss: in percent for errors, and in points from nominal for coverage."""
    whole = whole.loc[without.index]
    errors = {name: 100 * (without[name] / whole[name] - 1) for name in ("RMSE", "CRPS")}
    coverage = {n: (without[n] - n).abs() - (whole[n] - n).abs() for n in LEVELS}
    return pd.DataFrame(errors | coverage)


def largest(cost, sign):
    """Describe the largest loss (1) or gain (-1), measured against the thresholds."""
    sizes = (sign * cost / THRESHOLDS).stack()
    if sizes.max() < 1:
        return "None"
    task, measure = sizes.idxmax()
    if measure in LEVELS:
        return f"{abs(cost.loc[task, measure]):.1f} points at {measure}%, `{task}`"
    return f"{abs(cost.loc[task, measure]):.1f}% of {measure}, `{task}`"


def main(folder, *names):
    warnings.simplefilter("ignore", RuntimeWarning)
    cases = real_cases(folder) | SIMULATED
    whole = scores(cases.values())
    print(whole.round(3).to_string(), end="\n\n")
    print("| Rule | Largest loss without it | Largest gain without it |\n|---|---|---|")
    for rule in (each for each in RULES if not names or each.name in names):
        wanted = set(rule.cases.split())
        own = [case for name, case in cases.items() if wanted & {name, *case.kinds}]
        with rule.switch:
            cost = costs(scores(own), whole)
        print(f"| {rule.name} | {largest(cost, 1)} | {largest(cost, -1)} |", flush=True)


if __name__ == "__main__":
    main(data_folder(sys.argv[1:2], __doc__), *sys.argv[2:])
