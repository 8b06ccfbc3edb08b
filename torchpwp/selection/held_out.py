"""Choose μ by the error on data that the solves have not seen, for any way of holding them out."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpwp.models.base import Likelihood
from torchpwp.selection import minimum
from torchpwp.selection.curve import Curve, Fitted, Scorer
from torchpwp.selection.runner import Runner, Track
from torchpwp.selection.search import SearchOptions, whiteness_scorer
from torchpwp.solvers.assembly import with_likelihood
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor
from torchpwp.solvers.state import State

# The tolerance's factor, for each unit of noise over contrast, and its limits. A solve that stops
# early is too smooth, which at a high flux passes for a good μ. Set on `experiments.clean_scans`.
_SLACK, _SLACKS = 15, (0.3, 3)


class Fold(NamedTuple):
    seen: Likelihood
    error: Scorer  # On what was held out.
    mu_factor: float  # The μ that suits the seen data, over that which suits them all.


class CrossValidation:
    """For one sample. Its curve has the μ of the whole data, and the folds' mean error."""

    def __init__(
        self,
        problem: Problem,
        folds: Sequence[Fold],
        solver: Reconstructor,
        options: SearchOptions,
        track: Track,
    ) -> None:
        origin, exact = track.curve.origin, track.curve.exact
        self.curve, self._sample, self._folds = Curve(origin, exact), track.sample, []
        self.least_whiteness = math.inf  # Of any solve, on the data that it saw.
        slack = float(np.clip(_SLACK * problem.noise_over_contrast, *_SLACKS))
        limits = slack * options.tol, options.max_iterations
        for seen, error, factor in folds:
            scorer = functools.partial(self._scored, error)
            runner = Runner(solver, with_likelihood(problem, seen), scorer, *limits)
            self._folds.append((runner, Track(0, Curve(origin * factor))))

    def error(self, position: float) -> float:
        if position not in self.curve.trials:
            for runner, track in self._folds:
                runner.serve([(track, position)])
            trials = [track.curve.trials[position] for _, track in self._folds]
            score, mu = statistics.fmean(trial.score for trial in trials), self.curve.mu(position)
            self.curve.trials[position] = replace(
                trials[0], sample=self._sample, mu=mu, score=score
            )
        return self.curve.score(position)

    def best(self, first: float, pull: float = 0.0) -> float:
        """Walk by octaves from the position `first`, or try the user's own values.

        The error's logarithm grows by `pull` for each squared octave from `first`.
        """
        curve, shape = Curve(self.curve.origin, self.curve.exact), minimum.AnyShape()

        def visit(position: float) -> None:
            score = self.error(position) * math.exp(pull * (position - first) ** 2)
            curve.trials[position] = replace(self.curve.trials[position], score=score)

        for position in sorted(curve.exact) or [first]:
            visit(position)
        for (position,) in () if curve.exact else minimum.widen(curve, shape, [1.0]):
            visit(position)
        if curve.exact or (best := shape.minimum(curve)) is None:
            best = minimum.conclude(curve, shape)
            self.curve.diagnostics = curve.diagnostics
            return best
        return round(8 * minimum.parabola_vertex(curve, best - 1, best, best + 1)) / 8

    def _scored(self, error: Scorer, fitted: Fitted) -> Tensor:
        self.least_whiteness = min(self.least_whiteness, float(whiteness_scorer(True)(fitted)))
        return error(fitted)

    def state_near(self, position: float) -> State:
        kept = self._folds[0][1].kept
        return kept[min(kept, key=lambda other: abs(other - position))].state()
