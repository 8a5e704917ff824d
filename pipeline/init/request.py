"""What the user said to `init`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pipeline.init.draft import Guess
from pipeline.init.keys import Keys, as_source
from stages.readers.reading import Reading, SiteFile

Ask = Callable[[str, tuple[str, ...]], str | None]
"""Gives the user's choice among the candidates for a role, or None for no column."""

_OPTIONAL = ("year", "site", "exposure", "trials")


@dataclass(frozen=True)
class Request:
    folder: Path
    keys: Keys
    """Those under `source`."""
    ask: Ask | None

    @property
    def reading(self) -> Reading:
        return Reading.model_validate(
            {key: value for key, value in self.keys.items() if key in Reading.model_fields}
        )

    @property
    def sites(self) -> SiteFile | None:
        return SiteFile.model_validate(self.keys["sites"]) if "sites" in self.keys else None

    @property
    def where(self) -> dict[str, tuple[str, ...]]:
        return as_source(self.keys).where

    @property
    def roles(self) -> dict[str, str | None]:
        return {
            role: None if name == "none" and role in _OPTIONAL else name
            for role, name in self.keys.get("columns", {}).items()
        }

    def chosen(self, guess: Guess, taken: list[Guess]) -> Guess:
        """The guess, or the user's answer if it is open and there is a terminal to ask at."""
        if not (guess.candidates and self.ask):
            return guess
        free = tuple(name for name in guess.candidates if all(name != each.value for each in taken))
        return Guess(guess.key, self.ask(guess.role, free or guess.candidates), "as you chose")
