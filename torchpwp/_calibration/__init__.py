"""Find and mend the flaws of a measured scan. A scan that shows none is left exactly as it is."""
