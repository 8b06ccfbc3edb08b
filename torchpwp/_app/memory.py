"""Estimate a job's memory from its header, and cut it into tiles or refuse it if need be."""

from __future__ import annotations

import bisect
import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

import torchpwp as pwp
from torchpwp._app.inputs.stack import Samples
from torchpwp._app.options.declared import Options
from torchpwp._app.tiling import Tiling
from torchpwp._backend.heap import may_avoid_holes
from torchpwp._backend.modes import to_numpy
from torchpwp._backend.numerics import fast_length
from torchpwp.calibration.psf.haze import overhang
from torchpwp.operators.tomography.slab import Slab, rays_through
from torchpwp.reconstruction.task import Method

MANY_PIXELS = 1 << 21  # From here on, the command keeps the heap free of holes.
_ALWAYS_MAPPED = 1 << 23  # From here on, glibc does.

# Peaks that `experiments.footprint` measures, rounded up. All but the first are bytes a pixel.
_LIBRARIES = (540 if torch.version.cuda is None and torch.version.hip is None else 880) << 20
_TV = {2: 135, 3: 140}
_AUTO = 400
_TRAINING = 700 << 20  # For the batches of "adapt", and the slices that they are cut from.
_NETWORK_LAYERS, _NETWORK_TILE = 450, 768**2  # It takes so many pixels at a time.
_FOR_PADDING, _FOR_HOLES, _FOR_DENOISING = 24, 80, 40
_FOR_RISK, _FOR_A_MAP, _FOR_A_GRID, _FOR_GRADIENTS = 70, 8, 40, 1400
_FOR_A_RAY = 300
_FOR_A_VOXEL, _FOR_A_CONES_RAY = 110, 50
_OVERLAP, _THINNEST = 3, 4  # Slices, on either side of a slab and in it.
_MOST_VOXELS = 450_000_000  # The projector counts in 32 bits, with four copies of each.
_MOST_SLICES = 4  # With their mirror images, they fill the lanes of the projector.
_HELD = 28  # The counts and the result, outside the tile at hand.


class Footprint(NamedTuple):
    fixed: int
    per_pixel: int
    pixels: int

    @property
    def total(self) -> int:
        return self.fixed + self.per_pixel * self.pixels


def estimate(
    options: Options, method: Method, stack: Samples, operator: pwp.LinearOperator
) -> Footprint:
    shape, fixed = stack.sample_shape, _LIBRARIES
    if not stack.source.streams:
        fixed += math.prod(stack.source.shape) * stack.source.dtype.itemsize
    if isinstance(operator, pwp.Radon):
        fixed += _FOR_A_RAY * math.prod(shape)
        shape = operator.geometry.image_shape[-2:]
    per_pixel = _TV[len(shape)] + _FOR_A_MAP * _maps(options)
    planes = overhang(operator, shape[0])
    shape = (shape[0] + 2 * planes, *shape[1:])
    if isinstance(operator, pwp.Blur) and len(shape) == 3:
        padded = math.prod(
            fast_length(a + b - 1) for a, b in zip(shape, operator.psf.shape, strict=True)
        )
        per_pixel += round(_FOR_PADDING * (padded / math.prod(shape) - 1))
    if math.prod(shape) < (MANY_PIXELS if may_avoid_holes() else _ALWAYS_MAPPED):
        per_pixel += _FOR_HOLES
    if options.criterion == "risk":
        per_pixel += _FOR_RISK
    elif isinstance(operator, pwp.Identity):
        per_pixel += _FOR_DENOISING
    per_pixel += {"gradient": _FOR_GRADIENTS, "grid": _FOR_A_GRID}.get(options.method, 0)
    candidates = method.candidates.values()
    per_pixel += max(candidate.bytes_per_pixel for candidate in candidates)
    if method.compares:
        per_pixel += _AUTO
    if method.first._adapts:
        fixed += _TRAINING
    if any(candidate._is_network for candidate in candidates):
        fixed += _NETWORK_LAYERS * min(math.prod(shape), _NETWORK_TILE)
    deeper = shape[0] / (shape[0] - 2 * planes)
    return Footprint(fixed, round(per_pixel * deeper), round(math.prod(shape) / deeper))


