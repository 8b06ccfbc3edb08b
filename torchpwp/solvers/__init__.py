"""Ways from counts to an image at a given μ."""
