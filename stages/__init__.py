"""The stages of the pipeline, each after those whose outputs it reads."""

from stages import ingest

STAGES = (ingest.STAGE,)
