"""Store a user's value on a module, so that `.to()` and `state_dict()` see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchpwp._backend.checks import as_float
from torchpwp._backend.devices import is_full_featured
from torchpwp._backend.modes import tracing

Module = TypeVar("Module", bound=nn.Module)


class Movable(nn.Module):
    """A module whose float64 buffers are rounded when it moves to a device that lacks them."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = fn(torch.zeros(0, dtype=torch.float32, device="cpu"))
        if target.dtype == torch.float32 and not is_full_featured(target.device):
            for name, buffer in self.named_buffers(recurse=False, remove_duplicate=False):
                self._buffers[name] = _narrowed(buffer, target.device)
        return super()._apply(fn, recurse)


def _narrowed(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor in float32 if it is float64 and `device` lacks that."""
    return (
        tensor.float() if tensor.dtype == torch.float64 and not is_full_featured(device) else tensor
    )


def on_device(module: Module, device: torch.device) -> Module:
    """Return the module, or a copy of it on `device`. Gradients reach the original."""
    held = (*module.parameters(), *module.buffers())
    if all(tensor.device == device for tensor in held):
        return module
    clone = shallow_copy(module)
    stores: tuple[Any, ...] = clone._parameters, clone._buffers
    for tensors in stores:
        for name, tensor in tensors.items():
            tensors[name] = tensor if tensor is None else _narrowed(tensor, device).to(device)
    clone._modules = {
        k: v if v is None else on_device(v, device) for k, v in clone._modules.items()
    }
    return clone


def register(module: nn.Module, name: str, value: Any) -> Tensor:
    """Store `value` on the module: an `nn.Parameter` as a parameter, and else as a buffer."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
        return value
    tensor = as_float(value, name)
    # The copy keeps `load_state_dict` from writing into the caller's tensor.
    module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())
    return getattr(module, name)


def describe(tensor: Tensor) -> str:
    """A short form for `repr`: the number itself, or the shape of an array."""
    if tensor.numel() == 1 and not tensor.is_meta:
        return f"{float(tensor.detach()):g}"
    return f"<{'x'.join(str(size) for size in tensor.shape)}>"


def as_it_is_now(module: Module) -> Module:
    """Return a module with its present parameters, which the backward pass can call again.

    `torch.func.functional_call` swaps other parameters in, and restores the old ones before then.
    """
    if tracing() or all(isinstance(parameter, nn.Parameter) for parameter in module.parameters()):
        return module
    clone = shallow_copy(module)
    clone._modules = {k: v if v is None else as_it_is_now(v) for k, v in module._modules.items()}
    return clone


def shallow_copy(module: Module, **replaced: Tensor) -> Module:
    """Return a copy of the module that shares its tensors, except for those `replaced`.

    `copy.copy` refuses a parametrized module.
    """
    clone = object.__new__(type(module))
    clone.__dict__.update(module.__dict__)
    clone._parameters = {k: v for k, v in module._parameters.items() if k not in replaced}
    for name in replaced:
        if parametrize.is_parametrized(module, name):  # Its class would go on computing it.
            clone.__class__ = type(type(clone).__name__, (type(clone),), {name: _buffer(name)})
    clone._buffers, clone._modules = module._buffers | replaced, dict(module._modules)
    return clone


def _buffer(name: str) -> property:
    """Return a property that reads the buffer of this name."""
    return property(lambda module: module._buffers[name])


KEEP_POSITIVE = (
    "; keep a trained value valid by computing it from a free parameter, with softplus or "
    "softmax, as docs/gradients.md shows"
)
