"""Converting between a dataset's attrs and a typed model of them."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from stages.contract import Stored


class Facts(BaseModel):
    """Base of the models of attrs. Field names are the keys in the lock file, so they stay."""

    model_config = ConfigDict(frozen=True)

    @classmethod
    def of(cls, dataset: Stored) -> Self:
        """Parse a published dataset's attrs."""
        return cls.model_validate(dataset.attrs)

    def as_attrs(self) -> dict[str, Any]:
        """Give the attrs to store. A field that was never set has no key."""
        return self.model_dump(exclude_unset=True)
