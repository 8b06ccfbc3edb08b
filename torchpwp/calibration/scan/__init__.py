"""A scan's geometry, its rotation axis and its flaws."""
