"""`Regularizer.update` for 2-D TV, with its positivity, row by row while in cache."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchpwp._backend.kernels.dispatch import Tensors, array, blank, run_ranges, scratch_lines
from torchpwp._backend.kernels.emission import as_rows, row_of, sample_totals
from torchpwp._backend.kernels.jit import kernel
from torchpwp._backend.numerics import BOUND_CEILING

OUTPUTS, ADDED, GRADIENTS = 3, 3, 6
_TINY = 1e-20


def forward(inputs: Tensors, _factors: object, periodic: bool, relaxation: float) -> Tensors:
    """Return the two new multipliers, and the force with their pushes."""
    x, dual, bound, force, beta, bound_beta = map(array, inputs[:6])
    weights = _weights(inputs, x)
    outputs = blank(inputs[1]), blank(inputs[0]), blank(inputs[0])
    new_dual, new_bound, new_force = map(array, outputs)
    alpha = x.dtype.type(relaxation)

    def rows(start: int, stop: int) -> None:
        lines = scratch_lines(7, x)
        tv = (x, weights, dual, beta, new_dual)
        positivity = (bound, bound_beta, new_bound)
        _forward(*tv, *positivity, force, new_force, lines, periodic, alpha, start, stop)

    run_ranges(rows, x.size // x.shape[2], 20 * x.size)
    return outputs


def backward(
    inputs: Tensors, grads: Tensors, _factors: object, periodic: bool, relaxation: float
) -> Tensors:
    """Return the gradients to the first six inputs."""
    x, dual, bound, _, beta, bound_beta = map(array, inputs[:6])
    weights = _weights(inputs, x)
    outputs = blank(inputs[0]), blank(inputs[1]), blank(inputs[0])
    given, wanted = tuple(map(array, grads)), tuple(map(array, outputs))
    sums = np.empty((x.size // x.shape[2], 2), x.dtype)
    alpha = x.dtype.type(relaxation)

    def rows(start: int, stop: int) -> None:
        lines = scratch_lines(7, x)
        known = (x, weights, dual, beta, bound, bound_beta)
        _backward(*known, *given, *wanted, sums, lines, periodic, alpha, start, stop)

    run_ranges(rows, len(sums), 40 * x.size)
    return *outputs, grads[2], *sample_totals(sums, len(x))


def _weights(inputs: Tensors, x: ndarray) -> ndarray:
    """Return the weights of TV, which are the seventh input if there is one."""
    return as_rows(inputs[6][:, 0], inputs[0]) if len(inputs) > 6 else np.ones_like(x[:1, :1])


@kernel
def differences(x: ndarray, row: int, down: ndarray, right: ndarray, periodic: bool) -> None:
    """Write one row's forward differences into `down` and `right`."""
    height, width = x.shape
    here, below = x[row], x[row + 1 if row + 1 < height else 0 if periodic else row]
    for i in range(width):
        down[i] = below[i] - here[i]
    for i in range(width - 1):
        right[i] = here[i + 1] - here[i]
    right[width - 1] = here[0 if periodic else width - 1] - here[width - 1]


@kernel
def close_edges(down: ndarray, right: ndarray, width: int, last_row: bool, periodic: bool) -> None:
    """Prepare a row for the transposed differences. `right` is stored one place to the right."""
    if not periodic:
        right[width] = 0
        if last_row:
            for i in range(width):
                down[i] = 0
    right[0] = right[width]


@kernel
def _forward(
    x: ndarray,
    weights: ndarray,
    dual: ndarray,
    betas: ndarray,
    new_dual: ndarray,
    bound: ndarray,
    bound_betas: ndarray,
    new_bound: ndarray,
    force: ndarray,
    new_force: ndarray,
    lines: ndarray,
    periodic: bool,
    alpha: float,
    start: int,
    stop: int,
) -> None:
    """Update the rows `start` to `stop`, counted through all samples."""
    real = x.dtype.type
    height, width = x.shape[1], x.shape[2]
    dy, dx, above, down, right = lines[0], lines[1], lines[2], lines[3], lines[4]
    for index in range(start, stop):
        sample, target = index // height, index % height
        beta, bound_beta = betas[sample], bound_betas[sample]
        # A range's first row needs the push of the row above it, which is not this range's to keep.
        for step in range(target - (index == start or target == 0), target + 1):
            row = step if step >= 0 else height - 1
            above, down = down, above
            differences(x[sample], row, dy, dx, periodic)
            w = weights[row_of(weights, sample, row)]
            old_y, old_x = dual[sample, 0, row], dual[sample, 1, row]
            kept_y = new_dual[sample, 0, row] if step == target else lines[5]
            kept_x = new_dual[sample, 1, row] if step == target else lines[6]
            for i in range(width):
                qy, qx = old_y[i] + beta * dy[i], old_x[i] + beta * dx[i]
                shrink = w[i] / np.sqrt(max(qy * qy + qx * qx, w[i] * w[i], real(_TINY)))
                change_y, change_x = qy * shrink - old_y[i], qx * shrink - old_x[i]
                ry, rx = old_y[i], old_x[i]
                kept_y[i], kept_x[i] = ry + alpha * change_y, rx + alpha * change_x
                down[i], right[i + 1] = ry + real(2) * change_y, rx + real(2) * change_x
            close_edges(down, right, width, row == height - 1, periodic)
        here, old, kept = x[sample, target], bound[sample, target], new_bound[sample, target]
        before, after = force[sample, target], new_force[sample, target]
        for i in range(width):
            change = min(bound_beta * here[i], real(BOUND_CEILING) - old[i])
            pushes = old[i] + real(2) * change + above[i] - down[i] + right[i] - right[i + 1]
            kept[i], after[i] = old[i] + alpha * change, before[i] + pushes


