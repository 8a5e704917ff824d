"""What the screen can find wrong with a row, and its words for that."""

from enum import IntEnum


class Fault(IntEnum):
    """Why a row has a verdict. The last is no fault of its own, and is never listed."""

    GROSS_ERROR = 0
    WRONG_BASE = 1
    SHIFT = 2
    COPY = 3
    STRAY_YEAR = 4
    STRAY_PLACE = 5
    DEED = 6
    CENTROID = 7
    SPOILED = 8


OF_VALUES = (Fault.GROSS_ERROR, Fault.WRONG_BASE, Fault.SHIFT)
FOR_VALUES = frozenset({*OF_VALUES, Fault.SPOILED})
REASONS = {
    Fault.GROSS_ERROR: "gross error",
    Fault.WRONG_BASE: "gross error",
    Fault.SHIFT: "extreme change",
    Fault.COPY: "copy of another row",
    Fault.STRAY_YEAR: "stray year",
    Fault.STRAY_PLACE: "stray place",
    Fault.DEED: "one price for many parcels",
    Fault.CENTROID: "piled on a centroid",
}
