"""Scores that judge a reconstruction from its counts alone."""
