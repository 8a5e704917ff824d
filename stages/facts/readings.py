"""The part of the attrs of `readings` that other stages use."""

from pydantic import Field

from stages.facts.base import Facts


class ReadingFacts(Facts):
    hashes: dict[str, str] = Field(default_factory=dict)
    """For each table of the source, by its name, a hash of all that its rows depend on."""
    warnings: list[str] = Field(default_factory=list)
    """The notices about years that may not be comparable with the others."""
