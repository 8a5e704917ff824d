"""Guesses as the text of a commented catalog."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import yaml

_OPENING = """\
# Guessed by `haarcast init`. Check the keys, then `haarcast run`.
version: 1

source:
"""
_CLOSING = """
output: data/output

# Every stage runs with its defaults. To change some:
# stages:
#   predict: {targets: places.csv}  # answers at places of your own
#   forecast: {horizon: 3}          # years ahead
"""


class Guess(NamedTuple):
    """A key under `source`, such as `columns.x`. With no value, it is left for the user."""

    key: str
    value: object
    reason: str

    @property
    def told(self) -> str:
        value = "(not set)" if self.value is None else _flow(self.value)
        return f"{self.key:14} {value}  ({self.reason})"


def catalog_text(guesses: Sequence[Guess]) -> str:
    return _OPENING + "".join(f"  {line}\n" for line in _lines(guesses)) + _CLOSING


def _lines(guesses: Sequence[Guess]) -> Iterator[str]:
    block = ""
    for guess in guesses:
        inside, _, key = guess.key.rpartition(".")
        if inside and inside != block:
            yield f"{inside}:"
        block = inside
        entry = f"# {key}:" if guess.value is None else f"{key}: {_flow(guess.value)}"
        # A reason may quote a column's name, which must not end the comment.
        reason = "".join(sign if sign.isprintable() else " " for sign in guess.reason)
        yield f"{'  ' * bool(inside)}{entry}  # {reason}"


def _flow(value: object) -> str:
    """One line of YAML, quoted where it would otherwise mean something else."""
    style = None if str(value).isprintable() else '"'
    return yaml.safe_dump(
        [value], default_flow_style=True, default_style=style, allow_unicode=True, width=10**9
    ).strip()[1:-1]
