"""`Regularizer.update` for 2-D and 3-D TV, with its positivity.

A pixel needs the pushes of the pixels before it. It computes them again, and shares no memory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchpwp._backend.kernels.dispatch import Tensors, blank
from torchpwp._backend.kernels.gpu.launching import BLOCK, blocks, kernel, launch
from torchpwp._backend.numerics import BOUND_CEILING

OUTPUTS, ADDED, GRADIENTS = 3, 3, 6
_CEILING = tl.constexpr(BOUND_CEILING)


def example(draw: Callable[..., Tensor], factors: tuple[float, ...], *_: Any) -> Tensors:
    """Return the inputs of the self-check."""
    shape = (3, 17, 19)[-len(factors) :]
    x, bound, force = draw(3, 2, *shape) - 0.5
    return x, draw(2, len(shape), *shape) - 0.5, bound, force, 1 + draw(2), 1 + draw(2)


def forward(inputs: Tensors, *constants: Any) -> Tensors:
    """Return the two new multipliers, and the force with their pushes."""
    dual, bound, force = outputs = blank(inputs[1]), blank(inputs[0]), blank(inputs[0])
    _run(inputs, (dual, dual, inputs[3], dual, bound, force, dual), False, *constants)
    return outputs


def backward(inputs: Tensors, grads: Tensors, *constants: Any) -> Tensors:
    """Return the gradients to all six inputs."""
    x = inputs[0]
    grad_dual, grad_bound, grad_x = blank(inputs[1]), blank(x), blank(x)
    sums = x.new_empty(len(x), blocks(x.shape[1:].numel(), BLOCK), 2)
    _run(inputs, (*grads, grad_dual, grad_bound, grad_x, sums), True, *constants)
    return grad_x, grad_dual, grad_bound, grads[2], *sums.sum(1).unbind(1)


def _run(
    inputs: Tensors,
    others: Tensors,
    backward: bool,
    factors: tuple[float, ...],
    periodic: bool,
    relaxation: float,
) -> None:
    """Launch `_update`, forward or backward."""
    x, dual, bound, _, beta, bound_beta = inputs
    launch(
        _update,
        len(x) * blocks(x.shape[1:].numel(), BLOCK),
        *(x, dual, bound, beta.expand(len(x)), bound_beta.expand(len(x))),
        *others,
        *(1, *x.shape[1:])[-3:],
        *map(float, (0, *factors)[-3:]),
        RELAXATION=relaxation,
        AXES=len(factors),
        PERIODIC=periodic,
        BACKWARD=backward,
        BLOCK=BLOCK,
    )


@triton.jit
def _difference(
    values: tl.tensor, at: tl.tensor, size: tl.tensor, stride: tl.tensor, PERIODIC: tl.constexpr
) -> Any:
    """Return the forward difference along one axis."""
    last = at // stride % size == size - 1
    after = tl.where(last, at - (size - 1) * stride * PERIODIC, at + stride)
    return tl.load(values + after) - tl.load(values + at)


@triton.jit
def _before(at: tl.tensor, size: tl.tensor, stride: tl.tensor) -> Any:
    """Return the index of the previous pixel along one axis, wrapping round."""
    return tl.where(at // stride % size == 0, at + (size - 1) * stride, at - stride)


@triton.jit
def _inflow(
    before: tl.tensor,
    here: tl.tensor,
    at: tl.tensor,
    size: tl.tensor,
    stride: tl.tensor,
    PERIODIC: tl.constexpr,
) -> Any:
    """The transposed difference."""
    if not PERIODIC:
        place = at // stride % size
        before, here = tl.where(place == 0, 0.0, before), tl.where(place == size - 1, 0.0, here)
    return before - here


@triton.jit
def _pushes(
    at: tl.tensor,
    scene: tl.tuple,
    RELAXATION: tl.constexpr,
    AXES: tl.constexpr,
    PERIODIC: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> Any:
    """Along z, y and x: what goes on to the image, and what is stored. Then β's gradient."""
    x, dual, kept, force, beta, depth, height, width, fz, fy, fx = scene
    plane = height * width
    pixels = tl.cast(depth * plane, tl.int64)
    at_y, at_x = at + (AXES - 2) * pixels, at + (AXES - 1) * pixels
    dy = fy * _difference(x, at, height, width, PERIODIC)
    dx = fx * _difference(x, at, width, 1, PERIODIC)
    old_y, old_x = tl.load(dual + at_y), tl.load(dual + at_x)
    dz, old_z = 0 * dy, 0 * dy
    if AXES == 3:
        dz, old_z = fz * _difference(x, at, depth, plane, PERIODIC), tl.load(dual + at)
    qz, qy, qx = old_z + beta * dz, old_y + beta * dy, old_x + beta * dx
    square = qz * qz + qy * qy + qx * qx
    shrink = 1 / tl.sqrt(tl.maximum(square, 1.0))
    if BACKWARD:
        kz, ky, kx = 0 * dy, tl.load(kept + at_y), tl.load(kept + at_x)
        ez = 0 * dy
        ey = fy * _difference(force, at, height, width, PERIODIC)
        ex = fx * _difference(force, at, width, 1, PERIODIC)
        if AXES == 3:
            kz, ez = tl.load(kept + at), fz * _difference(force, at, depth, plane, PERIODIC)
        gz, gy, gx = RELAXATION * kz + 2 * ez, RELAXATION * ky + 2 * ey, RELAXATION * kx + 2 * ex
        radial = tl.where(square >= 1, (qz * gz + qy * gy + qx * gx) * shrink * shrink, 0.0)
        pz, py, px = (
            (gz - radial * qz) * shrink,
            (gy - radial * qy) * shrink,
            (gx - radial * qx) * shrink,
        )
        sz = pz + (1 - RELAXATION) * kz - ez
        sy, sx = py + (1 - RELAXATION) * ky - ey, px + (1 - RELAXATION) * kx - ex
    else:
        cz, cy, cx = qz * shrink - old_z, qy * shrink - old_y, qx * shrink - old_x
        pz, py, px = old_z + 2 * cz, old_y + 2 * cy, old_x + 2 * cx
        sz, sy, sx = old_z + RELAXATION * cz, old_y + RELAXATION * cy, old_x + RELAXATION * cx
    return pz, py, px, sz, sy, sx, pz * dz + py * dy + px * dx


