"""Real data cut into rows to learn from and rows to predict, and the scores of a prediction.

docs/methods/accuracy.md says where each file of the data folder comes from.
"""

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

DEGREES, OHIO = "EPSG:4326", "EPSG:2834"
KM_PER_DEGREE = 111.2
BLOCK_FACTS = ["housing_median_age", "total_rooms", "population", "households", "median_income"]


class Split(NamedTuple):
    """Both tables have `site`, `year`, `x`, `y`, `value` and the covariates."""

    known: pd.DataFrame
    hidden: pd.DataFrame
    crs: str
    covariates: list

    def planar(self, rows):
        """Shape (rows, 2), in kilometres from the known rows' centre."""
        centre = self.known[["x", "y"]].mean()
        per_unit = KM_PER_DEGREE * np.array([np.cos(np.radians(centre.y)), 1])
        return (rows[["x", "y"]] - centre).to_numpy() * (per_unit if self.crs == DEGREES else 1e-3)


def is_hidden(sites):
    """A fifth of them, whatever their order."""
    return sites.map(lambda site: zlib.crc32(site.encode()) % 5 == 0)


def by_site(rows, crs=DEGREES, covariates=()):
    rows = rows[["site", "year", "x", "y", "value", *covariates]].dropna().reset_index(drop=True)
    hidden = is_hidden(rows.site)
    return Split(rows[~hidden], rows[hidden], crs, list(covariates))


def returns(folder, name="tokyo_land_prices.csv"):
    """With the log price that each starts from, as `level`."""
    path = folder / name
    rows = pd.read_csv(path, dtype={"site": str}) if ".csv" in name else pd.read_parquet(path)
    rows = rows.rename(columns={"lon": "x", "lat": "y"})
    before = pd.DataFrame({"site": rows.site, "year": rows.year + 1, "level": np.log(rows.price)})
    rows = rows.merge(before).sort_values(["site", "year"])
    return rows.assign(value=100 * (np.log(rows.price) - rows.level))


def tokyo(folder, covariates=()):
    rows = returns(folder)
    return by_site(rows[rows.year.between(2009, 2013)], DEGREES, covariates)


def sales(folder, covariates=()):
    rows = pd.read_csv(folder / "lucas_county_house_sales.csv", dtype={"site": str})
    return by_site(rows.assign(value=np.log(rows.price)), OHIO, covariates)


def census(folder):
    rows = pd.read_csv(folder / "california_housing.csv")
    places = {"site": rows.index.astype(str), "x": rows.longitude, "y": rows.latitude}
    rows = rows.assign(**places, year=1990, value=np.log(rows.median_house_value))
    return by_site(rows, DEGREES, BLOCK_FACTS)


def clouds(folder):
    rows = pd.read_parquet(folder / "heaton_satellite.parquet")
    rows = rows.assign(site=rows.index.astype(str), year=2016, x=rows.lon, y=rows.lat)
    rows = rows.assign(value=rows.temp).dropna(subset="value")
    clear, covered = (rows[rows.split == part] for part in ("train", "test"))
    return Split(clear, covered, DEGREES, [])


def next_years(folder, years_known):
    """A split for each of 2009 to 2022, scored at the sites that the year before has."""
    rows = returns(folder)
    for year in range(2009, 2023):
        known = rows[(rows.year < year) & (rows.year >= year - years_known)]
        staying = rows.site.isin(rows.site[rows.year == year - 1])
        yield Split(known, rows[staying & (rows.year == year)], DEGREES, [])


IN_SPACE = {
    "tokyo": tokyo,
    "changing-sites": lambda folder: by_site(returns(folder, "tokyo_prefecture_all_sites.csv")),
    "house-sales": sales,
    "surface-temperature": lambda f: by_site(clouds(f).known.sample(12_000, random_state=0)),
    "cloud-gaps": clouds,
    "house-features": lambda folder: sales(folder, ["living_area", "year_built"]),
    "california": census,
    "tokyo-features": lambda folder: tokyo(folder, ["land_use", "level"]),
}


def score(rows):
    """Of `mean` and `sd` against `value`. Losses are geometric means of the years' means."""
    z = ((rows.value - rows["mean"]) / rows.sd).abs()
    crps = rows.sd * (z * (1 - 2 * norm.sf(z)) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    losses = pd.DataFrame({"squares": (z * rows.sd) ** 2, "crps": crps})
    typical = np.exp(np.log(losses.groupby(rows.year.to_numpy()).mean()).mean())
    return {"rmse": typical.squares**0.5, "crps": typical.crps, "coverage": (z <= 1.96).mean()}
