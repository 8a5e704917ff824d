"""What `predict` and `forecast` share: a task for each tile that kriges and writes its places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from dask.delayed import delayed
from scipy.special import ndtri

from haarcast.arrays import Floats, Ints
from haarcast.prediction import Prediction
from stages.answering import Answering
from stages.contract import Attrs, Context, InputError
from stages.intake.targets import stage_targets
from stages.modelling.fitted import Fitted
from stages.modelling.maps import map_cells
from stages.modelling.requests import Request, as_complex, distinct_places
from stages.modelling.states import StateKriger
from stages.modelling.tiles import Tile, index_of, plan_tiles
from stages.storage import SpatialIndex, write_table

Kriger = Callable[[Floats, Floats], Prediction]

_YEARS_PER_TASK = 12
_BYTES_PER_PLACE = 1000
_PARTS_PER_TILE = 1000


def build_predictions(settings: Answering, context: Context) -> Attrs:
    points, out = context.inputs["points"], context.destination("predictions")
    years = tuple(points.years)
    request = Request(_targets(settings, context) or index_of(points.files), years, out)
    if len(years) == 1 and (others := request.named_years() - set(years)):
        raise InputError(
            f"{settings.targets} asks for {min(others)}, but the source has only {years[0]}. "
            "Other years need two years of data or more."
        )
    return _answer(settings, context, request, "maps")


def build_forecasts(settings: Answering, horizon: int, context: Context) -> Attrs:
    points, out = context.inputs["points"], context.destination("forecasts")
    if len(points.years) < 2:
        context.notice("Skipped: a forecast needs two years of data or more.")
        return {}
    last = points.years[-1]
    years = tuple(range(last + 1, last + horizon + 1))
    places = _targets(settings, context) or index_of(points.of_year(last))
    request = Request(places, years, out, own_years=False)
    if (earliest := min(request.named_years(), default=last + 1)) <= last:
        raise InputError(
            f"{settings.targets} asks for a forecast of {earliest}, but the data run to {last}. "
            "Give later years or none, or use those targets in the predict stage."
        )
    return _answer(settings, context, request, "forecast_maps")


def _targets(settings: Answering, context: Context) -> SpatialIndex | None:
    if settings.targets is None:
        return None
    return stage_targets(Path(settings.targets), context.inputs["points"].attrs, context)


def _answer(settings: Answering, context: Context, request: Request, maps: str) -> Attrs:
    cells, grid = map_cells(context, settings.map_cells)
    write_table(cells, path := context.scratch / "map.parquet")
    on_map = Request(SpatialIndex.of([(path, None)]), request.every_year, context.destination(maps))
    years = sorted({*request.every_year, *request.named_years()})
    tasks = [
        delayed(job.run)(kriger, settings.coverage)
        for job, kriger in _plan(context, [request, on_map], years)
    ]
    context.compute("krige", tasks)
    return {maps: {"grid": grid}}


@dataclass(frozen=True)
class Job:
    """The places of one tile in a few years."""

    number: int
    tile: Tile
    years: tuple[int, ...]
    requests: tuple[Request, ...]

    def run(self, kriger: Kriger, coverage: float) -> None:
        places = distinct_places(self.requests, self.tile.owned)
        if places.empty:
            return
        prediction = kriger(places.to_numpy().real.copy(), places.to_numpy().imag.copy())
        for request in self.requests:
            for part, chunk in enumerate(request.chunks(self.tile.owned)):
                place = places.get_indexer(as_complex(chunk, ("_east", "_north")))
                for column, year in enumerate(self.years):
                    if len(rows := request.rows_for(chunk, year)):
                        answers = _describe(prediction, place[rows], column, coverage)
                        path = request.out.file(self.number * _PARTS_PER_TILE + part, year)
                        write_table(_beside(chunk.take(rows), answers), path)


def _plan(
    context: Context, requests: Sequence[Request], years: list[int]
) -> list[tuple[Job, Kriger]]:
    fitted, states = Fitted.of(context), index_of(context.inputs["states"].files)
    indexes = [states.for_years(fitted.summary.years[-1:]), *(each.index for each in requests)]
    tiles = plan_tiles(context, fitted.domain, indexes, context.task_bytes // _BYTES_PER_PLACE)
    groups = [tuple(years[i : i + _YEARS_PER_TASK]) for i in range(0, len(years), _YEARS_PER_TASK)]
    return [
        (
            Job(number, tile, group, tuple(each.within(tile.owned, group) for each in requests)),
            StateKriger(fitted, states, tile, group),
        )
        for group in groups
        for number, tile in enumerate(tiles)
    ]


def _describe(prediction: Prediction, places: Ints, column: int, coverage: float) -> dict[str, Any]:
    chosen = Prediction(*(array[places, column] for array in prediction))
    reach = ndtri((1 + coverage) / 2) * chosen.sd
    return {
        "mean": chosen.mean,
        "sd": chosen.sd,
        "lower": chosen.mean - reach,
        "upper": chosen.mean + reach,
        "sd_surface": chosen.surface_variance**0.5,
    }


def _beside(targets: pa.Table, answers: dict[str, Any]) -> pa.Table:
    """The targets' own columns and the answers. A clashing name gives way, with a prefix."""
    columns = {}
    for name in targets.column_names:
        if name not in ("_east", "_north", "_year"):
            label = name
            while label in (*answers, "year") or (label != name and label in targets.column_names):
                label = f"target_{label}"
            columns[label] = targets[name]
    return pa.table(columns | answers)
