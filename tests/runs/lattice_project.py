"""Projects whose points are the cells of given lattices."""

import numpy as np
import pandas as pd

from tests.runs.project import Project


def lattice_project(folder, lattices, **stages):
    """One year a lattice, from 2001 on, with cells of unit size."""
    frames = []
    for year, lattice in enumerate(lattices, 2001):
        row, col = np.nonzero(~np.isnan(lattice))
        columns = {"x": col + 0.5, "y": -row - 0.5, "year": year, "value": lattice[row, col]}
        frames.append(pd.DataFrame(columns))
    rows, cols = lattices[0].shape
    stages["grid"] = {"shape": [rows, cols], "bounds": [0, -rows, cols, 0]}
    names = {name: name for name in columns}
    return Project(folder, pd.concat(frames), stages, columns=names, crs=None, transform="none")
