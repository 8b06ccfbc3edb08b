"""Linear operators H and the spectral bounds that the solver needs of them."""
