"""Ways to hold data out: a scan's views, each with its opposite, or else photons."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import sample_mean
from torchpwp.criteria import risk
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.selection.curve import Fitted
from torchpwp.selection.held_out import Fold
from torchpwp.solvers.problem import Problem

# Set by hand, on the development pictures of experiments.network.
PHOTONS = 0.2  # The share that is held out.
DAMPING = 0.05  # Little, so that the error is nearly that of the image and not of its blur.
# Fitted on the development scans of experiments.clean_scans.
_EVERY, _FIRSTS, _RAYS = 6, (3, 0, 5), 1 << 15  # Directions; a scan of fewer rays has more folds.
_KNEE, _WEIGHTING = 0.02, 0.25  # Cycles per cell; and halfway from line integrals to Poisson's z.


def folds_of(operator: LinearOperator, problem: Problem) -> list[Fold]:
    """The folds of one sample: its views if they can be held out, and else its photons."""
    return view_folds(operator, problem.likelihood) or [_photon_fold(problem)]


def split_photons(likelihood: Likelihood) -> tuple[Likelihood, Tensor]:
    """For one sample, so that its draw ignores its place in the batch."""
    return likelihood.split(PHOTONS, torch.Generator().manual_seed(0))


def _photon_fold(problem: Problem) -> Fold:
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
    """All views share the error of square pixels, but that is fine, so coarse errors count most."""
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
