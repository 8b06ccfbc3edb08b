"""Decide when Triton kernels apply. Each must first match the plain code on its device."""

from __future__ import annotations

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchpwp._backend.modes import building_constants, full_precision, is_ordinary

Pairs = Sequence[tuple[Tensor, Tensor]]  # Of a kernel's result and the plain code's.

_TOLERANCE = 1e-3  # A round figure between float32's rounding and the error of a wrong kernel.
_passed: set[tuple[torch.device, Hashable]] = set()
_failed: set[tuple[torch.device, Hashable]] = set()


class LaunchError(RuntimeError):
    """Triton could not compile or start a kernel."""


def wanted(*tensors: Tensor) -> bool:
    """Whether Triton is installed and allowed, and these are float32 tensors on its device."""
    choice, device = os.environ.get("TORCHPWP_KERNELS"), tensors[0].device
    if choice != "triton" and (choice == "0" or device.type != "cuda" or not _installed()):
        return False
    return all(
        tensor.dtype == torch.float32 and tensor.device == device and is_ordinary(tensor)
        for tensor in tensors
    )


def trusted(device: torch.device, key: Hashable, compare: Callable[[], Pairs]) -> bool:
    """Whether a kernel matches the plain code. `compare` runs once for each device and key."""
    if has_failed(device, key):
        return False
    if (device, key) in _passed:
        return True
    try:
        # The hooks keep a checkpoint from counting what is saved here as its own.
        unhooked = torch.autograd.graph.saved_tensors_hooks(lambda x: x, lambda x: x)
        with building_constants(), full_precision(device), unhooked:
            for found, expected in compare():
                if not (error := (found - expected).norm() / expected.norm()) <= _TOLERANCE:
                    raise ArithmeticError(f"a result is off by {float(error):.2g} of its size")
    except Exception as error:  # A compiler and a driver can fail in any way.
        give_up(device, key, error, "failed their self-check")
        return False
    _passed.add((device, key))
    return True


def has_failed(device: torch.device, key: Hashable) -> bool:
    """Whether this kernel was given up on this device."""
    return (device, key) in _failed


def give_up(
    device: torch.device, key: Hashable, error: Exception, what: str = "failed to launch"
) -> None:
    """Stop using one kernel. The others go on, since a checkpoint must repeat what it first ran."""
    is_first = all(own != device for own, _ in _failed)
    _failed.add((device, key))
    if is_first:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        warnings.warn(
            f"the Triton kernels {what} on {device} ({cause}), so torchpwp falls back to code that "
            "gives the same result more slowly",
            stacklevel=3,
        )


def noise(device: torch.device) -> Callable[..., Tensor]:
    """Draws values from 0 to 1 of a given shape, and leaves the user's random state alone."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    return draw


@functools.cache
def _installed() -> bool:
    """Whether Triton can be imported."""
    return importlib.util.find_spec("triton") is not None