def plan_memory(
    options: Options,
    method: Method,
    stack: Samples,
    operators: Sequence[pwp.LinearOperator],
    limit: float,
    *,
    held: int = 0,
) -> Tiling | None:
    """None if a whole slice fits. `held` counts samples that all stay in memory, for training."""
    if isinstance(cone := getattr(operators[0], "geometry", None), pwp.ConeBeam) and not held:
        plan_slabs(
            options, method, stack, cone, limit
        )  # It refuses early. The axis may yet change them.
        return None
    whole = estimate(options, method, stack, operators[0])
    needed = whole.fixed + 16 * held * math.prod(stack.sample_shape) if held else whole.total
    if needed <= limit:
        return None
    if not held and not options.tomography:
        outside = whole.fixed + (_HELD + _FOR_A_MAP * _maps(options)) * whole.pixels
        psfs = [to_numpy(blur.psf) for blur in operators if isinstance(blur, pwp.Blur)]
        most = int((limit - outside) / whole.per_pixel)
        if most > 0 and (
            tiling := Tiling.within(most, stack.sample_shape, psfs, operators[0].periodic)
        ):
            return tiling
    raise ValueError(
        f"counts of shape {stack.source.shape} would need about {needed / 2**30:.1f} GB of "
        f"memory, past the limit of {limit / 2**30:.1f} GB"
        + ", and even tiles would not fit" * (not held and not options.tomography)
        + "; crop or bin them, or raise --max-memory"
    )


def slices_at_once(
    options: Options, method: Method, stack: Samples, operator: pwp.LinearOperator, limit: float
) -> int:
    """How many of a scan's slices to calibrate together. It only saves time, so it leaves room."""
    one = estimate(options, method, stack, operator).total
    return 1 + int(min(max(limit / 2 - one, 0) / (one - _LIBRARIES), _MOST_SLICES - 1))


def plan_slabs(
    options: Options, method: Method, stack: Samples, cone: pwp.ConeBeam, limit: float
) -> list[Slab]:
    """As few as fit. Each is as thick as it can be."""
    wanted = range(cone.image_shape[0])
    if options.errors:
        raise ValueError("errors are known only for 2-D images, and not for a cone's volume")
    if stack.rows is None and (rows := getattr(options, "rows", None)):
        wanted = wanted[slice(*rows)]
        if not wanted or wanted.step != 1:
            raise ValueError(
                f"--rows must choose adjacent ones of the {cone.image_shape[0]} slices"
            )
    learned = any(candidate._is_network for candidate in method.candidates.values())
    most = max(candidate.bytes_per_pixel for candidate in method.candidates.values())
    per_voxel = _FOR_A_VOXEL + most + _FOR_GRADIENTS * (options.method == "gradient")
    per_ray = _FOR_A_CONES_RAY + _FOR_A_MAP * _maps(options)
    fixed = _LIBRARIES + _NETWORK_LAYERS * _NETWORK_TILE * learned
    fixed += (
        math.prod(stack.source.shape) * stack.source.dtype.itemsize * (not stack.source.streams)
    )

    def needed(kept: range) -> float:
        views, rows, solved = rays_through(cone, kept, _OVERLAP)
        voxels = len(solved) * math.prod(cone.image_shape[1:])
        rays = len(views) * len(rows) * cone.detectors[1]
        too_many = max(voxels, rays) > _MOST_VOXELS
        return math.inf if too_many else fixed + per_voxel * voxels + per_ray * rays

    slabs = []
    while wanted:
        sizes = range(1, len(wanted) + 1)
        size = bisect.bisect(sizes, limit, key=lambda size: needed(wanted[:size]))
        if size < min(_THINNEST, len(wanted)):
            least = needed(wanted[:_THINNEST])
            amount = (
                f"about {least / 2**30:.1f} GB of memory, past the limit of {limit / 2**30:.1f} GB"
            )
            raise ValueError(
                f"even a slab of {_THINNEST} slices of the volume {cone.image_shape} would need "
                f"{amount if least < math.inf else 'too many voxels'}; bin the counts, take larger "
                "voxels, or raise --max-memory"
            )
        slabs.append(Slab.of(cone, wanted[:size], _OVERLAP))
        wanted = wanted[size:]
    return slabs


def available_memory(device: torch.device) -> float:
    """This process's share of the machine's or the container's memory, and at most its GPU's."""
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    share = total / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if device.type == "cuda":
        return min(share, torch.cuda.get_device_properties(device).total_memory)
    return share


def _maps(options: Options) -> int:
    """How many arrays as large as the counts there may be."""
    given = (
        options.exposure,
        options.background,
        options.read_noise,
        options.mask,
        options.flats,
        options.darks,
    )
    return sum(not isinstance(value, float | str | None) for value in given)
