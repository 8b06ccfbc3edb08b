"""What the two count models share, and what the solver asks of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import flatten_samples, per_sample, sample_mean
from torchpwp._backend.constants import KEEP_POSITIVE, Movable, describe, register, shallow_copy
from torchpwp._backend.devices import is_full_featured
from torchpwp._backend.distributed import rank_local
from torchpwp._backend.kernels.fusion import Kernels, fused
from torchpwp._backend.modes import is_differentiated, readable, tracing
from torchpwp._backend.numerics import relax
from torchpwp.operators.base import LinearOperator


@dataclass(frozen=True)
class Likelihood:
    """The term KL(λ(t); y) for a flat batch of counts, as a function of t = Hx.

    Read noise of variance σ² is in both the counts and the background. The sum then has the mean
    and the variance of a Poisson count, so all that holds for one holds nearly for it.
    """

    counts: Tensor
    scale: Tensor  # The exposure or the flux.
    background: Tensor
    mask: Tensor | None  # 1 where a pixel is used, and 0 where not.
    read_variance: Tensor | None = None
    below: Tensor | None = None  # What clipping the shifted counts at zero added to them.
    striped: Tensor | None = None  # 1 for a sinogram whose columns may keep an error of their own.
    judged: Tensor | None = None  # A narrower mask, for whiteness alone.

    linear: ClassVar[bool] = False  # Whether λ = scale · t + background, as in emission.
    attenuates: ClassVar[bool] = False  # Whether λ = scale · exp(−t) + background.
    # Of the automatic penalties: prior, data, positivity. `experiments.penalties` refits them.
    penalty_factors: ClassVar[tuple[float, float, float]]
    # A good μ, over the noise in a pixel of the image: a heuristic that trained priors depend on.
    typical_pull: ClassVar[float]
    # Whether the image's slope in a count of 0 has no bound. Such a count then gets no gradient.
    steep_at_zero: ClassVar[bool] = False
    memory_bound: ClassVar[bool] = False  # Whether `update` waits on memory, and not on arithmetic.

    def gains_by_rebalancing(self) -> Tensor | bool:
        """For each sample, whether a solve is quicker if it adapts its penalties."""
        return True

    def rate(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def multiplier(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> Tensor:
        """β · (q − prox(q)) at q = t + old/β, where prox is that of (μ/β) · KL."""
        raise NotImplementedError

    def update(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        """This block's step of ADMM: the multiplier to keep, and its push on t."""
        return relax(old, self.multiplier(t, old, per_sample(mu, t), per_sample(beta, t)))

    def _fused_update(
        self, kernels: Kernels, inputs: tuple[Tensor, ...], *constants: Any
    ) -> tuple[Tensor, ...]:
        """`update` of (t, old, counts, μ, β), through a kernel if there is one."""
        kind = type(self)

        def plain(t: Tensor, old: Tensor, counts: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
            mu, beta, scale, background, mask = others
            rebuilt = kind(counts, scale, background, mask if mask.numel() > 1 else None)
            return Likelihood.update(rebuilt, t, old, mu, beta)

        mask = self.counts.new_ones((1,) * self.counts.ndim) if self.mask is None else self.mask
        return fused(kernels, plain, (*inputs, self.scale, self.background, mask), *constants)

    def rough_inverse(self) -> Tensor:
        """The t that would explain the counts, noise and all."""
        raise NotImplementedError

    def slope(self, rate: Tensor) -> Tensor:
        """dλ/dt at `rate`."""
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

    def split(self, share: float, generator: torch.Generator | None) -> tuple[Likelihood, Tensor]:
        """What is left when `share` of the photons is taken, and those, scaled to its mean."""
        taken, rest = photons_taken(self.counts, share, generator), 1 - share
        left = replace(self.times(rest), counts=(self.counts - taken).clamp_min(0))
        unseen = taken * rest / share
        return left, unseen if left.below is None else unseen - left.below

    def times(self, factor: Any) -> Likelihood:
        """As if each sample had `factor` times the photons."""
        names = ("counts", "scale", "background", "read_variance", "below")
        arrays = {name: v for name in names if (v := getattr(self, name)) is not None}
        factor = per_sample(factor, self.counts) if isinstance(factor, Tensor) else factor
        return replace(self, **{name: factor * values for name, values in arrays.items()})

    def unclipped(self) -> Likelihood:
        """With counts that may be negative, but whose sums are right."""
        if self.below is None:
            return self
        return replace(self, counts=self.counts - self.below, below=None)

    def unshifted(self, values: Tensor) -> Tensor:
        """A rate or counts in the user's terms."""
        return values if self.read_variance is None else values - self.read_variance

    def measured(self) -> Tensor:
        return self.masked(self.unshifted(self.unclipped().counts))

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask

    def mean(self, values: Tensor) -> Tensor:
        """Each sample's mean over the pixels in use."""
        if self.mask is None:
            return sample_mean(values)
        return sample_mean(values * self.mask) / sample_mean(self.mask)

    def destriped(self, z: Tensor) -> Tensor:
        """A residual without what is constant down each column, which says nothing of μ."""
        if self.striped is None:
            return z
        used = self.masked(torch.ones_like(z)).sum(1, keepdim=True).clamp_min(1)
        return self.masked(z - self.striped * z.sum(1, keepdim=True) / used)

    def mean_count(self) -> Tensor:
        """Never zero: an empty frame counts as one that holds a single photon."""
        return self.mean(self.counts) + 1 / self.counts.shape[1:].numel()


@rank_local
class CountModel(Movable):
    """Counts y ~ Poisson(λ), where `model(x)` is λ, plus Gaussian read noise."""

    background: Tensor
    read_noise: Tensor
    mask: Tensor | None
    _scale_name: str
    _likelihood_type: type[Likelihood]

    def __init__(
        self, operator: LinearOperator, scale: Any, background: Any, mask: Any, read_noise: Any
    ) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}")
        self.operator = operator
        self.register_buffer("mask", None if mask is None else _checked_mask(mask))
        register(self, self._scale_name, scale)
        register(self, "background", background)
        if register(self, "read_noise", read_noise).ndim == 0 and not self._has_read_noise():
            self.register_buffer("read_noise", self.read_noise, persistent=False)
        checks.check_values(self._where_used("read_noise", 0), "read_noise", sign="non-negative")
        self._check_scale()
        used = self._where_used("background", 0)
        advice = KEEP_POSITIVE * self.background.requires_grad
        checks.check_values(used, "background", sign="non-negative", advice=advice)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "read_noise"):  # A pickle of format 1.
            self.register_buffer("read_noise", self.background.new_zeros(()), persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "read_noise" and self._has_read_noise():
            self._non_persistent_buffers_set.discard(name)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """A state holds a read noise only if there is one, and `to_empty` forgets ours."""
        if "read_noise" in self._non_persistent_buffers_set:
            stored, device = state.get(prefix + "read_noise"), self.read_noise.device
            blank = torch.zeros((), dtype=self.read_noise.dtype, device="cpu")
            blank = blank if device.type == "meta" else blank.to(device)
            self.register_buffer("read_noise", blank, persistent=stored is not None)
        super()._load_from_state_dict(state, prefix, *others)

    def forward(self, x: Tensor) -> Tensor:
        """The rate λ in photons, for images `x` with any leading dimensions."""
        t = self.operator(checks.as_float(x, "image"))
        return self._likelihood_type(t, *self._terms(t, self._rate_shape(t))).rate(t)

    def sample(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw counts, as floats in photons.

        Args:
            x: Images that are not negative, in the model's units.
            generator: The source of randomness. None means PyTorch's global one.
        """
        x = checks.as_float(x, "image")
        checks.check_values(x, "the image")
        if (values := readable(x)) is not None and values.min() < -1e-4 * values.abs().max():
            raise ValueError(f"the image must not be negative, but reaches {float(values.min()):g}")
        with torch.no_grad():
            rate = self(x)
            where = rate.device if generator is None else generator.device
            if not is_full_featured(where):
                where, generator = torch.device("cpu"), cpu_generator(generator)
            counts = torch.poisson(rate.to(where), generator)
            if self._has_read_noise():
                noise = torch.empty_like(counts).normal_(generator=generator)
                counts = counts + noise * self._where_used("read_noise", 0).to(counts)
            return counts.to(rate.device)

    def split_photons(
        self, counts: Tensor, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor, Self]:
        """Two independent halves of the counts, by binomial thinning, and the model of either.

        Args:
            counts: In photons.
            generator: The source of randomness. None means PyTorch's global one.
        """
        counts = checks.as_float(counts, "counts")
        checks.check_ndim(counts, self.operator.data_ndim, "counts")
        seen, held_out = self.likelihood_of(counts).split(0.5, generator)
        halved = {name: getattr(self, name) / 2 for name in (self._scale_name, "background")}
        half = shallow_copy(self, read_noise=self.read_noise / 2**0.5, **halved)
        halves = seen.measured(), seen.masked(seen.unshifted(held_out))
        return halves[0].reshape(counts.shape), halves[1].reshape(counts.shape), half

    def extra_repr(self) -> str:
        buffers = ((name, getattr(self, name)) for name in self._array_names())
        return ", ".join(f"{name}={describe(value)}" for name, value in buffers)

    def for_entry(self, index: int, ndim: int) -> Self:
        """The model of `counts[index]`, which has `ndim` dimensions."""
        arrays = {name: getattr(self, name) for name in self._array_names()}
        entries = {k: v[index if len(v) > 1 else 0] for k, v in arrays.items() if v.ndim > ndim}
        return shallow_copy(self, **entries)

    def for_batch(self, operator: LinearOperator, likelihood: Likelihood) -> Self:
        """The model of the flat batch `likelihood.measured()`, under this operator."""
        arrays = {self._scale_name: likelihood.scale}
        arrays["background"] = likelihood.unshifted(likelihood.background)
        if likelihood.read_variance is not None:
            arrays["read_noise"] = likelihood.read_variance.sqrt()
        model = shallow_copy(self, **arrays)
        model.operator, model.mask = (
            operator,
            None if likelihood.mask is None else likelihood.mask > 0,
        )
        return model

    def _array_names(self) -> list[str]:
        names = [self._scale_name, "background"] + ["mask"] * (self.mask is not None)
        return names + ["read_noise"] * self._has_read_noise()

    def _has_read_noise(self) -> bool:
        if self.read_noise.requires_grad or self.read_noise.ndim > 0:
            return True
        if (values := readable(self.read_noise)) is None:
            return tracing() and "read_noise" not in self._non_persistent_buffers_set
        return bool((values != 0).any())

    def _check_scale(self) -> None:
        advice = "; to leave dead pixels out, pass a mask"
        scale = self._where_used(self._scale_name, 1)
        advice = KEEP_POSITIVE if scale.requires_grad else advice * bool(scale.ndim)
        checks.check_values(scale, self._scale_name, sign="positive", advice=advice)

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
        background = self._where_used("background", 0)
        values = readable(background) if background.requires_grad else None
        # A finite difference may take a trained background just below zero.
        if values is not None and not values.min() >= -1e-4:
            checks.check_values(values, "background", sign="non-negative", advice=KEEP_POSITIVE)
        mask = None if self.mask is None else self.mask.to(like)
        return self._where_used(self._scale_name, 1).to(like), background.to(like), mask

    def likelihood_of(self, counts: Tensor) -> Likelihood:
        """Check the counts against the model, and flatten both into one batch."""
        ndim = self.operator.data_ndim
        self.operator.check_data_shape(counts)
        scale, background, mask = self._terms(counts, tuple(counts.shape))
        self._check_scale()  # Training may have moved it.
        if mask is not None:
            counts = torch.where(mask > 0, counts, 0)
        if noisy := self._has_read_noise():
            checks.check_values(counts, "counts")
        else:
            advice = "; if read noise took them below zero, give the model its read_noise"
            checks.check_values(counts, "counts", sign="non-negative", advice=advice)
        leading = counts.shape[:-ndim]
        if mask is not None:
            mask = flatten_samples(mask, leading, ndim)
            if (used := readable(mask)) is not None and not used.flatten(1).any(1).all():
                raise ValueError("the mask leaves no pixel to fit; True marks the pixels to use")
        flat = (flatten_samples(t, leading, ndim) for t in (counts, scale, background))
        counts, scale, background = flat
        if not noisy:
            if self._likelihood_type.steep_at_zero and is_differentiated(counts):
                counts = counts * (counts > 0)
            return self._likelihood_type(counts, scale, background, mask)
        deviation = self._where_used("read_noise", 0).to(counts)
        checks.check_values(deviation, "read_noise")
        variance = flatten_samples(deviation**2, leading, ndim)
        shifted = counts + variance if mask is None else (counts + variance) * mask
        below = (-shifted).clamp_min(0)
        return self._likelihood_type(
            shifted + below, scale, background + variance, mask, variance, below
        )


def _check_fits(array: Tensor, shape: tuple[int, ...], ndim: int, name: str) -> None:
    """Arrays broadcast from the right, which surprises whoever means one value per sample."""
    given = tuple(array.shape)
    listed = 0 < len(given) < len(shape) and given[0] > 1 and given[0] == array.numel()
    if not (listed and len(shape) > ndim and given[0] == shape[0]):
        return checks.check_broadcasts(array, shape, name)
    by_sample = f"for one value per sample, give it the shape {given[:1] + (1,) * (len(shape) - 1)}"
    if shape[-len(given)] != given[0]:
        raise ValueError(f"{name} has shape {given}, which does not fit shape {shape}; {by_sample}")
    axis = {1: "the columns", 2: "the rows"}.get(len(given), f"dimension {-len(given)}")
    warnings.warn(
        f"{name} of shape {given} is ambiguous against shape {shape}, and is applied along {axis}; "
        f"{by_sample}, or give it {(1, *given)} to keep this reading",
        stacklevel=2,
    )
    return None


def _checked_mask(mask: Any) -> Tensor:
    tensor = checks.as_tensor(mask, "mask")
    if (values := readable(tensor)) is not None and not ((values == 0) | (values == 1)).all():
        raise ValueError("mask must hold only True (use the pixel) and False (leave it out)")
    return tensor != 0


def photons_taken(counts: Tensor, share: float, generator: torch.Generator | None) -> Tensor:
    """Each photon is taken with chance `share`. The draw is on the CPU, the same for any device."""
    values = counts.detach().cpu().double()
    # Counts that are no whole numbers go in so many equal pieces.
    whole = torch.maximum(values.round(), values.sign())
    taken = torch.binomial(whole, torch.full_like(whole, share), cpu_generator(generator))
    return (taken * (values / whole.clamp_min(1))).to(counts)


def cpu_generator(generator: torch.Generator | None) -> torch.Generator | None:
    """That of another device seeds a new one."""
    if generator is None or generator.device.type == "cpu":
        return generator
    seed = torch.randint(1 << 24, (2,), generator=generator, device=generator.device).tolist()
    return torch.Generator().manual_seed(seed[0] << 24 ^ seed[1])
