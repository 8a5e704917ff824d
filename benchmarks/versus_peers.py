"""Errors and one-thread CPU times of the library's fit plus predict, beside gstat and GPBoost.

GPBoost needs the `benchmarks` extra, and gstat R's package of that name. The peers predict each
row in its own year alone, and we every place in every year. A star marks each peer's most
accurate set-up, or the fastest of several that tie.
"""

import argparse
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import cases
import numpy as np
import peers

from haarcast import Haarcast

PEERS = ("gstat", "gpboost")
REPEATS = 2


@peers.timed
def haarcast(split):
    known, hidden, names = split.known, split.hidden, split.covariates
    seen, wanted = (known[names], hidden[names]) if names else (None, None)
    model = Haarcast().fit(*split.planar(known).T, known.value, known.year, seen)
    found = model.predict(*split.planar(hidden).T, covariates=wanted)
    own = np.searchsorted(found.year, hidden.year), np.arange(len(hidden))
    return found["mean"].to_numpy()[own], found.sd.to_numpy()[own]


def measure(method, split):
    mean, sd, seconds = method(split)
    return cases.score(split.hidden.assign(mean=mean, sd=sd)) | {"seconds": seconds}


def beside_ours(method, split):
    """The machine's speed drifts, so a peer is set against our runs just before and after it."""
    before = [haarcast(split)[2] for _ in range(REPEATS)]
    result = measure(method, split)
    ours = np.median(before + [haarcast(split)[2] for _ in range(REPEATS)])
    return result | {"times ours": result["seconds"] / ours}


def show(name, label, result):
    print(f"{name:20}{label:26}", *(f"{k} {v:.4f}" for k, v in result.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("--cases", nargs="+", choices=cases.IN_SPACE, default=cases.IN_SPACE)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    given = parser.parse_args()
    for name in given.cases:
        haarcast(split := cases.IN_SPACE[name](given.data))  # Loads the kernels.
        show(name, "haarcast", measure(haarcast, split))
        for peer in given.peers:
            runs = {n: beside_ours(each, split) for n, each in peers.set_ups(peer, split).items()}
            ranks = {n: (round(each["rmse"], 3), each["seconds"]) for n, each in runs.items()}
            for label, result in runs.items():
                show(name, f"{peer}, {label}" + " *" * (label == min(ranks, key=ranks.get)), result)


if __name__ == "__main__":
    main()
