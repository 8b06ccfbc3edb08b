"""Refuse a job that would not fit in memory, before reading it."""

from __future__ import annotations

import math
import os

import torchpwp as pwp
from torchpwp._instruments.stack import Stack

# Measured peaks, rounded up: TV at 2048×2048, and the "restore" prior at 1024×1024.
_BASE_BYTES = 500 << 20
_BYTES_PER_PIXEL = 550
_BYTES_PER_PIXEL_LEARNED = 1200


def check_memory(
    stack: Stack, operator: pwp.LinearOperator, limit: float | None, *, learned: bool, held: int = 0
) -> None:
    """From shapes alone. `held` counts samples that stay in memory."""
    pixels = math.prod(stack.sample_shape)
    needed = _BASE_BYTES + 16 * held * pixels
    if isinstance(operator, pwp.Radon):
        pixels += math.prod(operator.geometry.image_shape)
    needed += pixels * (_BYTES_PER_PIXEL_LEARNED if learned else _BYTES_PER_PIXEL) * (not held)
    if not stack.source.streams:
        needed += math.prod(stack.source.shape) * stack.source.dtype.itemsize
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if limit is not None and needed > limit:
        raise ValueError(
            f"counts of shape {stack.source.shape} would need about {needed / 2**30:.1f} GB of "
            f"memory, past the limit of {limit / 2**30:.1f} GB; crop or bin "
            "them, or raise --max-memory"
        )
