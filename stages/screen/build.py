"""The steps of the `screen` stage, the points that it hands on, and its notices."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from haarcast.observations import as_places
from haarcast.screening.faults import FOR_VALUES, OF_VALUES, REASONS, Fault
from haarcast.screening.strays import distant_years
from haarcast.screening.verdicts import Action, Screen, too_many
from stages.contract import Attrs, Context, Destination, StoredFile
from stages.facts.readings import ReadingFacts
from stages.facts.source import SourceDescription
from stages.facts.suspects import ReasonCount, Suspect, SuspectFacts
from stages.scratch.chunks import FILE_ROWS, Chunk, load
from stages.screen.listing import SCHEMA, SuspectLister, write_suspects
from stages.screen.search import Findings, count_settled, search
from stages.screen.writing import write_points
from stages.storage import open_parquet, write_table
from stages.tasks import run_tasks

_WORST, _KEPT = 3, 50
"""The suspects that the run prints, and those kept for the report."""


def build_screened(
    action: Action, threshold: float, through: int | None, context: Context
) -> Attrs:
    """Write `screened`, `replaced` and `suspects`, and return their attrs."""
    points, readings = context.inputs["points"], context.inputs["readings"]
    source = SourceDescription.of(points)
    transform = source.transform
    stray_years = [] if action == "off" else _stray_years(through, context)
    files = [f for year in points.years if year not in stray_years for f in points.of_year(year)]
    has_ids = source.columns.site is not None
    settled = files[: count_settled(files, through)]
    findings, later = Findings(), Findings()
    if action != "off":
        screen = Screen(threshold, transform.is_log, has_ids, source.family)
        findings, later = search(files, len(settled), screen, context)
    # The settled years alone decide what is left out, so that no later year can change that.
    left_out = _faults_left_out(action, findings, settled, context)
    mistimed = [file for file in points.files if file.year in stray_years]
    if left_out and _leaves_no_pattern(settled, mistimed, findings, left_out, context):
        context.notice(
            "No year has two different places without the suspect rows, so they are used. "
            "Check the x and y entries of source.columns."
        )
        left_out = frozenset({Fault.COPY})
    if Fault.GROSS_ERROR in left_out and (share := _excessive_share(later, files[len(settled) :])):
        context.notice(
            f"{share:.1%} of the values after {through} look like gross errors. The earlier years "
            "have few, so these are left out. If they are right, set stages.screen.action to flag."
        )
    findings.add(later)
    if Fault.STRAY_YEAR not in left_out:
        files += mistimed
    source, of_replaced = write_points(files, findings, left_out, through, context)
    names = sorted(ReadingFacts.of(readings).hashes)
    lister = SuspectLister(readings.files, names, transform, left_out)
    if action == "off":
        write_table(SCHEMA.empty_table(), context.destination("suspects").file())
    else:
        write_suspects(lister, files, findings, stray_years, context)
    summary = _summarise_suspects(context.destination("suspects"), context)
    if Fault.STRAY_PLACE in left_out and (stray_years or findings.counts[Fault.STRAY_PLACE]):
        source = source.model_copy(update=_extents(context.destination("screened")))
    return {"screened": source.as_attrs(), "replaced": of_replaced, "suspects": summary.as_attrs()}


def _stray_years(through: int | None, context: Context) -> list[int]:
    readings, points = context.inputs["readings"], context.inputs["points"]
    counts = {year: sum(file.rows for file in readings.of_year(year)) for year in readings.years}
    stray, distant = distant_years(counts)
    if through is not None and (settled := {y: n for y, n in counts.items() if y <= through}):
        stray = distant_years(settled)[0] + [year for year in stray if year > through]
    for year in distant:
        context.notice(
            f"{year} comes long after the year before it. If either is mistyped, correct it or "
            "set source.years."
        )
    return [] if set(points.years) <= set(stray) else stray


def _faults_left_out(
    action: Action, findings: Findings, files: Sequence[StoredFile], context: Context
) -> frozenset[int]:
    if action != "exclude":
        return frozenset()
    every = frozenset(Fault)
    if not (share := _excessive_share(findings, files)):
        return every
    context.notice(
        f"{share:.1%} of the values look like gross errors. So many are likelier to be "
        "the data's nature, so all are used. Check source.covariates, transform and missing."
    )
    return every - FOR_VALUES


def _excessive_share(findings: Findings, files: Sequence[StoredFile]) -> float:
    """Give the share of some files' values that are suspect if it is too many, or else 0."""
    suspect = sum(findings.counts[fault] for fault in OF_VALUES)
    rows = sum(file.rows for file in files) - findings.counts[Fault.COPY]
    return suspect / rows if too_many(suspect, rows) else 0.0


