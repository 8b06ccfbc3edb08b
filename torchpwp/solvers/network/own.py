"""A stage of `Unrolled` whose learned step is a module of the user's own."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.devices import without_tf32
from torchpwp._backend.modes import autocast_to, callers_precision
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.network.blurred import BlurView
from torchpwp.solvers.network.evidence import View, squashed
from torchpwp.solvers.network.scanned import SliceView

# Set on the development pictures of experiments.learning. Trained modules depend on them.
_LEVEL_SIGMA = 6  # Pixels.
_DETAIL_GAIN, _STEP_GAIN, _OUTPUT_GAIN = 3, 0.4, 0.5  # The first two are 1 in denoising.
_MULTIPLE = 32  # A side that any common U-Net can halve as often as it needs.


def is_list_of_stages(module: nn.Module) -> bool:
    """Whether it is a `ModuleList` that has no `forward` of its own."""
    return isinstance(module, nn.ModuleList) and type(module).forward is nn.ModuleList.forward


def takes_planes(module: nn.Module) -> bool:
    """Whether its filters are all 2-D, so that a volume must be shown to it slice by slice."""
    ranks = {tensor.ndim for tensor in itertools.chain(module.parameters(), module.buffers())}
    return 4 in ranks and 5 not in ranks


def samples_of(leading: tuple[int, ...], channels: int) -> tuple[int, ...]:
    """The leading dimensions without that of the channels."""
    if channels == 1:
        return leading
    if leading[-1:] != (channels,):
        raise ValueError(
            f"a module of {channels} channels needs counts whose last leading dimension is "
            f"{channels}, but their leading dimensions are {leading}"
        )
    return leading[:-1]


def flat_guide(guide: Any, samples: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """Check a guide against images of `(*samples, *shape)`, and return `(samples, G, *shape)`."""
    guide = checks.as_float(guide, "guide")
    checks.check_trailing(guide, shape, "guide")
    checks.check_values(guide, "guide")
    given, count = tuple(guide.shape[: -len(shape)]), math.prod(samples)
    if math.prod(given) == 1:
        return guide.reshape(1, 1, *shape).expand(count, 1, *shape)
    batch = samples[:-1] if samples[-1:] == (1,) else samples
    if batch not in (given, given[:-1]):
        raise ValueError(
            f"guide has shape {tuple(guide.shape)}, but must be {(*batch, *shape)}, or have an "
            "axis of channels just before the image's"
        )
    return guide.reshape(count, -1, *shape)


def own_stage(
    module: nn.Module, view: View, x: Tensor, channels: int = 1, guide: Tensor | None = None
) -> Tensor:
    """The next image. The module sees its detail and the data's step, in units of the noise."""
    evidence = view.evidence(x)
    detail, step = x - smoothed(x, _LEVEL_SIGMA, view.periodic), evidence.steps[0]
    shown = (
        detail + step if isinstance(view, BlurView) else _DETAIL_GAIN * detail + _STEP_GAIN * step
    )
    shape = view.shape[1:] if isinstance(view, SliceView) else x.shape[1:]
    images = 6 * squashed(shown / evidence.noise / 6).reshape(-1, channels, *shape)
    if guide is not None:
        images = torch.cat([images, guide.to(images)], 1)
    if isinstance(view, SliceView):
        planes = _padded_call(module, images.transpose(1, 2).flatten(0, 1), channels)
        change = planes.unflatten(0, (len(images), -1)).transpose(1, 2)
    else:
        change = _padded_call(module, images, channels)
    change = 4 * torch.sinh((_OUTPUT_GAIN * change.reshape(x.shape)).clamp(-40, 40) / 4)
    return view.data_consistent(x + evidence.noise * change)


def _padded_call(module: nn.Module, images: Tensor, channels: int) -> Tensor:
    """Call the module, and again with padded pictures if it fails on this size."""
    shape = images.shape[2:]
    padding = [side for size in reversed(shape) for side in (0, -size % _MULTIPLE)]
    try:
        return _checked_call(module, images, channels)
    except (RuntimeError, ValueError):
        if not any(padding):
            raise
    padded = _checked_call(module, nn.functional.pad(images, padding), channels)
    return padded[tuple(slice(size) for size in (len(images), channels, *shape))]


def _checked_call(module: nn.Module, images: Tensor, channels: int) -> Tensor:
    """Call the user's module in its own precision, and check the shape of its result."""
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), images.dtype)
    try:
        with without_tf32(module), autocast_to(images.device, callers_precision()):
            result = module(images.to(dtype))
    except RuntimeError as error:
        error.add_note(
            f"Unrolled gave the module shape {tuple(images.shape)}: the samples, channels="
            f"{channels} and then any of a guide, and the image."
        )
        raise
    wanted = (len(images), channels, *images.shape[2:])
    if not isinstance(result, Tensor) or result.shape != wanted:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"the module must map pictures to the same size, with channels={channels}, but turned "
            f"{tuple(images.shape)} into {found} and not {wanted}"
        )
    return result.to(images.dtype)
