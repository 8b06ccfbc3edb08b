"""`Likelihood.update` for emission and transmission, with any mask and maps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchpwp._backend.kernels.dispatch import Tensors, blank
from torchpwp._backend.kernels.gpu.launching import BLOCK, blocks, kernel, launch

OUTPUTS, ADDED, GRADIENTS = 2, None, 5
_EPS = tl.constexpr(1.1920929e-7)  # Of float32.


def example(draw: Callable[..., Tensor], *_: Any) -> Tensors:
    """Return the inputs of the self-check."""
    t, old, counts = 2 * draw(2, 19, 23), draw(2, 19, 23) - 0.5, (9 * draw(2, 19, 23)).floor()
    maps = 3 + draw(1, 1, 23), draw(2, 1, 1), (draw(1, 19, 23) + 0.8).floor()
    return t, old, counts, 1 + draw(2), 1 + draw(2), *maps


def forward(inputs: Tensors, relaxation: float, transmits: bool = False) -> Tensors:
    """Return the new multiplier and its push."""
    kept, push = blank(inputs[0]), blank(inputs[0])
    _run(inputs, (kept, push, kept, kept, kept, kept), relaxation, transmits, backward=False)
    return kept, push


def backward(
    inputs: Tensors, grads: Tensors, relaxation: float, transmits: bool = False
) -> Tensors:
    """Return the gradients to t, the old multiplier, the counts, μ and β."""
    t = inputs[0]
    outputs, sums = (
        [blank(t) for _ in range(3)],
        t.new_empty(len(t), blocks(t[0].numel(), BLOCK), 2),
    )
    _run(inputs, (*grads, *outputs, sums), relaxation, transmits, backward=True)
    return *outputs, *sums.sum(1).unbind(1)


def _run(
    inputs: Tensors, others: Tensors, relaxation: float, transmits: bool, *, backward: bool
) -> None:
    """Launch `_update`, forward or backward."""
    t, old, counts, mu, beta, *maps = inputs
    pixels = t.shape[1:].numel()
    launch(
        _update,
        len(t) * blocks(pixels, BLOCK),
        *(t, old.expand_as(t), mu.expand(len(t)), beta.expand(len(t))),
        *(part for values in (counts, *maps) for part in _repeating(values, t)),
        *others,
        pixels,
        RELAXATION=relaxation,
        TRANSMITS=transmits,
        BACKWARD=backward,
        BLOCK=BLOCK,
    )


def _repeating(values: Tensor, like: Tensor) -> tuple[Tensor, int, int]:
    """The values, the stride between samples, and the period with which they repeat in one."""
    first = next((dim for dim in range(1, like.ndim) if values.shape[dim] > 1), like.ndim)
    values = values.expand(*values.shape[:first], *like.shape[first:])
    period = values.shape[1:].numel()
    return values, period * (len(values) > 1), period


@triton.jit
def _emitted(
    t: tl.tensor,
    old: tl.tensor,
    y: tl.tensor,
    mu: tl.tensor,
    beta: tl.tensor,
    scale: tl.tensor,
    stray: tl.tensor,
) -> Any:
    """The multiplier, and its derivatives in t, old, y, μ and β."""
    tau = mu * scale * scale / beta
    rate = scale * (t + old / beta) + stray
    gap, off_zero = rate - tau, tau * _EPS
    root = tl.sqrt(gap * gap + 4 * tau * y + off_zero * off_zero)
    fitted = 0.5 * tl.maximum(gap + root, 0.0)
    per_mu, share = scale * (rate - y) / (fitted + tau), fitted / root
    new, rest = mu * per_mu, 1 - share
    return new, beta * rest, rest, -mu * scale / root, per_mu * share, (new - old) * rest / beta


@triton.jit
def _refined(u: tl.tensor, z: tl.tensor) -> Any:
    """A step towards the root of u + eᵘ = z."""
    exp = tl.exp(u)
    step = (z - u - exp) / (1 + exp)
    return u + step - 0.5 * exp / (1 + exp) * step * step


@triton.jit
def _transmitted(
    t: tl.tensor,
    old: tl.tensor,
    y: tl.tensor,
    mu: tl.tensor,
    beta: tl.tensor,
    scale: tl.tensor,
    stray: tl.tensor,
) -> Any:
    """As `_emitted`. With w = eᵘ, the multiplier is β(τy − w), and dw/dz is w/(1 + w).

    The limits on t and the first guess of u follow the plain code, in `models.transmission`.
    """
    tau, q = mu / beta, t + old / beta
    beam = scale * tl.exp(-tl.minimum(tl.maximum(t, -20.0), 30.0))
    through = beam / (beam + tl.maximum(stray, 0.0))
    log_flux = tl.log(tau * scale)
    z = log_flux + tau * y * through - q
    soft = tl.maximum(z, 0.0) + tl.log(1 + tl.exp(-tl.abs(z)))
    u = tl.where(z < -4, z, tl.log(soft * (1 - tl.log(1 + soft) / (2 + soft))))
    u = _refined(_refined(u, z), z)
    w = tl.exp(u)
    new, rest = beta * (q - (log_flux - u)), 1 / (1 + w)
    share, per_count = w * rest, mu * rest * through
    per_t = beta * share - tl.where((t >= -20) & (t <= 30), per_count * y * (1 - through), 0.0)
    return new, per_t, share, per_count, new * rest / mu, (new - old) * share / beta


@kernel
def _update(
    ts: tl.tensor,
    olds: tl.tensor,
    mus: tl.tensor,
    betas: tl.tensor,
    ys: tl.tensor,
    y_stride: tl.tensor,
    y_period: tl.tensor,
    scales: tl.tensor,
    scale_stride: tl.tensor,
    scale_period: tl.tensor,
    strays: tl.tensor,
    stray_stride: tl.tensor,
    stray_period: tl.tensor,
    masks: tl.tensor,
    mask_stride: tl.tensor,
    mask_period: tl.tensor,
    kepts: tl.tensor,
    pushes: tl.tensor,
    grad_t: tl.tensor,
    grad_old: tl.tensor,
    grad_y: tl.tensor,
    sums: tl.tensor,
    pixels: tl.tensor,
    RELAXATION: tl.constexpr,
    TRANSMITS: tl.constexpr,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Update one block of pixels.

    Going backward, `kepts` and `pushes` hold the gradients of those outputs.
    """
    program, per_sample = tl.program_id(0), (pixels + BLOCK - 1) // BLOCK
    sample = (program // per_sample).to(tl.int64)
    pixel = program % per_sample * BLOCK + tl.arange(0, BLOCK)
    inside, at = pixel < pixels, sample * pixels + pixel
    t, old = tl.load(ts + at, inside, 0.0), tl.load(olds + at, inside, 0.0)
    mu, beta = tl.load(mus + sample), tl.load(betas + sample)
    y = tl.load(ys + sample * y_stride + pixel % y_period)
    scale = tl.load(scales + sample * scale_stride + pixel % scale_period)
    stray = tl.load(strays + sample * stray_stride + pixel % stray_period)
    used = tl.load(masks + sample * mask_stride + pixel % mask_period)
    if TRANSMITS:
        new, by_t, by_old, by_y, by_mu, by_beta = _transmitted(t, old, y, mu, beta, scale, stray)
    else:
        new, by_t, by_old, by_y, by_mu, by_beta = _emitted(t, old, y, mu, beta, scale, stray)
    if BACKWARD:
        kept, push = tl.load(kepts + at, inside, 0.0), tl.load(pushes + at, inside, 0.0)
        grad = used * (RELAXATION * kept + 2 * push)
        tl.store(grad_t + at, grad * by_t, inside)
        tl.store(grad_old + at, grad * by_old + (1 - RELAXATION) * kept - push, inside)
        tl.store(grad_y + at, grad * by_y, inside)
        tl.store(sums + 2 * program, tl.sum(tl.where(inside, grad * by_mu, 0.0), 0))
        tl.store(sums + 2 * program + 1, tl.sum(tl.where(inside, grad * by_beta, 0.0), 0))
    else:
        change = used * new - old
        tl.store(kepts + at, old + RELAXATION * change, inside)
        tl.store(pushes + at, used * new + change, inside)
