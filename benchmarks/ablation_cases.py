"""The cases of the ablation benchmark: real splits, and simulated fields and panels."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cases
import numpy as np
import pandas as pd
from truth import gaussian_panel, matern_fields

from haarcast import Haarcast


class Task(NamedTuple):
    """Rows for a fitted model to predict."""

    name: str
    model: Haarcast
    rows: pd.DataFrame
    covariates: tuple = ()
    target: str = "value"
    """A new `value`, the `surface` without noise, or the surface's mean over each `area`."""


class Case(NamedTuple):
    tasks: Callable
    kinds: set
    """The kinds of rule that can affect it."""


SIMULATED = {}


def fitted(rows, covariates=()):
    given = rows[list(covariates)] if covariates else None
    errors = rows.get("standard_error")
    return Haarcast().fit(rows.x, rows.y, rows.value, rows.year, given, standard_error=errors)


def real_tasks(name, splits):
    for split in splits:
        known, hidden = (
            rows.assign(x=split.planar(rows)[:, 0], y=split.planar(rows)[:, 1])
            for rows in (split.known, split.hidden)
        )
        yield Task(name, fitted(known, split.covariates), hidden, tuple(split.covariates))


def regional_forecasts(folder):
    """Forecast 25 sites' returns from 12 years, in Japan's eight fullest one-degree squares."""
    prices = pd.read_parquet(folder / "japan_land_prices.parquet").astype({"site": str})
    prices = prices.sort_values(["site", "year"]).rename(columns={"lon": "x", "lat": "y"})
    prices["value"] = 100 * np.log(prices.price).groupby(prices.site).diff()
    rows = prices[prices.groupby("site").year.transform("size") == 40].dropna()
    squares = sorted(rows.groupby([rows.x // 1, rows.y // 1]), key=lambda each: -len(each[1]))
    for number, (_, region) in enumerate(squares[:8]):
        own = region[region.site.isin(region.site.drop_duplicates().sample(25, random_state=0))]
        for year in range(1996 + number % 4, 2023, 4):
            known = own[own.year.between(year - 12, year - 1)]
            yield cases.Split(known, own[own.year == year], cases.DEGREES, [])


def real_cases(folder):
    """Give the cases of benchmarks/accuracy.py, and forecasts in other regions, by name."""
    splits = {name: [make(folder)] for name, make in cases.IN_SPACE.items()}
    kinds = {
        name: {"covariates"} if own[0].covariates else {"space"} for name, own in splits.items()
    }
    splits["forecast"] = list(cases.next_years(folder, 5))
    splits["forecast-long"] = list(cases.next_years(folder, 100))[1::2]
    splits["forecast-regions"] = list(regional_forecasts(folder))
    return {
        name: Case(partial(real_tasks, name, own), kinds.get(name, {"forecast"}))
        for name, own in splits.items()
    }


def simulated(replicates, kinds):
    def register(case):
        name = case.__name__.replace("_", "-")

        def tasks():
            for seed in range(replicates):
                for task, *rest in case(np.random.default_rng([seed, 20])):
                    yield Task(f"{name}: {task}", *rest)

        SIMULATED[name] = Case(tasks, set(kinds.split()))
        return case

    return register


def panel(rng, sites, years, smoothness, noise=0.3):
    """With 300 more sites to hide. `surface` is the value without its noise."""
    rows = gaussian_panel(rng.integers(2**31), sites + 300, years, smoothness, noise=0.0)
    rows = rows.assign(surface=rows.value, hidden=rows.site >= sites)
    return observed(rng, rows, noise)


def observed(rng, rows, noise):
    return rows.assign(value=rows.surface + noise * rng.standard_normal(len(rows)))


def in_hole(rows):
    return np.hypot(rows.x - 0.5, rows.y - 0.5) < 0.17


def among_sites_and_in_a_hole(rows):
    model = fitted(rows[~rows.hidden & ~in_hole(rows)])
    yield "hidden sites", model, rows[rows.hidden & ~in_hole(rows)]
    yield "a hole", model, rows[in_hole(rows)]


def now_and_next_year(rows):
    last = rows.year == rows.year.max()
    model = fitted(rows[~rows.hidden & ~last])
    yield "hidden sites", model, rows[rows.hidden & ~last]
    yield "next year", model, rows[last & ~rows.hidden]


@simulated(24, "space")
def few_sites(rng):
    rows = panel(rng, 50, 1, rng.choice([0.5, 2.5]))
    yield "hidden sites", fitted(rows[~rows.hidden]), rows[rows.hidden]


@simulated(6, "space")
def rough_field(rng):
    yield from among_sites_and_in_a_hole(panel(rng, 1500, 1, 0.5))


@simulated(6, "space")
def smooth_field(rng):
    yield from among_sites_and_in_a_hole(panel(rng, 1500, 1, 2.5, noise=0.1))


@simulated(3, "space")
def exact_field(rng):
    yield from among_sites_and_in_a_hole(panel(rng, 1500, 1, 2.5, noise=0.0))


@simulated(6, "space")
def beyond_the_data(rng):
    rows = panel(rng, 1500, 1, 1.5, noise=0.1)
    rows = rows.assign(value=rows.value + 4 * rows.x)
    inside = (rows.x < 0.3) & (rows.y < 0.3)
    yield "far targets", fitted(rows[inside]), rows[rows.hidden & (rows.x > 0.6)]


@simulated(6, "space forecast")
def stations(rng):
    """A smooth panel that misses its fourth year."""
    rows = panel(rng, 300, 9, 1.5)
    seen = (rows.year != 2003) & (rows.year < 2006)
    model = fitted(rows[seen & ~rows.hidden])
    yield "hidden sites", model, rows[seen & rows.hidden]
    yield "a second value", model, observed(rng, rows[seen & ~rows.hidden], 0.3)
    yield "the surface at sites", model, rows[seen & ~rows.hidden], (), "surface"
    yield "a missing year", model, rows[(rows.year == 2003) & ~rows.hidden]
    yield "next year", model, rows[(rows.year == 2006) & ~rows.hidden]
    yield "next year, new sites", model, rows[(rows.year == 2006) & rows.hidden]
    yield "three years ahead", model, rows[(rows.year == 2008) & ~rows.hidden]


@simulated(24, "forecast")
def small_network(rng):
    yield from now_and_next_year(panel(rng, 40, int(rng.integers(4, 12)), 0.5))


@simulated(4, "space forecast")
def sales(rng):
    """No site repeats."""
    rows = panel(rng, 1800, 6, 1.5)
    rows = rows[rows.hidden | (rows.site % 6 == rows.year % 6)]
    yield from now_and_next_year(rows)
    known = rows[~rows.hidden & (rows.year < 2005)]
    yield "a second value", fitted(known), observed(rng, known, 0.3)


@simulated(4, "forecast")
def sales_grow_noisier(rng):
    """The first two of seven years show the map best, and no site repeats."""
    rows = lasting_map(rng, 1600, 8, 0.5)
    rows = rows[rows.hidden | (rows.site % 8 == rows.year % 8)]
    rows = observed(rng, rows, np.where(rows.year < 2002, 0.1, 1.0))
    model = fitted(rows[~rows.hidden & (rows.year < 2007)])
    yield "next year", model, rows[rows.hidden & (rows.year == 2007)], (), "surface"


def lasting_map(rng, sites, years, smoothness):
    """A map that never changes, and rises to the east."""
    rows = panel(rng, sites, years, smoothness)
    first = rows.groupby("site").surface.transform("first")
    return rows.assign(surface=first + 4 * rows.x)


@simulated(4, "space forecast")
def changing_noise(rng):
    rows = lasting_map(rng, 300, 7, 2.5)
    noise = 0.3 * np.exp(0.6 * rng.standard_normal(7))
    yield from now_and_next_year(observed(rng, rows, noise[rows.year - 2000]))


@simulated(6, "forecast")
def halves_take_turns(rng):
    rows = observed(rng, lasting_map(rng, 160, 9, 1.5), 0.3)
    due = (rows.x < 0.5) == (rows.year % 2 == 0)
    yield from now_and_next_year(rows[due | rows.hidden | (rows.year == 2008)])


@simulated(6, "forecast")
def network_moves_east(rng):
    rows = observed(rng, lasting_map(rng, 250, 9, 1.5), 0.3)
    open_site = np.abs(rows.x - 0.3 - 0.05 * (rows.year - 2000)) < 0.3
    yield from now_and_next_year(rows[open_site])


@simulated(6, "forecast")
def yearly_weather(rng):
    """Each year's mean is new, and owes nothing to the last."""
    rows = lasting_map(rng, 40, 16, 1.5)
    rows["surface"] += rng.standard_normal(16)[rows.year - 2000]
    rows = observed(rng, rows[~rows.hidden], 0.3)
    yield "next year", fitted(rows[rows.year < 2015]), rows[rows.year == 2015]


@simulated(6, "forecast")
def steady_growth(rng):
    """Yearly growth is 0.5, and strays from that for a few years at a time."""
    rows = lasting_map(rng, 40, 16, 1.5)
    strays = np.convolve(0.1 * rng.standard_normal(19), np.ones(4), "valid")
    rows["surface"] += np.cumsum(0.5 + rng.choice([0.1, 2.0]) * strays)[rows.year - 2000]
    rows = observed(rng, rows[~rows.hidden], 0.3)
    yield "two years ahead", fitted(rows[rows.year < 2014]), rows[rows.year == 2015]


@simulated(4, "forecast")
def places_drift_apart(rng):
    """The slopes are a field of their own, or in half the replicates they steepen the map."""
    rows = lasting_map(rng, 160, 12, 1.5)
    own = matern_fields(rng, rows[["x", "y"]].to_numpy(), 1.5, 0.3, 1)[:, 0]
    slope = 0.15 * (own if rng.random() < 0.5 else rows.surface - rows.surface.mean())
    rows = observed(rng, rows.assign(surface=rows.surface + slope * (rows.year - 2000)), 0.3)
    model = fitted(rows[~rows.hidden & (rows.year < 2009)])
    yield "three years ahead", model, rows[~rows.hidden & (rows.year == 2011)]


@simulated(4, "space")
def sites_in_close_pairs(rng):
    """Each site is measured at two places a tiny step apart, which share their error."""
    rows = panel(rng, 400, 1, 1.5)
    known = rows[~rows.hidden]
    twins = known.assign(x=known.x + 1e-5 * rng.standard_normal(len(known)))
    yield "hidden sites", fitted(pd.concat([known, observed(rng, twins, 0.01)])), rows[rows.hidden]
    twins = twins.assign(value=twins.value + 0.01 * rng.standard_normal(len(twins)))
    yield "with one error", fitted(pd.concat([known, twins])), rows[rows.hidden]


@simulated(3, "space")
def equal_readings(rng):
    """Each value is listed two or three times, as under several ids, and the screen is off."""
    rows = panel(rng, 400, 1, 1.5)
    known = rows[~rows.hidden]
    known = known.loc[known.index.repeat(rng.integers(2, 4, len(known)))]
    model = Haarcast(screen="off").fit(known.x, known.y, known.value, known.year)
    yield "hidden sites", model, rows[rows.hidden]
    yield "a second value", model, observed(rng, rows[~rows.hidden], 0.3)


@simulated(8, "space")
def faint_signal(rng):
    rows = panel(rng, 600, 1, 1.5, noise=1.5)
    model = fitted(rows[~rows.hidden])
    yield "hidden sites", model, rows[rows.hidden]
    yield "the surface", model, rows[rows.hidden], (), "surface"
    yield "the surface at sites", model, rows[~rows.hidden], (), "surface"


@simulated(3, "space")
def town_and_country(rng):
    """A quarter of the sites lie in a town a hundredth as wide, with a pattern of its own."""
    country, town = panel(rng, 1200, 1, 0.5), panel(rng, 400, 1, 0.5)
    town = town.assign(x=0.5 + town.x / 100, y=0.5 + town.y / 100)
    model = fitted(pd.concat([country, town]).query("not hidden"))
    yield "hidden sites in the town", model, town[town.hidden]


@simulated(6, "errors")
def rough_and_precise_rows(rng):
    rows = panel(rng, 600, 1, 1.5)
    rows["standard_error"] = np.where(rng.random(len(rows)) < 0.2, 0.1, 1.0)
    rows = observed(rng, rows, rows.standard_error)
    yield "the surface", fitted(rows[~rows.hidden]), rows[rows.hidden], (), "surface"


@simulated(12, "areas")
def districts(rng):
    """Noisy sales over eight years. Each of 25 districts is a grid of hidden places."""
    grid = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    places, year = np.r_[rng.random((2400, 2)), grid], np.r_[np.arange(2400) % 8, np.full(900, 7)]
    fields = matern_fields(rng, places, rng.choice([0.5, 1.5]), 0.1, 9)
    lags = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    by_year = fields[:, :1] + fields[:, 1:] @ np.linalg.cholesky(0.7**lags).T
    rows = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "year": year})
    rows["surface"] = by_year[np.arange(len(year)), year] / 2
    rows["area"] = rows.x * 5 // 1 + 5 * (rows.y * 5 // 1)
    yield "means", fitted(observed(rng, rows[:2400], 0.7)), rows[2400:], (), "area"


@simulated(24, "areas")
def whole_region(rng):
    rows = panel(rng, 100, 11, 1.5).assign(area=0)
    last = rows.year == 2010
    yield (
        "next year's mean",
        fitted(rows[~rows.hidden & ~last]),
        rows[rows.hidden & last],
        (),
        "area",
    )


@simulated(4, "gaps")
def gaps_in_sales(rng):
    """A third of the sales lack the floor area, and those are cheaper. The rooms are all known."""
    rows = panel(rng, 400, 1, 1.5)
    size = rng.standard_normal(len(rows))
    gap, rooms = rng.random(len(rows)) < 1 / 3, size + rng.standard_normal(len(rows))
    rows = rows.assign(size=np.where(gap, np.nan, size), rooms=rooms, value=rows.value + size - gap)
    model = fitted(rows[~rows.hidden], ["size", "rooms"])
    yield "complete targets", model, rows[rows.hidden & ~gap], ["size", "rooms"]
    yield "targets with a gap", model, rows[rows.hidden & gap], ["size", "rooms"]


@simulated(2, "gaps")
def gaps_at_stations(rng):
    """A fifth of the stations have no height in any year."""
    rows = panel(rng, 200, 7, 1.5)
    height = rng.standard_normal(500)[rows.site]
    rows = rows.assign(height=np.where(rows.site % 5, height, np.nan), value=rows.value + height)
    last = rows.year == rows.year.max()
    model = fitted(rows[~rows.hidden & ~last], ["height"])
    yield "next year", model, rows[~rows.hidden & last], ["height"]
    yield "hidden sites", model, rows[rows.hidden & ~last], ["height"]


@simulated(4, "designs")
def awkward_design(rng):
    """Useless covariates: a rate that hardly varies within a year, or as many as there are rows."""
    rows = panel(rng, 100, 4, 1.5)
    rate = rng.standard_normal(4)[rows.year - rows.year.min()] + rng.normal(0, 1e-3, len(rows))
    model, hidden = fitted(rows.assign(rate=rate)[~rows.hidden], ["rate"]), rows.hidden
    yield "another rate", model, rows.assign(rate=rate + 0.1)[hidden], ["rate"]
    names = [f"c{number}" for number in range(95)]
    rows = panel(rng, 100, 1, 1.5).reset_index(drop=True)
    rows = rows.join(pd.DataFrame(rng.standard_normal((len(rows), 95)), columns=names))
    yield "95 covariates", fitted(rows[~rows.hidden], names), rows[rows.hidden], names


@simulated(2, "covariates")
def curved_effect(rng):
    """A third of the sites have a history. The covariate stays with its site."""
    rows = panel(rng, 1200, 3, 1.5)
    size = rng.standard_normal(1500)[rows.site] + rows.x
    rows = rows.assign(size=size, surface=rows.surface + 0.5 * size + 0.6 * np.cos(2 * size))
    rows = observed(rng, rows, 0.3)
    known = rows[~rows.hidden & ((rows.site < 400) | (rows.site % 3 == rows.year % 3))]
    model, again = fitted(known, ["size"]), observed(rng, known, 0.3)
    yield "hidden sites", model, rows[rows.hidden], ["size"]
    yield "a site with one value", model, again[again.site >= 400], ["size"]
    yield "targets with a gap", model, rows[rows.hidden].assign(size=np.nan), ["size"]
    yield "a code for no data", model, rows[rows.hidden].assign(size=-9999.0), ["size"]
    yield "a site with three", model, again[again.site < 400], ["size"]


@simulated(2, "covariates")
def narrow_rule(rng):
    """Only large houses of one vintage are dear, which curves and products do not catch."""
    rows, names = panel(rng, 1200, 3, 1.5), ["size", "age"]
    size, age = rng.uniform(-2, 2, (2, 1500))[:, rows.site]
    effect = 2.0 * (size > 0) * (np.abs(age - 1) < 0.3)
    rows = observed(rng, rows.assign(size=size, age=age, surface=rows.surface + effect), 0.3)
    known = rows[~rows.hidden & (rows.site % 3 == rows.year % 3)]
    model = fitted(known, names)
    yield "hidden sites", model, rows[rows.hidden], names
    yield "a site with one value", model, observed(rng, known, 0.3), names
    yield "targets with a gap", model, rows[rows.hidden].assign(age=np.nan), names


@simulated(2, "covariates")
def changing_mix(rng):
    """Size pays only in new houses, and the two go together in the later years alone."""
    rows = panel(rng, 1200, 4, 1.5)
    size, age = rng.standard_normal((2, len(rows)))
    age -= size * (rows.year > rows.year.median()).to_numpy()
    effect = np.maximum(size, 0) * (age < 0)
    rows = observed(rng, rows.assign(size=size, age=age, surface=rows.surface + effect), 0.3)
    model = fitted(rows[~rows.hidden & (rows.site % 4 == rows.year % 4)], ["size", "age"])
    hidden = rows.hidden.to_numpy()
    yield "hidden sites", model, rows[hidden], ["size", "age"]
    average = rows.assign(value=rows.value - effect + effect.mean())
    yield "the average house", model, average[hidden], []
