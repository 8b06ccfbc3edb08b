"""Teach a layer what its operator cannot see, by measuring its own results from other sides.

See Chen, Tachella and Davies, "Equivariant imaging: learning beyond the range space" (2021).
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchpwp._backend.devices import is_full_featured
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.start import damped_inverse
from torchpwp.training.batch import Batch

_DAMPING, _STEPS = 0.2, 2  # Of the projection on what is hidden. Heuristics, with no recorded fit.


class RandomRotation:
    """A random mirroring of a batch, and a turn of each sample in the plane of the last two axes.

    Half of the angles are arbitrary, since quarter turns lay evenly spaced views on each other.
    """

    def __init__(self, samples: int, ndim: int) -> None:
        flips = torch.randint(2, (ndim,), device="cpu").tolist()
        self._mirrored = [axis for axis, flip in enumerate(flips, 2) if flip]
        quarters, whole = 4 * torch.rand(samples, device="cpu"), torch.rand(samples, device="cpu")
        self._angles = torch.pi / 2 * torch.where(whole < 0.5, quarters.floor(), quarters)

    def __call__(self, maps: Tensor) -> Tensor:
        """Mirror and rotate maps of (samples, channels, *image)."""
        return _rotated(maps.flip(self._mirrored), self._angles)

    def back(self, maps: Tensor) -> Tensor:
        """Undo the mirroring and the rotation."""
        return _rotated(maps, -self._angles).flip(self._mirrored)


def measured_again(batch: Batch, images: Tensor, turn: RandomRotation) -> Batch:
    """New counts of the turned images, which are then the truth."""
    truth = turn(images.detach().unflatten(0, (-1, batch.channels))).flatten(0, 1).clamp_min(0)
    guide = None if batch.guide is None else turn(batch.guide)
    operator = batch.physics.as_linear_map(tuple(truth.shape[1:]), truth, (len(truth),))
    rate = batch.seen.rate(operator.forward(truth)).clamp_min(0)
    counts = torch.poisson(rate if is_full_featured(rate.device) else rate.cpu()).to(rate)
    seen = replace(batch.seen, counts=batch.seen.masked(counts), below=None)
    return replace(batch, seen=seen, truth=truth, guide=guide)


def revealed_error(problem: Problem, error: Tensor, turn: RandomRotation, channels: int) -> Tensor:
    """The part of a turned image's error that its counts hide, but that the real counts showed.

    Only there does the turned image know better. Under a full scan or a round blur little is left.
    """
    hidden = _hidden_part(problem, error)
    hidden = turn.back(hidden.unflatten(0, (-1, channels))).flatten(0, 1)
    return hidden - _hidden_part(problem, hidden)


def _hidden_part(problem: Problem, change: Tensor) -> Tensor:
    """What is left of a change to the image once all that the counts show is taken away."""
    operator, gain = problem.operator, damped_inverse(problem.operator_majorant, _DAMPING)
    for _ in range(_STEPS):
        shown = operator.adjoint(problem.likelihood.masked(operator.forward(change)))
        change = change - problem.basis.filter(shown, gain)
    return change


def _rotated(maps: Tensor, angles: Tensor) -> Tensor:
    """Rotate each sample by its angle in radians, in the plane of the last two axes."""
    if maps.ndim < 4:
        return maps
    planes, (height, width) = maps.flatten(1, -3), maps.shape[-2:]
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    rows = torch.stack([cos, -sin * height / width, zero, sin * width / height, cos, zero], 1)
    grid = functional.affine_grid(rows.reshape(-1, 2, 3).to(maps), [*planes.shape], False)
    return functional.grid_sample(planes, grid, "bicubic", "reflection", False).reshape(maps.shape)
