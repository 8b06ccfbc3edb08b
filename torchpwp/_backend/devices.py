"""What differs from one device to another."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_lock = threading.Lock()  # PyTorch's flags belong to the process.
_open_blocks = 0
_restore = contextlib.ExitStack()


def checked_device(name: Any) -> torch.device:
    """Return the named device, or raise if it is absent.

    Under `torchrun`, a name with no number means this rank's own.
    """
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise ValueError(f"unknown device {name!r}; try cpu, cuda, cuda:1 or mps") from None
    if device.type == "cpu":
        return torch.device("cpu")
    backend: Any = getattr(torch, device.type, None)
    count = (
        backend.device_count() if hasattr(backend, "is_available") and backend.is_available() else 0
    )
    if count == 0:
        raise ValueError(
            f"the device {device} is not available: PyTorch {torch.__version__} finds no such "
            "device here; use cpu, or install a build of PyTorch that supports it"
        )
    if device.index is None and "LOCAL_RANK" in os.environ:
        return torch.device(device.type, int(os.environ["LOCAL_RANK"]) % count)
    if (device.index or 0) >= count:
        raise ValueError(
            f"the device {device} is not available: the last one is {device.type}:{count - 1}"
        )
    return device


def is_full_featured(device: torch.device) -> bool:
    """Whether it surely has float64 and the rarer operations. Apple's MPS has neither."""
    return device.type in ("cpu", "cuda")


def drawing_device(device: torch.device) -> torch.device:
    """This device if it can draw Poisson and binomial numbers, and otherwise the CPU."""
    return device if is_full_featured(device) else torch.device("cpu")


def generator_on(device: torch.device, generator: torch.Generator | None) -> torch.Generator | None:
    """A generator for the `drawing_device`: this one, or a new one that it seeds."""
    device = drawing_device(device)
    if generator is None or generator.device.type == device.type:
        return generator
    seed = torch.randint(1 << 24, (2,), generator=generator, device=generator.device).tolist()
    return torch.Generator(device).manual_seed(seed[0] << 24 ^ seed[1])


def made_current(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Make this the current GPU, on which Triton, NCCL and seeding act wherever tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


def without_tf32(module: object = None) -> contextlib.AbstractContextManager[Any]:
    """Run a user's code with convolutions in full precision, and with the flags that it expects.

    TorchScript hides its convolutions, so a `module` that holds any has the flags set throughout.
    """
    parts = module.modules() if isinstance(module, torch.nn.Module) else ()
    if any(isinstance(part, torch.jit.ScriptModule) for part in parts):
        return ieee_convolutions()
    return _EachConvolution()


class _EachConvolution(TorchFunctionMode):
    """Sets the flags only while a convolution or a backward pass runs."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            name = getattr(func, "__name__", "")
            if "conv" in name or name in ("grad", "backward"):
                with ieee_convolutions():
                    return func(*args, **kwargs or {})
        return func(*args, **kwargs or {})


@contextlib.contextmanager
def ieee_convolutions() -> Iterator[None]:
    """Turn off cuDNN's rounding to 10 bits, under which a solve stalls short of `tol`.

    Reading `allow_tf32` raises in here, so a user's code needs `without_tf32`. Setting that flag
    as well would not do, as PyTorch's default could then never be restored.
    """
    global _open_blocks
    with _lock:
        if _open_blocks == 0:
            cudnn: Any = torch.backends.cudnn
            if not hasattr(cudnn, "conv"):  # Before PyTorch 2.9.
                _set_flag(cudnn, "allow_tf32", False)
            # A flag of convolutions that was never set follows the backend's, until it is set.
            for owner in (cudnn, cudnn.conv) if hasattr(cudnn, "conv") else ():
                if cudnn.conv.fp32_precision == "tf32":
                    _set_flag(owner, "fp32_precision", "ieee")
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if _open_blocks == 0:
                _restore.close()


def _set_flag(owner: Any, name: str, value: Any) -> None:
    """Set one of PyTorch's flags, and arrange to restore it when the last block closes."""
    before = getattr(owner, name)
    if owner is torch.backends.cudnn and before == getattr(torch.backends, "fp32_precision", None):
        before = "none"  # It only showed the global value.
    _restore.callback(setattr, owner, name, before)
    setattr(owner, name, value)
