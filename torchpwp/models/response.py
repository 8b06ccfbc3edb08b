"""The likelihood of any smooth, monotone response g, from g alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpwp._backend.linear import derivatives
from torchpwp._backend.modes import readable
from torchpwp.models.likelihood import Likelihood

if TYPE_CHECKING:
    from torchpwp.models.base import CountModel

_OCTAVES = 32  # The response is checked and inverted for Hx between 2⁻³² and 2³².
_BISECTIONS = 20  # They find Hx to 4e-5 of itself, and a Newton step does the rest.
_OFF_ZERO = 1e-12  # Added to Hx, since a power has no finite derivatives at zero.
_MOST_RATE = 1e18  # In photons. Its square fits float32.
# Heuristics. They set the solver's speed, not its limit.
_MARGIN = 0.5  # How near a count is taken to an end of the response's range, over its noise.
_STIFFEST = 30  # The most curvature that the response adds to a step, over β.


@dataclass(frozen=True)
class ResponseLikelihood(Likelihood):
    """λ = scale · g(t) + background, where g is `model.response`."""

    model: CountModel = field(kw_only=True)

    steep_at_zero = True
    positivity_factor = 10  # A response may have a kink at zero, across which x would cycle.

    @property
    def typical_pull(self) -> Tensor:  # type: ignore[override]
        return torch.where(self.falls(), 3.0, self.counts.new_ones(()))

    def rate(self, t: Tensor) -> Tensor:
        return self._rate(self._in_domain(t)).clamp_min(0)

    def multiplier(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> Tensor:
        """The proximal step of a convex model of the term, which has the term's own slope at t.

        So the fixed points are the true stationary points. The model puts a line through g(t) in
        place of g, and its step is the quadratic root of emission. The line is the tangent, but
        where g saturates it is the chord from zero: the tangent overshoots there, and ADMM cycles.
        Where the bend of g makes the term more convex, the model adds a parabola about t.
        """
        anchor = self._in_domain(t)
        value, slope, bend = (self.scale * d for d in derivatives(self._response, anchor, 2))
        chord = (value - self.scale * self._response(self._uniform(_OFF_ZERO))) / anchor
        line = torch.where((slope > 0) & (chord > slope), chord, slope)
        rate = value + self.background
        convexity = mu * bend * (1 - self.counts / rate.clamp_min(1e-6))
        stiff = beta * (1 + (convexity / beta).clamp(0, _STIFFEST))

        tau = mu * slope * line / stiff
        rate = rate + line * (t - anchor + old / stiff)
        gap, limits = rate - tau, torch.finfo(t.dtype)
        off_zero = (limits.eps * tau) ** 2 + limits.tiny**0.5  # √0 has no derivative.
        root = (gap * gap + 4 * tau * self.counts + off_zero).sqrt()
        denominator = (gap + root).clamp_min(0) + 2 * tau + limits.tiny**0.5
        new = 2 * mu * slope * (rate - self.counts) / denominator
        return self.masked(old + beta / stiff * (new - old))

    def rough_inverse(self) -> Tensor:
        return self._inverse(self.counts, near_margin=0) * self.scale * self.inverse_scale()

    def slope(self, rate: Tensor) -> Tensor:
        t = self._inverse(rate, near_margin=_MARGIN)
        return self.scale * derivatives(self._response, t, 1)[1]

    def sensitivity(self, rate: Tensor) -> Tensor:
        return self.scale * self.inverse_scale() / self._steepness(rate)

    def curvature(self) -> Tensor:
        """A typical slope² over a typical count, each averaged as emission or transmission does."""
        steepness = self._steepness(self.counts)
        rising = self.mean(self.scale**2) * self.mean((steepness / self.scale).log()).exp() ** 2
        information = steepness**2 / (self.counts + _MARGIN)
        return torch.where(
            self.falls(), self.mean(information.log()).exp(), rising / self.mean_count()
        )

    def _response(self, t: Tensor) -> Tensor:
        return self.model.response(t).to(t.dtype)

    def _rate(self, t: Tensor) -> Tensor:
        return self.scale * self._response(t) + self.background

    def _steepness(self, rate: Tensor) -> Tensor:
        """Return |dλ/dt| at `rate`, kept above zero."""
        return self.slope(rate).abs() + _OFF_ZERO

    def _uniform(self, t: float) -> Tensor:
        """Return the number `t` as a tensor that broadcasts against the counts."""
        return self.counts.new_full((1,) * self.counts.ndim, t)

    def falls(self) -> Tensor:
        near, far = (self._response(self._uniform(2.0**n)) for n in (-_OCTAVES, _OCTAVES))
        return (far < near).any()

    def _in_domain(self, t: Tensor) -> Tensor:
        """t, but zero where it is negative and g has ceased to be a monotone, positive rate."""
        fixed = t.detach()
        with torch.no_grad():
            here, zero = self._rate(fixed), self._rate(self._uniform(_OFF_ZERO))
            goes_on = torch.where(self.falls(), here > zero, here < zero)
            usable = (fixed < 0) & goes_on & (here > 0) & (here < _MOST_RATE)
        return torch.where(usable, t, t.clamp_min(0) + _OFF_ZERO)

    def _inverse(self, rate: Tensor, near_margin: float) -> Tensor:
        """The t > 0 that gives `rate`, once that is brought inside the range of the response.

        It stops short of the rate at which g saturates, and `near_margin` short of that at zero.
        """
        top = self._uniform(2.0**_OCTAVES)
        # An end that overflows is left out of the graph, where it would make gradients NaN.
        bounded = self._response(top).abs() < _MOST_RATE
        near = self._rate(self._uniform(2.0**-_OCTAVES)).clamp(0, _MOST_RATE)
        far = self._rate(torch.where(bounded, top, 1))
        far = torch.where(bounded, far, self._rate(top).detach()).clamp(0, _MOST_RATE)
        sign, most = (far - near).sign(), (far - near).abs() / 3
        first = sign * near + torch.minimum(near_margin * (near + 1).sqrt(), most)
        last = sign * far - torch.minimum(_MARGIN * (far + 1).sqrt(), most)
        target = sign * torch.minimum(torch.maximum(sign * rate, first), last)

        with torch.no_grad():
            octave = torch.zeros_like(target)
            for step in range(1, _BISECTIONS + 1):
                short = sign * (target - self._rate(octave.exp2())) > 0
                octave = octave + (2 * short - 1) * (_OCTAVES / 2**step)
        # The search is not recorded. A Newton step from its result has the inverse's gradient.
        t = octave.exp2()
        value, slope = (self.scale * d for d in derivatives(self._response, t, 1))
        miss = target - value - self.background
        close = miss.abs() < 1e-2 * t * slope.abs()
        return t + torch.where(close, miss, 0) / torch.where(close, slope, 1)


def check_response(model: CountModel, counts: Tensor) -> None:
    """Raise unless the response acts element by element, and only rises or only falls."""
    name, ndim = f"{type(model).__name__}.response", model.operator.data_ndim
    octaves = torch.arange(-_OCTAVES, _OCTAVES + 0.5, 0.5, dtype=counts.dtype, device=counts.device)
    grid = octaves.exp2().reshape(-1, *[1] * ndim)
    with torch.no_grad():
        whole, half = model.response(grid), model.response(grid[: len(grid) // 2])
    if not isinstance(whole, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(whole).__name__}")
    if whole.ndim != grid.ndim or len(whole) != len(grid):
        shapes = f"{tuple(grid.shape)} into {tuple(whole.shape)}"
        raise ValueError(f"{name} must act element by element, but turned shape {shapes}")
    steps = whole.diff(dim=0)
    rounding = 1e-4 * whole[:-1].abs() + 1e-6

    def first(found: Tensor) -> float | None:
        """The least Hx at which something is found, if there are values to look at."""
        places = readable(
            torch.where(found.flatten(1).any(1), grid.flatten()[: len(found)], torch.inf).min()
        )
        return float(places.min()) if places is not None and places.min() < torch.inf else None

    if (place := first(whole.isnan())) is not None:
        raise ValueError(f"{name} must be defined for all Hx ≥ 0, but is NaN at {place:.3g}")
    if first((whole[: len(half)] - half).abs() > rounding[: len(half)]) is not None:
        raise ValueError(f"{name} must act element by element, but one value depends on the others")
    rise, fall = first(steps > rounding), first(steps < -rounding)
    if rise is not None and fall is not None:
        raise ValueError(
            f"{name} must be monotone, but turns near Hx = {max(rise, fall):.3g}; if your data "
            "stay below that, clamp its argument there"
        )
    if first((whole[-1:] == whole[:1]).all().reshape(1, 1)) is not None:
        raise ValueError(f"{name} is constant, so the counts say nothing of the image")
