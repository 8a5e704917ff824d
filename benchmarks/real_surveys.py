"""Deviance and one-thread CPU time on real surveys, beside mgcv's `bam` and GPBoost.

Each fifth of the sites is hidden in turn. The time is that of one fit and its predictions. mgcv
needs R's package of that name, and GPBoost the `benchmarks` extra. A peer has a field in space, a
mean for each year and a curve in each covariate, with depth on a log scale.
"""

import argparse
import os
import subprocess
import tempfile
import time
import zlib
from pathlib import Path
from typing import NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import pandas as pd
from cases import KM_PER_DEGREE
from scipy.special import rel_entr

from haarcast import Haarcast


class Survey(NamedTuple):
    file: str
    family: str
    value: str
    size: str | None = None
    covariates: tuple[str, ...] = ()

    def read(self, folder):
        """Give the rows, with places in kilometres and each site's fold."""
        rows = pd.read_parquet(folder / f"{self.file}.parquet")
        if "lon" in rows:
            x, y = rows.lon * np.cos(np.radians(rows.lat.mean())), rows.lat
            rows = rows.assign(x=1000 * KM_PER_DEGREE * x, y=1000 * KM_PER_DEGREE * y)
        return rows.assign(
            x=(rows.x - rows.x.mean()) / 1000,
            y=(rows.y - rows.y.mean()) / 1000,
            year=rows.get("year", 0),
            value=rows[self.value],
            size=rows[self.size] if self.size else 1.0,
            fold=rows.site.map(lambda site: zlib.crc32(site.encode()) % 5),
        )


SURVEYS = {
    "cod": Survey("pacific_cod", "tweedie", "density", None, ("depth",)),
    "cod-plain": Survey("pacific_cod", "tweedie", "density"),
    "dogfish": Survey("dogfish", "tweedie", "catch_weight", "area_swept", ("depth",)),
    "rockfish": Survey("yelloweye_rockfish", "negative_binomial", "count", "hooks", ("depth",)),
    "lark": Survey("crested_lark", "binomial", "crestlark"),
    "loa-loa": Survey("loa_loa", "binomial", "positive", "trials", ("elevation", "ndvi_max")),
}


def haarcast(survey, known, hidden):
    names, start = list(survey.covariates), time.process_time()
    role = "trials" if survey.family == "binomial" else "exposure"
    seen, wanted = (
        {"covariates": each[names] if names else None, role: each["size"]}
        for each in (known, hidden)
    )
    model = Haarcast(family=survey.family).fit(known.x, known.y, known.value, known.year, **seen)
    found = model.predict(hidden.x, hidden.y, **wanted)
    own = np.searchsorted(found.year, hidden.year), np.arange(len(hidden))
    return found["mean"].to_numpy()[own], time.process_time() - start


def with_log_depth(rows):
    return rows.assign(depth=np.log(rows.depth)) if "depth" in rows else rows


def mgcv(survey, known, hidden):
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in (("known", known), ("hidden", hidden)):
            with_log_depth(rows).to_csv(Path(folder, f"{name}.csv"), index=False)
        script = Path(__file__).resolve().with_name("bam.R")
        subprocess.run(
            ["Rscript", script, survey.family, *survey.covariates], cwd=folder, check=True
        )
        seconds, *mean = np.loadtxt(Path(folder, "found.txt"))
    return np.array(mean), seconds


def gpboost(survey, known, hidden):
    from gpboost import GPModel

    rows, seen = with_log_depth(pd.concat([known, hidden])), len(known)
    scores = rows[list(survey.covariates)].apply(lambda each: (each - each.mean()) / each.std())
    design = np.column_stack([pd.get_dummies(rows.year), scores, scores**2]).astype(float)
    is_share, size = survey.family == "binomial", known["size"].to_numpy(float)
    start = time.process_time()
    model = GPModel(
        gp_coords=known[["x", "y"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=1,
        **({"likelihood": "binomial_logit", "weights": size} if is_share else {}),
        **({} if is_share else {"likelihood": survey.family}),
    )
    offsets = {} if is_share else {"offset": np.log(size)}
    value = known.value.to_numpy() / (size if is_share else 1)
    model.fit(y=value, X=design[:seen], params={"maxit": 60}, **offsets)
    offsets |= {} if is_share else {"offset_pred": np.zeros(len(hidden))}
    at = hidden[["x", "y"]].to_numpy()
    rate = model.predict(gp_coords_pred=at, X_pred=design[seen:], **offsets)["mu"]
    return rate * hidden["size"].to_numpy(), time.process_time() - start


def deviance(survey, rows):
    """Give the mean binomial deviance of shares, and of all else Tweedie's with the power 1.5."""
    value, size = rows.value, rows["size"]
    if survey.family == "binomial":
        mean = rows["mean"].clip(1e-4 * size, (1 - 1e-4) * size)
        return 2 * (rel_entr(value, mean) + rel_entr(size - value, size - mean)).mean()
    root = np.sqrt(rows["mean"].clip(lower=value.mean() / 1000))
    return 4 * ((np.sqrt(value) - root) ** 2 / root).mean()


def main():
    methods = {each.__name__: each for each in (haarcast, mgcv, gpboost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("--cases", nargs="+", choices=SURVEYS, default=SURVEYS)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--folds", type=int, default=5, help="how many fifths to hide")
    given = parser.parse_args()
    for number, name in enumerate(given.cases):
        rows, found = (survey := SURVEYS[name]).read(given.data), []
        splits = [(rows[rows.fold != k], rows[rows.fold == k]) for k in range(given.folds)]
        if number == 0:
            haarcast(survey, *splits[0])  # Loads the kernels.
        for known, hidden in splits:  # The methods take turns, as the machine's speed drifts.
            for method in given.methods:
                mean, seconds = methods[method](survey, known, hidden)
                found.append(hidden.assign(method=method, mean=mean, seconds=seconds))
        for method, own in pd.concat(found).groupby("method", sort=False):
            ratio = own["mean"].sum() / own.value.sum()
            figures = f"deviance {deviance(survey, own):.4g}, sum {ratio:.2f}"
            print(f"{name:10} {method:9} {figures}, {own.seconds.mean():.2f} s", flush=True)


if __name__ == "__main__":
    main()
