"""The promises of a run, with the real stages."""

import subprocess
import sys

import pipeline
from tests.runs.project import Project, prices

RESULTS = ("coefficients", "states", "predictions", "maps", "forecasts", "forecast_maps")


def test_a_second_run_does_nothing_and_loads_no_heavy_library(ordinary):
    assert ordinary.ran == ["ingest", "screen", "basis", "fit", "filter", "predict", "forecast"]
    command = [sys.executable, "-X", "importtime", "-c", "from pipeline.cli import main; main()"]
    done = subprocess.run(
        [*command, "run", "predict", "forecast"],
        cwd=ordinary.folder,
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "Nothing to do" in done.stderr
    assert "pydantic" in imported
    assert not imported & {"numpy", "pyarrow", "dask", "numba"}


def test_a_new_horizon_reruns_only_the_forecast(ordinary):
    ordinary.configure(forecast={"horizon": 3})
    assert ordinary.run().ran == ["forecast"]
    assert set(ordinary.read("forecasts").year) == {2016, 2017, 2018}


def test_a_new_year_is_the_only_one_ingested_and_matches_a_run_from_scratch(
    tmp_path, fit, by_each_method
):
    rows = prices()
    grown = Project(tmp_path / "grown", rows[rows.year < 2015], fit).run()
    before = {
        path: path.stat().st_ino
        for name in ("points", "screened", "coefficients")
        for path in grown.files(name)
    }
    grown.put(rows[rows.year == 2015])
    grown.run()
    assert before == {path: path.stat().st_ino for path in before}
    assert grown.log.count("3 of 4 years kept") == 4
    grown.assert_same(by_each_method, ("parameters", *RESULTS), 0)


def test_removed_years_leave_no_trace(tmp_path, ordinary):
    rows = prices()
    for year in (2014, 2015):
        (ordinary.folder / f"in_{year}.csv").unlink()
    fresh = Project(tmp_path / "fresh", rows[rows.year < 2014]).run()
    ordinary.run().assert_same(fresh, RESULTS, 0)


def test_shuffled_rows_rerun_only_ingest_and_screen(ordinary):
    ordinary.put(prices().sample(frac=1, random_state=0))
    assert ordinary.run().ran == ["ingest", "screen"]


def test_many_small_tiles_give_the_same_predictions_as_one(tmp_path, fit):
    whole = Project(tmp_path / "whole", prices(sites=1500, years=3), fit)
    whole.configure(fit={"frames": 2})
    tiled = whole.copy(tmp_path / "tiled").run_in_small_tasks(500_000)
    whole.run("predict", "forecast", "--workers", "1")
    for dataset in RESULTS:
        assert len(tiled.files(dataset)) > len(whole.files(dataset))
    tiled.assert_same(whole, RESULTS)


def test_bad_input_leaves_earlier_results_whole(ordinary):
    before = ordinary.read("forecasts")
    (ordinary.folder / "in_2016.csv").write_text("site,year,lon,lat\n1,2016,10,50\n")
    result = ordinary.command("run")
    assert result.exit_code == 2
    assert "in_2016.csv" in result.output
    assert "price" in result.output
    assert ordinary.read("forecasts").equals(before)
    assert ordinary.command("catalog", "--verify").exit_code == 0


def test_every_dataset_loads_lazily(ordinary):
    for name in ("points", "rejected", "parameters", *RESULTS):
        dataset = pipeline.load(name, ordinary.folder / "catalog.yaml")
        assert all(variable.chunks for variable in dataset.data_vars.values())
        assert len(dataset.to_dataframe()) == len(ordinary.read(name))
