"""Forecast land price returns in regions of Japan, beside the last value and `site_ar1`.

Usage: python benchmarks/forecasts.py DATA [REGION...]

Each year from 2012 to 2022 is forecast from all the years before it, at the sites that the last of
them has. The RMSE is the geometric mean of the years', so that no one year decides it. The column
`pooled` compares the RMSE of all rows together with the last value's.
"""

import sys
import warnings

import cases
import numpy as np
import pandas as pd
from common import data_folder

from haarcast import Haarcast
from haarcast.evaluation import baselines
from haarcast.observations import Observations

YEARS = range(2012, 2023)
GUESSES = ["last_value", "site_ar1"]
REGIONS = {
    "Tokyo": (138.9, 34.9, 140.9, 36.3),
    "Osaka": (134.9, 34.2, 136.1, 35.2),
    "Nagoya": (136.4, 34.6, 137.5, 35.6),
    "North Kyushu": (129.5, 32.5, 131.3, 34.0),
    "Sapporo": (140.5, 42.3, 142.5, 43.8),
    "Sendai": (139.8, 37.2, 141.7, 39.0),
    "Inland Sea": (132.0, 33.6, 134.3, 35.0),
    "Hokuriku": (136.0, 35.8, 139.5, 38.0),
    "Shizuoka": (137.5, 34.5, 138.9, 35.8),
    "North Tohoku": (139.5, 39.0, 142.2, 41.6),
    "South Kyushu": (129.9, 31.0, 132.0, 32.5),
    "Okinawa": (127.5, 26.0, 128.4, 27.0),
}
"""West, south, east and north, in degrees."""


def region(rows, west, south, east, north):
    """Give a region's rows, with places in kilometres and sites as numbers."""
    rows = rows[rows.x.between(west, east) & rows.y.between(south, north)]
    x = (rows.x - west) * cases.KM_PER_DEGREE * np.cos(np.radians(south))
    return rows.assign(x=x, y=(rows.y - south) * cases.KM_PER_DEGREE, site=rows.site.factorize()[0])


def forecast(rows, year):
    known = rows[rows.year < year]
    hidden = rows[(rows.year == year) & rows.site.isin(known.site[known.year == year - 1])]
    model = Haarcast().fit(known.x, known.y, known.value, known.year)
    found = model.predict(hidden.x, hidden.y, [year]).sel(year=year)
    columns = (known[name].to_numpy() for name in ("x", "y", "year", "value"))
    train = Observations(*columns, np.empty((len(known), 0)))
    targets = baselines.Targets._make(hidden[name].to_numpy() for name in baselines.Targets._fields)
    guesses = baselines.forecast(train, known.site.to_numpy(), targets)
    means = {"model": found["mean"].to_numpy()} | {name: guesses[name].mean for name in GUESSES}
    squares = {name: (hidden.value - mean) ** 2 for name, mean in means.items()}
    covered = hidden.value.between(found.lower.to_numpy(), found.upper.to_numpy())
    return pd.DataFrame(squares | {"year": year, "coverage": covered})


def score(squares):
    by_year = squares.groupby("year")[["model", *GUESSES]].mean()
    rmse = np.exp(np.log(by_year).mean() / 2)
    pooled = np.sqrt(squares.model.mean() / squares.last_value.mean())
    ratio = rmse.model / rmse[GUESSES].min()
    return {**rmse, "ratio": ratio, "pooled": pooled, "coverage": squares.coverage.mean()}


def main(folder, *names):
    warnings.simplefilter("ignore", RuntimeWarning)
    rows, scores = cases.returns(folder, "japan_land_prices.parquet"), {}
    for name in names or REGIONS:
        own = region(rows, *REGIONS[name])
        scores[name] = score(pd.concat(forecast(own, year) for year in YEARS))
    table = pd.DataFrame(scores).T
    table.loc["All"] = np.exp(np.log(table).mean())
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(data_folder(sys.argv[1:2], __doc__), *sys.argv[2:])
