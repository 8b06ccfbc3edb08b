"""Triton kernels, in float32. Only `trust` can be imported without Triton."""
