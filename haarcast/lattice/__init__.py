"""Spectra, prediction, specification tests and bootstraps for regular lattices.

A lattice is a float array of 1 to 3 dimensions with NaN in its empty cells.
"""
