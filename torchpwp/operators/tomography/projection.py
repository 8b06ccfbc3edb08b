"""Choose a projector by device, and offer it to graphs as the operation `torchpwp::project`."""

from __future__ import annotations

import dataclasses
import functools
import json
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.kernels.dispatch import can_compile
from torchpwp._backend.kernels.gpu import trust
from torchpwp._backend.linear import apply_linear
from torchpwp._backend.modes import exporting_to_onnx, tracing
from torchpwp.operators.tomography import cone_plain, cone_triton, projector_plain, projector_triton
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import FanBeam, Geometry, ParallelBeam, Patch


def project(geometry: Geometry, x: Tensor, back: bool) -> Tensor:
    """Hx, or Hᵀx if `back`, with derivatives of any order in x."""
    if exporting_to_onnx():
        return _run(geometry, back, x)
    if tracing():
        return torch.ops.torchpwp.project(x, json.dumps(dataclasses.asdict(geometry)), back)
    return apply_linear(x, *(functools.partial(_run, geometry, way) for way in (back, not back)))


def _run(geometry: Geometry, back: bool, x: Tensor) -> Tensor:
    """Project or back-project, and fall back to another projector if a GPU kernel fails."""
    projector = _projector(geometry, x)
    try:
        return (projector.back_project if back else projector.project)(geometry, x)
    except trust.LaunchError as error:
        trust.give_up(x.device, projector.__name__, error)
    return _run(geometry, back, x)


def _projector(geometry: Geometry, tensor: Tensor) -> ModuleType:
    """Return the fastest projector's module for this scan and this tensor."""
    if isinstance(geometry, ConeBeam):
        return _cone_projector(tensor)
    odd = any(getattr(geometry, name, 0) for name in ("axis_offset", "curved"))
    regular = not (odd or isinstance(geometry, Patch))
    if regular and projector_triton.serves(tensor):
        return projector_triton
    if not can_compile(tensor):
        return projector_plain
    from torchpwp.operators.tomography import projector_edges, projector_lanes, projector_layout

    lone = tensor.shape[:-2].numel() == 1 and not projector_layout.folds(geometry, 1)
    return projector_edges if lone and tensor.dtype == torch.float32 else projector_lanes


def _cone_projector(tensor: Tensor) -> ModuleType:
    """Return the fastest cone projector's module for this tensor."""
    if cone_triton.serves(tensor):
        return cone_triton
    if not can_compile(tensor):
        return cone_plain
    from torchpwp.operators.tomography import cone_lanes

    return cone_lanes


@functools.lru_cache(maxsize=16)
def _parsed(text: str) -> Geometry:
    """Return the geometry that a graph holds as JSON."""
    fields = json.loads(text)
    if "tilt" in fields:
        return ConeBeam(**fields)
    return (FanBeam if "source_distance" in fields else ParallelBeam)(**fields)


def _operation(x: Tensor, geometry: str, back: bool) -> Tensor:
    """Run `torchpwp::project`."""
    return _run(_parsed(geometry), back, x.detach()).contiguous()


def _blank_result(x: Tensor, geometry: str, back: bool) -> Tensor:
    """Return an empty result of the right shape, for tracing."""
    fields = json.loads(geometry)
    cells = fields["detectors"] if "tilt" in fields else [fields["detectors"]]
    shape = fields["image_shape"] if back else (len(fields["angles"]), *cells)
    return x.new_empty(*x.shape[: -len(shape)], *shape)


def _keep_arguments(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    """Save what the operation's backward pass needs."""
    _, ctx.geometry, ctx.back = inputs


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
    """Return the operation's gradient, which is the projection the other way."""
    return torch.ops.torchpwp.project(grad, ctx.geometry, not ctx.back), None, None


torch.library.define("torchpwp::project", "(Tensor x, str geometry, bool back) -> Tensor")
torch.library.impl("torchpwp::project", "default", _operation)
torch.library.register_fake("torchpwp::project", _blank_result)
torch.library.register_autograd("torchpwp::project", _backward, setup_context=_keep_arguments)
