"""Scan geometries, the projector and filtered back-projection."""
