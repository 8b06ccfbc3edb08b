"""Lengths that an FFT is fast on."""

from __future__ import annotations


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