def _leaves_no_pattern(
    files: Sequence[StoredFile],
    mistimed: Sequence[StoredFile],
    findings: Findings,
    left_out: frozenset[int],
    context: Context,
) -> bool:
    """Whether only the rows to be left out give any year the two places that a model needs."""
    if not mistimed and not any(findings.counts[f] for f in left_out - {Fault.COPY}):
        return False
    checks = (
        partial(_has_two_places, files, findings.chunks, left_out),
        partial(_has_two_places, [*files, *mistimed], {}, left_out),
    )
    without, with_all = run_tasks(context, "count places", checks)
    return with_all and not without


def _has_two_places(
    files: Sequence[StoredFile], verdicts: Mapping[int, Sequence[Chunk]], left_out: frozenset[int]
) -> bool:
    """In any one year. Nearly always the first file settles it."""
    first: dict[int | None, complex] = {}
    for number, file in enumerate(files):
        rows = open_parquet(file.path).read(["east", "north"], use_threads=False)
        places = as_places(rows["east"].to_numpy(), rows["north"].to_numpy())
        if number in verdicts:
            found = load(verdicts[number], ["point", "fault"])
            is_out = np.isin(found["fault"].to_numpy(), list(left_out))
            places = np.delete(places, found["point"].to_numpy()[is_out] % FILE_ROWS)
        if len(places) and (places != first.setdefault(file.year, places[0])).any():
            return True
    return False


def _extents(screened: Destination) -> dict[str, tuple[float, ...]]:
    """Find the extents of the written points from their files' footers."""
    footers = [pq.read_metadata(path) for path in screened.folder.rglob("part-*.parquet")]
    groups = [each.row_group(number) for each in footers for number in range(each.num_row_groups)]

    def extent(*axes: str) -> tuple[float, ...]:
        columns = [footers[0].schema.names.index(axis) for axis in axes]
        ranges = [[group.column(column).statistics for group in groups] for column in columns]
        least = (min(group.min for group in each) for each in ranges)
        return (*least, *(max(group.max for group in each) for each in ranges))

    return {"extent": extent("east", "north"), "source_extent": extent("x", "y")}


def _summarise_suspects(suspects: Destination, context: Context) -> SuspectFacts:
    """Tell the user the counts and the worst rows, and give them as facts for the report."""
    tallies = (partial(_tally, path) for path in sorted(suspects.folder.glob("part-*.parquet")))
    counts, worst = Counter[tuple[str, bool]](), []
    for own_counts, own_worst in run_tasks(context, "count suspects", tallies):
        counts.update(own_counts)
        worst.append(own_worst)
    rows = tuple(Suspect(**row) for row in _worst(pa.concat_tables(worst)).to_pylist())
    reasons = tuple(ReasonCount(*kind, count) for kind, count in sorted(counts.items()))
    if counts:
        parts = (f"{why}: {n:,} ({'used' if used else 'left out'})" for why, used, n in reasons)
        total = f"{counts.total():,} suspect row{'s' * (counts.total() > 1)}"
        context.notice(f"{total}, listed in `suspects`; {'; '.join(parts)}.")
    for row in rows[:_WORST]:
        expected = f", expected about {row.expected:.4g}" if row.expected is not None else ""
        context.notice(
            f"{row.file}, line {row.line}: {row.reason}: {row.value:.10g} at "
            f"({row.x:.10g}, {row.y:.10g}) in {row.year}{expected}."
        )
    return SuspectFacts(reasons=reasons, worst=rows)


def _tally(path: Path) -> tuple[Counter[tuple[str, bool]], pa.Table]:
    rows = open_parquet(path).read(use_threads=False)
    kind = pc.list_element(pc.split_pattern(rows["reason"], ",", max_splits=1), 0)
    groups = pa.table({"kind": kind, "used": rows["used"]}).group_by(["kind", "used"])
    tallies = groups.aggregate([([], "count_all")]).to_pylist()
    return Counter({(each["kind"], each["used"]): each["count_all"] for each in tallies}), _worst(
        rows
    )


def _worst(rows: pa.Table) -> pa.Table:
    """Strays first, then values by score, then piles, and copies last."""
    last = [pc.equal(rows["reason"], REASONS[f]).to_numpy() for f in (Fault.CENTROID, Fault.COPY)]
    gravity = np.select(last, [0.0, -1.0], rows["score"].fill_null(np.inf).to_numpy())
    return rows.take(np.argsort(-gravity, kind="stable")[:_KEPT])
