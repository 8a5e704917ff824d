"""The steps of the `ingest` stage, and what each takes over from the last run."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from functools import partial

import pyarrow as pa

from haarcast.quadtree.domain import Domain
from stages import rejections
from stages.columns import REPLICATE
from stages.contract import Attrs, Context
from stages.facts.source import ColumnNames, CovariateFacts, SourceDescription
from stages.ingest.bulk import Bulk
from stages.ingest.facts import SourceFacts, YearFacts
from stages.ingest.gaps import NO_HOLES, describe_holes, find_holes, key_of_holes, years_needed
from stages.ingest.notices import doubt_years, give_notices
from stages.ingest.opening import SourceFiles, settled
from stages.ingest.readings import Readings, gather_readings, write_readings
from stages.ingest.refusals import require_points, require_sound_readings
from stages.ingest.sites import Sites, follow_ids
from stages.ingest.source import Source
from stages.ingest.transforms import Transformer, YearRows
from stages.projection import Projection, System
from stages.scratch.chunks import Chunk, batches_of, discard, load, task_rows
from stages.scratch.sorting import KEY, SortJob, write_sorted
from stages.storage import write_table
from stages.tasks import key_of

_ROW_BYTES = 128
_COVARIATE_BYTES = 24


def build_points(source: Source, context: Context) -> Attrs:
    """Write `readings`, `points` and `rejected`, and return their attrs."""
    stored = context.previous.get("readings")
    before = SourceFacts.of(stored) if stored else SourceFacts()
    files = SourceFiles.of(source, context)
    source = settled(source, files)
    system = System.named(source.crs)
    readings = gather_readings(source, files, system, before, context)
    require_sound_readings(readings, source, context)
    bulk = Bulk.of(readings.totals.blocks, system)
    others = len(source.covariates) + len(source.error_columns) + len(source.size_columns)
    batch_rows = task_rows(context, _ROW_BYTES + _COVARIATE_BYTES * others)
    spellings = {name: readings.totals.spellings(name) for name in readings.categorical}
    sites = Sites(readings)
    if source.columns.site:
        sites = follow_ids(readings, bulk.projection, batch_rows, context)
        for notice in sites.moves.notices(source.columns.site, source.transformation.is_change):
            context.notice(notice)
    holes = NO_HOLES
    if source.transformation.is_change:
        holes = find_holes(sites, bulk, batch_rows, context)
    if holes.gaps:
        context.notice(describe_holes(holes))
    transformer = Transformer(
        source, bulk, batch_rows, spellings, sites.ids_move, readings.totals.has_fingerprints, holes
    )
    build = _Ingestion(context, readings, sites, before, transformer)
    recorded = build.gather_years()
    totals = _total(recorded.years.values())
    require_points(readings.totals, totals, source)
    described = _describe_points(source, system, bulk.projection, readings, totals)
    write_readings(readings, context)
    build.write(recorded, described.domain)
    give_notices(context, source, system, readings, totals)
    warnings = doubt_years(source, readings.totals)
    for warning in warnings:
        context.notice(warning)
    return {
        "points": described.as_attrs(),
        "rejected": {},
        "readings": recorded.model_copy(update={"warnings": warnings}).model_dump(mode="json"),
    }


@dataclass
class _Ingestion:
    context: Context
    readings: Readings
    sites: Sites
    before: SourceFacts
    transformer: Transformer
    transformed: dict[int, YearRows] = field(default_factory=dict)

    def gather_years(self) -> SourceFacts:
        """Get the facts of every year, transforming those that the last run cannot speak for."""
        in_gaps = (range(since + 1, until) for since, until in self.transformer.holes.gaps)
        years = sorted(set(self.readings.years).union(*in_gaps))
        keys = {year: self._year_key(year) for year in years}
        self._transform(year for year in keys if self.before.year_keys.get(year) != keys[year])
        facts = self.before.years | {year: rows.facts for year, rows in self.transformed.items()}
        return SourceFacts(
            categorical=self.readings.categorical,
            hashes=self.readings.hashes,
            files={name: rows.facts for name, rows in self.readings.files.items()},
            year_keys=keys,
            years={year: facts[year] for year in keys},
        )

    def write(self, recorded: SourceFacts, domain: Domain) -> None:
        """Write the stale years of `points`, and all of `rejected`."""
        keys = {
            year: key_of(recorded.year_keys[year], asdict(domain))
            for year, facts in recorded.years.items()
            if facts.kept
        }
        stale = self.context.stale_years("points", keys)
        self._transform(stale)  # A new domain reorders years that are otherwise unchanged.
        discard(self.context.scratch, "read")
        rejected = self.context.destination("rejected")
        write_table(rejections.SCHEMA.empty_table(), rejected.file())
        sortings = [self._points_sorting(year, domain) for year in stale]
        sortings.append(SortJob(self._rejected_shares(), ("reason", "cell"), rejected.file))
        write_sorted(self.context, "points", sortings, self.context.scratch)

    def _year_key(self, year: int) -> str:
        holes, around = self.transformer.holes, None
        if self.transformer.source.transformation.is_change:
            around = list(map(self.sites.key, years_needed(holes, year))), key_of_holes(holes, year)
        # A new category changes no old year, but a new spelling of one may.
        respelled = {
            name: self.readings.totals.respellings(name) for name in self.readings.categorical
        }
        bulk = self.transformer.bulk
        own = (rows.facts.blocks for rows in self.readings.files.values() if year in rows.years)
        strays = sorted({key for blocks in own for key in bulk.stray_blocks if key in blocks})
        return key_of(self.sites.key(year), around, bulk.projection.plane, strays, respelled)

    def _transform(self, years: Iterable[int]) -> None:
        waiting = [year for year in years if year not in self.transformed]
        self.transformed |= self.transformer.run(waiting, self.sites, self.context)

    def _points_sorting(self, year: int, domain: Domain) -> SortJob:
        batches = batches_of(self.transformed[year].points, self.transformer.batch_rows)
        source = self.transformer.source
        others = (*source.covariates, source.censored_column, *source.error_columns)
        return SortJob(
            shares=[partial(_keyed_points, chunks, domain) for chunks in batches],
            ties=(
                "east",
                "north",
                "site",
                "original",
                "x",
                "y",
                *others,
                *source.size_columns,
                REPLICATE,
            ),
            file=partial(self.context.destination("points").file, year=year),
            finish=partial(self.context.finish_year, "points", year),
        )

    def _rejected_shares(self) -> list[Callable[[], pa.Table]]:
        files, size = list(self.readings.files), self.transformer.batch_rows
        fresh = [chunk for rows in self.readings.files.values() for chunk in rows.rejected]
        fresh += [chunk for rows in self.transformed.values() for chunk in rows.rejected]
        unchanged = self.readings.unchanged
        stored = self.context.previous["rejected"].files if unchanged else ()
        outdated = [why for year in self.transformed for why in rejections.transform_reasons(year)]
        return [partial(rejections.keyed, chunks, files) for chunks in batches_of(fresh, size)] + [
            partial(rejections.carried_over, chunks, files, unchanged, outdated)
            for chunks in batches_of(map(Chunk.of, stored), size)
        ]


def _keyed_points(chunks: list[Chunk], domain: Domain) -> pa.Table:
    points = load(chunks)
    keys = domain.codes(points["east"].to_numpy(), points["north"].to_numpy()).astype("u8")
    return points.append_column(KEY, pa.array(keys))


def _total(years: Iterable[YearFacts]) -> YearFacts:
    total = YearFacts()
    for facts in years:
        total.add(facts)
    return total


def _describe_points(
    source: Source, system: System, projection: Projection, readings: Readings, totals: YearFacts
) -> SourceDescription:
    assert totals.extent
    assert totals.source_extent
    quantity = source.columns.quantity
    units = source.transformation.units(quantity)
    return SourceDescription(
        domain=Domain.around(*totals.extent),
        extent=totals.extent,
        source_extent=totals.source_extent,
        crs=source.crs,
        projection=projection.plane,
        transform=source.transformation,
        columns=ColumnNames(**source.columns.by_role),
        covariates=tuple(_describe_covariate(name, totals) for name in source.covariates),
        missing=source.missing,
        has_negatives=totals.has_negatives,
        has_limits=bool(readings.totals.censored.total()),
        quantity=quantity,
        value_units=units,
        prediction_units=quantity if source.transformation.is_rate else units,
        coordinate_units=system.units,
    )


def _describe_covariate(name: str, totals: YearFacts) -> CovariateFacts:
    if name in totals.categories:
        return CovariateFacts(name=name, kind="categorical", levels=totals.categories[name])
    return CovariateFacts(name=name, kind="numeric", levels=[])
