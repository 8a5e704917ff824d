"""Finding rows that would mislead a model: gross errors, copies, strays, deeds and piles."""
