"""Searches for the weight μ."""
