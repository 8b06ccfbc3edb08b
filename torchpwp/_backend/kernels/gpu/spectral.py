"""`Basis.descend` in the 2-D cosine basis, round one FFT pair, as `kernels.spectral` does it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpwp._backend.kernels.dispatch import Tensors, blank
from torchpwp._backend.kernels.gpu.launching import BLOCK, blocks, kernel, launch
from torchpwp._backend.modes import cached_constants

OUTPUTS, ADDED, GRADIENTS = 1, None, 3


def example(draw: Callable[..., Tensor], _periodic: bool) -> Tensors:
    """Return the inputs of the self-check."""
    return draw(2, 21, 27), draw(2, 21, 27), draw(2, 22, 28)


def forward(inputs: Tensors, _periodic: bool) -> Tensors:
    """The new x, then the force's spectrum for the backward pass."""
    x, force, gain = inputs
    spectrum = _spectrum(force)
    return _image(_mixed(spectrum, spectrum, gain, x, both=False)[0], x, add=True), spectrum


def backward(saved: Tensors, grads: Tensors, _periodic: bool) -> Tensors:
    """Return the gradients to x, the force and the gain."""
    (_, _, gain, spectrum), (grad,) = saved, grads
    filtered, grad_gain = _mixed(_spectrum(grad), spectrum, gain, grad, both=True)
    return grad, _image(filtered, grad, add=False), grad_gain


def _spectrum(x: Tensor) -> Tensor:
    """Return the FFT of the reordered images, as pairs of floats."""
    out = blank(x)
    launch(
        _reorder,
        len(x) * blocks(x[0].numel(), BLOCK),
        x,
        x,
        out,
        *x.shape[1:],
        UNDO=False,
        ADD=False,
        BLOCK=BLOCK,
    )
    return torch.view_as_real(torch.fft.rfft2(out))


def _image(pairs: Tensor, x: Tensor, *, add: bool) -> Tensor:
    """Invert `_spectrum`, and add x if `add`."""
    step, out = torch.fft.irfft2(torch.view_as_complex(pairs), x.shape[1:]), blank(x)
    launch(
        _reorder,
        len(x) * blocks(x[0].numel(), BLOCK),
        step,
        x,
        out,
        *x.shape[1:],
        UNDO=True,
        ADD=add,
        BLOCK=BLOCK,
    )
    return out


