"""Whiteness on photons that the reconstruction never saw."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.modes import call_opaque, full_precision
from torchpwp.criteria.whiteness import read_variance
from torchpwp.operators.blur import smoothed

# The local level's width in pixels, and its floor in photons. Heuristics, with no recorded fit.
_SIGMA, _DARK = 3, 0.2


def held_out_residual(rate: Tensor, seen: Tensor, held_out: Tensor, mask: Tensor | None) -> Tensor:
    """Return the standardized residual of a flat batch's held-out photons.

    The scale comes from the seen counts, so no estimate can inflate it.
    """
    level, misfit = smoothed(seen.detach(), _SIGMA), held_out - rate
    if mask is not None:
        level = level / smoothed(mask.expand_as(seen), _SIGMA).clamp_min(1e-3)
        misfit = mask * misfit
    return misfit * (level.clamp_min(0) + _DARK).rsqrt()


def log_autocovariance(z: Tensor) -> Tensor:
    """The log of the summed squared autocovariance of each sample: W's numerator."""
    spectrum = torch.view_as_real(torch.fft.fftn(z, dim=tuple(range(1, z.ndim)), norm="ortho"))
    power = spectrum.square().sum(-1).flatten(1)
    peak = power.detach().amax(1) + 1e-12  # Fourth powers overflow float32 easily.
    return ((power / peak[:, None]).square().mean(1) + 1e-12).log() + 2 * peak.log()


class HeldOutWhitenessLoss(nn.Module):
    """The whiteness that trains networks. Call it as `loss(rate, seen, held_out)`.

    `rate` is estimated from `seen` alone, and `model.split_photons` makes both halves. The loss is
    the log of the summed squared autocovariance of the held-out residual. Unlike W it is not
    divided by the residual's energy, since a network could then lower it by adding noise.

    Args:
        reduction: "mean", "sum", or "none" for one value per sample.
        ndim: How many trailing dimensions make one sample.

    >>> model, truth, loss = Emission(Identity()), torch.full((64, 64), 9.0), HeldOutWhitenessLoss()
    >>> seen, held_out, half = model.split_photons(model.sample(truth))
    >>> loss(half(truth), seen, held_out) < loss(seen, seen, held_out)
    tensor(True)
    """

    def __init__(self, reduction: str = "mean", *, ndim: int = 2) -> None:
        super().__init__()
        self.reduction = checks.check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.ndim = checks.check_integer(ndim, "ndim")

    def forward(
        self, rate: Tensor, seen: Any, held_out: Any, mask: Any = None, *, read_noise: Any = None
    ) -> Tensor:
        """log Σₗ (Σᵢ zᵢ zᵢ₊ₗ / n)² over circular lags l, with z = (held_out − rate)/√level.

        Args:
            rate: The estimate of either half's λ, in photons.
            seen: The half that gave the estimate, in photons. Its local mean is the level.
            held_out: The other half, in photons.
            mask: True where a pixel is used.
            read_noise: The standard deviation of the read noise, in photons, for one half.
        """
        return call_opaque(self, "_loss", rate, seen, held_out, mask, read_noise)

    def _loss(self, rate: Tensor, seen: Any, held_out: Any, mask: Any, read_noise: Any) -> Tensor:
        """Check the arguments of a call, and compute the loss."""
        rate = checks.as_float(rate, "rate")
        checks.check_ndim(rate, self.ndim, "rate")
        shape, used = rate.shape[-self.ndim :], None
        if mask is not None:
            used = checks.as_tensor(mask, "mask").to(rate.device) != 0
            checks.check_broadcasts(used, rate.shape, "mask")

        def flat(values: Any, name: str) -> Tensor:
            values = checks.as_tensor(values, name).to(rate)
            checks.check_trailing(values, tuple(shape), name)
            checks.check_broadcasts(values, rate.shape, name)
            values = values if used is None else values.where(used, 0)
            checks.check_values(values, name)
            return values.expand_as(rate).reshape(-1, *shape)

        weights = None if used is None else flat(used.expand_as(rate), "mask")
        with full_precision(rate.device):
            arrays = flat(rate, "rate"), flat(seen, "seen"), flat(held_out, "held_out")
            blank = (arrays[2] == 0).flatten(1).all(1)
            if read_noise is not None:
                shift = flat(read_variance(read_noise, rate, used).expand_as(rate), "read_noise")
                arrays = arrays[0] + shift, arrays[1] + shift, arrays[2] + shift
            scores = log_autocovariance(held_out_residual(*arrays, weights))
            # With no photon there is no noise to hold the logarithm off its pole.
            scores = torch.where(blank, torch.nn.functional.softplus(scores), scores)
        if self.reduction == "none":
            return scores.reshape(rate.shape[: -self.ndim])
        return scores.mean() if self.reduction == "mean" else scores.sum()

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}, ndim={self.ndim}"
