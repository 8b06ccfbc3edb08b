"""Signs in the values themselves that they are not what the model takes them for."""

from __future__ import annotations

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic, finding

# All set by hand.
_MOST_LOOKED_AT = 1 << 20
_FRACTIONAL = 0.25  # The share of the values that are no whole numbers.
_LARGEST_LOG, _SMOOTH = 15, 0.5  # The last is the variance over the mean.
_MANY_CLIPPED = 0.002  # A share of the pixels.


def not_counts(raw: np.ndarray, counts: np.ndarray) -> list[Diagnostic]:
    """Warn of values that look normalized or rescaled. Both arrays hold only the pixels in use."""
    some, top = counts[:: len(counts) // _MOST_LOOKED_AT | 1], counts.max()
    if raw.dtype.kind != "f" or np.mean(np.abs(some - np.round(some)) > 1e-3) <= _FRACTIONAL:
        return []
    if top <= 1.0001:
        return [finding("looks-normalized")]
    smooth = top < _LARGEST_LOG and some.var() < _SMOOTH * some.mean()
    return [finding("looks-rescaled")] if smooth else []


def clipping(below: int, pixels: int, *, has_offset: bool) -> Diagnostic:
    """The warning for counts below zero, where there is no read noise to explain them."""
    if not has_offset:
        raise ValueError(
            f"the counts must not be negative, but {below} are; they may be log-transformed or "
            "have a bias subtracted; --read-noise auto models them, and --offset 0 clips them"
        )
    many = below > max(3, _MANY_CLIPPED * pixels)
    return finding("noise-clipped" if many else "below-offset", count=below)
