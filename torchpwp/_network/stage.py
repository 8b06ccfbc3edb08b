"""One stage: the data say how the image misfits, and the network decides what to believe."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchpwp._network.blurred import Blurred
from torchpwp._network.evidence import TILTS, Evidence, Neighbours, View, squashed
from torchpwp._network.tempering import nearer_the_counts, tempered
from torchpwp._network.unet import Network
from torchpwp._operators.blur.smoothing import smoothed

# Pixels. The shipped weights depend on these heuristics, and on the scales of the features below.
_NEAR_SIGMA, _FAR_SIGMA = 3, 8
_APART = 4  # A local squared difference from the neighbours, where noise gives 1.
_PIXELS_AT_ONCE = 1 << 20


def as_trained(network: nn.Module, view: View) -> View:
    """Weights give their images only in the kind of view that they were trained in."""
    tempered = isinstance(network, Network) and network.tempered
    return view.confined() if tempered and isinstance(view, Blurred) else view


def stage(
    network: Network,
    view: View,
    x: Tensor,
    *,
    first: bool,
    orientations: Sequence[int] = (0,),
    neighbours: Sequence[Neighbours] = (),
) -> Tensor:
    """The next image, which may be negative. It is the mean over some of the eight orientations."""
    view = as_trained(network, view)
    tempers = network.tempered and isinstance(view, Blurred) and view.denoises
    x = nearer_the_counts(view, x) if tempers and first else x
    evidence = view.evidence(x)
    fine, coarse, traits = features(view, x, evidence, first)
    unit, steps = tempered(view, evidence) if tempers else (evidence.noise, list(evidence.steps))
    for counts, frames in neighbours:
        other = copy.copy(view)
        other.likelihood = replace(view.likelihood, counts=counts)
        pooled, share = other.evidence(x), frames / (1 + frames)
        # No gate closes well enough for a bright scene that has moved, so such places are left out.
        apart = smoothed(share * (pooled.scores[0] - evidence.scores[0]) ** 2, 1.5, view.periodic)
        alike = 1 / (1 + (apart / _APART).clamp_max(1e4) ** 2)
        maps = 6 * squashed(pooled.scores[0] * frames.sqrt() / 6), (frames * alike).log1p()
        fine = torch.cat([fine, torch.stack(maps, 1)], 1)
        steps.append(4 * share * alike * pooled.steps[0])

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
    """Everything is in units of the local noise, so one network serves every count level."""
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
    signs = [1] * traits.shape[1]
    signs[TILTS[0]], signs[TILTS[1]] = -1 if transposed else 1, (-1) ** len(dims)
    maps = [m.flip(dims).mT if transposed else m.flip(dims) for m in (fine, coarse)]
    outputs = network(*maps, traits * traits.new_tensor(signs))
    return (outputs.mT if transposed else outputs).flip(dims)
