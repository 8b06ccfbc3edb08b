"""What a search knows about one sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchpwp._solver.problem import Problem
from torchpwp._solver.state import State


class Fitted(NamedTuple):
    """A batch of solutions, ready to be scored."""

    problem: Problem
    rate: Tensor
    samples: list[int]
    mu: Tensor
    state: State


Scorer = Callable[[Fitted], Tensor]


@dataclass(frozen=True)
class Trial:
    """One solve at one μ, as passed to the `callback` of `select_mu`."""

    sample: int  # The index in the flattened batch.
    mu: float
    score: float
    slope: float | None  # d score / d log μ, under method="gradient".
    converged: bool
    iterations: int
    dispersion: float  # The residual's variance over Poisson's.
    correlation: float  # Between neighbours, in standard deviations of white noise.


def underfits(trial: Trial) -> bool:
    return trial.correlation > 3 or trial.dispersion > 2


class Lead(NamedTuple):
    """How the search ended for another slice of the same scan."""

    position: float
    score: float
    coloured: bool  # No μ left a white residual.
    correlation: float


class Guard(NamedTuple):
    """For a scan. What the model lacks leaves a coloured residual, which a large μ only hides."""

    white: float  # The highest W that counts as white.
    fallback: float  # The position to take if the whitest is neither white nor smooth.
    lead: Lead | None = None
    start: State | None = None

    def trips(self, curve: Curve, position: float) -> bool:
        return position >= 0 and curve.score(position) > self.white


@dataclass
class Curve:
    """Trials by position, which is log₂(μ / origin)."""

    origin: float
    exact: dict[float, float] = field(default_factory=dict)  # A user's own μ values.
    trials: dict[float, Trial] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    guard: Guard | None = None
    flat: bool = False  # A flat image already leaves a white residual.

    def mu(self, position: float) -> float:
        return self.exact.get(position, self.origin * 2**position)

    def position(self, mu: float) -> float:
        return math.log2(mu / self.origin)

    def positions(self) -> list[float]:
        return sorted(self.trials)

    def score(self, position: float) -> float:
        return self.trials[position].score


# A search yields the positions that it wants tried, reads the curve, and returns its choice.
Search = Generator[list[float], None, float]
