"""Telling which rows and targets belong to one site, from their ids and their coordinates."""
