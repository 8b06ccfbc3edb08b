"""A few stages of one network between data steps."""
