"""Failures that the runner expects, and the wording they share."""

import difflib
from collections.abc import Iterable


class ClusterError(Exception):
    """The cluster failed during a run. The message names the cause and the remedy."""


class LoadError(Exception):
    """A dataset cannot be opened. The message names the cause and the remedy.

    `load` and `cube` raise it, and so does computing their arrays once a run has replaced the
    files behind them.

    Examples
    --------
    >>> import pipeline
    >>> try:
    ...     pipeline.load("forecasts", catalog="absent.yaml")
    ... except pipeline.LoadError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    There is no catalog at absent.yaml. ...
    """


class LockedError(Exception):
    """Another run is writing to the same output folder."""


class StageError(Exception):
    """A stage failed for a reason other than bad input, which is this error's `__cause__`."""


class WriteError(Exception):
    """An export could not be written. The message names the cause and the remedy."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """Point from a wrong name to the nearest right one, or to all of them.

    >>> suggest("horizn", ["horizon", "targets"])
    "Did you mean 'horizon'?"
    >>> suggest("zzz", ["horizon", "targets"])
    'Choose from: horizon, targets.'
    """
    names = list(choices)
    if nearest := difflib.get_close_matches(name.lower(), names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "Remove it."


def abridge(names: Iterable[str], limit: int = 3) -> str:
    """Join the first few names and count the rest.

    >>> abridge("abcde")
    'a, b, c and 2 more'
    """
    listed = list(names)
    shown = ", ".join(listed[:limit])
    return shown if len(listed) <= limit else f"{shown} and {len(listed) - limit} more"
