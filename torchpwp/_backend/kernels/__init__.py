"""Compiled CPU loops. Each has a plain tensor twin, which other devices use."""
