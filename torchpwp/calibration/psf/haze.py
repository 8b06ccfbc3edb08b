"""In a widefield stack, light comes from above and below too. Unseen planes there can hold it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.modes import to_numpy
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.blur import Blur

_HAZY = 0.25  # The light in the PSF's outermost planes, over that in its brightest. Set by hand.
_NEGLIGIBLE = 0.02  # A share of the PSF's light.


def is_hazy(psf: np.ndarray) -> bool:
    """A pinhole or two photons dim what is out of focus. A widefield lens only spreads it."""
    light = psf.sum((-2, -1))
    return psf.ndim == 3 and len(psf) > 4 and bool(light[[0, -1]].mean() > _HAZY * light.max())


def usable_depth(psf: np.ndarray, depth: int, reflects: bool) -> int:
    """How many planes of the PSF a stack of this depth can use."""
    if psf.ndim < 3 or not reflects:
        return depth
    first = max((len(psf) - depth + 1) // 2, 0)
    lost = 1 - psf[first : len(psf) - first].sum() / psf.sum()
    return 3 * depth if is_hazy(psf) or lost > _NEGLIGIBLE else depth


def overhang(operator: LinearOperator, depth: int) -> int:
    """How many planes to add on either side of a stack of this depth."""
    if not isinstance(operator, Blur) or operator.periodic or operator.psf.ndim != 3:
        return 0
    psf = to_numpy(operator.psf)
    return max(min(len(psf) // 2, depth) * is_hazy(psf), (len(psf) - depth + 1) // 2)


def extended(values: Tensor, planes: int) -> Tensor:
    """A map that varies in depth is continued by its outermost planes."""
    if values.ndim < 3 or len(values) == 1:
        return values
    return values[torch.arange(-planes, len(values) + planes).clamp(0, len(values) - 1)]
