"""Guesses as the text of a commented catalog."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import yaml

from stages.ingest.source import UNCHOSEN

_OPENING = """\
# Guessed by `haarcast init`. Check the keys, then `haarcast run`.
version: 1

source:
"""
_STAGES = """\
# Every stage runs with its defaults. To change some:
# stages:
#   predict: {targets: places.csv}  # predictions at places of your own
#   forecast: {horizon: 3}          # years ahead
"""


class Guess(NamedTuple):
    """A key under `source`, such as `columns.x`. With no value, it is left for the user."""

    key: str
    value: object
    reason: str
    candidates: tuple[str, ...] = ()
    """If there are any, the user must choose before the catalog will run."""
    is_suggestion: bool = False
    """Whether it is written as a comment."""

    @property
    def role(self) -> str:
        return self.key.removeprefix("columns.")

    @property
    def explanation(self) -> str:
        if not self.candidates:
            return self.reason
        optional = ", or no such line" * (self.role == "year")
        return f"{self.reason}; one of: {', '.join(map(_flow, self.candidates))}{optional}"

    @property
    def told(self) -> str:
        if self.is_suggestion:
            return f"{self.key:14} (not set)  ({self.reason}: {_flow(self.value)})"
        value = "(not set)" if self.value is None else _flow(self.value)
        return f"{self.key:14} {value}  ({self.explanation})"

    @property
    def entry(self) -> str:
        key = self.key.rpartition(".")[2]
        if self.candidates:
            return f"{key}: {UNCHOSEN}"
        if self.value is None:
            return f"# {key}:"
        return f"{'# ' * self.is_suggestion}{key}: {_flow(self.value)}"


def catalog_text(guesses: Sequence[Guess], beside_source: Mapping[str, object]) -> str:
    source = "".join(f"  {line}\n" for line in _lines(guesses))
    output = f"\noutput: {_flow(beside_source.get('output', 'data/output'))}\n\n"
    stages = {"stages": beside_source.get("stages")}
    closing = yaml.safe_dump(stages, allow_unicode=True) if stages["stages"] else _STAGES
    return _OPENING + source + output + closing


def _lines(guesses: Sequence[Guess]) -> Iterator[str]:
    block = ""
    for guess in guesses:
        inside = guess.key.rpartition(".")[0]
        if inside and inside != block:
            yield f"{inside}:"
        block = inside
        # A reason may quote a column's name, which must not end the comment.
        reason = "".join(sign if sign.isprintable() else " " for sign in guess.explanation)
        yield f"{'  ' * bool(inside)}{guess.entry}  # {reason}"


def _flow(value: object) -> str:
    """One line of YAML, quoted where it would otherwise mean something else."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_flow(key)}: {_flow(each)}' for key, each in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    style = None if str(value).isprintable() else '"'
    return yaml.safe_dump(
        [value], default_flow_style=True, default_style=style, allow_unicode=True, width=10**9
    ).strip()[1:-1]
