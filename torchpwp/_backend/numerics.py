"""Small numerical helpers: ADMM's over-relaxation, and the lengths that an FFT is fast on."""

from __future__ import annotations

import torch
from torch import Tensor

# ADMM converges for any value below 2. Values near 2 take fewer steps to the same image.
RELAXATION = 1.8
# The most that the multiplier of x ≥ 0 may be. Relaxing towards 0 itself would end in denormal
# numbers, which are slow. Any value far from both those (1e-38) and the data would do.
BOUND_CEILING = -1e-25


def relax(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Return the over-relaxed multiplier, and the block's push: ρ + β(Mx − t) in the paper."""
    change = new - old
    return torch.add(old, change, alpha=RELAXATION), new + change


def fast_length(size: int) -> int:
    """The next product of 2, 3 and 5. SciPy's own function would break a compiled graph."""
    while True:
        rest = size
        for factor in 2, 3, 5:
            while rest % factor == 0:
                rest //= factor
        if rest == 1:
            return size
        size += 1