def _mixed(pairs: Tensor, other: Tensor, gain: Tensor, like: Tensor, *, both: bool) -> Tensors:
    """The spectrum under −gain. With `both`, also the gain's gradient, from the two spectra."""
    rows, columns = (size // 2 + 1 for size in like.shape[1:])
    gain = gain.expand(len(like), 2 * rows, 2 * columns)
    out, grad_gain = blank(pairs), blank(gain) if both else gain
    programs = len(like) * blocks(rows * columns, BLOCK)
    turns = (_turns(size, like.device) for size in like.shape[1:])
    launch(
        _mix,
        programs,
        pairs,
        other,
        gain,
        *turns,
        out,
        grad_gain,
        *like.shape[1:],
        BOTH=both,
        BLOCK=BLOCK,
    )
    return out, grad_gain


@cached_constants(32)
def _turns(size: int, device: torch.device) -> Tensor:
    """Pairs of cosine and sine. In a kernel, these two functions would need a stack."""
    angles = torch.arange(size // 2 + 1, dtype=torch.float32, device=device) * (-math.pi / 2 / size)
    return torch.stack([angles.cos(), angles.sin()], 1)


@kernel
def _reorder(
    source: tl.tensor,
    added: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    UNDO: tl.constexpr,
    ADD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Even rows and columns first, then the odd ones backwards."""
    program, per_sample = tl.program_id(0), (height * width + BLOCK - 1) // BLOCK
    first = (program // per_sample).to(tl.int64) * height * width
    pixel = program % per_sample * BLOCK + tl.arange(0, BLOCK)
    inside, row, column = pixel < height * width, pixel // width, pixel % width
    row = tl.where(row % 2 == 1, height - 1 - row // 2, row // 2)
    column = tl.where(column % 2 == 1, width - 1 - column // 2, column // 2)
    at, moved = first + pixel, first + row * width + column
    if UNDO:
        values = tl.load(source + moved, inside, 0.0)
        if ADD:
            values += tl.load(added + at, inside, 0.0)
        tl.store(out + at, values, inside)
    else:
        tl.store(out + moved, tl.load(source + at, inside, 0.0), inside)


@triton.jit
def _turned(re: tl.tensor, im: tl.tensor, cos: tl.tensor, sin: tl.tensor) -> Any:
    """Rotate a complex number by the angle with this cosine and sine."""
    return cos * re - sin * im, cos * im + sin * re


@triton.jit
def _cosines(
    pairs: tl.tensor,
    up: tl.tensor,
    down: tl.tensor,
    c: tl.tensor,
    s: tl.tensor,
    cos: tl.tensor,
    sin: tl.tensor,
) -> Any:
    """The four coefficients at (k or H − k, l or W − l)."""
    ur, ui = _turned(tl.load(pairs + up), tl.load(pairs + up + 1), c, s)
    dr, di = _turned(tl.load(pairs + down), tl.load(pairs + down + 1), c, -s)
    cc, cs = _turned(0.5 * (ur + dr), 0.5 * (ui + di), cos, sin)
    sc, ss = _turned(0.5 * (ui - di), 0.5 * (dr - ur), cos, sin)
    return cc, cs, sc, ss


@kernel
def _mix(
    pairs: tl.tensor,
    other: tl.tensor,
    gains: tl.tensor,
    row_turns: tl.tensor,
    column_turns: tl.tensor,
    out: tl.tensor,
    grads: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    BOTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Scale the cosine coefficients inside the FFT, and if `BOTH` write the gain's gradient."""
    rows, columns = height // 2 + 1, width // 2 + 1
    program, per_sample = tl.program_id(0), (rows * columns + BLOCK - 1) // BLOCK
    sample = (program // per_sample).to(tl.int64)
    place = program % per_sample * BLOCK + tl.arange(0, BLOCK)
    inside, place = place < rows * columns, tl.minimum(place, rows * columns - 1)
    row, column = place // columns, place % columns
    mirrored = (height - row) % height
    up = 2 * ((sample * height + row) * columns + column)
    down = 2 * ((sample * height + mirrored) * columns + column)
    c, s = tl.load(row_turns + 2 * row), tl.load(row_turns + 2 * row + 1)
    cos, sin = tl.load(column_turns + 2 * column), tl.load(column_turns + 2 * column + 1)
    cc, cs, sc, ss = _cosines(pairs, up, down, c, s, cos, sin)

    low = (sample * 2 * rows + row) * 2 * columns + column
    high = low + 2 * rows * columns
    if BOTH:
        # How often each entry of a real FFT stands in the full one.
        often = tl.where(mirrored == row, 1.0, 2.0) * tl.where(2 * column % width == 0, 1.0, 2.0)
        weight = -often / height / width
        other_cc, other_cs, other_sc, other_ss = _cosines(other, up, down, c, s, cos, sin)
        tl.store(grads + low, weight * cc * other_cc, inside)
        tl.store(grads + low + columns, weight * cs * other_cs, inside)
        tl.store(grads + high, weight * sc * other_sc, inside)
        tl.store(grads + high + columns, weight * ss * other_ss, inside)

    cc, cs = _turned(-tl.load(gains + low) * cc, -tl.load(gains + low + columns) * cs, cos, -sin)
    sc, ss = _turned(-tl.load(gains + high) * sc, -tl.load(gains + high + columns) * ss, cos, -sin)
    ur, ui = _turned(cc - ss, cs + sc, c, -s)
    dr, di = _turned(cc + ss, cs - sc, c, s)
    tl.store(out + up, ur, inside)
    tl.store(out + up + 1, ui, inside)
    tl.store(out + down, dr, inside & (mirrored != row))
    tl.store(out + down + 1, di, inside & (mirrored != row))
