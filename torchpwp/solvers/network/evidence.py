"""What the network is told of the data. It is the same for every kind of physics.

The constants of this part are heuristics, fixed before training. The shipped weights depend on all.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from torch import Tensor

from torchpwp.models.base import Likelihood
from torchpwp.operators.maps import LinearMap
from torchpwp.solvers.problem import Problem

STEPS = 4
TRAITS = 7
TILTS = (5, 6)  # The traits that say how the blur leans: along an axis, and along a diagonal.
DARK = 0.1  # Photons added to a rate, so that a dark pixel has some noise.


class Evidence(NamedTuple):
    """The residual at one image, taken back to the image. Maps are (samples, H, W)."""

    noise: Tensor  # In the image's units.
    steps: list[Tensor]  # `STEPS` corrections that the data ask for, in the image's units,
    scores: list[Tensor]  # and each over its own noise.
    log_counts: Tensor
    coverage: Tensor  # 1 where the data see a pixel in full, and 0 where not at all.


class View(Protocol):
    """One kind of physics as the network sees it, for a flat batch."""

    operator: LinearMap
    likelihood: Likelihood
    periodic: bool
    stages: int
    traits: Tensor  # (samples or 1, `TRAITS`): the resolution, and the kind of physics.

    @property
    def problem(self) -> Problem | None:
        """The problem under TV, if the view has made one."""

    def start(self) -> Tensor:
        """Return the image that the first stage starts from."""

    def evidence(self, x: Tensor) -> Evidence:
        """Return the residual at the image `x`, taken back to the image."""

    def data_consistent(self, x: Tensor) -> Tensor:
        """Return `x`, corrected wherever it contradicts the counts."""


def squashed(values: Tensor) -> Tensor:
    """Return asinh of the values. PyTorch's own is not vectorized."""
    sign = 1 - 2 * (values < 0).to(values.dtype)
    size = (sign * values).clamp_max(1e6)
    return sign * (size + (size * size + 1).sqrt()).log()
