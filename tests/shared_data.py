"""Real data, which is not part of the project. Tests that need it skip where it is absent."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DATA = Path(__file__).parents[2] / "shared" / "data"


def shared_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"needs the real data in ../shared/data/{name}")
    return DATA / name


def tokyo_prices():
    return pd.read_csv(shared_file("tokyo_land_prices.csv"), dtype={"site": str})


def tokyo_returns():
    prices = tokyo_prices()
    pairs = prices.merge(
        prices.assign(year=prices.year + 1), on=["site", "year"], suffixes=("", "0")
    )
    return pairs.assign(value=100 * np.log(pairs.price / pairs.price0))
