"""The Dask graphs of the stages that work on the lattice."""
