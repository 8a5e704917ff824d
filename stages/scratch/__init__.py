"""Holding rows on disk between tasks, and sorting more of them than fit in memory."""
