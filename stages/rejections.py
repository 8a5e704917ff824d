"""The rows that are left out: their reasons, their table, and the account given to the user."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from haarcast.screening.faults import REASONS, Fault
from stages.contract import InputError
from stages.projection import MAX_RADIUS_KM
from stages.scratch.chunks import Chunk, load
from stages.scratch.sorting import KEY

SCHEMA = pa.schema(
    {"file": pa.string(), "line": pa.int64(), "reason": pa.string(), "cell": pa.string()}
)

OUTSIDE_YEARS = "the year is outside source.years"
OUTSIDE_BOUNDS = "the place is outside source.bounds"
NOT_WHERE = "the row does not meet source.where"
UNWANTED = (OUTSIDE_YEARS, OUTSIDE_BOUNDS, NOT_WHERE)
"""The reasons for leaving out rows that the catalog does not ask for."""
RAGGED = "the row has more or fewer cells than the header"

_STRAY = REASONS[Fault.STRAY_PLACE]
_LINE_BITS = 40
_REASONS_SHOWN = 4


def no_base(year: int) -> str:
    """Why a row of `year` has no return. Naming the year lets a later run find these rows."""
    return f"the site has no value in the year before, {year - 1}"


def only_a_base(year: int) -> str:
    return f"the year is outside source.years, and serves only as the base for {year + 1}"


def two_limits(year: int) -> str:
    return f"more than one price in the return is a limit, from {year - 1} to {year}"


def stray_place(year: int) -> str:
    """The screen knows these rows by the first words."""
    return f"{_STRAY}, over {MAX_RADIUS_KM:,} km from the bulk of the rows, in {year}"


def without_year(reason: str) -> str:
    """One of `transform_reasons` as the run's counts give it, for all years together."""
    return reason.partition(",")[0].replace(_STRAY, "the place is far from all the rest")


def transform_reasons(year: int) -> list[str]:
    """The reasons that depend on other rows, and so change when other files do."""
    return [no_base(year), only_a_base(year), two_limits(year), stray_place(year)]


def with_reason(rows: pa.Table, reason: str) -> pa.Table:
    """Readings as rejected rows. The cell that they quote is the site."""
    columns = [rows["file"], rows["line"], pa.repeat(reason, len(rows)), rows["site"]]
    return pa.table(columns, schema=SCHEMA)


def keyed(chunks: Sequence[Chunk], files: Sequence[str]) -> pa.Table:
    """Rejected rows, ready to sort by file and line."""
    return with_key(load(chunks), files)


def carried_over(
    chunks: Sequence[Chunk], files: Sequence[str], unchanged: Sequence[str], outdated: Sequence[str]
) -> pa.Table:
    """Likewise for the last run's rows of unchanged files, less those with outdated reasons."""
    rows = load(chunks)
    kept = pc.is_in(rows["file"], pa.array(unchanged, pa.string()))
    dropped = pc.is_in(rows["reason"], pa.array(outdated, pa.string()))
    return with_key(rows.filter(pc.and_not(kept, dropped)), files)


def with_key(rows: pa.Table, files: Sequence[str]) -> pa.Table:
    file = pc.index_in(rows["file"], pa.array(files)).to_numpy().astype(np.int64)
    keys = file << _LINE_BITS | rows["line"].to_numpy()
    return rows.append_column(KEY, pa.array(keys.astype(np.uint64)))


def describe(reasons: Mapping[str, int]) -> str:
    """The commonest reasons with their counts."""
    ranked = sorted(reasons.items(), key=lambda entry: (-entry[1], entry[0]))
    parts = [f"{count:,} where {reason}" for reason, count in ranked[:_REASONS_SHOWN]]
    if others := sum(count for _, count in ranked[_REASONS_SHOWN:]):
        parts.append(f"{others:,} for other reasons")
    return "; ".join(parts)


def require_few_faults(
    wanted: int, faults: Counter[str], limit: float, example: str, remedy: str | None = None
) -> None:
    """Refuse a source in which too many of the wanted rows with a value are faulty."""
    if wanted and faults.total() / wanted > limit:
        raise InputError(
            f"{faults.total():,} of {wanted:,} rows ({faults.total() / wanted:.1%}) are faulty, "
            f"over the limit of {100 * limit:g}%: {describe(faults)}. The first is {example}. "
            + (remedy or "Correct them or raise source.max_rejected.")
        )
