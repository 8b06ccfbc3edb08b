"""Count models: how an image becomes a Poisson rate."""
