"""From tables of cells to checked, projected, transformed and sorted points."""
