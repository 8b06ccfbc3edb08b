"""Choose μ by the error on data that the solves have not seen, for any way of holding them out."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpwp._backend.diagnostic import finding
from torchpwp.models.base import Likelihood
from torchpwp.selection import minimum
from torchpwp.selection.curve import Curve, Fitted, Scorer, Search, Trial
from torchpwp.selection.runner import Runner, Track
from torchpwp.selection.search import SearchOptions, whiteness_scorer
from torchpwp.solvers.assembly import with_likelihood
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor

# The tolerance's factor, for each unit of noise over contrast, and its limits. A solve that stops
# early is too smooth, which at a high flux passes for a good μ. Set on `experiments.clean_scans`.
_SLACK, _SLACKS = 40, (0.75, 8)
# Where no μ brings W below `_WHITE` (white noise has 2), held-out views share the model's error and
# favour too large a μ. Their choice is then pulled towards the usual μ, and lowered (in octaves).
_WHITE, _PULL, _SHIFT = 2.25, 0.04, 0.375


class Fold(NamedTuple):
    """One way of holding data out: what the solver sees, and how to score it on the rest."""

    seen: Likelihood
    error: Scorer  # On what was held out.
    mu_factor: float  # The μ that suits the seen data, over that which suits them all.


def cross_validate(
    solver: Reconstructor,
    problem: Problem,
    folds: Sequence[Fold],
    options: SearchOptions,
    track: Track,
    first: float,
    wary: bool = False,
) -> Search:
    """Search for the μ of one sample that best predicts its held-out data.

    The search walks by octaves from the position `first`, or tries the user's own values. Only the
    choice is solved on all the data, and the track's curve gets the folds' mean error. `wary` is
    for held-out data that may share an error of the model with the rest.
    """
    slack = float(np.clip(_SLACK * problem.noise_over_contrast, *_SLACKS))
    limits = slack * options.tol, options.max_iterations
    errors, whiteness = Curve(track.curve.origin, track.curve.exact), list[float]()

    def scored(error: Scorer, fitted: Fitted) -> Tensor:
        whiteness.append(float(whiteness_scorer(True)(fitted)))
        return error(fitted)

    parts = [
        (
            Runner(solver, with_likelihood(problem, seen), partial(scored, error), *limits),
            Track(0, Curve(errors.origin * factor)),
        )
        for seen, error, factor in folds
    ]

    def trial_at(position: float) -> Trial:
        if position not in errors.trials:
            for runner, part in parts:
                runner.serve([(part, position)])
            trials = [part.curve.trials[position] for _, part in parts]
            score, mu = statistics.fmean(trial.score for trial in trials), errors.mu(position)
            errors.trials[position] = replace(trials[0], sample=track.sample, mu=mu, score=score)
            if options.callback is not None:
                options.callback(errors.trials[position])
        return errors.trials[position]

    def pull() -> float:
        return _PULL if wary and min(whiteness) >= _WHITE else 0

    best = _lowest(errors, trial_at, first, pull)
    if pull():
        best, errors.diagnostics = best - _SHIFT, [finding("mu-by-held-out-views")]
    kept = parts[0][1].kept
    track.first = kept[min(kept, key=lambda other: abs(other - best))].state()
    del parts[:], kept
    yield [best]
    # The choice's score is read off the curve, since solving the folds there would gain nothing.
    positions, curve = errors.positions(), track.curve
    score = float(np.interp(best, positions, list(map(errors.score, positions))))
    curve.trials = errors.trials | {best: replace(curve.trials[best], score=score)}
    curve.diagnostics, curve.criterion = errors.diagnostics, "held-out"
    return best


def _lowest(
    errors: Curve, trial_at: Callable[[float], Trial], first: float, pull: Callable[[], float]
) -> float:
    """Return the position of least log error, with `pull()` for each squared octave from `first`.

    Any trial may show that the pull is not needed, and the walk then goes on without it.
    """
    curve = Curve(errors.origin, errors.exact, diagnostics=errors.diagnostics)
    shape = minimum.AnyShape()

    def visit(position: float) -> None:
        trial_at(position)
        for tried, trial in errors.trials.items():
            factor = math.exp(pull() * (tried - first) ** 2)
            curve.trials[tried] = replace(trial, score=trial.score * factor)

    for position in sorted(curve.exact) or [first]:
        visit(position)
    for (position,) in () if curve.exact else minimum.widen(curve, shape, [1.0]):
        visit(position)
    if curve.exact or (best := shape.minimum(curve)) is None:
        return minimum.conclude(curve, shape)
    return round(8 * minimum.parabola_vertex(curve, best - 1, best, best + 1)) / 8
