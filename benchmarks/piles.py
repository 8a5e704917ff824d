"""How often the screen lists deeds, centroids and their innocent likenesses, in simulated sales.

Usage: python benchmarks/piles.py [SEEDS]
"""

import sys

import numpy as np
import pandas as pd

from haarcast import Haarcast
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Tile
from haarcast.screening.rows import SiteRows
from haarcast.screening.verdicts import Screen

YEARS = np.arange(2016, 2021)


class Town:
    """A square of side 1 with 1,000 sales in five years. Each method adds rows marked `odd`."""

    def __init__(self, seed, noise=0.15):
        self.rng, self.noise = np.random.default_rng(seed), noise
        self.waves, self.phases = self.rng.normal(0, 5, (2, 40)), self.rng.uniform(0, 7, 40)
        self.spot = self.rng.uniform(0.2, 0.8, 2)
        self.sales = self.sold(self.rng.random((1000, 2)), self.rng.choice(YEARS, 1000))

    def sold(self, places, year, sizes=0.0):
        """Sell homes whose log floor areas have the standard deviation `sizes`."""
        size = self.rng.normal(0, sizes, len(places))
        log = 0.09 * np.cos(places @ self.waves + self.phases).sum(axis=1) + 0.05 * (year - 2016)
        price = (2e5 * np.exp(log + size + self.rng.normal(0, self.noise, len(places)))).round()
        x, y = places.T
        return pd.DataFrame({"x": x, "y": y, "year": year, "price": price, "size": size})

    def plus(self, odd):
        rows = pd.concat([self.sales.assign(odd=False), odd.assign(odd=True)], ignore_index=True)
        return rows.assign(site=rows.index)

    def street(self, count, year=2020):
        return self.sold(self.spot + self.rng.normal(0, 0.003, (count, 2)), year)

    def deed(self, parcels):
        return self.plus(self.street(parcels).assign(price=lambda t: t.price.sum()))

    def new_houses(self, count, premium):
        return self.plus(self.street(count).assign(price=lambda t: premium * t.price.mean()))

    def centroids(self, count, across=1, years=YEARS):
        """Put `count` sales of each of `across` by `across` districts at its centre."""
        corners = np.repeat(np.indices((across, across)).reshape(2, -1).T, count, axis=0)
        places = (corners + self.rng.random(corners.shape)) / across
        x, y = (corners.T + 0.5) / across
        return self.plus(self.sold(places, self.rng.choice(years, len(x))).assign(x=x, y=y))

    def tower(self, count, sizes=0.0, years=YEARS[-1:], premium=1.5):
        flats = self.sold(np.tile(self.spot, (count, 1)), self.rng.choice(years, count), sizes)
        return self.plus(flats.assign(price=premium * flats.price))

    def station(self, count):
        """Read one dear site many times, to one significant figure or so."""
        rows = self.tower(count, 0.3, YEARS, premium=6)
        rows.loc[rows.odd, ["site", "price"]] = rows.assign(site=1000).round({"price": -5})
        return rows

    def rounded(self):
        """Round the prices to 50,000 and the places to a twentieth of the side."""
        rows = self.plus(self.sales[:0])
        rows[["x", "y"]] = (20 * rows[["x", "y"]]).round() / 20
        return rows.assign(price=5e4 * np.ceil(rows.price / 5e4), odd=True)

    def limited(self):
        """Cut the prices off at their lowest and highest fifths."""
        rows = self.plus(self.sales[:0])
        return rows.assign(price=rows.price.clip(*rows.price.quantile([0.2, 0.8])), odd=True)

    def counts(self):
        rows = self.plus(self.sales[:0])
        return rows.assign(price=self.rng.poisson((rows.price / 3e5) ** 2) * 1.0, odd=True)


