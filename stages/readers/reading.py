"""The catalog keys that settle what a file leaves open. Every command imports this."""

from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator, model_validator

from stages.contract import Settings

Dates = Literal[
    "years",
    "two_digits",
    "year_last",
    "year_first",
    "fiscal",
    "decimal",
    "spreadsheet",
    "spreadsheet_1904",
    "unix_days",
    "unix_s",
    "unix_ms",
    "unix_us",
    "unix_ns",
]


class Reading(Settings):
    """How to read a file. What is left out is found from each file."""

    block: ClassVar[str] = "source"
    """Where the keys are in the catalog, for messages."""

    encoding: str | None = None
    """Any that Python knows, such as `cp1250`. A byte-order mark overrides it."""
    delimiter: str | None = None
    """`tab`, a space, or a sign such as `;` in quotes."""
    header: bool = True
    """With `false`, a text file or sheet has none, and columns are named by position, from 1."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    dates: Dates | None = None
    """How to read dates that do not state their year."""
    brackets: Literal["negative", "positive"] | None = None
    """What a number such as `(12.5)` is."""
    sheet: str | None = Field(default=None, coerce_numbers_to_str=True)
    """The sheet to read in a workbook."""
    layer: str | None = Field(default=None, coerce_numbers_to_str=True)
    """The layer in a GeoPackage, or the file in a zip archive."""

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"'{encoding}' is not an encoding, such as utf-8 or cp1252") from None
        return encoding

    @field_validator("delimiter")
    @classmethod
    def _is_one_sign(cls, delimiter: str | None) -> str | None:
        if delimiter in ("tab", "\t", r"\t"):
            return "\t"
        if delimiter is not None and not is_delimiter(delimiter):
            raise ValueError('give one sign in quotes, such as ";", or the word tab')
        return delimiter


class OwnFile(Reading):
    """One file: its path alone, or a block that also says how to read it."""

    path: str
    """The file."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given


class TargetFile(OwnFile):
    """The places to predict at."""

    block: ClassVar[str] = "targets"


class SiteFile(OwnFile):
    """Each site's coordinates and fixed covariates."""

    block: ClassVar[str] = "source.sites"

    site: str | None = Field(default=None, coerce_numbers_to_str=True)
    """Its column of ids, if that is not named as in the source."""


def is_delimiter(sign: str) -> bool:
    return len(sign) == 1 and sign in ",;\t| :~^!#"


DETECTED = Reading()
"""No key is set."""
