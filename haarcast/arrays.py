"""Array types shared by the library."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Places = NDArray[np.complex128]
"""Planar places as single numbers, which pandas can hash."""
