"""Give held-out data their say in the search for μ.

Under criterion="held-out" they choose. For a calibrated scan, whiteness proposes and they may
overrule it: what the model lacks leaves a coloured residual, which a large μ only hides.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from torchpwp._backend.batches import take
from torchpwp._backend.diagnostic import finding
from torchpwp.reconstruction.folds import folds_of, view_folds
from torchpwp.reconstruction.task import Task
from torchpwp.selection.curve import Curve, Search
from torchpwp.selection.held_out import CrossValidation
from torchpwp.selection.runner import Track
from torchpwp.selection.search import Start
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor

# Fitted on the development scans of experiments.clean_scans. Positions are in octaves.
_AGREE = 0.6
_WHITE, _NEVER_WHITE = 2.25, 4.0  # Values of W. White noise has 2.
# Where no μ whitens, views share the model's error, and flatter a large μ by so much. Their error
# is then pulled towards the usual μ, which falls with denser views and below a noise of `_CLEAN`.
_FLATTERY, _PULL = 0.375, 0.04
_USUAL, _BY_VIEWS, _BY_NOISE, _CLEAN = -0.875, -0.4, 0.5, 0.1


def starts(task: Task, solver: Reconstructor, problem: Problem) -> list[Start]:
    search, found = task.method.search, task.calibration
    plain = solver._is_plain_tv
    supervisor = None
    if search.criterion == "held-out" and len(search.given) != 1:
        if problem.regularizer.channels > 1:
            raise ValueError('criterion="held-out" does not serve a prior that couples channels')
        supervisor = functools.partial(_choose, solver, task, problem)
    elif found and plain and search.criterion in ("whiteness", "risk") and not search.given:
        supervisor = functools.partial(_overrule, solver, task, problem)
    states = found.starts if found and plain else [None] * len(task.samples)
    return [Start(None, state, supervisor) for state in states]


def _choose(
    solver: Reconstructor, task: Task, problem: Problem, track: Track, _: Callable[..., Search]
) -> Search:
    method, curve, single = task.method, track.curve, take(problem, [track.sample])
    folds = folds_of(task.operator, single)
    judge = CrossValidation(single, folds, solver, method.search, track)
    best = judge.best(_usual(task, single, track) if task.calibration else 0.0)
    track.first = judge.state_near(best)
    yield [best]
    solved = replace(curve.trials[best], score=judge.error(best))
    curve.trials, curve.diagnostics = judge.curve.trials | {best: solved}, judge.curve.diagnostics
    return best


def _overrule(
    solver: Reconstructor, task: Task, problem: Problem, track: Track, search: Callable[..., Search]
) -> Search:
    method, curve, single = task.method, track.curve, take(problem, [track.sample])
    if (reference := method.reference) is not None and method.search.method == "auto":
        yield [reference.position]
        if reference.is_like(curve.trials[reference.position]):
            return reference.position
        curve.trials.clear()
    if not (folds := view_folds(task.operator, single.likelihood)):
        return (yield from search(curve))
    judge = CrossValidation(single, folds, solver, method.search, track)
    usual = _usual(task, single, track)
    best, costly = judge.best(usual, _PULL) - _FLATTERY, task.operator.image_ndim == 3
    if judge.least_whiteness > _NEVER_WHITE:  # A search would be long, and end in noise.
        track.first = judge.state_near(best)
    elif (
        whitest := (yield from _up_to(max(best, 0) + 2, curve, search(curve), costly))
    ) is not None:
        best = judge.best(usual) if curve.score(whitest) < _WHITE else best
        if abs(whitest - best) <= _AGREE:
            return whitest
    curve.withdraw_warnings()
    curve.diagnostics.append(finding("mu-by-held-out-views"))
    yield [best] * (best not in curve.trials)
    return best


def _usual(task: Task, problem: Problem, track: Track) -> float:
    """Counts in camera units are noisier than they say, and call for a smaller μ."""
    folds = task.operator.folds()
    assert task.calibration is not None and folds is not None
    excess = task.calibration.noise_factors[track.sample] ** 0.5
    density = (np.max(folds) + 1) / max(problem.basis.shape[-2:])
    clean = min(excess * problem.noise_over_contrast / _CLEAN, 1)
    octaves = _BY_VIEWS * np.log2(density) + _BY_NOISE * np.log2(clean) - np.log2(excess)
    return round(8 * (_USUAL + octaves)) / 8


def _up_to(
    limit: float, curve: Curve, search: Search, costly: bool
) -> Generator[list[float], None, float | None]:
    """None if the score is still falling there, or if a `costly` search would look beyond."""
    try:
        while not curve.trials or min(curve.trials, key=curve.score) < limit:
            wanted = next(search)
            if costly and max(wanted, default=0) > limit:
                break
            yield wanted
    except StopIteration as stop:
        return stop.value
    return None
