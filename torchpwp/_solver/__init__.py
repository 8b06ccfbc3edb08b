"""The ADMM layer."""
