"""`Likelihood.update` for emission with a uniform exposure and background, in one pass."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpwp._backend.kernels.dispatch import Tensors, array, blank, run_ranges
from torchpwp._backend.kernels.jit import inlined, kernel

OUTPUTS, ADDED, GRADIENTS = 2, None, 5


def forward(inputs: Tensors, relaxation: float) -> Tensors:
    outputs = blank(inputs[0]), blank(inputs[0])
    arrays = _rows(*inputs[:3], *outputs)
    numbers = _numbers(inputs, relaxation)
    run_ranges(lambda *span: _forward(*arrays, numbers, *span), len(arrays[0]), 12 * arrays[0].size)
    return outputs


def backward(inputs: Tensors, grads: Tensors, relaxation: float) -> Tensors:
    outputs = tuple(blank(inputs[0]) for _ in range(3))
    arrays = _rows(*inputs[:3], *grads, *outputs)
    numbers = _numbers(inputs, relaxation)
    sums = np.empty((len(arrays[0]), 2), numbers.dtype)
    run_ranges(
        lambda *span: _backward(*arrays, sums, numbers, *span), len(sums), 24 * arrays[0].size
    )
    return *outputs, *torch.from_numpy(sums).view(len(numbers), -1, 2).sum(1).unbind(1)


def _rows(*tensors: Tensor) -> list[ndarray]:
    """Long rows make long vector loops. There are several per sample, to share among threads."""
    arrays = [array(tensor) for tensor in tensors]
    shape = arrays[0].shape
    length = arrays[0][0].size // math.gcd(arrays[0][0].size, 8)
    full = (a if a.shape == shape else np.broadcast_to(a, shape).copy() for a in arrays)
    return [a.reshape(-1, length) for a in full]


def _numbers(inputs: Tensors, relaxation: float) -> ndarray:
    mu, exposure, background = array(inputs[3]), inputs[5], inputs[6]
    numbers = np.empty((len(inputs[0]), 6), mu.dtype)
    numbers[:, 0], numbers[:, 1] = mu, array(inputs[4])
    numbers[:, 2], numbers[:, 3] = array(exposure).ravel(), array(background).ravel()
    numbers[:, 4:] = relaxation, np.finfo(mu.dtype).eps
    return numbers


@kernel
def multiplier(
    rate: float, count: float, mu: float, step: float, exposure: float, eps: float
) -> float:
    """Written with no literal number, which would make it double precision."""
    tau = mu * exposure * exposure * step
    gap, twice = rate - tau, tau + tau
    root = np.sqrt(gap * gap + twice * (count + count) + (eps * tau) * (eps * tau))
    return (mu + mu) * exposure * (rate - count) / (max(gap + root, tau - tau) + twice)


@inlined
def slopes(
    rate: float, count: float, mu: float, step: float, exposure: float, eps: float
) -> tuple[Any, Any, Any]:
    """The multiplier over μ, the proximal rate λ, and the root in its formula."""
    tau = mu * exposure * exposure * step
    gap, twice = rate - tau, tau + tau
    root = np.sqrt(gap * gap + twice * (count + count) + (eps * tau) * (eps * tau))
    fitted = max(gap + root, tau - tau) * np.float32(0.5)
    return exposure * (rate - count) / (fitted + tau), fitted, root


@kernel
def _forward(
    t: ndarray,
    old: ndarray,
    counts: ndarray,
    kept: ndarray,
    push: ndarray,
    numbers: ndarray,
    start: int,
    stop: int,
) -> None:
    real = t.dtype.type
    for row in range(start, stop):
        mu, beta, exposure, background, relaxation, eps = numbers[row // (len(t) // len(numbers))]
        step = real(1) / beta
        for i in range(t.shape[1]):
            rate = exposure * (t[row, i] + old[row, i] * step) + background
            new = multiplier(rate, counts[row, i], mu, step, exposure, eps)
            change = new - old[row, i]
            kept[row, i] = old[row, i] + relaxation * change
            push[row, i] = new + change


@kernel
def _backward(
    t: ndarray,
    old: ndarray,
    counts: ndarray,
    grad_kept: ndarray,
    grad_push: ndarray,
    grad_t: ndarray,
    grad_old: ndarray,
    grad_counts: ndarray,
    sums: ndarray,
    numbers: ndarray,
    start: int,
    stop: int,
) -> None:
    """With λ the proximal rate: ∂λ/∂rate = λ/root, ∂λ/∂y = τ/root, ∂λ/∂τ = (y − λ)/root."""
    real = t.dtype.type
    for row in range(start, stop):
        mu, beta, exposure, background, relaxation, eps = numbers[row // (len(t) // len(numbers))]
        step = real(1) / beta
        grad_mu, grad_beta = real(0), real(0)
        for i in range(t.shape[1]):
            rate = exposure * (t[row, i] + old[row, i] * step) + background
            per_mu, fitted, root = slopes(rate, counts[row, i], mu, step, exposure, eps)
            grad = relaxation * grad_kept[row, i] + real(2) * grad_push[row, i]
            over_root = grad / root
            through = grad - fitted * over_root
            grad_t[row, i] = beta * through
            grad_old[row, i] = (
                through + (real(1) - relaxation) * grad_kept[row, i] - grad_push[row, i]
            )
            grad_counts[row, i] = -mu * exposure * over_root
            grad_mu += per_mu * fitted * over_root
            grad_beta += (mu * per_mu - old[row, i]) * through
        sums[row, 0], sums[row, 1] = grad_mu, grad_beta * step
