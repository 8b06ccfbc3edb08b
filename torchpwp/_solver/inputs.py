"""Check what a layer is called with, and flatten it into one batch."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._models.base import CountModel


def checked_counts(y: Any, model: CountModel, dtype: torch.dtype) -> tuple[Tensor, tuple[int, ...]]:
    """The counts as floats, and their leading dimensions."""
    counts = checks.as_float(y, "counts", dtype)
    ndim = model.operator.data_ndim
    checks.check_ndim(counts, ndim, "counts")
    return counts, tuple(counts.shape[:-ndim])


def flat_mu(mu: Any, log_mu: Tensor, leading: tuple[int, ...], like: Tensor) -> Tensor:
    """One μ for each sample of the flat batch: `mu`, or the layer's own if that is None."""
    values = log_mu.to(like).exp() if mu is None else checks.as_float(mu, "mu")
    checks.check_values(values, "mu", sign="positive")
    shape = (*values.shape, *[1] * len(leading))
    aligned, extra = shape[: len(leading)], shape[len(leading) :]
    if math.prod(extra) != 1 or any(n not in (1, m) for n, m in zip(aligned, leading, strict=True)):
        raise ValueError(
            f"mu has shape {tuple(values.shape)}, which does not align with the counts' "
            f"leading dimensions {leading}"
        )
    return values.to(like).reshape(aligned).expand(leading).reshape(-1)
