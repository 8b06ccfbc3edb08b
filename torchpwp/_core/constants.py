"""Store a user's value on a module, so that `.to()` and `state_dict()` see it."""

from __future__ import annotations

from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchpwp._core.checks import as_float

Module = TypeVar("Module", bound=nn.Module)


def register(module: nn.Module, name: str, value: Any) -> Tensor:
    """An `nn.Parameter` becomes a parameter, and anything else a buffer."""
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
    """A module that the backward pass can call again, to recompute a step.

    `torch.func.functional_call` lends it other parameters and takes them back before then.
    """
    if all(isinstance(parameter, nn.Parameter) for parameter in module.parameters()):
        return module
    twin = shallow_copy(module)
    twin._modules = {name: as_it_is_now(child) for name, child in module.named_children()}
    return twin


def shallow_copy(module: Module, **replaced: Tensor) -> Module:
    """It shares the module's tensors, but for these. `copy.copy` refuses a parametrized module."""
    twin = object.__new__(type(module))
    twin.__dict__.update(module.__dict__)
    twin._parameters = {k: v for k, v in module._parameters.items() if k not in replaced}
    for name in replaced:
        if parametrize.is_parametrized(module, name):  # Its class would go on computing it.
            twin.__class__ = type(type(twin).__name__, (type(twin),), {name: _buffer(name)})
    twin._buffers, twin._modules = module._buffers | replaced, dict(module._modules)
    return twin


def _buffer(name: str) -> property:
    return property(lambda module: module._buffers[name])


KEEP_POSITIVE = (
    "; keep a trained value valid by computing it from a free parameter, with softplus or "
    "softmax, as docs/gradients.md shows"
)
