"""Linear operators H, and the facts that each states about itself."""
