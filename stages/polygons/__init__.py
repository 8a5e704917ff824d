"""The user's polygons, for areas and for the boundary of maps: read, repaired and projected."""
