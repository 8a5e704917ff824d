"""Set-ups of gstat and GPBoost. Each gives the hidden rows' means and sds, and its CPU seconds."""

import subprocess
import tempfile
import time
from functools import partial, wraps
from pathlib import Path

import numpy as np
import pandas as pd

VECCHIA = {"gp_approx": "vecchia", "num_neighbors": 20}
MAX_GPBOOST_ROWS = 100_000  # Its set-ups had not finished the cloud gaps after seven minutes.


def timed(method):
    @wraps(method)
    def with_seconds(split, **options):
        start = time.process_time()
        return *method(split, **options), time.process_time() - start

    return with_seconds


def yearly_means(split):
    """At the known rows and at the hidden ones."""
    means = split.known.groupby("year").value.mean()
    return (rows.year.map(means).to_numpy() for rows in (split.known, split.hidden))


def gstat(split, *, by_year):
    """A fitted variogram and 30 neighbours. The seconds leave out starting R and reading files."""
    own, theirs = yearly_means(split)
    with tempfile.TemporaryDirectory() as folder:
        for name, z in (("known", split.known.value.to_numpy() - own), ("hidden", 0.0)):
            rows = getattr(split, name)
            table = pd.DataFrame(split.planar(rows), columns=["x", "y"])
            table = table.assign(z=z, group=rows.year.to_numpy() * by_year)
            table.to_csv(Path(folder, f"{name}.csv"), index_label="row")
        subprocess.run(["Rscript", Path(__file__).with_name("gstat.R"), folder], check=True)
        found = pd.read_csv(Path(folder, "kriged.csv"))
    sd = np.sqrt(found.variance.clip(1e-9)).to_numpy()
    return theirs + found["mean"].to_numpy(), sd, found.seconds[0]


@timed
def gpboost(split, *, years, smoothness=0.5):
    """A Matérn process on the departures. `years` are "apart", "pooled" or "an axis"."""
    from gpboost import GPModel

    def places(rows):
        return np.c_[rows.year, split.planar(rows)][:, years != "an axis" :]

    (own, theirs), (mean, variance) = yearly_means(split), np.empty((2, len(split.hidden)))
    groups = [rows.year.to_numpy() * (years == "apart") for rows in (split.known, split.hidden)]
    family = "matern_space_time" if years == "an axis" else "matern"
    for group in np.unique(groups[1]):
        seen, wanted = (each == group for each in groups)
        law = {"cov_function": family, "cov_fct_shape": smoothness}
        model = GPModel(gp_coords=places(split.known[seen]), **law, **VECCHIA)
        departures = (split.known.value.to_numpy() - own)[seen]
        model.fit(departures, np.ones((seen.sum(), 1)), params={"maxit": 60})
        at, ones = places(split.hidden[wanted]), np.ones((wanted.sum(), 1))
        found = model.predict(gp_coords_pred=at, X_pred=ones, predict_var=True)
        mean[wanted], variance[wanted] = found["mu"], found["var"]
    return theirs + mean, np.sqrt(variance)


@timed
def gpboost_with_trees(split):
    """100 trees on the covariates and the year, under the covariance of a linear fit."""
    from gpboost import Dataset, GPModel, train

    columns, value = [*split.covariates, "year"], split.known.value.to_numpy()
    terms = pd.get_dummies(split.known[columns].astype({"year": str}), drop_first=True, dtype=float)
    linear, boosted = (
        GPModel(gp_coords=split.planar(split.known), cov_function="exponential", **VECCHIA)
        for _ in range(2)
    )
    design = ((terms - terms.mean()) / terms.std()).assign(constant=1.0).to_numpy()
    linear.fit(value, design, params={"maxit": 40})
    law = np.ravel(linear.get_cov_pars())[:3]
    boosted.set_optim_params({"init_cov_pars": law})
    table = pd.get_dummies(pd.concat([split.known, split.hidden])[columns]).to_numpy(float)
    shape = {"learning_rate": 0.15 * law[0], "max_depth": 5, "num_leaves": 24, "verbose": -1}
    rows = Dataset(table[: len(value)], value)
    trees = train(shape, rows, 100, gp_model=boosted, train_gp_model_cov_pars=False)
    at = split.planar(split.hidden)
    found = trees.predict(table[len(value) :], gp_coords_pred=at, predict_var=True)
    return found["response_mean"], np.sqrt(found["response_var"])


def set_ups(peer, split):
    """By name. gstat is not run with covariates."""
    if split.covariates:
        return {"with trees": gpboost_with_trees} if peer == "gpboost" else {}
    is_panel = split.known.year.nunique() > 1
    if peer == "gstat":
        choices = {"pooled": False, "by year": True} if is_panel else {"pooled": False}
        return {name: partial(gstat, by_year=each) for name, each in choices.items()}
    if len(split.known) > MAX_GPBOOST_ROWS:
        return {}
    choices = ("pooled", "apart", "an axis") if is_panel else ("pooled",)
    rough = {f"years {each}": partial(gpboost, years=each) for each in choices}
    return rough | {"smooth": partial(gpboost, years="pooled", smoothness=1.5)}
