"""Our loss and layers as subclasses of deepinv's. Importing this file imports deepinv."""

from __future__ import annotations

from typing import Any

import deepinv
from torch import Tensor

from torchpwp._backend.batches import per_sample
from torchpwp._backend.constants import shallow_copy
from torchpwp.criteria.whiteness import WhitenessLoss
from torchpwp.interop._deepinv import called, wraps_round
from torchpwp.models.emission import Emission
from torchpwp.operators.base import LinearOperator
from torchpwp.solvers.admm import ADMM


def _counts_and_gain(y: Tensor, physics: Any) -> tuple[Tensor, Tensor]:
    """The counts and the gain. deepinv draws Poisson(Ax / gain), and may then undo the gain."""
    noise = physics.noise_model
    if isinstance(noise, deepinv.physics.ZeroNoise):  # Measured counts.
        return y, y.new_ones(())
    if not isinstance(noise, deepinv.physics.PoissonNoise):
        raise TypeError(f"the physics must have PoissonNoise, not {type(noise).__name__}")
    gain = per_sample(noise.gain.to(y), y)
    return y / gain if noise.normalize else y, gain


class Whiteness(deepinv.loss.Loss):
    """The whiteness loss, as deepinv's `Trainer` calls it."""

    def __init__(self, background: float, center: bool) -> None:
        super().__init__()
        self.background, self.center = background, center

    def forward(self, x_net: Tensor, y: Tensor, physics: Any, **unused: Any) -> Tensor:
        counts, gain = _counts_and_gain(y, physics)
        rate = called(physics.A, x_net) / gain + self.background
        return WhitenessLoss(self.center, "none", ndim=y.ndim - 2)(rate, counts).mean(1)


class Reconstructor(deepinv.models.Reconstructor):
    """A layer that takes its operator and gain from the physics of each call."""

    def __init__(self, layer: ADMM) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, y: Tensor, physics: Any, **unused: Any) -> Tensor:
        (counts, gain), given = _counts_and_gain(y, physics), self.layer.model
        linear = isinstance(physics, deepinv.physics.LinearPhysics)
        if not linear or not (given is None or given.is_linear()):  # Keep the layer's own model.
            return self.layer(counts)
        operator = _CalledPhysics(physics, y)
        if given is None:
            return self.layer(counts, model=Emission(operator, exposure=1 / gain))
        measured = isinstance(physics.noise_model, deepinv.physics.ZeroNoise)
        model = shallow_copy(given) if measured else shallow_copy(given, exposure=1 / gain)
        model.operator = operator
        return self.layer(counts, model=model)


class _CalledPhysics(LinearOperator):
    """The physics of one call. It sees whole batches, since its filters may differ by sample."""

    def __init__(self, physics: Any, y: Tensor) -> None:
        super().__init__()
        self.physics, self.periodic = physics, wraps_round(physics)
        image = called(physics.A_adjoint, y.detach())
        if image.shape[:2] != y.shape[:2]:
            raise ValueError(
                f"the physics must keep the channels, but turns {image.shape[1]} into {y.shape[1]}"
            )
        self.image_ndim, self.data_ndim = image.ndim - 2, y.ndim - 2
        self.per_sample_shape = tuple(y.shape[:2])

    def forward(self, x: Tensor) -> Tensor:
        return called(self.physics.A, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return called(self.physics.A_adjoint, y)
