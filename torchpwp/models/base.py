"""The base class of count models."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import flatten_samples
from torchpwp._backend.constants import (
    KEEP_POSITIVE,
    Movable,
    as_it_is_now,
    describe,
    on_device,
    register,
    shallow_copy,
)
from torchpwp._backend.devices import drawing_device, generator_on
from torchpwp._backend.distributed import rank_local
from torchpwp._backend.modes import capturing, is_differentiated, readable, tracing
from torchpwp.models.likelihood import Likelihood, photons_taken
from torchpwp.models.response import ResponseLikelihood, check_response
from torchpwp.operators.base import LinearOperator

__all__ = ["CountModel", "Likelihood", "photons_taken"]


@rank_local
class CountModel(Movable):
    """Counts y ~ Poisson(λ) with λ = exposure · g(Hx) + background. A subclass writes g.

    `model(x)` is λ. The response g may be any smooth function that only rises or only falls. The
    problem need not be convex, so the solver finds a stationary point. This is the model of
    Bevilacqua, Lanza, Pragliola and Sgallari, "Whiteness-based parameter selection for Poisson
    data in variational image processing".

    Args:
        operator: H, such as a `Blur`.
        background: In photons: a number, or an array that broadcasts against the counts. An
            `nn.Parameter` trains.
        exposure: Photons per unit of g(Hx), in the same forms. A pixel where it is 0 is masked.
        mask: True where a pixel is used. The counts elsewhere are ignored, even NaN.
        read_noise: The standard deviation of the camera's own noise, in photons: a number or a
            map. With it, counts may be negative.

    >>> class DeadTime(CountModel):
    ...     def response(self, projected):
    ...         return projected / (1 + projected / 400)
    >>> DeadTime(Identity(), background=1.0)(torch.tensor([[100.0, 400.0]]))
    tensor([[ 81., 201.]])
    """

    background: Tensor
    read_noise: Tensor
    _scale_name = "exposure"

    def __init__(
        self,
        operator: LinearOperator,
        *,
        background: Any = 0.0,
        exposure: Any = 1.0,
        mask: Any = None,
        read_noise: Any = 0.0,
    ) -> None:
        super().__init__()
        if type(self).response is CountModel.response:
            raise TypeError(
                f"{type(self).__name__} has no response: subclass CountModel and define "
                "response(self, projected), or use Emission or Transmission"
            )
        if not isinstance(operator, LinearOperator):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}")
        self.operator = operator
        self.register_buffer("mask", None if mask is None else _checked_mask(mask))
        register(self, self._scale_name, exposure)
        register(self, "background", background)
        if register(self, "read_noise", read_noise).ndim == 0 and not self._has_read_noise():
            self.register_buffer("read_noise", self.read_noise, persistent=False)
        checks.check_values(self._where_used("read_noise", 0), "read_noise", sign="non-negative")
        self._check_scale()
        used = self._where_used("background", 0)
        advice = KEEP_POSITIVE if self.background.requires_grad else ""
        checks.check_values(used, "background", sign="non-negative", advice=advice)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "response":
            raise AttributeError("response must be a method; keep what it calls under another name")
        super().__setattr__(name, value)
        if name == "read_noise" and self._has_read_noise():
            self._non_persistent_buffers_set.discard(name)

    @property
    def mask(self) -> Tensor | None:
        """True where a pixel is used: the given mask, less the pixels that have no exposure."""
        scale, given = getattr(self, self._scale_name), self._buffers["mask"]
        if scale.numel() == 1 or ((values := readable(scale)) is not None and values.all()):
            return given
        if given is None:
            return scale != 0
        _check_mask_fits(given, scale, self._scale_name)
        return given.to(scale.device) & (scale != 0)

    @mask.setter
    def mask(self, mask: Tensor | None) -> None:
        self.register_buffer("mask", mask)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Load a state, after making room for the read noise that it may hold.

        A state holds a read noise only if there is one, and `to_empty` forgets ours.
        """
        if "read_noise" in self._non_persistent_buffers_set:
            stored, device = state.get(prefix + "read_noise"), self.read_noise.device
            blank = torch.zeros((), dtype=self.read_noise.dtype, device="cpu")
            blank = blank if device.type == "meta" else blank.to(device)
            self.register_buffer("read_noise", blank, persistent=stored is not None)
        super()._load_from_state_dict(state, prefix, *others)

    def response(self, projected: Tensor) -> Tensor:
        """g(Hx), element by element, in operations that autograd can differentiate.

        It must be defined for all Hx ≥ 0. Where it fails below zero, it is continued from zero.
        The parameters that it uses train, and its arrays must broadcast against one measurement.

        Args:
            projected: Values of Hx, with any leading dimensions.
        """
        raise NotImplementedError

    def is_linear(self) -> bool:
        """Whether the model is known to have g(t) = t, as `Emission` has."""
        closed_form = self._closed_form()
        return closed_form is not None and closed_form.linear

    def forward(self, x: Tensor) -> Tensor:
        """The rate λ in photons, for images `x` with any leading dimensions."""
        t = self.operator(checks.as_float(x, "image"))
        scale, background, mask = self._terms(t, self._rate_shape(t))
        if mask is not None:  # Pixels with no exposure get only the background.
            given = getattr(self, self._scale_name).to(scale)
            scale = torch.where(given == 0, given, scale)
        return self._likelihood(t, scale, background, mask).rate(t)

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
            where = drawing_device(rate.device if generator is None else generator.device)
            generator = generator_on(where, generator)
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

    def _closed_form(self) -> type[Likelihood] | None:
        """The likelihood that was written for this very response, if there is one."""
        return None

    def _likelihood(self, counts: Tensor, *terms: Any) -> Likelihood:
        """Return the data term for these counts, in closed form if there is one."""
        if (closed_form := self._closed_form()) is not None:
            return closed_form(counts, *terms)
        model = on_device(as_it_is_now(self), counts.device)
        return ResponseLikelihood(counts, *terms, model=model)

    def _array_names(self) -> list[str]:
        """Return the names of the arrays that this model uses."""
        names = [self._scale_name, "background"]
        if self._buffers["mask"] is not None:
            names.append("mask")
        if self._has_read_noise():
            names.append("read_noise")
        return names

    def _has_read_noise(self) -> bool:
        """Whether the read noise is other than zero, or may become so."""
        if self.read_noise.requires_grad or self.read_noise.ndim > 0:
            return True
        if (values := readable(self.read_noise)) is None:
            in_a_graph = tracing() or capturing()
            return in_a_graph and "read_noise" not in self._non_persistent_buffers_set
        return bool((values != 0).any())

    def _check_scale(self) -> None:
        """Raise unless the exposure or flux is positive wherever it is used."""
        scale, advice = self._where_used(self._scale_name, 1), ""
        if scale.requires_grad:
            advice = KEEP_POSITIVE
        elif scale.ndim:
            advice = "; to leave dead pixels out, set it to 0 there, or pass a mask"
        checks.check_values(scale, self._scale_name, sign="positive", advice=advice)

    def _where_used(self, name: str, harmless: float) -> Tensor:
        """An array of the model, with its dead entries under the mask replaced."""
        values = getattr(self, name)
        if values.numel() == 1 or (mask := self.mask) is None:
            return values
        _check_mask_fits(mask, values, name)
        is_kept = mask.to(values.device) | (values > 0) & values.isfinite()
        return torch.where(is_kept, values, harmless)

    def _positive_scale(self) -> Tensor:
        """The exposure or flux, with each sample's mean in its dead entries.

        Starts and step sizes average over neighbours, so a fixed value would upset other units.
        """
        scale = self._where_used(self._scale_name, 0)
        if scale.numel() == 1 or self.mask is None:
            return scale
        is_live, dims = scale != 0, tuple(range(-min(scale.ndim, self.operator.data_ndim), 0))
        total, count = scale.sum(dims, keepdim=True), is_live.sum(dims, keepdim=True)
        return torch.where(is_live, scale, (total + (count == 0)) / count.clamp_min(1))

    def _rate_shape(self, t: Tensor) -> tuple[int, ...]:
        """The shape of λ. One image under a batch of exposures gives a batch of rates."""
        try:
            shapes = (getattr(self, name).shape for name in self._array_names())
            shape = tuple(torch.broadcast_shapes(t.shape, *shapes))
        except RuntimeError:
            return tuple(t.shape)
        return shape if t.ndim == self.operator.data_ndim else tuple(t.shape)

    def _terms(self, like: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the exposure or flux, the background and the mask, for counts of `shape`."""
        for name in self._array_names():
            _check_fits(getattr(self, name), shape, self.operator.data_ndim, name)
        background = self._where_used("background", 0)
        values = readable(background) if background.requires_grad else None
        # A finite difference may take a trained background just below zero.
        if values is not None and not values.min() >= -1e-4:
            checks.check_values(values, "background", sign="non-negative", advice=KEEP_POSITIVE)
        mask = None if (used := self.mask) is None else used.to(like)
        return self._positive_scale().to(like), background.to(like), mask

    def likelihood_of(self, counts: Tensor) -> Likelihood:
        """Check the counts against the model, and flatten both into one batch."""
        ndim = self.operator.data_ndim
        self.operator.check_data_shape(counts)
        scale, background, mask = self._terms(counts, tuple(counts.shape))
        self._check_scale()  # Training may have moved it.
        kind = self._closed_form() or ResponseLikelihood
        if kind is ResponseLikelihood:
            check_response(on_device(self, counts.device), counts)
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
                raise ValueError(
                    "the mask leaves no pixel to fit; True marks the pixels to use, and their "
                    f"{self._scale_name} must not be 0"
                )
        flat = (flatten_samples(t, leading, ndim) for t in (counts, scale, background))
        counts, scale, background = flat
        if not noisy:
            if kind.steep_at_zero and is_differentiated(counts):
                counts = counts * (counts > 0)
            return self._likelihood(counts, scale, background, mask)
        deviation = self._where_used("read_noise", 0).to(counts)
        checks.check_values(deviation, "read_noise")
        variance = flatten_samples(deviation**2, leading, ndim)
        shifted = counts + variance if mask is None else (counts + variance) * mask
        below = (-shifted).clamp_min(0)
        return self._likelihood(
            shifted + below, scale, background + variance, mask, variance, below
        )


def _check_fits(array: Tensor, shape: tuple[int, ...], ndim: int, name: str) -> None:
    """Check that an array broadcasts, and cannot have meant one value per sample."""
    given = tuple(array.shape)
    listed = 0 < len(given) < len(shape) and given[0] > 1 and given[0] == array.numel()
    if not (listed and len(shape) > ndim and given[0] == shape[0]):
        return checks.check_broadcasts(array, shape, name)
    by_sample = f"for one value per sample, give it the shape {given[:1] + (1,) * (len(shape) - 1)}"
    if shape[-len(given)] != given[0]:
        raise ValueError(f"{name} has shape {given}, which does not fit shape {shape}; {by_sample}")
    axis = {1: "the columns", 2: "the rows"}.get(len(given), f"dimension {-len(given)}")
    raise ValueError(
        f"{name} of shape {given} is ambiguous against shape {shape}: to apply it along {axis}, "
        f"give it the shape {(1, *given)}; {by_sample}"
    )


def _check_mask_fits(mask: Tensor, values: Tensor, name: str) -> None:
    """Raise unless the mask and the array broadcast against each other."""
    pairs = zip(reversed(mask.shape), reversed(values.shape), strict=False)
    if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
        shapes = f"{tuple(mask.shape)} and {tuple(values.shape)}"
        raise ValueError(f"mask and {name} have shapes {shapes}, which do not fit")


def _checked_mask(mask: Any) -> Tensor:
    """Return the mask as booleans, and refuse values other than 0 and 1."""
    tensor = checks.as_tensor(mask, "mask")
    if (values := readable(tensor)) is not None and not ((values == 0) | (values == 1)).all():
        raise ValueError("mask must hold only True (use the pixel) and False (leave it out)")
    return tensor != 0
