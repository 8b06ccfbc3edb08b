"""Add to a frame the photons of other frames or slices, wherever those show the same.

A neighbour's weight falls with its distance, and with its local difference from the frame, as in
Polzehl and Spokoiny, "Propagation-separation approach for local likelihood estimation" (2006).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp.operators.blur import smoothed

# Set by hand, on the development stacks of experiments.stacks. The widths are in pixels.
_WIDTHS, _STEEPNESS, _DARK = (1.5, 3.5), 3, 0.05
_BAND, _FARTHEST = (1.2, 8.0), 0.25  # For following the drift. The second is a share of a side.
_MOST_REACH = 16


class Way(NamedTuple):
    axis: int  # Among the stack's leading ones.
    span: float  # The distance, in frames, at which the weight has fallen by e.
    tolerance: float | None  # The squared difference that halves it, where noise gives 1.
    follows: bool = False  # Whether neighbours are shifted onto the frame.

    @property
    def reach(self) -> int:
        return min(math.ceil(2.5 * self.span), _MOST_REACH)


def pooled(frame: Sample, neighbours: Iterable[tuple[int, Sample]], way: Way) -> Sample:
    """The frame summed with its neighbours, as Poisson counts of a longer exposure.

    Each neighbour comes with its distance.
    """
    here = _layers(frame)
    pattern = _pattern(here) if way.follows else None
    sums, weights, squares = here[:4] * here[4], here[4].clone(), here[4].clone()
    for distance, neighbour in neighbours:
        there = _layers(neighbour)
        if pattern is not None:
            there = _shifted(there, _drift(pattern, _pattern(there), there.shape[1:]))
        weight = math.exp(-distance / way.span) * there[4]
        if way.tolerance is not None:
            weight = weight / (1 + (_difference(here, there) / way.tolerance) ** _STEEPNESS)
        sums[:3] += weight * there[:3]
        sums[3] += weight**2 * there[3]
        weights += weight
        squares += weight**2
    # With this factor the sum's variance is its mean again.
    factor, used = weights / squares.clamp_min(1e-12), weights > 1e-3
    counts, scale, background = factor * sums[:3]
    read_noise = factor * sums[3].sqrt() if frame.read_noise.any() else frame.read_noise
    return frame._replace(
        counts=counts,
        scale=scale.where(used, 1),
        background=background,
        mask=None if used.all() else used,
        read_noise=read_noise,
    )


def _layers(sample: Sample) -> Tensor:
    """The counts, the exposure, the background, the read noise's variance, and the mask."""
    used = torch.ones_like(sample.counts, dtype=torch.bool) if sample.mask is None else sample.mask
    maps = sample.counts, sample.scale, sample.background, sample.read_noise**2, used.float()
    return torch.stack(torch.broadcast_tensors(*maps)).where(used, 0)


def _difference(here: Tensor, there: Tensor) -> Tensor:
    """The local mean square, in units of the noise, at the width that shows the most."""
    both, ratio = here[4] * there[4], here[1] / there[1].clamp_min(1e-30)
    ratio = ratio.where(both > 0, 0)
    change = ratio * (there[0] - there[2]) - both * (here[0] - here[2])
    variance = ratio**2 * (there[0] + there[3]) + both * (here[0] + here[3])
    scores = []
    for width in _WIDTHS:
        noise = (smoothed(variance[None], width + 1).clamp_min(0) + _DARK) / (
            4 * math.pi * width**2
        )
        scores.append(smoothed(smoothed(change[None], width) ** 2 / noise, width)[0])
    return torch.maximum(*scores).clamp_min(0)


def _pattern(layers: Tensor) -> Tensor:
    """The spectrum of the scene's detail. What is fixed to the detector has been divided out."""
    light = (layers[0] - layers[2]) / layers[1].clamp_min(1e-30)
    light = light.where(layers[4] > 0, light.sum() / layers[4].sum().clamp_min(1))
    fine, coarse = (smoothed(light[None], width)[0] for width in _BAND)
    return torch.fft.rfft2((fine - coarse) / (coarse.clamp_min(0) + _DARK).sqrt())


def _drift(here: Tensor, there: Tensor, shape: torch.Size) -> list[int]:
    """In whole pixels, since interpolation would correlate the noise."""
    matches = torch.fft.irfft2(here * there.conj(), shape)
    down, across = (torch.fft.fftfreq(size, device=here.device) for size in shape)
    near = (down.abs()[:, None] <= _FARTHEST) & (across.abs() <= _FARTHEST)
    best = divmod(int(matches.where(near, -math.inf).argmax()), shape[1])
    return [(at + size // 2) % size - size // 2 for at, size in zip(best, shape, strict=True)]


def _shifted(layers: Tensor, shift: list[int]) -> Tensor:
    """What comes in at an edge is masked."""
    down, across = shift
    return torch.nn.functional.pad(layers, (across, -across, down, -down))
