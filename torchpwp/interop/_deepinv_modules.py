"""Subclasses of deepinv's own, so importing this file imports deepinv."""

from __future__ import annotations

from typing import Any

import deepinv
from torch import Tensor

from torchpwp._core.batches import per_sample
from torchpwp._criteria.whiteness import WhitenessLoss
from torchpwp._solver.layer import ADMM


def _counts_and_gain(y: Tensor, physics: Any) -> tuple[Tensor, Tensor]:
    """deepinv draws Poisson(Ax / gain), and multiplies by the gain again if it normalizes."""
    noise = physics.noise_model
    if isinstance(noise, deepinv.physics.ZeroNoise):  # Measured counts.
        return y, y.new_ones(())
    if not isinstance(noise, deepinv.physics.PoissonNoise):
        raise TypeError(f"the physics must have PoissonNoise, not {type(noise).__name__}")
    gain = per_sample(noise.gain.to(y), y)
    return y / gain if noise.normalize else y, gain


class Whiteness(deepinv.loss.Loss):
    def __init__(self, background: float, center: bool) -> None:
        super().__init__()
        self.background, self.center = background, center

    def forward(self, x_net: Tensor, y: Tensor, physics: Any, **unused: Any) -> Tensor:
        counts, gain = _counts_and_gain(y, physics)
        rate = physics.A(x_net) / gain + self.background
        return WhitenessLoss(self.center, "none", ndim=y.ndim - 2)(rate, counts).mean(1)


class Reconstructor(deepinv.models.Reconstructor):
    def __init__(self, layer: ADMM) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, y: Tensor, physics: Any, **unused: Any) -> Tensor:
        return self.layer(_counts_and_gain(y, physics)[0])
