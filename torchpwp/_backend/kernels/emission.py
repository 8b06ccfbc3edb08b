"""`Likelihood.update` for emission, in one pass."""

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
    """Return the new multiplier and its push."""
    t, old, counts, mu, beta, exposure, background, mask = inputs
    outputs = blank(t), blank(t)
    rows = [as_rows(values, t) for values in (t, old, counts, exposure, background, mask, *outputs)]
    real = rows[0].dtype.type
    numbers = array(mu), array(beta), real(relaxation), np.finfo(real).eps
    run_ranges(
        lambda *span: _forward(*rows, *numbers, *span), t.numel() // t.shape[-1], 16 * t.numel()
    )
    return outputs


def backward(inputs: Tensors, grads: Tensors, relaxation: float) -> Tensors:
    """Return the gradients to t, the old multiplier, the counts, μ and β."""
    t, old, counts, mu, beta, *maps = inputs
    outputs = tuple(blank(t) for _ in range(3))
    rows = [as_rows(values, t) for values in (t, old, counts, *maps, *grads, *outputs)]
    real = rows[0].dtype.type
    sums = np.empty((t.numel() // t.shape[-1], 2), real)
    numbers = sums, array(mu), array(beta), real(relaxation), np.finfo(real).eps
    run_ranges(lambda *span: _backward(*rows, *numbers, *span), len(sums), 32 * t.numel())
    return *outputs, *sample_totals(sums, len(t))


def as_rows(values: Tensor, like: Tensor) -> ndarray:
    """The values as (samples, rows, columns), where one sample or one row may stand for all."""
    rows, shape = array(values), like.shape
    if rows.shape[1:] != shape[1:]:
        middle = rows.shape[1:-1] if math.prod(rows.shape[1:-1]) == 1 else shape[1:-1]
        rows = np.full((len(rows), *middle, shape[-1]), rows)
    return rows.reshape(len(rows), -1, shape[-1])


def sample_totals(sums: ndarray, samples: int) -> Tensors:
    """Each column of `sums`, which has a row for each row of pixels, added up by sample."""
    return tuple(torch.from_numpy(column.reshape(samples, -1).sum(1)) for column in sums.T)


@kernel
def row_of(values: ndarray, sample: int, row: int) -> tuple[int, int]:
    """Return the indices of a row in an array from `as_rows`."""
    return min(sample, values.shape[0] - 1), min(row, values.shape[1] - 1)


@kernel
def multiplier(
    rate: float, count: float, mu: float, step: float, exposure: float, eps: float
) -> float:
    """The new multiplier. A literal number in here would make it double precision."""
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
    exposure: ndarray,
    background: ndarray,
    mask: ndarray,
    kept: ndarray,
    push: ndarray,
    mus: ndarray,
    betas: ndarray,
    relaxation: float,
    eps: float,
    start: int,
    stop: int,
) -> None:
    """Update the rows `start` to `stop`, counted through all samples."""
    for index in range(start, stop):
        sample, row = index // t.shape[1], index % t.shape[1]
        mu, step = mus[sample], t.dtype.type(1) / betas[sample]
        here, before, seen = (
            t[sample, row],
            old[row_of(old, sample, row)],
            counts[row_of(counts, sample, row)],
        )
        scale, stray, used = (
            exposure[row_of(exposure, sample, row)],
            background[row_of(background, sample, row)],
            mask[row_of(mask, sample, row)],
        )
        new, after = push[sample, row], kept[sample, row]
        for i in range(len(here)):
            rate = scale[i] * (here[i] + before[i] * step) + stray[i]
            new[i] = used[i] * multiplier(rate, seen[i], mu, step, scale[i], eps)
        for i in range(len(here)):
            change = new[i] - before[i]
            after[i], new[i] = before[i] + relaxation * change, new[i] + change


@kernel
def _backward(
    t: ndarray,
    old: ndarray,
    counts: ndarray,
    exposure: ndarray,
    background: ndarray,
    mask: ndarray,
    grad_kept: ndarray,
    grad_push: ndarray,
    grad_t: ndarray,
    grad_old: ndarray,
    grad_counts: ndarray,
    sums: ndarray,
    mus: ndarray,
    betas: ndarray,
    relaxation: float,
    eps: float,
    start: int,
    stop: int,
) -> None:
    """With λ the proximal rate: ∂λ/∂rate = λ/root, ∂λ/∂y = τ/root, ∂λ/∂τ = (y − λ)/root."""
    real = t.dtype.type
    for index in range(start, stop):
        sample, row = index // t.shape[1], index % t.shape[1]
        mu, beta = mus[sample], betas[sample]
        step = real(1) / beta
        here, before = t[sample, row], old[row_of(old, sample, row)]
        seen, scale = counts[row_of(counts, sample, row)], exposure[row_of(exposure, sample, row)]
        stray, used = background[row_of(background, sample, row)], mask[row_of(mask, sample, row)]
        kept, push = grad_kept[sample, row], grad_push[sample, row]
        by_t, by_old, by_counts = (
            grad_t[sample, row],
            grad_old[sample, row],
            grad_counts[sample, row],
        )
        for i in range(len(here)):
            by_t[i] = used[i] * (relaxation * kept[i] + real(2) * push[i])
        grad_mu, grad_beta = real(0), real(0)
        for i in range(len(here)):
            rate = scale[i] * (here[i] + before[i] * step) + stray[i]
            per_mu, fitted, root = slopes(rate, seen[i], mu, step, scale[i], eps)
            over_root = by_t[i] / root
            through = by_t[i] - fitted * over_root
            by_old[i], by_counts[i] = through, -mu * scale[i] * over_root
            grad_mu += per_mu * fitted * over_root
            grad_beta += (mu * per_mu - before[i]) * through
        for i in range(len(here)):
            by_t[i] = beta * by_old[i]
            by_old[i] += (real(1) - relaxation) * kept[i] - push[i]
        sums[index, 0], sums[index, 1] = grad_mu, grad_beta * step
