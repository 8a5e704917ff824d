"""What each page's Python examples should give, worked out without haarcast.

A check gets the names that the page defined, and runs in the folder of the sample. The lattice
page draws unit white noise, whose correlations are 0 and whose spectrum is flat.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal


def stored(dataset):
    return pd.read_parquet(f"data/output/{dataset}").astype({"year": int})


def prices(year):
    return pd.read_csv(f"data/sample/prices_{year}.csv", index_col="site")


def notebook(page):
    suspects, ahead, quantiles = page.shown[0], *page.shown[-2:]
    assert suspects[["row", "used"]].to_numpy().tolist() == [[7, False]]
    truth = page.depth(page.east, page.north, 2025).ravel()
    errors = page.now["mean"].to_numpy() - truth
    assert errors.std() < 0.1
    assert (np.abs(errors) < 1.96 * page.now.sd_surface).mean() > 0.9
    coming = page.depth(ahead.x, ahead.y, ahead.index.get_level_values("year"))
    assert len(ahead) == 400
    assert (ahead["mean"] - coming).std() < 0.15
    assert coming.between(ahead.lower, ahead.upper).mean() > 0.95
    assert quantiles[0] < (truth > 12).mean() < quantiles[2] < 1.3 * quantiles[0]


def export(page):
    loaded, returns = page.forecasts.to_dataframe(), 100 * np.log(prices(2018) / prices(2017)).price
    assert_array_equal(loaded["mean"], stored("forecasts")["mean"])
    assert set(loaded.year) == {2019, 2020}
    ahead = loaded[loaded.year == 2019].astype({"site": int}).set_index("site")
    assert ahead["mean"].corr(returns) > 0.3
    assert ahead.lower.mean() < returns.mean() < ahead.upper.mean()

    rows, radius = stored("predictions"), 6_378_137
    assert_allclose(page.places["mean"], rows["mean"])
    assert_allclose(page.places.geometry.x, radius * np.radians(rows.x))
    assert_allclose(page.places.geometry.y, radius * np.arcsinh(np.tan(np.radians(rows.y))))

    cells = stored("maps").query("year == 2018").sort_values(["y", "x"], ascending=[False, True])
    drawn = page.latest.to_dataframe().dropna().reset_index()
    assert_allclose(drawn[["x", "y", "mean"]], cells[["x", "y", "mean"]], rtol=1e-6)
    assert_allclose(page.band, page.latest)


def lattice(page):
    assert page.band.estimate.mean() == pytest.approx(np.nanvar(page.lattice), rel=0.02)
    assert ((page.band.lower < 1) & (page.band.upper > 1)).mean() > 0.8
    assert len(page.filled.mean) >= np.isnan(page.lattice).sum()
    # No neighbour says anything about white noise, so each prediction is the mean.
    assert np.sqrt(np.mean(page.filled.mean**2)) < 0.15
    assert np.mean(page.filled.variance) == pytest.approx(1, abs=0.1)
    assert 0.01 < min(page.p_values.values()) <= max(page.p_values.values()) <= 1
    assert page.median.estimate == pytest.approx(np.nanmedian(page.lattice))
    error = np.sqrt(np.pi / 2 / page.lattice.size)
    assert page.median.standard_error == pytest.approx(error, rel=0.25)


CHECKS = {"notebook.md": notebook, "export.md": export, "lattice.md": lattice}
