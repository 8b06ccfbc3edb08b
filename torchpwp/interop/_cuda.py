"""Wrap the projectors of tomosipo and torch-radon, which compute on CUDA in float32."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.messages import require
from torchpwp.interop._astra import require_cuda
from torchpwp.interop._functions import from_functions
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam


def from_tomosipo(operator: Any) -> LinearOperator:
    """A `tomosipo.operator`: (z, y, x) volumes to (rows, views, detectors) data.

    One slice seen by one detector row becomes a 2-D operator, from (y, x) to (views, detectors).
    Tensors stay on their device; tomosipo itself copies those on the CPU to the GPU and back.

    Args:
        operator: From `tomosipo.operator`. Its length unit is kept. Or a `ConeBeam`: the result
            then stands in for its `Radon`, with the same axes.

    >>> from_tomosipo(tomosipo.operator(volume, projection))  # doctest: +SKIP
    """
    library = require("tomosipo")
    if hasattr(operator, "sinogram_shape"):  # One of our geometries.
        return _for_a_cone(library, operator)
    _check_it_can_run(operator)
    volume, data = tuple(operator.domain_shape), tuple(operator.range_shape)
    flat = volume[0] == data[0] == 1
    return from_functions(
        lambda x: operator(x.reshape(volume)).reshape(data[flat:]),
        lambda y: operator.T(y.reshape(data)).reshape(volume[flat:]),
        volume[flat:],
        dtype=torch.float32,
    )


def _check_it_can_run(operator: Any) -> None:
    """Raise if the operator projects through ASTRA and there is no GPU."""
    if hasattr(operator, "astra_projector"):
        require_cuda("tomosipo")


def _for_a_cone(library: Any, cone: ConeBeam) -> LinearOperator:
    """tomosipo's operator for a cone. Its vectors are (z, y, x), with y rising along the rows."""
    poses = cone.vectors.reshape(-1, 4, 3)[..., ::-1] * [1, -1, 1]
    named = dict(zip(("src_pos", "det_pos", "det_u", "det_v"), poses.swapaxes(0, 1), strict=True))
    volume = library.volume(
        shape=cone.image_shape, size=[cone.pixel_size * n for n in cone.image_shape]
    )
    operator = library.operator(volume, library.cone_vec(shape=cone.detectors, **named))
    _check_it_can_run(operator)
    return from_functions(
        lambda x: operator(x).swapaxes(0, 1),
        lambda y: operator.T(y.swapaxes(0, 1).contiguous()),
        cone.image_shape,
        dtype=torch.float32,
    )


def from_torch_radon(
    radon: Any, image_size: int | Sequence[int], *, device: torch.device | str = "cuda"
) -> LinearOperator:
    """A projector of torch-radon, or of its maintained fork. Its lengths are in pixels.

    Args:
        radon: The projector. The fork's `ConeBeam` takes volumes.
        image_size: The side in pixels that it was built for. The fork also takes a shape.
        device: The CUDA device that it computes on.

    >>> from_torch_radon(torch_radon.Radon(64, angles), 64)  # doctest: +SKIP
    """
    require("torch_radon")
    ndim = radon.volume.num_dimensions() if hasattr(radon, "volume") else 2
    shape = tuple(image_size) if isinstance(image_size, Iterable) else (image_size,) * ndim
    if len(shape) != ndim:
        raise ValueError(f"this projector needs an image_size of {ndim} numbers, not {shape}")
    adjoint = functools.partial(_back_projected, radon, shape)
    return from_functions(
        radon.forward, adjoint, shape, batched=True, device=device, dtype=torch.float32
    )


def _back_projected(radon: Any, shape: tuple[int, ...], sinograms: Tensor) -> Tensor:
    """Back-project with torch-radon, and check the size of the result."""
    if hasattr(radon, "volume"):  # The fork goes by the last image that anyone projected.
        radon.volume.set_size(*shape)
    images = radon.backward(sinograms)
    if images.shape[1:] != shape:  # The original projects an image of any size, wrongly.
        raise ValueError(
            f"image_size is {shape}, but the projector was built for {tuple(images.shape[1:])}"
        )
    return images
