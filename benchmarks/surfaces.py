"""Check the surface of rho against a simulated truth, and fit it to Tokyo land prices.

Usage: python -m benchmarks.surfaces simulated | tokyo DATA [--pictures FOLDER]
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.spatial import KDTree

from benchmarks.common import data_folder, timed_run
from haarcast.matsuda.whittle import fit_years
from tests.haarcast.matsuda.simulated import Truth, Wave, simulate_cells

REPLICATES = 100
VARYING_RHO = Truth(atanh_rho=Wave(0.6, 0.5, (1, 1), 1.0))
VARYING_C_AND_RHO = replace(VARYING_RHO, log_c=Wave(0.7, 1.0, (1, 0)))
CASES = (
    ("rho varies", VARYING_RHO, 4000, 5, ["rho"]),
    ("rho varies", VARYING_RHO, 1000, 20, ["rho"]),
    ("C and rho vary", VARYING_C_AND_RHO, 4000, 5, ["rho"]),
    ("C and rho vary", VARYING_C_AND_RHO, 4000, 5, ["C", "rho"]),
    ("C and rho vary", VARYING_C_AND_RHO, 4000, 5, ["C", "d", "rho"]),
)
PERIODS = ((2004, 2008), (2009, 2013))
TOKYO_STATION = (139.767, 35.681)
CENTRE_KM = 10


def check_replicates(label, truth, sites, years, surfaces):
    u, v = (np.mgrid[:10, :10].reshape(2, -1) + 0.5) / 10
    panels = (simulate_cells(truth, seed, years, sites) for seed in range(REPLICATES))
    fits = [fit_years(*panel, truth.depth, surfaces=surfaces) for panel in panels]
    print(f"{label}, {sites} sites, {years} years: {sum(f.converged for f in fits)} converged")
    for name in surfaces:
        value, error = np.array([fit.surface(name, u, v) for fit in fits]).swapaxes(0, 1)
        miss = value - truth.surface(name, u, v)
        bias, ratio = miss.mean(axis=0), error.mean(axis=0) / value.std(axis=0, ddof=1)
        print(
            f"  {name:4}bias {bias.mean():+.3f} (largest {np.abs(bias).max():.3f}); "
            f"mean se {error.mean():.3f}; se / spread {ratio.mean():.2f} "
            f"({ratio.min():.2f} to {ratio.max():.2f}); "
            f"95% coverage {(np.abs(miss) < 1.96 * error).mean():.3f}"
        )


def fit_tokyo(path, years, surfaces):
    """Seconds of the whole command, the space-time estimates and the surfaces."""
    source = {
        "path": str(path),
        "columns": {"x": "lon", "y": "lat", "year": "year", "value": "price", "site": "site"},
        "crs": "EPSG:4326",
        "transform": "log_return",
        "years": list(years),
    }
    stages = {"fit": {"method": "paper", "surfaces": surfaces}}
    with tempfile.TemporaryDirectory() as folder:
        catalog = {"version": 1, "source": source, "output": "out", "stages": stages}
        Path(folder, "catalog.yaml").write_text(yaml.safe_dump(catalog))
        seconds, _ = timed_run(folder, "fit")
        parameters = pd.read_parquet(Path(folder, "out", "parameters"))
        grid = pd.read_parquet(Path(folder, "out", "surfaces"))
    return seconds, parameters[parameters.model == "space_time"], grid


def km_from_station(lon, lat):
    east = (lon - TOKYO_STATION[0]) * np.cos(np.radians(TOKYO_STATION[1]))
    return 111.2 * np.c_[east, lat - TOKYO_STATION[1]]


def print_zones(grid, sites):
    """The mean of the pointwise errors is an upper bound on the error of a zone's mean."""
    places = km_from_station(sites.lon, sites.lat)
    at_sites = grid.iloc[KDTree(km_from_station(grid.x, grid.y)).query(places)[1]]
    central = np.hypot(*places.T) < CENTRE_KM
    for zone, rows in (("centre", at_sites[central]), ("suburbs", at_sites[~central])):
        print(
            f"  {zone:8}{len(rows):5} sites  rho {rows.rho.mean():.2f}  se {rows.rho_se.mean():.3f}"
        )


def draw(grid, path):
    import matplotlib.pyplot as plt

    names = [name for name in ("rho", "rho_se", "C", "d") if name in grid]
    figure, axes = plt.subplots(1, len(names), figsize=(5 * len(names), 4), layout="constrained")
    for axis, name in zip(axes, names, strict=True):
        image = grid.pivot(index="y", columns="x", values=name)
        limits = {"vmin": -1, "vmax": 1, "cmap": "RdBu_r"} if name == "rho" else {}
        figure.colorbar(axis.pcolormesh(image.columns, image.index, image, **limits))
        axis.plot(*TOKYO_STATION, "k+")
        axis.set_title(f"{path.stem}: {name}")
    figure.savefig(path, dpi=80)


def check_tokyo(path, pictures):
    prices = pd.read_csv(path, dtype={"site": str})
    for surfaces in (["rho"], ["C", "rho"], ["C", "d", "rho"]):
        for first, last in PERIODS:
            seconds, estimates, grid = fit_tokyo(path, (first, last), surfaces)
            print(f"{first}-{last}, surfaces of {', '.join(surfaces)}: {seconds:.1f} s")
            print(
                "  "
                + "; ".join(f"{e.name} {e.estimate:.2f} {e.status}" for e in estimates.itertuples())
            )
            print_zones(grid, prices[prices.year.between(first, last)].drop_duplicates("site"))
            if pictures:
                draw(grid, pictures / f"{first}_{'_'.join(surfaces)}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["simulated", "tokyo"])
    parser.add_argument("data", nargs="*")
    parser.add_argument("--pictures", type=Path, help="a folder for maps; needs matplotlib")
    arguments = parser.parse_args()
    if arguments.part == "simulated":
        for case in CASES:
            check_replicates(*case)
    else:
        folder = data_folder(arguments.data, __doc__)
        check_tokyo(folder / "tokyo_land_prices.csv", arguments.pictures)
