"""The sites that the page holds, with their values and forecasts in the source's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from dask.delayed import delayed

from haarcast.arrays import Floats
from stages.columns import SIZE
from stages.contract import Context, StoredFile
from stages.facts.source import read_source
from stages.gaps import UNTIL
from stages.report.packing import names_within
from stages.report.reading import batches
from stages.report.surface import Surface

_MOST_SITES = 40_000
_MOST_VALUES = 400_000
_BYTES_OF_NAMES = 1_000_000


@dataclass(frozen=True)
class SiteRecords:
    names: list[str]
    places: Floats
    """On the canvas, in each site's last year."""
    years: list[int]
    values: Floats
    """Shape (years, sites). The mean where a site has several rows in a year. Under a family,
    the sum of its values over the sum of their sizes."""
    forecasts: Floats
    """Shape (coming years, 3, sites): the median or the mean rate, and its interval."""
    thinned: bool


def read_sites(context: Context, surface: Surface) -> SiteRecords:
    """All sites, or those whose ids have the lowest hashes: a sample that reruns repeat."""
    screened, coming = context.inputs["screened"], surface.years[surface.past :]
    years = [year for year in screened.years if year >= surface.years[0]]
    most = min(_MOST_SITES, _MOST_VALUES // (len(years) + 1 + 3 * len(coming)))
    transform = read_source(context).transform
    columns = ["x", "y", "original", "value"] + [UNTIL] * transform.is_change
    columns += [SIZE] * (SIZE in pq.read_schema(screened.files[0].path).names)
    tasks = [delayed(site_means)(screened.of_year(year), columns, most + 1) for year in years]
    by_year = dict(zip(years, context.compute("sites", tasks), strict=True))
    known = pd.concat(each[["site", "x", "y"]] for each in by_year.values())
    known = known.groupby(level=0).last()
    names = names_within(known["site"].iloc[:most], _BYTES_OF_NAMES)
    kept = known.iloc[: len(names)]
    values = {
        year: (each["original"] / each.get(SIZE, 1.0)).reindex(kept.index)
        for year, each in by_year.items()
    }
    if transform.is_change:
        # A return implies the year before's value.
        for year, each in by_year.items():
            earlier = transform.without_excess(
                each["original"].to_numpy(), each["value"].to_numpy()
            )
            base = pd.Series(earlier, each.index).reindex(kept.index)
            values[year - 1] = values.get(year - 1, base).fillna(base)
        for year, each in by_year.items():  # Inside a gap, no value was measured.
            values[year] = values[year].mask(each[UNTIL].reindex(kept.index) > year)
    return SiteRecords(
        names=names,
        places=surface.canvas.place(kept["x"], kept["y"]),
        years=sorted(values),
        values=np.array([values[year] for year in sorted(values)]),
        forecasts=_forecasts(context, coming, kept.index),
        thinned=len(kept) < len(known),
    )


def site_means(files: Sequence[StoredFile], columns: list[str], most: int) -> pd.DataFrame:
    """The columns' means at the sites with the lowest hashes, which are the index."""
    sums, totals = None, dict.fromkeys([*columns, "rows"], "sum") | {"site": "first"}
    # Positions are not averaged: a site may lie on the antimeridian.
    totals |= {name: "min" for name in ("x", "y") if name in columns}
    for batch in batches(files, ["site", *columns]):
        rows = batch.to_pandas().dropna().assign(rows=1)
        rows.index = pd.util.hash_array(rows["site"].to_numpy(object), categorize=False)
        if sums is not None and len(sums) == most:
            rows = rows[rows.index <= sums.index[-1]]
        sums = pd.concat([sums, rows]).groupby(level=0).agg(totals).iloc[:most]
    if sums is None:
        return pd.DataFrame(columns=["site", *columns], index=np.empty(0, np.uint64), dtype=float)
    return sums.assign(**{n: sums[n] / sums["rows"] for n in columns if totals[n] == "sum"})


def _forecasts(context: Context, years: list[int], sites: pd.Index) -> Floats:
    """Missing where the forecasts are for the user's own targets, which need not be sites."""
    found = np.full((len(years), 3, len(sites)), np.nan)
    if context.origins["forecasts"].settings["targets"] is not None:
        return found
    source, files = read_source(context), context.inputs["forecasts"].of_year
    columns = ["original_median", "original_lower", "original_upper"]
    if not source.transform.is_log:  # A family's figures are for each site's last size.
        columns = ["mean", "lower", "upper", *filter(None, [source.columns.size_role])]
    tasks = [delayed(site_means)(files(year), columns, len(sites)) for year in years]
    for ahead, means in enumerate(context.compute("forecasts", tasks)):
        figures = means[columns].reindex(sites).to_numpy(float).T
        found[ahead] = figures[:3] / (figures[3] if columns[3:] else 1.0)
    return found