def verdicts(rows, log=True, covariate=False, has_ids=True):
    """Screen some rows as one tile. Gives the reason for each listed row, by its index."""
    domain = Domain.around(0.0, 0.0, 1.0, 1.0)
    codes = domain.codes(rows.x.to_numpy(), rows.y.to_numpy())
    site = rows.groupby("site" if has_ids else ["x", "y"]).ngroup()
    rows = rows.assign(code=codes, site=site).sort_values(["year", "code", "site", "price"])
    given = SiteRows(
        *(rows[name].to_numpy() for name in ("x", "y", "year", "site")),
        np.log(rows.price.to_numpy()) if log else rows.price.to_numpy(),
        np.zeros(len(rows), np.int64),
        rows[["size"] * covariate].to_numpy(float),
        (False,) * covariate,
    )
    found = Screen(8.0, log, has_ids).in_tiles(given, Tile.at(domain), [Tile.at(domain)])
    return pd.Series(found.reason.to_numpy(), rows.index[found.row])


WRONG = {
    **{f"A deed for {n} parcels": (lambda t, n=n: t.deed(n), {}) for n in (3, 5, 25, 100)},
    "A deed for 5, with no log": (lambda t: t.deed(5), {"log": False}),
    "60 sales on one centroid": (lambda t: t.centroids(60), {}),
    "The same, with no log": (lambda t: t.centroids(60), {"log": False}),
    "The same, all in one year of five": (lambda t: t.centroids(60, years=YEARS[-1:]), {}),
    "15 sales on one centroid": (lambda t: t.centroids(15), {}),
    "30 sales on each of four centroids": (lambda t: t.centroids(30, 2), {}),
}
INNOCENT = {
    "25 new houses at one price, twice the usual": (lambda t: t.new_houses(25, 2), {}),
    "5 new houses at one price, 1.5 times the usual": (lambda t: t.new_houses(5, 1.5), {}),
    "A tower of 60 like flats": (lambda t: t.tower(60), {}),
    "The same, sold over five years": (lambda t: t.tower(60, years=YEARS), {}),
    "Varied flats, with size as a covariate": (
        lambda t: t.tower(60, 0.35, YEARS),
        {"covariate": True},
    ),
    "Varied flats without it, sold in one year": (lambda t: t.tower(60, 0.35), {}),
    "Varied flats without it, sold over five years": (lambda t: t.tower(60, 0.35, YEARS), {}),
    "A station with 200 readings": (lambda t: t.station(200), {}),
    "Rounded prices and places": (Town.rounded, {}),
    "Values cut off at two limits": (Town.limited, {}),
    "Counts with many zeros": (Town.counts, {"log": False}),
}


def shares_listed(seeds):
    for name, (make, options) in (WRONG | INNOCENT).items():
        shares, others = [], 0
        for seed in seeds:
            rows = make(Town(seed))
            reasons = verdicts(rows, **options)
            listed = rows.index.isin(reasons.index[reasons.str.contains("parcels|centroid")])
            shares.append(listed[rows.odd].mean())
            others += (~rows.odd[reasons.index]).sum()
        print(f"{name}: {np.mean(shares):.1%} of its rows listed, and {others} ordinary sales")


def errors_of_prediction(seeds):
    """Predict new sales near the flaw, with the screen and without it."""
    for name in ("A deed for 25 parcels", "60 sales on one centroid"):
        for screen in ("exclude", "off"):
            figures = []
            for seed in seeds:
                rows = WRONG[name][0](town := Town(seed))
                middle = rows[rows.odd][["x", "y"]].mean().to_numpy()
                new = town.sold(middle + town.rng.normal(0, 0.02, (200, 2)), YEARS[-1])
                model = Haarcast(screen=screen).fit(rows.x, rows.y, np.log(rows.price), rows.year)
                found = model.predict(new.x, new.y).sel(year=YEARS[-1])
                error = found["mean"].to_numpy() - np.log(new.price)
                figures.append([np.sqrt(np.mean(error**2)), float(found["sd"].median())])
            rmse, sd = np.mean(figures, axis=0)
            print(f"{name}, screen {screen}: RMSE {rmse:.3f}, sd {sd:.3f}")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    shares_listed(range(count))
    errors_of_prediction(range(min(count, 3)))
