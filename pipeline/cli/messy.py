"""Write the tutorial's files: simulated prices in spreadsheets with everyday flaws."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from openpyxl import Workbook

from haarcast.evaluation.simulation import simulate_panel
from pipeline.cli.simulate import check_vacant
from stages.contract import InputError

WORKBOOK, DISTRICTS, LATER = "prices.xlsx", "districts.geojson", "later"
_HEADER = ["Site", "Year", "Longitude", "Latitude", "Price"]
_YEAR, _PRICE = 1, 4
_LEAST_SITES, _LEAST_YEARS, _MOST_ROWS = 50, 3, 1_000_000
_CENTRES = {
    "North-west": (10.17, 50.42),
    "North": (10.48, 50.39),
    "North-east": (10.76, 50.44),
    "South-west": (10.13, 50.15),
    "South": (10.42, 50.12),
    "South-east": (10.74, 50.17),
}


def write_messy(folder: Path, sites: int, years: int, seed: int) -> int:
    """The last year goes into a file of its own. Returns the number of rows."""
    if sites < _LEAST_SITES or years < _LEAST_YEARS or sites * years > _MOST_ROWS:
        raise InputError(
            f"--messy needs {_LEAST_SITES} sites and {_LEAST_YEARS} years or more, and a sheet "
            f"holds at most {_MOST_ROWS:,} rows."
        )
    check_vacant(folder, ("prices*.xlsx", DISTRICTS, LATER))
    panel = pd.concat(pd.DataFrame(vars(chunk)) for chunk in simulate_panel(sites, years, seed))
    panel = panel.assign(site=panel["site"].map("S{:04}".format), price=panel["price"].round(-2))
    rows = panel[["site", "year", "lon", "lat", "price"]].to_numpy().tolist()
    last = rows[-1][_YEAR]
    (folder / LATER).mkdir(parents=True)
    _write_sheet(folder / LATER / f"prices_{last}.xlsx", [r for r in rows if r[_YEAR] == last])
    _write_sheet(folder / WORKBOOK, _spoiled([r for r in rows if r[_YEAR] < last], seed))
    (folder / DISTRICTS).write_text(json.dumps(_districts()), encoding="utf-8")
    return len(rows)


def _spoiled(rows: list[list[Any]], seed: int) -> list[list[Any]]:
    chosen = np.random.default_rng(seed).choice(np.arange(len(rows) // 2, len(rows)), 8, False)
    too_high, too_low, misdated, pasted, *empty = chosen
    copies = [list(row) for row in rows[pasted - 2 : pasted + 1]]
    rows[too_high][_PRICE] *= 10
    rows[too_low][_PRICE] /= 10
    rows[misdated][_YEAR] += 180
    for row, cell in zip(empty, ("n/a", None, "n/a", None), strict=True):
        rows[row][_PRICE] = cell
    total = sum(row[_PRICE] for row in rows if isinstance(row[_PRICE], float))
    return [*rows, *copies, [], ["Total", None, None, None, total]]


def _write_sheet(path: Path, rows: list[list[Any]]) -> None:
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Prices")
    for row in (["Simulated prices, which describe no real place"], [], _HEADER, *rows):
        sheet.append(row)
    book.save(path)


def _districts() -> dict[str, Any]:
    """The parts of the simulated region that are nearest to each centre."""
    region, centres = shapely.box(10.0, 50.0, 10.9, 50.55), shapely.points(list(_CENTRES.values()))
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=region).geoms
    shapes = (next(cell & region for cell in cells if cell.contains(each)) for each in centres)
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in zip(_CENTRES, shapes, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}
