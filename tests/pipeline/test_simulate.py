import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

from haarcast.evaluation.simulation import simulate_survey
from pipeline.cli import app, simulate
from stages.ingest.source import Source


def run(folder, years=3, seed=0, family="gaussian"):
    options = ["--sites", "50", "--years", str(years), "--seed", str(seed), "--family", family]
    return CliRunner().invoke(app, ["simulate", str(folder), *options], catch_exceptions=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("years", "transform"), [(1, "log"), (3, "log_return")])
def test_the_catalog_describes_one_file_a_year(tmp_path, years, transform):
    assert run(tmp_path, years).exit_code == 0
    text = (tmp_path / "catalog.yaml").read_text()
    source = yaml.safe_load(text)["source"]
    files = list(tmp_path.glob(source["path"]))
    assert (len(files), source["transform"]) == (years, transform)
    assert set(pd.read_csv(files[0]).columns) == set(source["columns"].values())
    assert "simulated" in text


def test_the_seed_decides_the_files(tmp_path):
    for name, seed in [("first", 0), ("again", 0), ("other", 1)]:
        run(tmp_path / name, seed=seed)
    assert contents(tmp_path / "first") == contents(tmp_path / "again")
    first, other = (sorted(contents(tmp_path / name).items())[1:] for name in ("first", "other"))
    assert first != other


def test_a_large_panel_has_the_same_rows_as_parquet(tmp_path, monkeypatch):
    run(tmp_path / "small", years=1)
    monkeypatch.setattr(simulate, "MAX_CSV_ROWS", 10)
    run(tmp_path / "large", years=1)
    (csv,), (parquet,) = tmp_path.glob("small/*.csv"), tmp_path.glob("large/*.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(parquet), pd.read_csv(csv), check_dtype=False)


@pytest.mark.parametrize("name", ["catalog.yaml", "prices_1900.csv"])
def test_files_in_the_way_are_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = run(tmp_path)
    assert (result.exit_code, name in result.stderr) == (2, True)
    assert contents(tmp_path) == {name: b"mine"}


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        ("poisson", lambda mean, size: mean),
        ("negative_binomial", lambda mean, size: mean + 0.5 * mean**2),
        ("binomial", lambda mean, size: mean * (1 - mean / size)),
        ("tweedie", lambda mean, size: 8 * mean**1.5),
    ],
)
def test_a_survey_follows_its_family_and_suits_its_catalog(tmp_path, family, variance):
    (rows,) = simulate_survey(40_000, 1, 0, family)
    mean = rows.size * rows.rate
    residuals = (rows.value - mean) / np.sqrt(variance(mean, rows.size))
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.03)

    assert run(tmp_path, family=family).exit_code == 0
    source = Source.model_validate(
        yaml.safe_load((tmp_path / "catalog.yaml").read_text())["source"]
    )
    first, *others = tmp_path.glob(source.path)
    assert (source.family, len(others)) == (family, 2)
    assert set(pd.read_csv(first).columns) == set(source.column_names)


def test_an_unknown_family_gets_the_nearest_name(tmp_path):
    result = run(tmp_path, family="poison")
    assert (result.exit_code, "poisson" in result.stderr) == (2, True)
