"""PyTorch's execution modes. Every use of its private API is in this file."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

Result = TypeVar("Result")
_ORDINARY: tuple[type, ...] = (Tensor, torch.nn.Parameter)


def transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is active."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_ordinary(tensor: Tensor) -> bool:
    """False for the fake, batched and other wrapped tensors that have no memory to read."""
    return type(tensor) in _ORDINARY and not tensor.is_meta and torch._C._has_storage(tensor)


def needs_grad(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def readable(tensor: Tensor) -> Tensor | None:
    """The values of `tensor` for a check, or None when it has none to look at."""
    if torch.compiler.is_compiling():
        return None
    values = torch.func.debug_unwrap(tensor)
    return values.detach() if is_ordinary(values) else None


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Works under `torch.func` transforms too, where `Tensor.numpy` does not."""
    with torch._C._DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).detach().cpu().numpy()


@contextlib.contextmanager
def building_constants() -> Iterator[None]:
    """Tensors made here can be cached: they are valid under every later mode."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    # Older compilers cannot trace the general question.
    exists = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    if exists and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def untraced(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep `torch.compile` out of `function`, without importing the compiler otherwise."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function
