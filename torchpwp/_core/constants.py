"""Store a user's value on a module, so that `.to()` and `state_dict()` see it."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from torchpwp._core.checks import as_float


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
