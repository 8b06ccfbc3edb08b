"""tomosipo and torch-radon. Both compute only on CUDA, and only in float32 here."""

from __future__ import annotations

from typing import Any

import torch

from torchpwp._operators.base import LinearOperator
from torchpwp.interop._functions import from_functions
from torchpwp.interop._libraries import require


def from_tomosipo(operator: Any) -> LinearOperator:
    """A `tomosipo.operator`: (z, y, x) volumes to (rows, views, detectors) data.

    One slice seen by one detector row becomes a 2-D operator, from (y, x) to (views, detectors).
    Tensors stay on their device; tomosipo itself copies those on the CPU to the GPU and back.
    """
    require("tomosipo")
    volume, data = tuple(operator.domain_shape), tuple(operator.range_shape)
    flat = volume[0] == data[0] == 1
    return from_functions(
        lambda x: operator(x.reshape(volume)).reshape(data[flat:]),
        lambda y: operator.T(y.reshape(data)).reshape(volume[flat:]),
        volume[flat:],
        dtype=torch.float32,
    )


def from_torch_radon(
    radon: Any, image_size: int, *, device: torch.device | str = "cuda"
) -> LinearOperator:
    """A torch-radon projector of square images. Its lengths are in pixels."""
    require("torch_radon")
    shape = (image_size, image_size)
    return from_functions(
        radon.forward, radon.backward, shape, batched=True, device=device, dtype=torch.float32
    )
