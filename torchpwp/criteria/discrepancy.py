"""The discrepancy principles: KL(λ; y) should be as large as Poisson noise makes it."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpwp.models.base import Likelihood

_LOG_RATES = (math.log(1e-12), math.log(1e3))
_TABLE_SIZE = 8192


def divergence(rate: Tensor, counts: Tensor) -> Tensor:
    """Each pixel's term of KL(λ; y)."""
    rate = rate.clamp_min(1e-12)
    excess = (counts - rate) / rate
    near = torch.special.xlog1py(counts, excess.clamp_min(-0.5))  # Exact at high counts.
    return torch.where(excess > -0.5, near, torch.xlogy(counts, counts / rate)) - (counts - rate)


def expected_divergence(rate: Tensor) -> Tensor:
    """δ(λ): the mean of `divergence` over y ~ Poisson(λ)."""
    low, high = _LOG_RATES
    table = torch.as_tensor(_table()).to(rate)
    place = (rate.log().clamp(low, high) - low) * ((_TABLE_SIZE - 1) / (high - low))
    index = place.long().clamp_max(_TABLE_SIZE - 2)
    tabulated = torch.lerp(table[index], table[index + 1], place - index)
    return torch.where(rate > math.exp(high), 0.5 + 1 / (12 * rate), tabulated)


@functools.cache
def _table() -> np.ndarray:
    """Return δ(λ) on an even grid of log rates, by summing over the Poisson distribution."""
    from scipy.special import gammaln, kl_div

    deltas = []
    for log_rates in np.array_split(np.linspace(*_LOG_RATES, _TABLE_SIZE)[:, None], 32):
        rates = np.exp(log_rates)
        counts = np.arange(int(rates.max() + 10 * rates.max() ** 0.5 + 20))
        chances = np.exp(counts * log_rates - rates - gammaln(counts + 1))
        deltas.append((chances * kl_div(counts, rates)).sum(1))
    return np.concatenate(deltas)


def approximate_discrepancy(likelihood: Likelihood, rate: Tensor) -> Tensor:
    """ADP: KL over half the number of pixels, less 1. The principle picks its root."""
    return 2 * likelihood.mean(divergence(rate, likelihood.counts)) - 1


def nearly_exact_discrepancy(likelihood: Likelihood, rate: Tensor) -> Tensor:
    """NEDP: KL over Σ δ(λᵢ), less 1."""
    found = likelihood.mean(divergence(rate, likelihood.counts))
    return found / likelihood.mean(expected_divergence(rate)) - 1
