"""Estimate a job's memory from its header, and cut it into tiles or refuse it if need be."""

from __future__ import annotations

import bisect
import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch

from torchpwp._app.options import Options
from torchpwp._app.tiling import Tiling, can_be_tiled
from torchpwp._backend.heap import may_avoid_holes
from torchpwp._backend.numerics import fast_length
from torchpwp.calibration.psf import overhang
from torchpwp.io.stack import Samples
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.slab import Slab, rays_through
from torchpwp.reconstruction.task import Method

MANY_PIXELS = 1 << 21  # From here on, the command keeps the heap free of holes.
_ALWAYS_MAPPED = 1 << 23  # From here on, glibc does.

# Peaks that `experiments.footprint` measures, rounded up. All but the first are bytes a pixel.
_LIBRARIES = (540 if torch.version.cuda is None and torch.version.hip is None else 880) << 20
_TV, _TV_IN_3D = 135, 140
_AUTO = 400
_TRAINING = 700 << 20  # For the batches of "adapt", and the slices that they are cut from.
_NETWORK_LAYERS, _NETWORK_TILE = 450, 768**2  # It takes so many pixels at a time.
_FOR_PADDING, _FOR_HOLES, _FOR_DENOISING = 24, 80, 40
_FOR_RISK, _FOR_A_MAP, _FOR_A_GRID, _FOR_GRADIENTS = 70, 8, 40, 1400
_FOR_A_RAY, _FOR_A_GRID_OF_PSFS = 300, 50
_FOR_A_VOXEL, _FOR_A_CONES_RAY = 110, 50
_OVERLAP, _THINNEST = 3, 4  # Slices, on either side of a slab and in it.
_MOST_VOXELS = 450_000_000  # The projector counts in 32 bits, with four copies of each.
_MOST_SLICES = 4  # With their mirror images, they fill the lanes of the projector.
_HELD = 28  # The counts and the result, outside the tile at hand.
_FOR_A_WINDOW = 24  # An operator that is no convolution may act on the whole for each tile.


class Footprint(NamedTuple):
    """A peak of memory, in bytes."""

    fixed: int
    per_pixel: int
    pixels: int

    @property
    def total(self) -> int:
        """The whole peak, in bytes."""
        return self.fixed + self.per_pixel * self.pixels


def estimate(
    options: Options,
    method: Method,
    stack: Samples,
    operator: LinearOperator,
    shape: tuple[int, ...],
) -> Footprint:
    """Estimate the peak memory of solving one whole sample, whose image has this shape."""
    fixed = _LIBRARIES + _bytes_loaded(stack)
    if operator.scan_geometry() is not None:
        per_ray = _FOR_A_RAY if operator.data_ndim == 2 else _FOR_A_CONES_RAY
        fixed += per_ray * math.prod(stack.sample_shape)
    else:
        shape = max(shape, stack.sample_shape, key=math.prod)
    per_pixel = (_TV if len(shape) < 3 else _TV_IN_3D) + _FOR_A_MAP * _maps(options)
    planes = overhang(operator, shape[0])
    shape = (shape[0] + 2 * planes, *shape[1:])
    if operator._convolves() is not None and (psfs := operator._shared_psfs(shape)) is not None:
        sizes = zip(shape, psfs.shape[1:], strict=True)
        padded = math.prod(fast_length(a + b - 1) for a, b in sizes) / math.prod(shape)
        if len(shape) == 3:
            per_pixel += round(_FOR_PADDING * (padded - 1))
        if len(psfs) > 1:
            per_pixel += round(_FOR_A_GRID_OF_PSFS * padded)
    if math.prod(shape) < (MANY_PIXELS if may_avoid_holes() else _ALWAYS_MAPPED):
        per_pixel += _FOR_HOLES
    if options.criterion == "risk":
        per_pixel += _FOR_RISK
    elif operator.is_identity():
        per_pixel += _FOR_DENOISING
    per_pixel += {"gradient": _FOR_GRADIENTS, "grid": _FOR_A_GRID}.get(method.search.method, 0)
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
    operators: Sequence[LinearOperator],
    shape: tuple[int, ...],
    limit: float,
    *,
    whole: bool,
) -> Tiling | None:
    """Return the tiles of an image of this shape, or None if it needs none. Raise if none fit.

    `whole` says that all samples stay in memory, for training.
    """
    operator, cause = operators[0], ""
    if options.tomography and len(shape) == 3 and not whole:
        cone: Any = operator.scan_geometry()
        plan_slabs(options, method, stack, cone, limit)  # To refuse early. The axis may yet move.
        return None
    one = estimate(options, method, stack, operator, shape)
    needed = one.fixed + 16 * len(stack) * math.prod(stack.sample_shape) if whole else one.total
    if needed <= limit:
        return None
    if not whole and not options.tomography:
        cause = ", and the operator cannot be cut into tiles"
        if shape == stack.sample_shape and can_be_tiled(operator, shape):
            cause, held = ", and even tiles would not fit", _HELD + _FOR_A_MAP * _maps(options)
            if not operator._convolves():
                held += _FOR_A_WINDOW
            most = int((limit - one.fixed - held * one.pixels) / one.per_pixel)
            if most > 0 and (tiling := Tiling.of(operators, shape, most)):
                return tiling
    raise ValueError(
        f"counts of shape {stack.source.shape} would need about {needed / 2**30:.1f} GB of "
        f"memory, past the limit of {limit / 2**30:.1f} GB{cause}; crop or bin them, or raise "
        "--max-memory"
    )


def slices_at_once(one: Footprint, limit: float) -> int:
    """Return how many slices to calibrate together. That only saves time, so it leaves room."""
    return 1 + int(min(max(limit / 2 - one.total, 0) / (one.total - _LIBRARIES), _MOST_SLICES - 1))


def plan_slabs(
    options: Options, method: Method, stack: Samples, cone: ConeBeam, limit: float
) -> list[Slab]:
    """Return as few slabs as fit in `limit` bytes, each as thick as it can be."""
    wanted = range(cone.image_shape[0])
    if options.errors:
        raise ValueError("errors are known only for 2-D images, and not for a cone's volume")
    if stack.rows is None and (rows := getattr(options, "rows", None)):
        chosen = slice(*rows)
        wanted = wanted[options.binned(chosen.start, chosen.stop)]
        if not wanted or chosen.step not in (None, 1):
            raise ValueError(
                f"--rows must choose adjacent ones of the {cone.image_shape[0]} slices"
            )
    candidates = method.candidates.values()
    per_voxel = _FOR_A_VOXEL + max(candidate.bytes_per_pixel for candidate in candidates)
    if options.method == "gradient":
        per_voxel += _FOR_GRADIENTS
    per_ray = _FOR_A_CONES_RAY + _FOR_A_MAP * _maps(options)
    fixed = _LIBRARIES + _bytes_loaded(stack)
    if any(candidate._is_network for candidate in candidates):
        fixed += _NETWORK_LAYERS * _NETWORK_TILE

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
    """Return this process's share of the machine's memory in bytes, and at most its GPU's."""
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    share = total / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if device.type == "cuda":
        return min(share, torch.cuda.get_device_properties(device).total_memory)
    return share


def _bytes_loaded(stack: Samples) -> int:
    """Return the size of a file that can only be read whole, and 0 for any other."""
    source = stack.source
    return 0 if source.streams else math.prod(source.shape) * source.dtype.itemsize


def _maps(options: Options) -> int:
    """Return how many arrays as large as the counts there may be."""
    names = "exposure", "background", "read_noise", "mask", "flats", "darks"
    return sum(not isinstance(getattr(options, name), float | str | None) for name in names)
