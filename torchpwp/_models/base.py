"""What the two count models share, and what the solver asks of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchpwp._core import checks
from torchpwp._core.batches import flatten_samples, per_sample, sample_mean
from torchpwp._core.constants import KEEP_POSITIVE, describe, register, shallow_copy
from torchpwp._core.modes import readable
from torchpwp._core.rank_local import rank_local
from torchpwp._core.relaxation import relax
from torchpwp._operators.base import LinearOperator


@dataclass(frozen=True)
class Likelihood:
    """The term KL(λ(t); y) for a flat batch of counts, as a function of t = Hx."""

    counts: Tensor
    scale: Tensor  # The exposure or the flux.
    background: Tensor
    mask: Tensor | None  # 1 where a pixel is used, and 0 where not.

    # The constants of the automatic penalties: prior, data, positivity.
    penalty_factors: ClassVar[tuple[float, float, float]]
    typical_pull: ClassVar[float]  # A good μ, over the noise in a pixel of the image.
    memory_bound: ClassVar[bool] = False  # Whether `update` waits on memory, and not on arithmetic.

    def rate(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def multiplier(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> Tensor:
        """β · (q − prox(q)) at q = t + old/β, where prox is that of (μ/β) · KL."""
        raise NotImplementedError

    def update(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        """This block's step of ADMM: the multiplier to keep, and its push on t."""
        return relax(old, self.multiplier(t, old, per_sample(mu, t), per_sample(beta, t)))

    def rough_inverse(self) -> Tensor:
        """The t that would explain the counts, noise and all."""
        raise NotImplementedError

    def sensitivity(self, rate: Tensor) -> Tensor:
        """|dt/dλ| near `rate`, kept finite."""
        raise NotImplementedError

    def curvature(self) -> Tensor:
        """A typical second derivative of KL in t for each sample: 1 / the variance of t."""
        raise NotImplementedError

    def first_pull(self, smooth: Callable[[], Tensor]) -> Tensor:
        """Where the multiplier starts, per unit of μ. `smooth()` is t for a smooth estimate."""
        return torch.zeros_like(self.counts)

    def peakedness(self) -> Tensor:
        """How far the pixels that matter most are from the typical curvature, from 1 up."""
        return self.counts.new_ones(1)

    def share(self, counts: Tensor, chance: float) -> Likelihood:
        """For `counts` that hold each of these photons with the given chance."""
        scale, background = chance * self.scale, chance * self.background
        return type(self)(counts, scale, background, self.mask)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask

    def mean(self, values: Tensor) -> Tensor:
        """Each sample's mean over the pixels in use."""
        if self.mask is None:
            return sample_mean(values)
        return sample_mean(values * self.mask) / sample_mean(self.mask)

    def mean_count(self) -> Tensor:
        """Never zero: an empty frame counts as one that holds a single photon."""
        return self.mean(self.counts) + 1 / self.counts.shape[1:].numel()


