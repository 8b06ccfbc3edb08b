"""`Basis.descend` with a single FFT pair: in the 2-D cosine basis, and in any Fourier basis.

The cosine transform is the FFT of the reordered image (Makhoul): rows k and −k of that FFT
together hold the four cosine coefficients at (k or H − k, l or W − l).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from numpy import ndarray
from torch import Tensor

from torchpwp._backend.kernels.dispatch import Tensors, array, blank, run_ranges
from torchpwp._backend.kernels.jit import kernel
from torchpwp._backend.modes import cached_constants

OUTPUTS, ADDED, GRADIENTS = 1, None, 3


def forward(inputs: Tensors, periodic: bool) -> Tensors:
    """Return x less the filtered force."""
    x, force, gain = inputs
    return (_filter(spectrum_of(force, periodic), gain, x, periodic, add=True),)


def backward(inputs: Tensors, grads: Tensors, periodic: bool) -> Tensors:
    """Return the gradients. The force's spectrum is computed again, to save memory."""
    (_, force, gain), (grad,) = inputs, grads
    shape = tuple(grad.shape[1:])
    spectrum, other = spectrum_of(grad, periodic), spectrum_of(force, periodic)
    weights = _parseval_weights(shape, gain.dtype, periodic)
    if periodic:
        grad_gain = blank(gain)
        rows = [_rows(a) for a in (pairs_of(spectrum), pairs_of(other), grad_gain.numpy())]
        task = functools.partial(_correlate, *rows, array(weights))
        run_ranges(task, len(rows[0]), 8 * grad.numel())
    else:
        grad_gain = cosines_of(spectrum, shape[1]).mul_(cosines_of(other, shape[1])).mul_(weights)
    return grad, _filter(spectrum, gain, grad, periodic, add=False), grad_gain


