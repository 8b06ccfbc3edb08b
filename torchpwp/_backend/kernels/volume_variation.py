"""`Regularizer.update` for 3-D TV with its positivity, plane by plane while in cache."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray

from torchpwp._backend.kernels.dispatch import (
    Tensors,
    array,
    blank,
    run_ranges,
    scratch,
    scratch_lines,
)
from torchpwp._backend.kernels.jit import kernel
from torchpwp._backend.kernels.total_variation import close_edges, differences
from torchpwp._backend.numerics import BOUND_CEILING

OUTPUTS, ADDED, GRADIENTS = 3, 3, 6


def forward(
    inputs: Tensors, factors: tuple[float, ...], periodic: bool, relaxation: float
) -> Tensors:
    """Return the two new multipliers, and the force with their pushes."""
    x, dual, bound, force, beta, bound_beta = map(array, inputs)
    outputs = blank(inputs[1]), blank(inputs[0]), blank(inputs[0])
    new_dual, new_bound, new_force = map(array, outputs)
    numbers = np.array([*factors, relaxation], x.dtype)

    def planes(start: int, stop: int) -> None:
        lines, earlier = scratch_lines(12, x), scratch(x.shape[2:], x.dtype)
        tv, positivity = (x, dual, beta, new_dual), (bound, bound_beta, new_bound)
        _forward(*tv, *positivity, force, new_force, lines, earlier, numbers, periodic, start, stop)

    run_ranges(planes, len(x) * x.shape[1], 30 * x.size)
    return outputs


def backward(
    inputs: Tensors, grads: Tensors, factors: tuple[float, ...], periodic: bool, relaxation: float
) -> Tensors:
    """First the gradient of each voxel's vector, and then its transposed differences."""
    x, dual, bound, _, beta, bound_beta = map(array, inputs)
    by_dual, by_bound, by_force = map(array, grads)
    outputs = blank(inputs[0]), blank(inputs[1]), blank(inputs[0])
    (grad_x, grad_dual, grad_bound), pulls = map(array, outputs), array(blank(inputs[1]))
    numbers = np.array([*factors, relaxation], x.dtype), periodic
    sums = np.empty((len(x) * x.shape[1], 2), x.dtype)

    def vectors(start: int, stop: int) -> None:
        given, lines = (x, dual, beta, by_dual, by_force), scratch_lines(8, x)
        _by_vector(*given, grad_dual, pulls, sums, lines, *numbers, start, stop)

    def voxels(start: int, stop: int) -> None:
        given = x, bound, bound_beta, by_bound, by_force, pulls
        _by_voxel(*given, grad_x, grad_bound, sums, numbers[0][3], start, stop)

    run_ranges(vectors, len(sums), 50 * x.size)
    run_ranges(voxels, len(sums), 15 * x.size)
    return *outputs, grads[2], *torch.from_numpy(sums).view(len(x), -1, 2).sum(1).unbind(1)


@kernel
def _relax(
    old: ndarray,
    q: ndarray,
    shrink: ndarray,
    kept: ndarray,
    push: ndarray,
    factor: float,
    alpha: float,
) -> None:
    """Write one row of the over-relaxed multiplier, and of its push."""
    for i in range(len(old)):
        before = old[i]
        change = q[i] * shrink[i] - before
        kept[i], push[i] = before + alpha * change, factor * (before + change + change)


