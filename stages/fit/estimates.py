"""The rows of `parameters`, and what to say about them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from haarcast.observations import YearlySummary
from haarcast.optimisation import Estimate

SCHEMA = pa.schema(
    [
        ("model", pa.string()),
        ("name", pa.string()),
        ("year", pa.int32()),
        ("cell_size", pa.float64()),
        ("estimate", pa.float64()),
        ("standard_error", pa.float64()),
        ("status", pa.string()),
    ]
)

Row = dict[str, Any]


@dataclass
class Estimates:
    """Rows of `parameters`, and notices about them. A notice marked true is recorded, not shown."""

    rows: list[Row] = field(default_factory=list)
    notices: dict[str, bool] = field(default_factory=dict)

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(self.rows + other.rows, self.notices | other.notices)

    @classmethod
    def of(
        cls, model: str, estimates: Iterable[Estimate], *, converged: bool = True
    ) -> "Estimates":
        return cls([_row(model, each, converged) for each in estimates])

    @classmethod
    def of_means(cls, summary: YearlySummary) -> "Estimates":
        rows = zip(summary.years, summary.means, summary.variances, summary.counts, strict=True)
        return cls.of("mean", (Estimate("mean", m, (v / n) ** 0.5, year=t) for t, m, v, n in rows))

    @classmethod
    def telling(cls, notices: Iterable[str]) -> "Estimates":
        return cls(notices=dict.fromkeys(notices, False))

    def with_trouble(self, title: str, *, in_use: bool) -> "Estimates":
        """Trouble in a model that the results do not use is only kept on record."""
        subject = f"The fit of {title}{'' if in_use else ', which the results do not use,'}"
        told = {f"{subject} {trouble}.": not in_use for trouble in _troubles(self.rows)}
        return Estimates(self.rows, self.notices | told)


def _row(model: str, each: Estimate, converged: bool) -> Row:
    return {
        "model": model,
        "name": each.name,
        "year": each.year,
        "cell_size": each.cell_size,
        "estimate": each.value,
        "standard_error": each.standard_error if each.standard_error >= 0 else None,
        "status": "not converged" if not converged else "at bound" if each.at_bound else "ok",
    }


def _troubles(rows: list[Row]) -> Iterator[str]:
    if failed := [row for row in rows if row["status"] == "not converged"]:
        yield f"did not converge{_in_years(failed)}"
    if stuck := [row for row in rows if row["status"] == "at bound"]:
        names = ", ".join(dict.fromkeys(row["name"] for row in stuck))
        yield f"stopped at a bound for {names}{_in_years(stuck)}"


def _in_years(rows: list[Row]) -> str:
    years = sorted({row["year"] for row in rows} - {None})
    if len(years) > 6:
        return f" in {len(years)} years"
    return f" in {', '.join(map(str, years))}" if years else ""
