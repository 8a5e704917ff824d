"""The columns that tell a return of one year from a share of a change across a gap."""

SINCE, UNTIL = "_since", "_until"
"""The years between which a return's change was measured. They are one apart, except in a gap."""
