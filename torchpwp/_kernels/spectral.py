"""`steps.image_step` in 2-D, with a single FFT pair in either basis.

The cosine transform is the FFT of the reordered image (Makhoul): rows k and −k of that FFT
together hold the four cosine coefficients at (k or H − k, l or W − l).
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpwp._kernels.dispatch import array, blank, run_ranges
from torchpwp._kernels.jit import kernel

Tensors = tuple[Tensor, ...]


def forward(inputs: Tensors, periodic: bool) -> Tensors:
    x, force, gain = inputs
    return (_subtract(x, _spectrum(force, periodic), gain, periodic),)


def backward(inputs: Tensors, grads: Tensors, periodic: bool) -> Tensors:
    (_, force, gain), (grad,) = inputs, grads
    height, width = force.shape[1:]
    ours, theirs = _spectrum(grad, periodic), _spectrum(force, periodic)
    if periodic:
        products = torch.view_as_real(ours) * torch.view_as_real(theirs)
        grad_gain = (products[..., 0] + products[..., 1]) * _multiplicity(width).to(gain.dtype)
    else:
        grad_gain = _cosines(ours, width) * _cosines(theirs, width)
        rows, columns = (_multiplicity(size).repeat(2).to(gain.dtype) for size in (height, width))
        grad_gain *= rows[:, None] * columns
    grad_force = _subtract(torch.zeros_like(force), ours, gain, periodic)
    return grad, grad_force, grad_gain.div_(-height * width)


def _multiplicity(size: int) -> Tensor:
    """How often each entry of a real FFT stands in the full one."""
    return 2 - (2 * torch.arange(size // 2 + 1, device="cpu") % size == 0).int()


def _spectrum(x: Tensor, periodic: bool) -> Tensor:
    if not periodic:
        source, x = array(x), blank(x)
        task = functools.partial(_reorder, source, array(x))
        run_ranges(task, source.size // source.shape[2], 4 * source.size)
    return torch.fft.rfft2(x)


def _subtract(x: Tensor, spectrum: Tensor, gain: Tensor, periodic: bool) -> Tensor:
    """x minus the filtered spectrum, which is overwritten."""
    shape, spectrum = x.shape[1:], spectrum.contiguous()
    pairs, gains = torch.view_as_real(spectrum).numpy().reshape(len(x), shape[0], -1), array(gain)
    if periodic:
        run_ranges(functools.partial(_scale, pairs, gains), len(x) * shape[0], 2 * pairs.size)
        filtered = torch.fft.irfft2(spectrum, shape)
        return torch.sub(x.detach(), filtered, out=filtered)

    def mix(start: int, stop: int) -> None:
        lines = np.empty((4, gains.shape[2] // 2), gains.dtype)
        _mix(pairs, gains, *_turns(*shape, gains.dtype), lines, False, start, stop)

    run_ranges(mix, gains.size // gains.shape[2] // 2, 8 * pairs.size)
    out = blank(x)
    task = functools.partial(
        _undo_order, array(x), array(torch.fft.irfft2(spectrum, shape)), array(out)
    )
    run_ranges(task, len(x) * shape[0], 4 * x.numel())
    return out


def _cosines(spectrum: Tensor, width: int) -> Tensor:
    samples, height, columns = spectrum.shape
    pairs = array(torch.view_as_real(spectrum)).reshape(samples, height, -1)
    out = np.empty((samples, height // 2 * 2 + 2, 2 * columns), pairs.dtype)

    def read(start: int, stop: int) -> None:
        lines = np.empty((4, columns), out.dtype)
        _mix(pairs, out, *_turns(height, width, out.dtype), lines, True, start, stop)

    run_ranges(read, samples * (height // 2 + 1), 4 * pairs.size)
    return torch.from_numpy(out)


@functools.lru_cache(maxsize=16)
def _turns(height: int, width: int, dtype: np.dtype) -> list[ndarray]:
    angles = [-0.5 * np.pi * np.arange(size // 2 + 1) / size for size in (height, width)]
    return [np.stack([np.cos(angle), np.sin(angle)]).astype(dtype) for angle in angles]


@kernel
def _scale(pairs: ndarray, gains: ndarray, start: int, stop: int) -> None:
    for index in range(start, stop):
        sample, row = index // pairs.shape[1], index % pairs.shape[1]
        line, gain = pairs[sample, row], gains[sample, row]
        for i in range(len(gain)):
            line[2 * i] *= gain[i]
            line[2 * i + 1] *= gain[i]


@kernel
def _reorder(x: ndarray, out: ndarray, start: int, stop: int) -> None:
    """Even rows and columns first, then the odd ones backwards."""
    height, width = x.shape[1], x.shape[2]
    for index in range(start, stop):
        sample, row = index // height, index % height
        source, target = x[sample, row], out[sample, height - 1 - row // 2 if row % 2 else row // 2]
        for i in range((width + 1) // 2):
            target[i] = source[2 * i]
        for i in range(width // 2):
            target[np.uintp(width - 1 - i)] = source[2 * i + 1]


@kernel
def _undo_order(x: ndarray, step: ndarray, out: ndarray, start: int, stop: int) -> None:
    height, width = x.shape[1], x.shape[2]
    for index in range(start, stop):
        sample, row = index // height, index % height
        source = step[sample, height - 1 - row // 2 if row % 2 else row // 2]
        before, target = x[sample, row], out[sample, row]
        for i in range(width // 2):
            target[2 * i] = before[2 * i] - source[i]
            target[2 * i + 1] = before[2 * i + 1] - source[np.uintp(width - 1 - i)]
        if width % 2:
            target[width - 1] = before[width - 1] - source[width // 2]


@kernel
def _mix(
    pairs: ndarray,
    gains: ndarray,
    row_turns: ndarray,
    column_turns: ndarray,
    lines: ndarray,
    read_only: bool,
    start: int,
    stop: int,
) -> None:
    """Scale the cosine coefficients by `gains` or, if `read_only`, write them into `gains`."""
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
                    re = low[i] * (cos[i] * first[i] - sin[i] * second[i])
                    im = high[i] * (cos[i] * second[i] + sin[i] * first[i])
                    first[i], second[i] = cos[i] * re + sin[i] * im, cos[i] * im - sin[i] * re
        if not read_only:
            for i in range(columns):
                dr, di = cc[i] + ss[i], cs[i] - sc[i]
                down[2 * i], down[2 * i + 1] = c * dr - s * di, c * di + s * dr
            for i in range(columns):
                ur, ui = cc[i] - ss[i], cs[i] + sc[i]
                up[2 * i], up[2 * i + 1] = c * ur + s * ui, c * ui - s * ur
