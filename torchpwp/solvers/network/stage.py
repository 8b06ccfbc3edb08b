"""One stage: the data say how the image misfits, and a network decides what to believe.

There, a slight error in a gate would outweigh the noise, and little can be gained. So the image
starts from the counts, as in Lee, "Digital image enhancement and noise filtering by use of local
statistics" (1980), and the corrections shrink as the contrast grows.

It reads the finished image and its residual. Trained by the Gaussian likelihood, its square is the
mean squared error, bias included (Nix and Weigend, "Estimating the mean and variance of the target
probability distribution", 1994).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchpwp._backend.devices import without_tf32
from torchpwp._backend.modes import autocast_to, callers_precision
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.network.blurred import Blurred
from torchpwp.solvers.network.evidence import TILTS, Evidence, View, squashed
from torchpwp.solvers.network.unet import Network

# Pixels. The shipped weights depend on these heuristics, and on the scales of the features below.
_NEAR_SIGMA, _FAR_SIGMA = 3, 8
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
) -> Tensor:
    """The next image, which may be negative. It is the mean over some of the eight orientations."""
    view = as_trained(network, view)
    tempers = network.tempered and isinstance(view, Blurred) and view.denoises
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


# Local mean squares, where noise gives about 1. The shipped weights depend on them.
_MISFIT, _CONTRAST = 2.0, 4.0
_UNSEEN = 1000.0  # Training seldom goes beyond this, so the corrections fade out.


def nearer_the_counts(view: View, x: Tensor) -> Tensor:
    evidence = view.evidence(x)
    energy = _energy(view, evidence.scores[0]).clamp_min(_MISFIT)
    return (x + (1 - _MISFIT / energy) * evidence.steps[0]).clamp_min(0)


def tempered(view: View, evidence: Evidence) -> tuple[Tensor, list[Tensor]]:
    """The unit of the network's own change, and the steps for its gates."""
    (misfit, coarse, fine, excess), scores = evidence.steps, evidence.scores
    coarser, finer = (_energy(view, detail) for detail in (scores[1], scores[2] / 2))
    by_coarse, by_fine = (
        (1 + e / _CONTRAST).rsqrt() / (1 + finer / _UNSEEN) for e in (coarser, finer)
    )
    return by_fine * evidence.noise, [misfit, by_coarse * coarse, by_fine * fine, excess]


def _energy(view: View, scores: Tensor) -> Tensor:
    return smoothed(scores.clamp(-1e6, 1e6) ** 2, 1.0, view.periodic).clamp_min(0)


_USUAL = -1.2  # The log of the error over the noise, at which training starts.


def expected_error(
    network: Callable[..., Tensor], view: View, x: Tensor, *, learned: bool, orientation: int = 0
) -> Tensor:
    """In the units of `x`. `learned` says that it came from the network, and not from TV."""
    evidence = view.evidence(x)
    logs = oriented(network, orientation, *features(view, x, evidence, learned))[:, 0]
    return evidence.noise * (logs + _USUAL).clamp(-8, 12).exp()


# Set on the development pictures of experiments.learning. Trained modules depend on them.
_LEVEL_SIGMA = 6  # Pixels.
_DETAIL_GAIN, _STEP_GAIN, _OUTPUT_GAIN = 3, 0.4, 0.5  # The first two are 1 in denoising.
_MULTIPLE = 32  # A side that any common U-Net can halve as often as it needs.


def custom_stage(module: nn.Module, view: View, x: Tensor) -> Tensor:
    """The module sees the image's detail plus what the data ask for, in units of the noise."""
    evidence = view.evidence(x)
    detail, step = x - smoothed(x, _LEVEL_SIGMA, view.periodic), evidence.steps[0]
    shown = (
        detail + step if isinstance(view, Blurred) else _DETAIL_GAIN * detail + _STEP_GAIN * step
    )
    change = _called(module, 6 * squashed(shown / evidence.noise / 6)[:, None])[:, 0]
    change = 4 * torch.sinh((_OUTPUT_GAIN * change).clamp(-40, 40) / 4)
    return view.data_consistent(x + evidence.noise * change)


def _called(module: nn.Module, images: Tensor) -> Tensor:
    """A module that fails on this size gets the pictures padded."""
    height, width = images.shape[-2:]
    padding = 0, -width % _MULTIPLE, 0, -height % _MULTIPLE
    try:
        return _same_shape(module, images)
    except (RuntimeError, ValueError):
        if not any(padding):
            raise
    return _same_shape(module, nn.functional.pad(images, padding))[..., :height, :width]


def _same_shape(module: nn.Module, images: Tensor) -> Tensor:
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), images.dtype)
    with without_tf32(module), autocast_to(images.device, callers_precision()):
        result = module(images.to(dtype))
    if not isinstance(result, Tensor) or result.shape != images.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"the module must map (samples, 1, H, W) to the same, but turned "
            f"{tuple(images.shape)} into {found}"
        )
    return result.to(images.dtype)
