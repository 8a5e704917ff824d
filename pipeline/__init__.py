"""The command line, the catalog and the runner. From Python, `load` opens what a run built."""

from pipeline.errors import LoadError
from pipeline.loading import load

__all__ = ["LoadError", "load"]
