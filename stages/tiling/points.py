"""Reading points as the library's observations: a batch at a time, or a bounded sample."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from dask.delayed import delayed

from haarcast.arrays import Ints, Places
from haarcast.observation.evidence import SourceValues
from haarcast.observations import Observations, as_places, precision_of
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import EVERYWHERE
from haarcast.sampling import Patches, fullest_year, needs_sampling, patch_ranks
from haarcast.trend.covariates import Covariate, design_matrix
from stages.columns import SIZE, STAND_IN, STAND_IN_ERROR, STANDARD_ERROR, censored_in
from stages.contract import Context, StoredFile
from stages.facts.source import SourceDescription
from stages.gaps import one_share_each
from stages.storage import SpatialIndex
from stages.tiling.tiles import index_of


def covariates_of(source: SourceDescription) -> tuple[Covariate, ...]:
    """Give the source's covariates as the library describes them."""
    return tuple(
        Covariate(each.name, tuple(each.categories) if each.is_categorical else None)
        for each in source.covariates
    )


def observation_columns(covariates: Sequence[Covariate], stored: Container[str]) -> list[str]:
    """Name the columns that `as_observations` reads, given all those of the points."""
    errors = [STANDARD_ERROR] if _has_errors(covariates, stored) else []
    errors += [STAND_IN, STAND_IN_ERROR] if STAND_IN in stored else []
    return ["east", "north", "value", *(each.name for each in covariates), *errors]


def as_observations(table: pa.Table, covariates: Sequence[Covariate]) -> Observations:
    """Turn rows of `points` or `screened` into the library's observations."""
    east, north, value = (table[name].to_numpy().copy() for name in ("east", "north", "value"))
    year = table["year"].to_numpy().astype(np.int64)
    design = design_matrix(covariates, table, len(table))
    rows = Observations(east, north, year, value, design)
    if _has_errors(covariates, table.column_names):
        rows = replace(rows, precision=precision_of(table[STANDARD_ERROR].to_numpy()))
    if STAND_IN not in table.column_names:
        return rows
    stand_in, error = (table[name].to_numpy() for name in (STAND_IN, STAND_IN_ERROR))
    is_measured = np.isnan(stand_in)
    return replace(
        rows,
        value=np.where(is_measured, value, stand_in),
        precision=np.where(is_measured, rows.precision, precision_of(error)),
        to_draw=value - stand_in,
    )


def source_values(table: pa.Table, source: SourceDescription) -> SourceValues:
    """Gather what rows of `points` or `screened` say of their values, for the observation layer."""
    names = "value", "original", censored_in(table.column_names)
    size = table[SIZE].to_numpy() if SIZE in table.column_names else np.ones(len(table))
    floor = -np.inf if source.transform.is_log or source.has_negatives else 0.0
    value, original, censored = (table[name].to_numpy() for name in names)
    return SourceValues(value, original, censored, size, floor)


def _has_errors(covariates: Sequence[Covariate], columns: Container[str]) -> bool:
    """Where the source states no errors, a covariate may have that column's name."""
    return STANDARD_ERROR in columns and all(each.name != STANDARD_ERROR for each in covariates)


def as_complex(table: pa.Table, axes: Sequence[str]) -> Places:
    """The rows' places as complex numbers, from two columns of coordinates."""
    return as_places(*(table[axis].to_numpy() for axis in axes))


def sample_points(context: Context, files: Sequence[StoredFile], domain: Domain) -> pa.Table:
    """Read all columns of some files' rows in the library's patches; on small data, all rows."""
    index, counts = index_of(files), Counter[int]()
    for file in files:
        counts[file.year or 0] += file.rows
    if not needs_sampling(counts):
        return one_share_each(index.read(EVERYWHERE))
    patches = _place_patches(context, index.for_years([fullest_year(counts)]), domain, counts)
    tasks = [delayed(_in_patches)(file, domain, patches) for file in index.by_file()]
    return one_share_each(pa.concat_tables(context.compute("sample", tasks)))


def _place_patches(
    context: Context, fullest: SpatialIndex, domain: Domain, by_year: Mapping[int, int]
) -> Patches:
    files = list(fullest.by_file())
    spans = context.compute("count places", [delayed(_span)(file, domain) for file in files])
    counts, first, last = np.array(spans).T
    # A file may open with more rows of the place that closed the one before.
    ends = np.cumsum(counts - np.append(False, first[1:] == last[:-1]))
    ranks = patch_ranks(by_year, ends[-1])
    holder = np.searchsorted(ends, ranks, side="right")
    tasks = [
        delayed(_codes_at)(files[each], domain, ranks[holder == each] - ends[each])
        for each in np.unique(holder)
    ]
    edges = np.concatenate([ranks[:0], *context.compute("place patches", tasks)])
    return Patches.of(by_year, ends[-1], edges)


def _codes(table: pa.Table, domain: Domain) -> Ints:
    return domain.codes(table["east"].to_numpy(), table["north"].to_numpy())


def _places(file: SpatialIndex, domain: Domain) -> Ints:
    codes = _codes(file.read(EVERYWHERE, file.axes), domain)  # The files are in their order.
    return codes[np.diff(codes, prepend=-1) > 0]


def _span(file: SpatialIndex, domain: Domain) -> tuple[int, int, int]:
    places = _places(file, domain)
    return len(places), places[0], places[-1]


def _codes_at(file: SpatialIndex, domain: Domain, from_end: Ints) -> Ints:
    return _places(file, domain)[from_end]


def _in_patches(file: SpatialIndex, domain: Domain, patches: Patches) -> pa.Table:
    table = file.read(EVERYWHERE, ["east", "north", "value"])
    return file.rows_at(patches.rows_of_year(_codes(table, domain), table["value"].to_numpy()))
