"""A stage for any module of the user's, which maps one picture to another."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchpwp._backend.devices import without_tf32
from torchpwp._backend.modes import autocast_to, callers_precision
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.network.blurred import Blurred
from torchpwp.solvers.network.evidence import View, squashed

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
