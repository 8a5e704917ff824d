"""The key `stages.fit.through`, for the other stages that obey it."""

from stages.contract import Settings


class UsesThrough(Settings):
    """Base of the settings of a stage that obeys `fit.through`. The catalog copies it here."""

    through: int | None = None
