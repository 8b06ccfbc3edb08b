"""Local means, for estimates of the level and the noise."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchpwp._core.modes import building_constants
from torchpwp._operators.blur.convolution import convolution


def smoothed(x: Tensor, sigma: float, periodic: bool = False) -> Tensor:
    """A flat batch under a Gaussian, which is cut to fit images of any size."""
    shape = tuple(x.shape[1:])
    return convolution(_bell(shape, sigma, x.dtype, x.device), shape, periodic).forward(x)


@functools.lru_cache(maxsize=64)
def _bell(shape: tuple[int, ...], sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    with building_constants():
        bell = torch.ones(1, dtype=torch.float64, device="cpu")
        for size in shape:
            reach = min(math.ceil(3 * sigma), (size - 1) // 2)
            offsets = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
            bell = bell[..., None] * torch.exp(-0.5 * (offsets / sigma) ** 2)
        return (bell / bell.sum()).to(dtype).to(device)