@kernel
def _forward(
    x: ndarray,
    dual: ndarray,
    betas: ndarray,
    new_dual: ndarray,
    bound: ndarray,
    bound_betas: ndarray,
    new_bound: ndarray,
    force: ndarray,
    new_force: ndarray,
    lines: ndarray,
    earlier: ndarray,
    numbers: ndarray,
    periodic: bool,
    start: int,
    stop: int,
) -> None:
    """Update the planes `start` to `stop`. `earlier` holds the last plane's push along z."""
    real = x.dtype.type
    depth, height, width = x.shape[1], x.shape[2], x.shape[3]
    fz, fy, fx, alpha = numbers[0], numbers[1], numbers[2], numbers[3]
    qz, qy, qx, shrink, unwanted = lines[0], lines[1], lines[2], lines[3], lines[4]
    deeper, above, down, right, pushes = lines[5], lines[6], lines[7], lines[8], lines[9]
    for index in range(start, stop):
        sample, target = index // depth, index % depth
        beta, bound_beta = betas[sample], bound_betas[sample]
        # As in 2-D, a first plane and a first row need the push of the one before them.
        for level in range(target - (index == start or target == 0), target + 1):
            z = level if level >= 0 else depth - 1
            plane, beyond = (
                x[sample, z],
                x[sample, z + 1 if z + 1 < depth else 0 if periodic else z],
            )
            for step in range(-1, height):
                row, keep = step if step >= 0 else height - 1, step >= 0 and level == target
                above, down = down, above
                differences(plane, row, qy, qx, periodic)
                here, there = plane[row], beyond[row]
                old_z, old_y, old_x = (
                    dual[sample, 0, z, row],
                    dual[sample, 1, z, row],
                    dual[sample, 2, z, row],
                )
                for i in range(width):
                    qz[i] = old_z[i] + beta * fz * (there[i] - here[i])
                for i in range(width):
                    qy[i], qx[i] = old_y[i] + beta * fy * qy[i], old_x[i] + beta * fx * qx[i]
                for i in range(width):
                    shrink[i] = real(1) / np.sqrt(
                        max(qz[i] * qz[i] + qy[i] * qy[i] + qx[i] * qx[i], real(1))
                    )
                kept_z = new_dual[sample, 0, z, row] if keep else unwanted
                kept_y = new_dual[sample, 1, z, row] if keep else unwanted
                kept_x = new_dual[sample, 2, z, row] if keep else unwanted
                along_z = fz if periodic or z + 1 < depth else real(0)
                _relax(old_z, qz, shrink, kept_z, deeper, along_z, alpha)
                _relax(old_y, qy, shrink, kept_y, down, fy, alpha)
                _relax(old_x, qx, shrink, kept_x, right[1:], fx, alpha)
                close_edges(down, right, width, row == height - 1, periodic)
                if step < 0:
                    continue
                last = earlier[row]
                for i in range(width):
                    pushes[i] = last[i] - deeper[i] + above[i] - down[i] + right[i] - right[i + 1]
                    last[i] = deeper[i]
                if keep:
                    old, kept = bound[sample, z, row], new_bound[sample, z, row]
                    before, after = force[sample, z, row], new_force[sample, z, row]
                    for i in range(width):
                        change = min(bound_beta * here[i], real(BOUND_CEILING) - old[i])
                        kept[i], after[i] = (
                            old[i] + alpha * change,
                            before[i] + pushes[i] + old[i] + real(2) * change,
                        )


@kernel
def _gradient(x: ndarray, z: int, row: int, out: ndarray, numbers: ndarray, periodic: bool) -> None:
    """Kx along one row, into three lines."""
    differences(x[z], row, out[1], out[2], periodic)
    here, there = x[z, row], x[z + 1 if z + 1 < len(x) else 0 if periodic else z, row]
    for i in range(len(here)):
        out[0, i] = there[i] - here[i]
    for axis in range(3):
        line, factor = out[axis], numbers[axis]
        for i in range(len(here)):
            line[i] *= factor


