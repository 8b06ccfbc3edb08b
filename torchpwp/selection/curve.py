"""The trials of one sample's search, as a curve of scores against log μ."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.state import State

# Beyond either, a residual clearly holds structure. Set by hand.
CORRELATED, OVERDISPERSED = 3, 2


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
    """One solve at one μ, as passed to the `callback` of `select_mu` and `reconstruct`.

    Attributes:
        sample: The index in the flattened batch.
        mu: The weight of the data term, in the image's units for each count.
        score: The criterion's value there.
        slope: d score / d log μ under method="gradient", and otherwise None.
        converged: Whether the solve met its tolerance.
        iterations: How many steps it took.
        dispersion: The residual's variance over Poisson's.
        correlation: That of neighbours in the residual, in standard deviations of white noise.

    >>> trials, counts = [], torch.poisson(torch.full((16, 16), 9.0))
    >>> _ = reconstruct(counts, Emission(Identity()), grid=[1, 2], callback=trials.append)
    >>> [trial.mu for trial in trials]
    [1.0, 2.0]
    """

    sample: int
    mu: float
    score: float
    slope: float | None
    converged: bool
    iterations: int
    dispersion: float
    correlation: float


def underfits(trial: Trial) -> bool:
    """Whether the trial's residual still holds structure, so that μ is too small."""
    return trial.correlation > CORRELATED or trial.dispersion > OVERDISPERSED


@dataclass
class Curve:
    """One sample's trials by position, which is log₂(μ / origin)."""

    origin: float
    exact: dict[float, float] = field(default_factory=dict)  # A user's own μ values.
    trials: dict[float, Trial] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    flat: bool = False  # A flat image already leaves a white residual.
    criterion: str | None = None  # What the scores are, if not what the options name.

    def withdraw_warnings(self) -> None:
        """Drop the warnings, once the choice that they concerned has been replaced."""
        self.diagnostics = [found for found in self.diagnostics if found.level != "warning"]

    def mu(self, position: float) -> float:
        """Return the μ at a position."""
        return self.exact.get(position, self.origin * 2**position)

    def position(self, mu: float) -> float:
        """Return the position of a μ."""
        return math.log2(mu / self.origin)

    def positions(self) -> list[float]:
        """Return the positions that were tried, in rising order."""
        return sorted(self.trials)

    def score(self, position: float) -> float:
        """Return the score at a position that was tried."""
        return self.trials[position].score


# A search yields the positions that it wants tried, reads the curve, and returns its choice.
Search = Generator[list[float], None, float]
