"""Errors and coverage of the command, with default settings, on real data.

Usage: python benchmarks/accuracy.py DATA [CASE...]
"""

import json
import sys
import tempfile
from pathlib import Path

import cases
import pandas as pd
from common import data_folder, timed_run

YEARS_KNOWN = {"forecast": 5, "forecast-long": 100}


def predicted(split, stage):
    """The hidden rows, with their `mean` and `sd`."""
    roles = ["site", "year", "x", "y", "value"]
    source = {"path": "known.parquet", "columns": dict(zip(roles, roles, strict=True))}
    source |= {"crs": split.crs, "covariates": split.covariates}
    catalog = {"version": 1, "source": source, "stages": {stage: {"targets": "hidden.parquet"}}}
    with tempfile.TemporaryDirectory() as name:
        for table in ("known", "hidden"):
            rows = getattr(split, table)[[*roles, *split.covariates]]
            rows.to_parquet(Path(name, f"{table}.parquet"), index=False)
        Path(name, "catalog.yaml").write_text(json.dumps(catalog))
        timed_run(name, stage)
        dataset = "predictions" if stage == "predict" else "forecasts"
        return pd.read_parquet(Path(name, "data/output", dataset)).astype({"year": int})


def last_value(split):
    last = split.known[split.known.year == split.known.year.max()].set_index("site").value
    return split.hidden.assign(mean=split.hidden.site.map(last), sd=1.0)


def main(folder, *names):
    for name in names or [*cases.IN_SPACE, *YEARS_KNOWN]:
        if name in YEARS_KNOWN:
            splits = list(cases.next_years(folder, YEARS_KNOWN[name]))
            rows = pd.concat([predicted(each, "forecast") for each in splits], ignore_index=True)
            naive = cases.score(pd.concat(map(last_value, splits), ignore_index=True))
            scores = cases.score(rows) | {"last value's rmse": naive["rmse"]}
        else:
            scores = cases.score(predicted(cases.IN_SPACE[name](folder), "predict"))
        print(f"{name:20}", *(f"{key} {value:.4f}" for key, value in scores.items()), flush=True)


if __name__ == "__main__":
    main(data_folder(sys.argv[1:2], __doc__), *sys.argv[2:])
