"""PyTorch's execution modes. Every use of its private API is in this file."""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])
_ORDINARY: tuple[type, ...] = (Tensor, torch.nn.Parameter)
_FAKE, _PROXY = torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY
_callers_precision = contextvars.ContextVar[torch.dtype | None]("autocast", default=None)
_in_cuda_graphs: dict[int, Any] = {}


def transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is active."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def tracing() -> bool:
    """Whether a graph is being recorded, by `compile`, `export` or the like. It sees only torch."""
    return (
        torch.compiler.is_dynamo_compiling()
        or torch._C._get_dispatch_mode(_FAKE) is not None
        or torch._C._get_dispatch_mode(_PROXY) is not None
    )


def capturing() -> bool:
    """Whether a CUDA graph is being captured. The host can then neither read nor upload."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def kept_for_replay(constant: Result) -> Result:
    """Hold a cached constant for good if a CUDA graph, which goes on reading it, is capturing."""
    if capturing():
        _in_cuda_graphs[id(constant)] = constant
    return constant


def exporting_to_onnx() -> bool:
    """Whether the graph that is being recorded is for ONNX."""
    return tracing() and torch.onnx.is_in_onnx_export()


def is_ordinary(*tensors: Tensor) -> bool:
    """Whether all the tensors have memory to read, unlike fake, batched or meta ones."""
    if tracing():
        return False
    return all(type(t) in _ORDINARY and not t.is_meta and torch._C._has_storage(t) for t in tensors)


def needs_grad(*tensors: Tensor | None) -> bool:
    """Whether autograd would record an operation on any of these tensors."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def is_differentiated(tensor: Tensor) -> bool:
    """Return whether the tensor is being differentiated, in reverse or in forward mode."""
    if needs_grad(tensor) or not transformed():
        return needs_grad(tensor)
    if torch._C._functorch.is_gradtrackingtensor(tensor):
        return True
    batched = torch._C._functorch.is_batchedtensor(tensor)
    return not batched and forward_ad.unpack_dual(tensor).tangent is not None


def readable(tensor: Tensor) -> Tensor | None:
    """The values of `tensor` for a check, or None when it has none to look at."""
    if tracing() or (not tensor.is_cpu and capturing()):
        return None
    values = torch.func.debug_unwrap(tensor)
    return values.detach() if is_ordinary(values) else None


def edit_count(tensor: Tensor) -> int:
    """Return how often the tensor was edited in place, as far as autograd knows."""
    return 0 if tensor.is_inference() else tensor._version


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the values as an array, even under `torch.func`, where `Tensor.numpy` fails."""
    with torch._C._DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).detach().cpu().numpy()


@contextlib.contextmanager
def building_constants() -> Iterator[None]:
    """Tensors made here can be cached: they are valid under every later mode."""
    if tracing():  # They become a part of the graph, and `cached_constants` does not keep them.
        yield
        return
    with temporarily_clear_interpreter_stack(), torch.inference_mode(False), torch.no_grad():
        yield


def cached_constants(size: int) -> Callable[[Function], Function]:
    """An `lru_cache` for tensors, which neither serves a graph nor keeps what one made."""

    def decorate(function: Function) -> Any:
        @functools.lru_cache(size)
        def cached(*arguments: Any) -> Any:
            with building_constants():
                return function(*arguments)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return function(*arguments) if tracing() else kept_for_replay(cached(*arguments))

        call.cache_clear = cached.cache_clear  # type: ignore[attr-defined]
        return call

    return decorate


def computed_aside(function: Callable[[], Tensor]) -> Tensor:
    """Run `function` on real tensors, so that a graph holds only its result."""
    if not tracing():
        return function()
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        values = to_numpy(function())
    return torch.tensor(values)


@contextlib.contextmanager
def setting_autocast_aside(device: torch.device) -> Iterator[None]:
    """Turn autocast off inside the block, and keep its type for `callers_precision`."""
    token = _callers_precision.set(autocast_dtype(device))
    try:
        with full_precision(device):
            yield
    finally:
        _callers_precision.reset(token)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which autocast is off."""
    if autocast_dtype(device) is None:
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def callers_precision() -> torch.dtype | None:
    """Return the autocast type that the layer was called under, for a user's own module."""
    return _callers_precision.get()


def autocast_to(
    device: torch.device, dtype: torch.dtype | None
) -> contextlib.AbstractContextManager[Any]:
    """Return a context that autocasts to `dtype`, or does nothing if that is None."""
    return contextlib.nullcontext() if dtype is None else torch.autocast(device.type, dtype)


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """Return the type that autocast now uses on this device, or None if it is off."""
    # Older compilers cannot trace the general question.
    exists = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    enabled = exists and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if enabled else None


def inside_data_parallel() -> bool:
    """Whether a `DistributedDataParallel` is running its forward pass."""
    wrapper = torch.nn.parallel.DistributedDataParallel
    return getattr(wrapper, "_active_ddp_module", None) is not None


def untraced(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep `torch.compile` out of `function`, without importing the compiler otherwise."""
    return torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function


def call_opaque(module: torch.nn.Module, method: str, *arguments: Any) -> Any:
    """Call a module's method so that `torch.compile` does not trace into it.

    If the graph may not break, it then holds what `export` would record. The arguments are modules,
    tensors and plain values.
    """
    if torch.compiler.is_dynamo_compiling() and _wants_one_graph():
        given = [() if value is None else value for value in arguments]  # None cannot enter.
        return torch._dynamo.nonstrict_trace(_call_method)(module, method, *given)
    return untraced(getattr(module, method))(*arguments)


def _call_method(module: torch.nn.Module, method: str, *arguments: Any) -> Any:
    """Call the method, with each empty tuple turned back into None."""
    return getattr(module, method)(*(None if type(a) is tuple and not a else a for a in arguments))


def _wants_one_graph() -> bool:
    """Whether the compiler was given `fullgraph=True`."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return bool(InstructionTranslator.current_tx().one_graph)


# What `assume_constant_result` does, which would import the compiler.
_wants_one_graph._dynamo_marked_constant = True  # type: ignore[attr-defined]
