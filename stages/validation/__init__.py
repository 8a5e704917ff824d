"""The work of the `validate` stage."""