@rank_local
class CountModel(nn.Module):
    """Counts y ~ Poisson(λ), where `model(x)` is λ."""

    background: Tensor
    mask: Tensor | None
    _scale_name: str
    _likelihood_type: type[Likelihood]

    def __init__(self, operator: LinearOperator, scale: Any, background: Any, mask: Any) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}")
        self.operator = operator
        self.register_buffer("mask", None if mask is None else _checked_mask(mask))
        register(self, self._scale_name, scale)
        register(self, "background", background)
        self._check_scale()
        checks.check_values(
            self._where_used("background", 0),
            "background",
            sign="non-negative",
            advice=KEEP_POSITIVE * self.background.requires_grad,
        )

    def forward(self, x: Tensor) -> Tensor:
        t = self.operator(checks.as_float(x, "image"))
        return self._likelihood_type(t, *self._terms(t, self._rate_shape(t))).rate(t)

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw counts for the image `x`, as floats."""
        x = checks.as_float(x, "image")
        checks.check_values(x, "the image")
        if (values := readable(x)) is not None and values.min() < -1e-4 * values.abs().max():
            raise ValueError(f"the image must not be negative, but reaches {float(values.min()):g}")
        with torch.no_grad():
            return torch.poisson(self(x), generator)

    def extra_repr(self) -> str:
        buffers = ((name, getattr(self, name)) for name in self._array_names())
        return ", ".join(f"{name}={describe(value)}" for name, value in buffers)

    def for_entry(self, index: int, ndim: int) -> Self:
        """The model of `counts[index]`, which has `ndim` dimensions."""
        arrays = {name: getattr(self, name) for name in self._array_names()}
        own = {k: v[index if len(v) > 1 else 0] for k, v in arrays.items() if v.ndim > ndim}
        return shallow_copy(self, **own)

    def _array_names(self) -> list[str]:
        return [self._scale_name, "background"] + ([] if self.mask is None else ["mask"])

    def _check_scale(self) -> None:
        advice = "; to leave dead pixels out, pass a mask"
        scale = self._where_used(self._scale_name, 1)
        advice = KEEP_POSITIVE if scale.requires_grad else advice * bool(scale.ndim)
        checks.check_values(scale, self._scale_name, sign="positive", advice=advice)

    def _check_trained_background(self) -> None:
        values = readable(self._where_used("background", 0))
        # A finite difference may take it just below zero.
        if values is not None and not values.min() >= -1e-4:
            checks.check_values(values, "background", sign="non-negative", advice=KEEP_POSITIVE)

    def _where_used(self, name: str, harmless: float) -> Tensor:
        """An array of the model, with its dead entries under the mask replaced."""
        values = getattr(self, name)
        if self.mask is None or values.numel() == 1:
            return values
        try:
            return torch.where(
                self.mask.to(values.device) | (values > 0) & values.isfinite(), values, harmless
            )
        except RuntimeError:
            shapes = f"{tuple(self.mask.shape)} and {tuple(values.shape)}"
            raise ValueError(f"mask and {name} have shapes {shapes}, which do not fit") from None

    def _rate_shape(self, t: Tensor) -> tuple[int, ...]:
        """One image under a batch of exposures gives a batch of rates."""
        try:
            shapes = (getattr(self, name).shape for name in self._array_names())
            shape = tuple(torch.broadcast_shapes(t.shape, *shapes))
        except RuntimeError:
            return tuple(t.shape)
        return shape if t.ndim == self.operator.data_ndim else tuple(t.shape)

    def _terms(self, like: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor | None]:
        for name in self._array_names():
            _check_fits(getattr(self, name), shape, self.operator.data_ndim, name)
        if self.background.requires_grad:
            self._check_trained_background()
        return (
            self._where_used(self._scale_name, 1).to(like),
            self._where_used("background", 0).to(like),
            None if self.mask is None else self.mask.to(like),
        )

    def likelihood_of(self, counts: Tensor) -> Likelihood:
        ndim = self.operator.data_ndim
        self.operator.check_data_shape(counts)
        scale, background, mask = self._terms(counts, tuple(counts.shape))
        self._check_scale()  # Training may have moved it.
        if mask is not None:
            counts = torch.where(mask > 0, counts, 0)
        checks.check_values(counts, "counts", sign="non-negative")
        leading = counts.shape[:-ndim]
        if mask is not None:
            mask = flatten_samples(mask, leading, ndim)
            if (used := readable(mask)) is not None and not used.flatten(1).any(1).all():
                raise ValueError("the mask leaves no pixel to fit; True marks the pixels to use")
        flat = (flatten_samples(tensor, leading, ndim) for tensor in (counts, scale, background))
        return self._likelihood_type(*flat, mask)  # type: ignore[call-arg]


def _check_fits(array: Tensor, shape: tuple[int, ...], ndim: int, name: str) -> None:
    """Arrays broadcast from the right, which surprises whoever means one value per sample."""
    own = tuple(array.shape)
    listed = 0 < len(own) < len(shape) and own[0] > 1 and own[0] == array.numel()
    if not (listed and len(shape) > ndim and own[0] == shape[0]):
        return checks.check_broadcasts(array, shape, name)
    by_sample = f"for one value per sample, give it the shape {own[:1] + (1,) * (len(shape) - 1)}"
    if shape[-len(own)] != own[0]:
        raise ValueError(f"{name} has shape {own}, which does not fit shape {shape}; {by_sample}")
    axis = {1: "the columns", 2: "the rows"}.get(len(own), f"dimension {-len(own)}")
    warnings.warn(
        f"{name} of shape {own} is ambiguous against shape {shape}, and is applied along {axis}; "
        f"{by_sample}, or give it {(1, *own)} to keep this reading",
        stacklevel=2,
    )
    return None


def _checked_mask(mask: Any) -> Tensor:
    tensor = checks.as_tensor(mask, "mask")
    if (values := readable(tensor)) is not None and not ((values == 0) | (values == 1)).all():
        raise ValueError("mask must hold only True (use the pixel) and False (leave it out)")
    return tensor != 0
