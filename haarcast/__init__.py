"""Kriging and forecasting of yearly measurements at scattered places."""

from importlib import import_module

__all__ = ["Haarcast"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that importing one module does not bring in the whole library.
    if name == "Haarcast":
        return import_module("haarcast.estimator").Haarcast
    raise AttributeError(f"module 'haarcast' has no attribute {name!r}")
