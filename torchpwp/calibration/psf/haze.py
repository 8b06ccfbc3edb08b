"""In a widefield stack, light comes from above and below too. Unseen planes there can hold it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.modes import to_numpy
from torchpwp.operators.base import LinearOperator

_HAZY = 0.25  # The light in the PSF's outermost planes, over that in its brightest. Set by hand.
_NEGLIGIBLE = 0.02  # A share of the PSF's light.


def is_hazy(psf: np.ndarray) -> bool:
    """Whether the PSF only spreads what is out of focus, and does not dim it as a pinhole does."""
    light = psf.sum((-2, -1))
    return psf.ndim == 3 and len(psf) > 4 and bool(light[[0, -1]].mean() > _HAZY * light.max())


def usable_depth(psf: np.ndarray, depth: int, reflects: bool) -> int:
    """How many planes of the PSF a stack of this depth can use."""
    if psf.ndim < 3 or not reflects:
        return depth
    first = max((len(psf) - depth + 1) // 2, 0)
    lost = 1 - psf[first : len(psf) - first].sum() / psf.sum()
    return 3 * depth if is_hazy(psf) or lost > _NEGLIGIBLE else depth


def overhang(operator: LinearOperator, depth: int, plane: tuple[int, ...] = (128, 128)) -> int:
    """Return how many planes to add on either side of a stack.

    Args:
        operator: Only a 3-D convolution that takes images of any size gets any.
        depth: The stack's planes.
        plane: A plane's shape in pixels, on which a PSF that is not stated is probed.
    """
    if operator.image_ndim != 3 or operator.periodic or not operator._convolves():
        return 0
    if (kernel := operator.convolution_kernel((depth, *plane))) is None or len(kernel) > 1:
        return 0
    psf = to_numpy(kernel[0])
    for_haze = min(len(psf) // 2, depth) if is_hazy(psf) else 0
    return max(for_haze, (len(psf) - depth + 1) // 2)


def extended(values: Tensor, planes: int) -> Tensor:
    """A map that varies in depth is continued by its outermost planes."""
    if values.ndim < 3 or len(values) == 1:
        return values
    return values[torch.arange(-planes, len(values) + planes).clamp(0, len(values) - 1)]