@kernel
def _update(
    x: tl.tensor,
    dual: tl.tensor,
    bound: tl.tensor,
    betas: tl.tensor,
    bound_betas: tl.tensor,
    kept: tl.tensor,
    kept_bound: tl.tensor,
    force: tl.tensor,
    out_dual: tl.tensor,
    out_bound: tl.tensor,
    out: tl.tensor,
    sums: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    fz: tl.tensor,
    fy: tl.tensor,
    fx: tl.tensor,
    RELAXATION: tl.constexpr,
    AXES: tl.constexpr,
    PERIODIC: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Update one block of pixels.

    Going backward, `kept`, `kept_bound` and `force` hold the gradients of the three outputs.
    """
    plane, pixels = height * width, depth * height * width
    program, per_sample = tl.program_id(0), (pixels + BLOCK - 1) // BLOCK
    sample = (program // per_sample).to(tl.int64)
    pixel = program % per_sample * BLOCK + tl.arange(0, BLOCK)
    inside, at, first = pixel < pixels, tl.minimum(pixel, pixels - 1), sample * pixels
    x, force, dual, kept = x + first, force + first, dual + AXES * first, kept + AXES * first
    beta, bound_beta = tl.load(betas + sample), tl.load(bound_betas + sample)

    scene = (x, dual, kept, force, beta, depth, height, width, fz, fy, fx)
    pz, py, px, sz, sy, sx, by_beta = _pushes(at, scene, RELAXATION, AXES, PERIODIC, BACKWARD)
    above = _pushes(_before(at, height, width), scene, RELAXATION, AXES, PERIODIC, BACKWARD)[1]
    left = _pushes(_before(at, width, 1), scene, RELAXATION, AXES, PERIODIC, BACKWARD)[2]
    total = fy * _inflow(above, py, at, height, width, PERIODIC)
    total += fx * _inflow(left, px, at, width, 1, PERIODIC)
    out_dual += AXES * first + at
    if AXES == 3:
        behind = _pushes(_before(at, depth, plane), scene, RELAXATION, AXES, PERIODIC, BACKWARD)[0]
        total += fz * _inflow(behind, pz, at, depth, plane, PERIODIC)
        tl.store(out_dual, sz, inside)
        out_dual += pixels
    tl.store(out_dual, sy, inside)
    tl.store(out_dual + pixels, sx, inside)

    here, old, pushed = tl.load(x + at), tl.load(bound + first + at), tl.load(force + at)
    if BACKWARD:
        grad = tl.load(kept_bound + first + at)
        binds = tl.where(old + bound_beta * here <= _CEILING, RELAXATION * grad + 2 * pushed, 0.0)
        tl.store(out_bound + first + at, binds + (1 - RELAXATION) * grad - pushed, inside)
        tl.store(out + first + at, bound_beta * binds + beta * total, inside)
        tl.store(sums + 2 * program, tl.sum(tl.where(inside, by_beta, 0.0), 0))
        tl.store(sums + 2 * program + 1, tl.sum(tl.where(inside, binds * here, 0.0), 0))
    else:
        change = tl.minimum(bound_beta * here, -old + _CEILING)
        tl.store(out_bound + first + at, old + RELAXATION * change, inside)
        tl.store(out + first + at, pushed + total + old + 2 * change, inside)
