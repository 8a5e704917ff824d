"""The Dask graphs of the stages that fit and apply the models."""
