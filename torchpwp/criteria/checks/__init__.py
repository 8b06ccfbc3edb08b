"""Checks of a count model against the counts."""