def multiplicity(size: int) -> Tensor:
    """How often each entry of a real FFT stands in the full one."""
    return 2 - (2 * torch.arange(size // 2 + 1, device="cpu") % size == 0).int()


@cached_constants(4)
def _parseval_weights(shape: tuple[int, ...], dtype: torch.dtype, periodic: bool) -> Tensor:
    """Return the weights that turn products of two spectra into the gain's gradient."""
    weights = multiplicity(shape[-1]).to(dtype) / -math.prod(shape)
    return weights if periodic else multiplicity(shape[0]).repeat(2)[:, None] * weights.repeat(2)


def spectrum_of(x: Tensor, periodic: bool) -> Tensor:
    """Return the FFT of x, which is first reordered unless it is periodic."""
    if not periodic:
        source, x = array(x), blank(x)
        task = functools.partial(reorder, source, array(x))
        run_ranges(task, source.size // source.shape[2], 4 * source.size)
    return rfftn(x)


def pairs_of(spectrum: Tensor) -> ndarray:
    """Return a complex spectrum as an array of real and imaginary parts, without a copy."""
    values = spectrum.numpy(force=True)
    return values.view(values.real.dtype)


def _rows(values: ndarray) -> ndarray:
    """Flatten all axes but the last."""
    return values.reshape(-1, values.shape[-1])


def _filter(spectrum: Tensor, gain: Tensor, x: Tensor, periodic: bool, *, add: bool) -> Tensor:
    """Scale `spectrum` by −gain, in place, and return its image, plus x if `add`."""
    shape, pairs, gains = x.shape[1:], pairs_of(spectrum), array(gain)
    if periodic:
        pairs, gains = _rows(pairs), _rows(gains)
        run_ranges(functools.partial(_scale, pairs, gains), len(pairs), 4 * pairs.size)
        moved = irfftn(spectrum, x)
        return moved.add_(x.detach()) if add else moved

    def mix_rows(start: int, stop: int) -> None:
        lines = np.empty((4, gains.shape[2] // 2), gains.dtype)
        mix(pairs, gains, *turns(tuple(shape), gains.dtype), lines, False, start, stop)

    run_ranges(mix_rows, gains.size // gains.shape[2] // 2, 12 * pairs.size)
    out, step = blank(x), array(irfftn(spectrum, x))
    task = functools.partial(undo_order, array(x), step.dtype.type(add), step, out.numpy())
    run_ranges(task, len(pairs) * shape[0], 8 * step.size)
    return out


def cosines_of(spectrum: Tensor, width: int) -> Tensor:
    """Return the cosine coefficients that the FFT of a reordered image holds."""
    samples, height, columns = spectrum.shape
    pairs = pairs_of(spectrum)
    out = np.empty((samples, height // 2 * 2 + 2, 2 * columns), pairs.dtype)

    def read(start: int, stop: int) -> None:
        lines = np.empty((4, columns), out.dtype)
        mix(pairs, out, *turns((height, width), out.dtype), lines, True, start, stop)

    run_ranges(read, samples * (height // 2 + 1), 4 * pairs.size)
    return torch.from_numpy(out)


@functools.lru_cache(maxsize=16)
def turns(shape: tuple[int, ...], dtype: np.dtype) -> list[ndarray]:
    """Return the cosines and sines of Makhoul's twiddle factors, for each axis."""
    angles = [-0.5 * np.pi * np.arange(size // 2 + 1) / size for size in shape]
    return [np.stack([np.cos(angle), np.sin(angle)]).astype(dtype) for angle in angles]


@kernel
def _scale(pairs: ndarray, gains: ndarray, start: int, stop: int) -> None:
    """Multiply some rows of a spectrum by −gain, in place."""
    for row in range(start, stop):
        line, gain = pairs[row], gains[row]
        for i in range(len(gain)):
            line[2 * i] *= -gain[i]
            line[2 * i + 1] *= -gain[i]


@kernel
def _correlate(
    pairs: ndarray, others: ndarray, out: ndarray, weights: ndarray, start: int, stop: int
) -> None:
    """Write the weighted real products of two spectra, for some rows."""
    for row in range(start, stop):
        a, b, target = pairs[row], others[row], out[row]
        for i in range(len(target)):
            target[i] = (a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]) * weights[i]


@kernel
def reorder(x: ndarray, out: ndarray, start: int, stop: int) -> None:
    """Put the even rows and columns first, and then the odd ones backwards."""
    height, width = x.shape[1], x.shape[2]
    for index in range(start, stop):
        sample, row = index // height, index % height
        source, target = x[sample, row], out[sample, height - 1 - row // 2 if row % 2 else row // 2]
        for i in range((width + 1) // 2):
            target[i] = source[2 * i]
        for i in range(width // 2):
            target[np.uintp(width - 1 - i)] = source[2 * i + 1]


@kernel
def undo_order(
    x: ndarray, share: float, step: ndarray, out: ndarray, start: int, stop: int
) -> None:
    """Write share · x plus `step`, with `reorder` undone on `step`."""
    height, width = x.shape[1], x.shape[2]
    for index in range(start, stop):
        sample, row = index // height, index % height
        source = step[sample, height - 1 - row // 2 if row % 2 else row // 2]
        before, target = x[sample, row], out[sample, row]
        for i in range(width // 2):
            target[2 * i] = share * before[2 * i] + source[i]
            target[2 * i + 1] = share * before[2 * i + 1] + source[np.uintp(width - 1 - i)]
        if width % 2:
            target[width - 1] = share * before[width - 1] + source[width // 2]


@kernel
def mix(
    pairs: ndarray,
    gains: ndarray,
    row_turns: ndarray,
    column_turns: ndarray,
    lines: ndarray,
    read_only: bool,
    start: int,
    stop: int,
) -> None:
    """Scale the cosine coefficients by −`gains` or, if `read_only`, write them into `gains`."""
    half = pairs.dtype.type(0.5)
    rows, columns = row_turns.shape[1], column_turns.shape[1]
    cc, cs, sc, ss = lines[0], lines[1], lines[2], lines[3]
    cos, sin = column_turns[0], column_turns[1]
    for index in range(start, stop):
        sample, row = index // rows, index % rows
        up, down = pairs[sample, row], pairs[sample, -row]
        c, s = row_turns[0, row], row_turns[1, row]
        for i in range(columns):
            ur, ui = c * up[2 * i] - s * up[2 * i + 1], c * up[2 * i + 1] + s * up[2 * i]
            dr, di = c * down[2 * i] + s * down[2 * i + 1], c * down[2 * i + 1] - s * down[2 * i]
            cc[i], cs[i] = half * (ur + dr), half * (ui + di)
            sc[i], ss[i] = half * (ui - di), half * (dr - ur)
        for part in range(2):
            first, second = lines[2 * part], lines[2 * part + 1]
            low, high = gains[sample, row + part * rows], gains[sample, row + part * rows, columns:]
            if read_only:
                for i in range(columns):
                    low[i] = cos[i] * first[i] - sin[i] * second[i]
                    high[i] = cos[i] * second[i] + sin[i] * first[i]
            else:
                for i in range(columns):
                    re = -low[i] * (cos[i] * first[i] - sin[i] * second[i])
                    im = -high[i] * (cos[i] * second[i] + sin[i] * first[i])
                    first[i], second[i] = cos[i] * re + sin[i] * im, cos[i] * im - sin[i] * re
        if not read_only:
            for i in range(columns):
                dr, di = cc[i] + ss[i], cs[i] - sc[i]
                down[2 * i], down[2 * i + 1] = c * dr - s * di, c * di + s * dr
            for i in range(columns):
                ur, ui = cc[i] - ss[i], cs[i] + sc[i]
                up[2 * i], up[2 * i + 1] = c * ur + s * ui, c * ui - s * ur


_LARGE, _AT_ONCE = 1 << 21, 1 << 18  # Pixels.


def rfftn(x: Tensor) -> Tensor:
    """The spectrum of each image or volume in a flat batch."""
    if x.ndim > 3 or x.shape[1:].numel() < _LARGE:
        return torch.fft.rfftn(x, dim=tuple(range(1, x.ndim))).contiguous()
    spectrum = blank(x, (*x.shape[:2], x.shape[2] // 2 + 1), x.dtype.to_complex())
    _along_rows(torch.fft.rfft, x.detach(), spectrum)
    _along_axis(scipy.fft.fft, spectrum.numpy(), 1)
    return spectrum


def irfftn(spectrum: Tensor, like: Tensor) -> Tensor:
    """The inverse of `rfftn`. It overwrites `spectrum`, and so saves the copies of PyTorch's."""
    for axis in range(1, like.ndim - 1):
        _along_axis(scipy.fft.ifft, spectrum.numpy(), axis)
    if like.shape[1:].numel() < _LARGE:
        return torch.fft.irfft(spectrum, like.shape[-1])
    _along_rows(lambda rows: torch.fft.irfft(rows, like.shape[-1]), spectrum, x := blank(like))
    return x


def _along_rows(transform: Callable[[Tensor], Tensor], source: Tensor, target: Tensor) -> None:
    """Apply a transform to the rows, a few at a time on each thread."""
    count, written = max(1, _AT_ONCE // source.shape[-1]), target.numpy()
    written, rows = _rows(written), source.flatten(0, -2)

    def task(start: int, stop: int) -> None:
        for first in range(start, stop, count):
            some = slice(first, min(first + count, stop))
            written[some] = transform(rows[some]).numpy()

    run_ranges(task, len(rows), 16 * source.numel())


def _along_axis(transform: Callable[..., Any], spectrum: ndarray, axis: int) -> None:
    """Apply a transform along one axis, in place."""
    lines = spectrum.reshape(-1, spectrum.shape[axis], math.prod(spectrum.shape[axis + 1 :]))

    def task(start: int, stop: int) -> None:
        columns = lines[..., start:stop]
        found = transform(columns, axis=1, overwrite_x=True)
        if not np.may_share_memory(found, columns):
            columns[:] = found

    run_ranges(task, lines.shape[2], 32 * lines.size)
