"""Checks and tensor plumbing that every part shares."""
