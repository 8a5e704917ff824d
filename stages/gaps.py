"""The columns that tell a return of one year from a share of a change across a gap."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

SINCE, UNTIL = "_since", "_until"
"""The years between which a return's change was measured. They are one apart, except in a gap."""


def one_share_each(points: "pa.Table") -> "pa.Table":
    """Keep only the last share of each change among some points.

    The others repeat it exactly, which a fit would take for years without noise, and a trial of
    forecasts for a perfect score.
    """
    if UNTIL not in points.column_names:
        return points
    year = points["year"].to_numpy()
    return points.filter((points[UNTIL].to_numpy() == year) | (year == year.max(initial=0)))
