"""Run a `Network` on an image and its residual: as a stage of `Unrolled`, or for an error map.

A stage returns the image plus the network's correction. An error map comes from other weights,
which read the finished image.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchpwp._backend.tables import table
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.network.blurred import BlurView
from torchpwp.solvers.network.evidence import TILTS, Evidence, View, squashed
from torchpwp.solvers.network.unet import Network

# Pixels. The shipped weights depend on these heuristics, and on the scales of the features below.
_NEAR_SIGMA, _FAR_SIGMA = 3, 8
_PIXELS_AT_ONCE = 1 << 20


def as_trained(network: nn.Module, view: View) -> View:
    """Return the variant of `view` that this network's weights were trained on."""
    tempered = isinstance(network, Network) and network.tempered
    return view.confined() if tempered and isinstance(view, BlurView) else view


def stage(
    network: Network,
    view: View,
    x: Tensor,
    *,
    first: bool,
    orientations: Sequence[int] = (0,),
) -> Tensor:
    """The next image, which may be negative. It is the mean over some of the eight orientations."""
    view = as_trained(network, view)
    tempers = network.tempered and isinstance(view, BlurView) and view.denoises
    x = nearer_the_counts(view, x) if tempers and first else x
    evidence = view.evidence(x)
    fine, coarse, traits = features(view, x, evidence, first)
    unit, steps = tempered(view, evidence) if tempers else (evidence.noise, evidence.steps)

    def corrected(orientation: int) -> Tensor:
        change, *gates = oriented(network, orientation, fine, coarse, traits).unbind(1)
        image = x + unit * 4 * torch.sinh(change.clamp(-40, 40) / 4)
        # The gates pass the data's corrections at any brightness, which no bounded output could.
        for gate, step in zip(gates, steps, strict=True):
            image = torch.addcmul(image, gate, step, value=0.25)
        return view.data_consistent(image)

    return functools.reduce(torch.add, map(corrected, orientations)) / len(orientations)


def features(
    view: View, x: Tensor, evidence: Evidence, flag: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the network's inputs: its fine maps, its coarse maps and the traits.

    Everything is in units of the local noise, so one network serves every count level.
    """
    noise = evidence.noise
    near, far = (smoothed(x, sigma, view.periodic) for sigma in (_NEAR_SIGMA, _FAR_SIGMA))
    detail = 6 * squashed(torch.stack([2 * (x - near) / noise, *evidence.scores], 1) / 6)
    level = torch.stack([0.5 * squashed(x / noise) - 0.5, 2 * (evidence.coverage - 1)], 1)
    coarse = [
        squashed(4 * (near - far) / noise),
        0.5 * (near.clamp_min(0) / noise + 0.02).log(),
        (evidence.log_counts / 3).clamp_max(4) - 0.5,
        torch.ones_like(x),  # Beside the zero padding, this shows where the edges are.
    ]
    traits = torch.cat([view.traits, torch.full_like(view.traits[:, :1], flag)], 1)
    return torch.cat([detail, level], 1), torch.stack(coarse, 1), traits


def oriented(
    network: Callable[..., Tensor], orientation: int, fine: Tensor, coarse: Tensor, traits: Tensor
) -> Tensor:
    """Run the network on mirrored or transposed maps, and turn its result back."""
    most = max(1, _PIXELS_AT_ONCE // fine.shape[2:].numel())
    if len(fine) > most:  # The slices of a volume.
        pieces = (
            maps.expand(len(fine), *maps.shape[1:]).split(most) for maps in (fine, coarse, traits)
        )
        return torch.cat(
            [oriented(network, orientation, *part) for part in zip(*pieces, strict=True)]
        )
    if orientation == 0:
        return network(fine, coarse, traits)
    dims = [dim for dim, bit in ((-1, 1), (-2, 2)) if orientation & bit]
    transposed = orientation & 4
    signs = np.ones(traits.shape[1])
    signs[TILTS[0]], signs[TILTS[1]] = -1 if transposed else 1, (-1) ** len(dims)
    maps = [m.flip(dims).mT if transposed else m.flip(dims) for m in (fine, coarse)]
    outputs = network(*maps, traits * table(signs, traits))
    return (outputs.mT if transposed else outputs).flip(dims)


# Local mean squares, where noise gives about 1. The shipped weights depend on them.
_MISFIT, _CONTRAST = 2.0, 4.0
_UNSEEN = 1000.0  # Training seldom goes beyond this, so the corrections fade out.


def nearer_the_counts(view: View, x: Tensor) -> Tensor:
    """Move `x` towards the counts, where it misfits them by more than the noise.

    See Lee, "Digital image enhancement and noise filtering by use of local statistics" (1980).
    """
    evidence = view.evidence(x)
    energy = _energy(view, evidence.scores[0]).clamp_min(_MISFIT)
    return (x + (1 - _MISFIT / energy) * evidence.steps[0]).clamp_min(0)


def tempered(view: View, evidence: Evidence) -> tuple[Tensor, list[Tensor]]:
    """Return the unit of the network's own change, and the steps for its gates.

    Both shrink as the contrast grows. Far above the noise, a slight error in a gate would outweigh
    the noise, and little can be gained.
    """
    (misfit, coarse, fine, excess), scores = evidence.steps, evidence.scores
    coarser, finer = (_energy(view, detail) for detail in (scores[1], scores[2] / 2))
    by_coarse, by_fine = (
        (1 + e / _CONTRAST).rsqrt() / (1 + finer / _UNSEEN) for e in (coarser, finer)
    )
    return by_fine * evidence.noise, [misfit, by_coarse * coarse, by_fine * fine, excess]


def _energy(view: View, scores: Tensor) -> Tensor:
    """Return the local mean square of the scores."""
    return smoothed(scores.clamp(-1e6, 1e6) ** 2, 1.0, view.periodic).clamp_min(0)


_USUAL = -1.2  # The log of the error over the noise, at which training starts.


def expected_error(
    network: Callable[..., Tensor], view: View, x: Tensor, *, learned: bool, orientation: int = 0
) -> Tensor:
    """Return each pixel's expected error, in the units of `x`.

    The network was trained by the Gaussian likelihood, so the square of this is the mean squared
    error, bias included. See Nix and Weigend, "Estimating the mean and variance of the target
    probability distribution" (1994). `learned` says that `x` came from the network, and not from
    TV.
    """
    evidence = view.evidence(x)
    logs = oriented(network, orientation, *features(view, x, evidence, learned))[:, 0]
    return evidence.noise * (logs + _USUAL).clamp(-8, 12).exp()
