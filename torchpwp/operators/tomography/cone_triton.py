"""The cone's GPU projector."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels.gpu import trust
from torchpwp._backend.modes import cached_constants
from torchpwp.operators.tomography import cone_plain
from torchpwp.operators.tomography.cone import TIE_BREAK, ConeBeam, views_of
from torchpwp.operators.tomography.rays import NARROWEST_SLOPE


def serves(tensor: Tensor) -> bool:
    """Whether the Triton kernel may run on this tensor, and has passed its check there."""
    if torch.are_deterministic_algorithms_enabled() or not trust.wanted(tensor):
        return False
    return trust.trusted(tensor.device, __name__, functools.partial(_beside_plain, tensor.device))


def project(cone: ConeBeam, x: Tensor) -> Tensor:
    """Return the projections of volumes with any leading dimensions."""
    volumes = x.reshape(-1, *cone.image_shape)
    _trace(cone, volumes, out := x.new_empty(len(volumes), *cone.sinogram_shape), back=False)
    return out.view(*x.shape[:-3], *cone.sinogram_shape)


def back_project(cone: ConeBeam, y: Tensor) -> Tensor:
    """Return the adjoint of `project`."""
    data = y.reshape(-1, *cone.sinogram_shape)
    _trace(cone, out := y.new_zeros(len(data), *cone.image_shape), data, back=True)
    return out.view(*y.shape[:-3], *cone.image_shape)


def _trace(cone: ConeBeam, volumes: Tensor, data: Tensor, *, back: bool) -> None:
    """Launch the kernel, which writes `data`, or adds to `volumes` if `back`."""
    from torchpwp._backend.kernels.gpu import cone_tracing

    if max(volumes[0].numel(), data[0].numel()) >= 1 << 31:
        raise ValueError(f"a volume of {cone.image_shape} is too large; ct solves it in slabs")
    limits = NARROWEST_SLOPE, TIE_BREAK, cone.pixel_size
    cone_tracing.trace(volumes, data, _poses(cone, data.device), limits, back=back)


@cached_constants(8)
def _poses(cone: ConeBeam, device: torch.device) -> Tensor:
    """Return the views in voxels, on the device."""
    return torch.tensor(views_of(cone).poses, device=device)


def _beside_plain(device: torch.device) -> trust.Pairs:
    """Return the kernel's results beside the plain code's, for a source along each axis."""
    view = np.array([[1, -14, 2], [0.5, 6, -1], [1.3, 0.1, 0.2], [-0.2, 0.1, 1.4]])
    vectors = np.stack([np.roll(view, turn, 1).ravel() for turn in range(3)])
    cone, draw = ConeBeam.from_vectors((5, 6, 7), vectors, (8, 9)), trust.noise(device)
    x, y = draw(2, *cone.image_shape), draw(2, *cone.sinogram_shape)
    return [
        (project(cone, x), cone_plain.project(cone, x)),
        (back_project(cone, y), cone_plain.back_project(cone, y)),
    ]
