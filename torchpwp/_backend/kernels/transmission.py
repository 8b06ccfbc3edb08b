"""`Likelihood.update` for transmission in single precision, with any maps.

The library's exp and log do not vectorize here, so both come from the bits of a float.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba.core import types
from numpy import float32 as real
from numpy import ndarray

from torchpwp._backend.batches import per_sample
from torchpwp._backend.kernels.dispatch import Tensors, array, blank, run_ranges
from torchpwp._backend.kernels.emission import as_rows, row_of
from torchpwp._backend.kernels.jit import inlined, kernel
from torchpwp._backend.kernels.simd import intrinsic

OUTPUTS, ADDED, GRADIENTS = 2, None, 5
_LOG_2, _LOG_2_HEAD, _LOG_2_TAIL = real(np.log(2)), real(0.693359375), real(-2.12194440e-4)


def forward(inputs: Tensors, relaxation: float, _: bool) -> Tensors:
    """Return the new multiplier and its push, and the push again for the backward pass."""
    t, old, counts, mu, beta, flux, background, mask = inputs
    outputs = blank(t), blank(t)
    rows = [as_rows(values, t) for values in (t, old, counts, flux, background, mask, *outputs)]
    numbers = array(mu), array(beta), real(relaxation)
    run_ranges(
        lambda *span: _forward(*rows, *numbers, *span), t.numel() // t.shape[-1], 80 * t.numel()
    )
    return *outputs, outputs[1]


def backward(saved: Tensors, grads: Tensors, relaxation: float, _: bool) -> Tensors:
    """By differentiating the equation that the proximal point solves."""
    t, old, counts, mu, beta, flux, background, mask, push = saved
    mu, beta = per_sample(mu, t), per_sample(beta, t)
    new, beam = (push + old) / 2, flux * torch.exp(-t.clamp(-20, 30))
    share = beam / (beam + background.clamp_min(0))
    slope = ((mu * counts * share - new) / beta).clamp_min_(0)
    damped = mask * (relaxation * grads[0] + 2 * grads[1]) / (1 + slope)
    passed, by_counts = damped * slope, damped * mu * share
    by_t = beta * passed - by_counts * counts * (1 - share) * (t == t.clamp(-20, 30))
    by_old = passed + (1 - relaxation) * grads[0] - grads[1]
    sums = ((damped * new / mu), (passed * (new - old) / beta))
    return by_t, by_old, by_counts, *(terms.flatten(1).sum(1) for terms in sums)


@intrinsic
def _bits(_: Any, number: Any) -> Any:
    """Reinterpret a float as an integer."""
    return types.int32(number), lambda _, builder, __, args: builder.bitcast(
        args[0], ir.IntType(32)
    )


@intrinsic
def _float(_: Any, bits: Any) -> Any:
    """Reinterpret an integer as a float."""
    return types.float32(bits), lambda _, builder, __, args: builder.bitcast(
        args[0], ir.FloatType()
    )


@inlined
def _exp(x: Any) -> Any:
    """Taylor's series about the nearest power of two. It is right to the last bit or so."""
    x = min(max(x, real(-86)), real(86))
    power = np.floor(x / _LOG_2 + real(0.5))
    r = x - power * _LOG_2_HEAD - power * _LOG_2_TAIL
    tail = real(1 / 24) + r * (real(1 / 120) + r * (real(1 / 720) + r * real(1 / 5040)))
    series = real(1) + r * (real(1) + r * (real(1 / 2) + r * (real(1 / 6) + r * tail)))
    return series * _float(np.int32(np.int32(power + real(127)) << 23))


@inlined
def _rough_log(x: Any) -> Any:
    """Return the logarithm to within 0.005, from the bits of the float."""
    place = real(_bits(x)) * real(2.0**-23) - real(127)
    fraction = place - np.floor(place)
    return (place + real(0.344) * fraction * (real(1) - fraction)) * _LOG_2


@inlined
def _refined(p: Any, pull: Any, weight: Any) -> Any:
    """A step of third order towards p + pull = weight · exp(−p)."""
    slope = weight * _exp(-p)
    inverse = real(1) / (real(1) + slope)
    step = (slope - p - pull) * inverse
    return p + step + real(0.5) * slope * inverse * step * step


@kernel
def _forward(
    t: ndarray,
    old: ndarray,
    counts: ndarray,
    flux: ndarray,
    background: ndarray,
    mask: ndarray,
    kept: ndarray,
    push: ndarray,
    mus: ndarray,
    betas: ndarray,
    relaxation: float,
    start: int,
    stop: int,
) -> None:
    """Update the rows `start` to `stop`, counted through all samples."""
    for index in range(start, stop):
        sample, row = index // t.shape[1], index % t.shape[1]
        beta = betas[sample]
        tau, step = mus[sample] / beta, real(1) / beta
        here, before = t[sample, row], old[row_of(old, sample, row)]
        seen, scale = counts[row_of(counts, sample, row)], flux[row_of(flux, sample, row)]
        stray, used = background[row_of(background, sample, row)], mask[row_of(mask, sample, row)]
        new, after = push[sample, row], kept[sample, row]
        for i in range(len(here)):
            beam = scale[i] * _exp(-min(max(here[i], real(-20)), real(30)))
            through = seen[i] * (beam / (beam + max(stray[i], real(0))))
            after[i] = tau * through - (here[i] + before[i] * step)
        for i in range(len(here)):  # The first guess of `log_wright_omega`.
            level = _rough_log(tau * scale[i])
            z = level + after[i]
            small = _exp(-abs(z))
            soft = max(z, real(0)) + small * (real(6) + small) / (real(6) + real(4) * small)
            omega = soft * (real(1) - _rough_log(real(1) + soft) / (real(2) + soft))
            new[i] = level - (_rough_log(omega) if z > real(-8) else z)
        for _ in range(2):
            for i in range(len(here)):
                new[i] = _refined(new[i], after[i], tau * scale[i])
        for i in range(len(here)):
            new[i] = used[i] * beta * (here[i] + before[i] * step - new[i])
        for i in range(len(here)):
            change = new[i] - before[i]
            after[i], new[i] = before[i] + relaxation * change, new[i] + change
