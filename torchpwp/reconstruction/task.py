"""What one reconstruction is asked to do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor, nn

from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.priors.base import Prior
from torchpwp.selection.curve import Trial
from torchpwp.selection.search import SearchOptions
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.network.evidence import Neighbours
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import Scheme

if TYPE_CHECKING:
    from torchpwp.calibration.scan.survey import Calibration


# Set by hand. Residuals this alike call for the same μ: a factor, and standard deviations.
_ALIKE_SCORE, _ALIKE_CORRELATION = 1.3, 4.0


class ReferenceSlice(NamedTuple):
    """How the search ended for another slice of the same scan."""

    position: float
    score: float
    correlation: float

    def is_like(self, trial: Trial) -> bool:
        apart = abs(trial.correlation - self.correlation)
        allowed = _ALIKE_CORRELATION + (_ALIKE_SCORE - 1) * abs(self.correlation)
        return apart < allowed and 1 / _ALIKE_SCORE < trial.score / self.score < _ALIKE_SCORE


@dataclass(frozen=True)
class Method:
    """How to reconstruct, whatever the counts."""

    prior: nn.Module | str = "tv"
    search: SearchOptions = field(default_factory=SearchOptions)
    scheme: Scheme = field(default_factory=Scheme)
    calibrate: bool = False
    debias: bool | None = None  # None leaves it to the network alone.
    errors: bool = False
    spacing: tuple[float, ...] | None = None  # For the kinds of TV that have names.
    mean_weight: float | None = None  # Of "weighted-tv", over the image that this is a tile of.
    reference: ReferenceSlice | None = None
    # A layer's μ for each sample, and its iterations or stages.
    layer_mu: Tensor | None = None
    depth: int | None = None


@dataclass(frozen=True)
class Task:
    """A flat batch of counts with their physics, and the method."""

    operator: LinearOperator
    likelihood: Likelihood
    leading: tuple[int, ...]
    method: Method
    calibration: Calibration | None = None
    # For a lone frame, (pools, 2, H, W) of other frames: their light for each exposure, and that.
    lent: Tensor | None = None

    @property
    def samples(self) -> Sequence[int]:
        return range(len(self.likelihood.counts))

    def neighbours(self, likelihood: Likelihood) -> list[Neighbours]:
        """What was lent, in the terms of these counts."""
        if self.lent is None:
            return []
        scale, background = likelihood.scale, likelihood.background
        return [
            Neighbours(
                likelihood.masked(scale * light + background).clamp_min(0),
                likelihood.masked(exposure / scale),
            )
            for light, exposure in self.lent.to(scale)[:, :, None]
        ]

    def problem(self, prior: Prior) -> Problem:
        return build_problem(self.operator, self.likelihood, prior, self.leading)
