"""Check what a layer is called with, and flatten it into one batch."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp.models.base import CountModel
from torchpwp.solvers.state import State, tensors_of

_BLOCKS = ("x", "prior", "data", "positivity")


def checked_counts(y: Any, model: CountModel, dtype: torch.dtype) -> tuple[Tensor, tuple[int, ...]]:
    """The counts as floats, and their leading dimensions."""
    counts = checks.as_float(y, "counts", dtype)
    ndim = model.operator.data_ndim
    checks.check_ndim(counts, ndim, "counts")
    return counts, tuple(counts.shape[:-ndim])


def initial_log_mu(mu: Any) -> torch.nn.Parameter:
    """Return a layer's parameter log μ, from the `mu` of its constructor."""
    start = checks.as_float(mu, "mu")
    checks.check_values(start, "mu", sign="positive")
    checks.warn_if_detached(start, "mu", "pass it to the call, as layer(y, mu)")
    dtype = start.dtype if isinstance(mu, Tensor) else torch.get_default_dtype()
    return torch.nn.Parameter(start.detach().log().to(dtype))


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
    if isinstance(mu, int | float):  # An upload would wait for the device.
        values = like.new_ones(()) * mu
    return values.to(like).reshape(aligned).expand(leading).reshape(-1)


def checked_model(model: Any) -> CountModel:
    """Return `model`, or raise if it is no `CountModel`."""
    if model is None:
        raise TypeError(
            "model is missing: give a CountModel, such as an Emission, to the layer or the call"
        )
    if not isinstance(model, CountModel):
        raise TypeError(
            f"model must be a CountModel, such as an Emission, not {type(model).__name__}"
        )
    return model


def flat_image(image: Any, leading: tuple[int, ...], like: Tensor) -> Tensor:
    """A starting image, shaped as the flat batch `like`."""
    image, shape = checks.as_float(image, "start"), (*leading, *like.shape[1:])
    checks.check_trailing(image, tuple(like.shape[1:]), "start")
    checks.check_broadcasts(image, shape, "start")
    checks.check_values(image, "start")
    return image.to(like).expand(shape).reshape(like.shape)


def flat_state(given: State, fresh: State, leading: tuple[int, ...], *, any_prior: bool) -> State:
    """Reshape the state `given` like `fresh`.

    With `any_prior`, the multiplier of another prior starts anew.
    """
    tensors = []
    for name, tensor, like in zip(_BLOCKS, tensors_of(given), tensors_of(fresh), strict=True):
        if tensor.shape == (*leading, *like.shape[1:]):
            tensors.append(tensor.to(like).reshape(like.shape))
        elif name == "prior" and any_prior:
            tensors.append(like)
        else:
            raise ValueError(
                f"the state comes from another problem: it holds shape {tuple(tensor.shape)} where "
                f"{(*leading, *like.shape[1:])} is needed; to start from its image, pass that"
            )
    return State(*tensors)
