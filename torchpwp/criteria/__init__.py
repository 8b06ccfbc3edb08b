"""Scores of a reconstruction that need only its counts, and no ground truth."""
