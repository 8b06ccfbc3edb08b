"""The GPU projector. `kernels.gpu.tracing` explains the tables."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels.gpu import trust
from torchpwp._backend.modes import cached_constants
from torchpwp.operators.tomography import projector_plain
from torchpwp.operators.tomography.geometry import FanBeam, Geometry, ParallelBeam
from torchpwp.operators.tomography.rays import FRACTION_BITS, NARROWEST_CROSSING, plan, rays

if TYPE_CHECKING:
    from torchpwp._backend.kernels.gpu.tracing import Tables


def serves(tensor: Tensor) -> bool:
    """Whether the Triton kernels may run on this tensor, and have passed their check there."""
    compare = functools.partial(_beside_plain_code, tensor.device)
    return trust.wanted(tensor) and trust.trusted(tensor.device, __name__, compare)


def project(geometry: Geometry, x: Tensor) -> Tensor:
    """Return the sinograms of images with any leading dimensions."""
    from torchpwp._backend.kernels.gpu import tracing

    sums = tracing.project(x.reshape(-1, *geometry.image_shape), _tables(geometry, x.device))
    return sums.view(*x.shape[:-2], *geometry.sinogram_shape)


def back_project(geometry: Geometry, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
    from torchpwp._backend.kernels.gpu import tracing

    sinograms, shape = y.reshape(-1, *geometry.sinogram_shape), geometry.image_shape
    images = tracing.back_project(sinograms, _tables(geometry, y.device), shape)
    return images.view(*y.shape[:-2], *shape)


def _beside_plain_code(device: torch.device) -> trust.Pairs:
    """Return the kernels' results beside the plain code's, on two small scans."""
    scan, draw, pairs = ((13, 18), 0.7 * np.arange(7), 21), trust.noise(device), []
    fan = FanBeam(*scan, source_distance=30, detector_distance=9, detector_offset=0.3)
    for geometry in ParallelBeam(*scan), fan:
        x, y = draw(2, *geometry.image_shape), draw(2, *geometry.sinogram_shape)
        pairs.append((project(geometry, x), projector_plain.project(geometry, x)))
        pairs.append((back_project(geometry, y), projector_plain.back_project(geometry, y)))
    return pairs


@cached_constants(8)
def _tables(geometry: Geometry, device: torch.device) -> Tables:
    """Return the scan's rays and views in the kernels' form, on the device."""
    from torchpwp._backend.kernels.gpu.tracing import Tables

    (steep, shallow, lengths), angles = rays(geometry, False), plan(geometry, False).angles
    # A ray that misses the image keeps a length of 0.
    lines, signed = np.zeros((2, len(lengths)), np.int64), np.zeros_like(lengths)
    for table, sign in (steep, 1), (shallow, -1):
        lines[:, table[:, 4]], signed[table[:, 4]] = table[:, :2].T, sign * lengths[table[:, 4]]
    sharpness = (1 << FRACTION_BITS) / np.maximum(np.abs(lines[1]), NARROWEST_CROSSING)
    floats = sharpness, signed, np.stack([np.cos(angles), np.sin(angles)])
    zoom, nearness = geometry.pixel_size / geometry.detector_size, 0.0
    if isinstance(geometry, FanBeam):
        zoom *= 1 + geometry.detector_distance / geometry.source_distance
        nearness = geometry.pixel_size / geometry.source_distance
    arrays = [*lines, *(a.astype(np.float32) for a in floats)]
    start, slope, sharp, length, turns = (torch.from_numpy(a).to(device) for a in arrays)
    centre = (geometry.detectors - 1) / 2 - geometry.detector_offset
    return Tables(start, slope, sharp, length, turns, centre, zoom, nearness, FRACTION_BITS)
