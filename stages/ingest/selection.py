"""The rows that the catalog asks for, with `source.where` and `source.bounds`."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from stages.contract import InputError
from stages.ingest.source import ANY_VALUE
from stages.parsing.cells import Floats, Mask, as_numbers, category_key, coded_labels
from stages.projection import Extent
from stages.readers.table import Batch

# A number with a leading zero, or with more digits than a float holds, is a code.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d+)?")
_VALUES_SHOWN = 12


@dataclass
class Matches:
    """What a column under `source.where` was found to hold."""

    found: list[str] = field(default_factory=list)
    """Those of the wanted values that some row has."""
    others: list[str] = field(default_factory=list)
    """The first few other values, in alphabetical order."""

    def add(self, more: "Matches") -> None:
        self.found = sorted({*self.found, *more.found})
        self.others = sorted({*self.others, *more.others})[: _VALUES_SHOWN + 1]


def rows_where(batch: Batch, name: str, wanted: Sequence[str]) -> tuple[Mask, Matches]:
    """Which rows have a wanted value in a column. Case and spaces do not count, and 1 is 1.0."""
    if ANY_VALUE in wanted:
        return np.ones(len(batch.lines), bool), Matches(list(wanted))
    labels, codes = coded_labels(batch.cells[name])
    keys = np.array([category_key(label) for label in labels], object)
    numbers = _numbers(labels, batch.decimals.mark(name))
    hits = {
        value: (keys == category_key(value)) | (numbers == number)
        for value, number in zip(wanted, _numbers(wanted, None), strict=True)
    }
    kept = np.any(list(hits.values()), axis=0)
    others = [label for label, is_kept in zip(labels, kept, strict=True) if not is_kept]
    matches = Matches()
    matches.add(Matches([value for value in hits if hits[value].any()], others))
    return kept[codes], matches


def _numbers(labels: Sequence[str], mark: str | None) -> Floats:
    plain = [label if _NUMBER.fullmatch(label) else None for label in labels]
    return as_numbers(pa.chunked_array([plain], pa.string()), mark)


def absent_values(
    where: Mapping[str, Sequence[str]], matches: Mapping[str, Matches]
) -> Iterator[str]:
    """A notice for each wanted value that no row has. It is an error if a column has none."""
    for name, wanted in where.items():
        seen = matches.get(name, Matches())
        if not (absent := [value for value in wanted if value not in seen.found]):
            continue
        shown = [
            *map(repr, seen.others[:_VALUES_SHOWN]),
            *["..."] * (len(seen.others) > _VALUES_SHOWN),
        ]
        finding = f"No row has {' or '.join(map(repr, absent))} in {name}."
        finding += f" The rows left out have: {', '.join(shown)}." if shown else ""
        if not seen.found:
            raise InputError(f"{finding} Correct source.where.")
        yield f"{finding} Check source.where."


def where_key(name: str, value: str) -> str:
    """The catalog line that keeps the rows with a value.

    >>> print(where_key("unit", "ug/m3"), where_key("Units: SI", "*"))
    where: {unit: ug/m3} where: {"Units: SI": "*"}
    """
    name, value = (
        text if re.fullmatch(r"\w[\w ./-]*", text) else json.dumps(text, ensure_ascii=False)
        for text in (name, value)
    )
    return f"where: {{{name}: {value}}}"


def is_outside(bounds: Extent, x: Floats, y: Floats, in_degrees: bool) -> Mask:
    """Which places lie beyond the bounds. Longitudes run east from the first to the second.

    >>> is_outside((170, -50, -170, 0), np.array([175, -175, 185, 0.0]), np.full(4, -20.0), True)
    array([False, False, False,  True])
    """
    west, south, east, north = bounds
    if not in_degrees and west > east:
        raise InputError("source.bounds is west, south, east, north, so give the lower x first.")
    beside = (x < west) | (x > east)
    if in_degrees:
        width = east - west if west <= east else (east - west) % 360
        beside &= (x - west) % 360 > width + 1e-12  # Rounding must not move a place off an edge.
    return np.asarray(beside | (y < south) | (y > north))
