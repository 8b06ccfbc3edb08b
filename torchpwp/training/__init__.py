"""Learn a prior from counts."""
