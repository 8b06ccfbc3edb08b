"""Compiled CPU loops. Each has an equivalent in plain tensor code, which other devices use."""