@kernel
def _by_vector(
    x: ndarray,
    dual: ndarray,
    betas: ndarray,
    grad_new_dual: ndarray,
    grad_force: ndarray,
    grad_dual: ndarray,
    pulls: ndarray,
    sums: ndarray,
    lines: ndarray,
    numbers: ndarray,
    periodic: bool,
    start: int,
    stop: int,
) -> None:
    """`pulls` gets the gradient of each plain difference, and 0 where that does not exist."""
    real = x.dtype.type
    depth, height, width = x.shape[1], x.shape[2], x.shape[3]
    one, alpha, square, radial = real(1), numbers[3], lines[6], lines[7]
    for index in range(start, stop):
        sample, z = index // depth, index % depth
        beta, grad_beta = betas[sample], real(0)
        for row in range(height):
            _gradient(x[sample], z, row, lines[:3], numbers, periodic)
            _gradient(grad_force[sample], z, row, lines[3:6], numbers, periodic)
            for i in range(width):
                square[i] = radial[i] = 0
            for axis in range(3):
                old, kept = dual[sample, axis, z, row], grad_new_dual[sample, axis, z, row]
                slope, pushed = lines[axis], lines[3 + axis]
                for i in range(width):
                    q = old[i] + beta * slope[i]
                    square[i] += q * q
                    radial[i] += q * (alpha * kept[i] + real(2) * pushed[i])
            for i in range(width):
                shrink = one / np.sqrt(max(square[i], one))
                square[i], radial[i] = shrink, radial[i] * shrink * shrink * real(square[i] >= one)
            for axis in range(3):
                old, kept = dual[sample, axis, z, row], grad_new_dual[sample, axis, z, row]
                slope, pushed = lines[axis], lines[3 + axis]
                pull, out = pulls[sample, axis, z, row], grad_dual[sample, axis, z, row]
                for i in range(width):
                    along = radial[i] * (old[i] + beta * slope[i])
                    pull[i] = (alpha * kept[i] + real(2) * pushed[i] - along) * square[i]
                for i in range(width):
                    out[i] = pull[i] + (one - alpha) * kept[i] - pushed[i]
                    grad_beta += pull[i] * slope[i]
                last = z == depth - 1 if axis == 0 else axis == 1 and row == height - 1
                factor = real(0) if last and not periodic else beta * numbers[axis]
                for i in range(width):
                    pull[i] *= factor
            if not periodic:
                pulls[sample, 2, z, row, width - 1] = 0
        sums[index, 0] = grad_beta


@kernel
def _by_voxel(
    x: ndarray,
    bound: ndarray,
    bound_betas: ndarray,
    grad_new_bound: ndarray,
    grad_force: ndarray,
    pulls: ndarray,
    grad_x: ndarray,
    grad_bound: ndarray,
    sums: ndarray,
    alpha: float,
    start: int,
    stop: int,
) -> None:
    """Write the gradients to x and to the multiplier of x ≥ 0, from `_by_vector`'s `pulls`."""
    real = x.dtype.type
    depth, height, width = x.shape[1], x.shape[2], x.shape[3]
    for index in range(start, stop):
        sample, z = index // depth, index % depth
        beta, grad_beta = bound_betas[sample], real(0)
        for row in range(height):
            here, old, out = x[sample, z, row], bound[sample, z, row], grad_x[sample, z, row]
            kept, pushed = grad_new_bound[sample, z, row], grad_force[sample, z, row]
            by_bound = grad_bound[sample, z, row]
            for i in range(width):
                binds = real(old[i] + beta * here[i] <= BOUND_CEILING)
                out[i] = (alpha * kept[i] + real(2) * pushed[i]) * binds
                grad_beta += out[i] * here[i]
            for i in range(width):
                by_bound[i] = out[i] + (real(1) - alpha) * kept[i] - pushed[i]
            earlier, deeper = pulls[sample, 0, (z - 1) % depth, row], pulls[sample, 0, z, row]
            above, down = pulls[sample, 1, z, (row - 1) % height], pulls[sample, 1, z, row]
            right = pulls[sample, 2, z, row]
            for i in range(width):
                out[i] = beta * out[i] + earlier[i] - deeper[i] + above[i] - down[i] - right[i]
            out[0] += right[width - 1]
            for i in range(width - 1):
                out[i + 1] += right[i]
        sums[index, 1] = grad_beta
