"""Cross-validation of μ, on a scan's views or else on photons.

It chooses under criterion="held-out". It also does so by default for a calibrated scan under TV,
since what the model lacks leaves a coloured residual, which the whitest μ only hides.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import sample_mean, take
from torchpwp.criteria import risk
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.reconstruction.task import Task
from torchpwp.selection.curve import Fitted, Search
from torchpwp.selection.held_out import Fold, cross_validate
from torchpwp.selection.runner import Track
from torchpwp.selection.search import Start
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor

# Set by hand, on the development pictures of experiments.network.
PHOTONS = 0.2  # The share that is held out.
DAMPING = 0.05  # Little, so that the error is nearly that of the image and not of its blur.
# Fitted on the development scans of experiments.clean_scans.
_EVERY, _FIRSTS, _RAYS = 6, (3, 0, 5), 1 << 15  # Directions; a scan of fewer rays has more folds.
_KNEE, _WEIGHTING = 0.02, 0.25  # Cycles per cell; and halfway from line integrals to Poisson's z.
# The usual μ in octaves from the first guess. It falls with denser views, and with little noise.
_USUAL, _BY_VIEWS, _BY_NOISE, _CLEAN = -0.875, -0.4, 0.5, 0.1


def starts(task: Task, solver: Reconstructor, problem: Problem) -> list[Start]:
    """How each sample's search begins, and whether cross-validation takes its place."""
    search, found = task.method.search, task.calibration if solver._is_plain_tv else None
    supervisor = None
    if search.criterion == "held-out" and len(search.given) != 1:
        if problem.regularizer.channels > 1:
            raise ValueError('criterion="held-out" does not serve a prior that couples channels')
        supervisor = functools.partial(_by_any_folds, solver, task, problem)
    elif found and search.criterion in ("whiteness", "risk") and not search.given:
        supervisor = functools.partial(_by_views, solver, task, problem)
    states = found.starts if found else [None] * len(task.samples)
    return [Start(None, state, supervisor) for state in states]


def _by_any_folds(
    solver: Reconstructor, task: Task, problem: Problem, track: Track, _: Callable[..., Search]
) -> Search:
    """Search by cross-validation on a scan's views, or else on held-out photons."""
    single = take(problem, [track.sample])
    folds = view_folds(task.operator, single.likelihood) or [_photon_fold(single)]
    return cross_validate(
        solver, single, folds, task.method.search, track, _usual(task, single, track)
    )


def _by_views(
    solver: Reconstructor, task: Task, problem: Problem, track: Track, search: Callable[..., Search]
) -> Search:
    """Follow the reference slice if this one is like it, and else let the held-out views choose."""
    method, curve, single = task.method, track.curve, take(problem, [track.sample])
    if (reference := method.reference) is not None and method.search.method == "auto":
        yield [reference.position]
        if reference.is_like(curve.trials[reference.position]):
            return reference.position
        curve.trials.clear()
    if not (folds := view_folds(task.operator, single.likelihood)):
        return (yield from search(curve))
    usual = _usual(task, single, track)
    return (yield from cross_validate(solver, single, folds, method.search, track, usual, True))


def _usual(task: Task, problem: Problem, track: Track) -> float:
    """Return the position at which a scan's search starts: the usual μ for such a scan.

    It allows for counts in camera units, which are noisier than their values suggest.
    """
    if task.calibration is None or (folds := task.operator.folds()) is None:
        return 0.0
    excess = task.calibration.noise_factors[track.sample] ** 0.5
    density = (np.max(folds) + 1) / max(problem.basis.shape[-2:])
    clean = min(excess * problem.noise_over_contrast / _CLEAN, 1)
    octaves = _BY_VIEWS * np.log2(density) + _BY_NOISE * np.log2(clean) - np.log2(excess)
    return round(8 * (_USUAL + octaves)) / 8


def split_photons(likelihood: Likelihood) -> tuple[Likelihood, Tensor]:
    """Split one sample's photons, with a draw that ignores its place in the batch."""
    return likelihood.split(PHOTONS, torch.Generator().manual_seed(0))


def _photon_fold(problem: Problem) -> Fold:
    """Return the fold that holds out a share of the photons."""
    (seen, unseen), weights = split_photons(problem.likelihood), list[Tensor]()

    def error(fitted: Fitted) -> Tensor:
        weights[:] = weights or [seen.sensitivity(fitted.rate)]  # The same for every μ.
        return sample_mean(risk.to_image(problem, weights[0], fitted.rate - unseen, DAMPING) ** 2)

    return Fold(seen, error, (1 - PHOTONS) ** -0.5)


def view_folds(operator: LinearOperator, likelihood: Likelihood) -> list[Fold]:
    """The folds of held-out views, if the operator states enough of them."""
    if (directions := operator.folds()) is None:
        return []
    directions, counts = np.asarray(directions), likelihood.counts
    used = likelihood.masked(torch.ones_like(counts))
    folds = []
    for first in _FIRSTS[: math.ceil(_RAYS / counts.numel())]:
        held = counts.new_tensor(directions % _EVERY == first)
        held = held.view(-1, *[1] * (counts.ndim - 2)) * used
        if directions.max() >= _EVERY and held.any() and (used > held).any():
            folds.append(_view_fold(likelihood, held, used - held))
    return folds


def _view_fold(whole: Likelihood, held: Tensor, seen: Tensor) -> Fold:
    """Return the fold that holds out the views `held`.

    All views share the error of square pixels. That error lies at high frequencies, so the score
    weighs the low ones most.
    """
    unseen, weights = whole.unclipped().counts, list[Tensor]()
    cells = held.shape[-1]
    passed = (torch.fft.rfftfreq(2 * cells, device=held.device).to(held) + _KNEE) ** -0.5

    def error(fitted: Fitted) -> Tensor:
        if not weights:  # The same for every μ.
            slope = whole.sensitivity(fitted.rate)
            weights.append(slope * (slope**2 * (fitted.rate + 1)) ** -_WEIGHTING)
        misfit = held * weights[0] * (fitted.rate - unseen)
        spectrum = torch.fft.rfft(torch.cat([misfit, misfit.flip(-1)], -1), norm="ortho")
        return sample_mean((spectrum.abs() * passed) ** 2) / held.mean()

    below = None if whole.below is None else whole.below * seen
    masked = replace(whole, counts=whole.counts * seen, mask=seen, below=below)
    return Fold(masked, error, _EVERY / (_EVERY - 1))
