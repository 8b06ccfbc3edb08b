"""Searches over mu."""
