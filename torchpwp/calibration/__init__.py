"""From raw data to counts and their model."""
