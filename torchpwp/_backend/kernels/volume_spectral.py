"""`Basis.descend` in the 3-D cosine basis, with a single FFT pair.

Planes k and −k of the reordered volume's FFT together hold the cosines k and D − k along the depth.
Each of those is then the FFT of one reordered plane, as `spectral` takes it.
"""

from __future__ import annotations

import functools

import torch
from numpy import ndarray
from torch import Tensor

from torchpwp._backend.kernels import spectral
from torchpwp._backend.kernels.dispatch import Tensors, array, blank, run_ranges, scratch
from torchpwp._backend.kernels.jit import kernel
from torchpwp._backend.kernels.spectral import mix, reorder, undo_order
from torchpwp._backend.matmul import matmul

OUTPUTS, ADDED, GRADIENTS = 1, None, 3


def forward(inputs: Tensors, _periodic: bool) -> Tensors:
    """Return x less the filtered force."""
    x, force, gain = inputs
    return (filtered(force, gain, x),)


def backward(inputs: Tensors, grads: Tensors, _periodic: bool) -> Tensors:
    """Return the gradients to x, the force and the gain."""
    (_, force, gain), (grad,) = inputs, grads
    shape = grad.shape[1:]
    depth, height, width = (spectral.multiplicity(size).to(gain.dtype) for size in shape)
    weights = depth.repeat(2)[:, None, None] * height.repeat(2)[:, None] * width.repeat(2)
    products = _cosines(grad).mul_(_cosines(force)).mul_(weights / -shape.numel())
    return grad, filtered(grad, gain), products


def _cosines(x: Tensor) -> Tensor:
    """Return a volume's cosine coefficients in the layout of the gain, up to their signs."""
    depth = x.shape[1]
    orders = torch.arange(depth // 2 + 1, dtype=torch.float64, device="cpu")
    places = (torch.arange(depth, dtype=torch.float64, device="cpu") + 0.5) * torch.pi / depth
    waves = torch.outer(torch.cat([orders, depth - orders]), places).cos().to(x.dtype)
    planes = matmul(waves, x.detach().flatten(2)).view(-1, *x.shape[2:])
    found = spectral.cosines_of(spectral.spectrum_of(planes, False), x.shape[3])
    return found.unflatten(0, (len(x), -1))


def filtered(force: Tensor, gain: Tensor, x: Tensor | None = None) -> Tensor:
    """`force` under −`gain`, plus x. One sample's gain may serve all."""
    shape, planes = force.shape[1:], force.shape[:2].numel()
    source, out = array(force), blank(force)
    run_ranges(functools.partial(_reorder, source, array(out)), planes, 8 * source.size)
    spectrum = spectral.rfftn(out)
    pairs, gains = spectral.pairs_of(spectrum), array(gain)
    turns = spectral.turns(tuple(shape), source.dtype)

    def mix_planes(start: int, stop: int) -> None:
        _mix_planes(
            pairs, gains, *turns, scratch((4, gains.shape[3] // 2), gains.dtype), start, stop
        )

    run_ranges(mix_planes, len(force) * (shape[0] // 2 + 1), 24 * pairs.size)
    step = array(spectral.irfftn(spectrum, force))
    added = (step, step.dtype.type(0)) if x is None else (array(x), step.dtype.type(1))
    run_ranges(functools.partial(_undo_order, *added, step, array(out)), planes, 8 * step.size)
    return out


@kernel
def _place(plane: int, depth: int) -> int:
    """Return where a plane lies in the reordered volume."""
    return depth - 1 - plane // 2 if plane % 2 else plane // 2


@kernel
def _reorder(x: ndarray, out: ndarray, start: int, stop: int) -> None:
    """Apply `spectral.reorder` along all three axes, to some planes."""
    for index in range(start, stop):
        sample, z = index // x.shape[1], index % x.shape[1]
        reorder(x[sample, z:], out[sample, _place(z, x.shape[1]) :], 0, x.shape[2])


@kernel
def _undo_order(
    x: ndarray, share: float, step: ndarray, out: ndarray, start: int, stop: int
) -> None:
    """Apply `spectral.undo_order` along all three axes, to some planes."""
    for index in range(start, stop):
        sample, z = index // x.shape[1], index % x.shape[1]
        source = step[sample, _place(z, x.shape[1]) :]
        undo_order(x[sample, z:], share, source, out[sample, z:], 0, x.shape[2])


@kernel
def _mix_planes(
    pairs: ndarray,
    gains: ndarray,
    plane_turns: ndarray,
    row_turns: ndarray,
    column_turns: ndarray,
    lines: ndarray,
    start: int,
    stop: int,
) -> None:
    """Scale the cosine coefficients that planes k and −k of the FFT hold, by −`gains`."""
    half, depth = pairs.dtype.type(0.5), pairs.shape[1]
    count, rows = plane_turns.shape[1], row_turns.shape[1]
    for index in range(start, stop):
        sample, z = index // count, index % count
        gain, mirror = gains[min(sample, len(gains) - 1)], (depth - z) % depth
        if mirror == z:
            mix(pairs[sample, z:], gain[z:], row_turns, column_turns, lines, False, 0, rows)
            continue
        c, s = plane_turns[0, z], plane_turns[1, z]
        for row in range(pairs.shape[2]):
            up, down = pairs[sample, z, row], pairs[sample, mirror, row]
            for i in range(len(up) // 2):
                ur, ui = c * up[2 * i] - s * up[2 * i + 1], c * up[2 * i + 1] + s * up[2 * i]
                dr, di = (
                    c * down[2 * i] + s * down[2 * i + 1],
                    c * down[2 * i + 1] - s * down[2 * i],
                )
                up[2 * i], up[2 * i + 1] = half * (ur + dr), half * (ui + di)
                down[2 * i], down[2 * i + 1] = half * (ui - di), half * (dr - ur)
        mix(pairs[sample, z:], gain[z:], row_turns, column_turns, lines, False, 0, rows)
        mix(
            pairs[sample, mirror:],
            gain[count + z :],
            row_turns,
            column_turns,
            lines,
            False,
            0,
            rows,
        )
        for row in range(pairs.shape[2]):
            up, down = pairs[sample, z, row], pairs[sample, mirror, row]
            for i in range(len(up) // 2):
                ur, ui = up[2 * i] - down[2 * i + 1], up[2 * i + 1] + down[2 * i]
                dr, di = up[2 * i] + down[2 * i + 1], up[2 * i + 1] - down[2 * i]
                up[2 * i], up[2 * i + 1] = c * ur + s * ui, c * ui - s * ur
                down[2 * i], down[2 * i + 1] = c * dr - s * di, c * di + s * dr
