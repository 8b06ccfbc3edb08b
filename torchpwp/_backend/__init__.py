"""Checks, batches, devices, kernels and diagnostics, which every other layer shares."""