@kernel
def _backward(
    x: ndarray,
    weights: ndarray,
    dual: ndarray,
    betas: ndarray,
    bound: ndarray,
    bound_betas: ndarray,
    grad_new_dual: ndarray,
    grad_new_bound: ndarray,
    grad_force: ndarray,
    grad_x: ndarray,
    grad_dual: ndarray,
    grad_bound: ndarray,
    sums: ndarray,
    lines: ndarray,
    periodic: bool,
    alpha: float,
    start: int,
    stop: int,
) -> None:
    """Write the gradients of the rows `start` to `stop`."""
    real = x.dtype.type
    one, two = real(1), real(2)
    height, width = x.shape[1], x.shape[2]
    dy, dx, above, down, right = lines[0], lines[1], lines[2], lines[3], lines[4]
    fy, fx = lines[5], lines[6]
    for index in range(start, stop):
        sample, target = index // height, index % height
        beta, bound_beta = betas[sample], bound_betas[sample]
        for step in range(target - (index == start or target == 0), target + 1):
            row = step if step >= 0 else height - 1
            above, down = down, above
            differences(x[sample], row, dy, dx, periodic)
            differences(grad_force[sample], row, fy, fx, periodic)
            w = weights[row_of(weights, sample, row)]
            old_y, old_x = dual[sample, 0, row], dual[sample, 1, row]
            kept_y, kept_x = grad_new_dual[sample, 0, row], grad_new_dual[sample, 1, row]
            for i in range(width):
                qy, qx = old_y[i] + beta * dy[i], old_x[i] + beta * dx[i]
                gy, gx = alpha * kept_y[i] + two * fy[i], alpha * kept_x[i] + two * fx[i]
                square, bound_square = qy * qy + qx * qx, max(w[i] * w[i], real(_TINY))
                inverse = one / np.sqrt(max(square, bound_square))
                radial = (qy * gy + qx * gx) * inverse * inverse * real(square >= bound_square)
                shrink = w[i] * inverse
                down[i], right[i + 1] = (gy - radial * qy) * shrink, (gx - radial * qx) * shrink
            if step == target:
                out_y, out_x = grad_dual[sample, 0, row], grad_dual[sample, 1, row]
                for i in range(width):
                    out_y[i] = down[i] + (one - alpha) * kept_y[i] - fy[i]
                for i in range(width):
                    out_x[i] = right[i + 1] + (one - alpha) * kept_x[i] - fx[i]
            close_edges(down, right, width, row == height - 1, periodic)
        here, old, pushed = x[sample, target], bound[sample, target], grad_force[sample, target]
        kept, out_bound = grad_new_bound[sample, target], grad_bound[sample, target]
        grad_beta, grad_bound_beta = real(0), real(0)
        for i in range(width):
            grad_beta += down[i] * dy[i] + right[i + 1] * dx[i]
        for i in range(width):
            fy[i] = (alpha * kept[i] + two * pushed[i]) * real(
                old[i] + bound_beta * here[i] <= BOUND_CEILING
            )
            out_bound[i] = fy[i] + (one - alpha) * kept[i] - pushed[i]
            grad_bound_beta += fy[i] * here[i]
        out = grad_x[sample, target]
        for i in range(width):
            out[i] = bound_beta * fy[i] + beta * (above[i] - down[i] + right[i] - right[i + 1])
        sums[index, 0], sums[index, 1] = grad_beta, grad_bound_beta
