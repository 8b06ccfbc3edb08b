"""Constants that NumPy computes. They stay on a device, since each upload would wait for it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.modes import cached_constants, tracing


def table(values: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A small array with the device and, by default, the type of `like`. Do not write into it."""
    dtype = dtype or like.dtype
    if like.is_cpu or tracing():
        return torch.tensor(values, dtype=dtype, device=like.device)
    return _kept_table(values.tobytes(), values.dtype, values.shape, dtype, like.device)


@cached_constants(256)
def _kept_table(
    content: bytes, kind: np.dtype, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Upload a table once, and cache it by its content."""
    return torch.tensor(np.frombuffer(content, kind).reshape(shape), dtype=dtype, device=device)


def white_noise(seed: int, like: Tensor, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Return one sample of Gaussian noise for each shape, the same on any device.

    Do not write into them, since they may be cached.
    """
    return (_noise if like.is_cpu else _kept_noise)(seed, shapes, like.dtype, like.device)


def _noise(
    seed: int, shapes: tuple[tuple[int, ...], ...], dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """Draw the samples of `white_noise`."""
    rng = np.random.default_rng(seed)
    return [torch.tensor(rng.standard_normal((1, *s)), dtype=dtype, device=device) for s in shapes]


_kept_noise = cached_constants(4)(_noise)
