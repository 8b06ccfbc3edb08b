"""A real 2-D FFT pair. On a large image, PyTorch's makes several copies, each on fresh pages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchpwp._backend.kernels.dispatch import blank, run_ranges

_LARGE, _AT_ONCE = 1 << 21, 1 << 18  # Pixels.


def rfft2(x: Tensor) -> Tensor:
    if x.shape[1:].numel() < _LARGE:
        return torch.fft.rfft2(x).contiguous()
    spectrum = blank(x, (*x.shape[:2], x.shape[2] // 2 + 1), x.dtype.to_complex())
    _along_rows(torch.fft.rfft, x.detach(), spectrum)
    _along_columns(scipy.fft.fft, spectrum)
    return spectrum


def irfft2(spectrum: Tensor, like: Tensor) -> Tensor:
    """It may overwrite `spectrum`."""
    if like.shape[1:].numel() < _LARGE:
        return torch.fft.irfft2(spectrum, like.shape[1:])
    _along_columns(scipy.fft.ifft, spectrum)
    _along_rows(lambda rows: torch.fft.irfft(rows, like.shape[2]), spectrum, x := blank(like))
    return x


def _along_rows(transform: Callable[[Tensor], Tensor], source: Tensor, target: Tensor) -> None:
    count, written = max(1, _AT_ONCE // source.shape[2]), target.numpy()
    written, rows = written.reshape(-1, written.shape[2]), source.flatten(0, 1)

    def task(start: int, stop: int) -> None:
        for first in range(start, stop, count):
            some = slice(first, min(first + count, stop))
            written[some] = transform(rows[some]).numpy()

    run_ranges(task, len(rows), 16 * source.numel())


def _along_columns(transform: Callable[..., Any], spectrum: Tensor) -> None:
    def task(start: int, stop: int) -> None:
        columns = spectrum.numpy()[..., start:stop]
        found = transform(columns, axis=1, overwrite_x=True)
        if not np.may_share_memory(found, columns):
            columns[:] = found

    run_ranges(task, spectrum.shape[2], 32 * spectrum.numel())
