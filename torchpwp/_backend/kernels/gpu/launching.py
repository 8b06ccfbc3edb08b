"""Declare and launch Triton kernels."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import triton
from torch import Tensor

from torchpwp._backend.devices import made_current
from torchpwp._backend.kernels.gpu.trust import LaunchError

# The interpreter pays for each instruction, and hardly for its width.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
BLOCK = 2048 if INTERPRETED else 256


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes, so that the self-check tests the one that runs.

    Triton would compile another wherever an integer is 1, or it or an address is a multiple of 16.
    """
    parameters = inspect.signature(function).parameters
    varying = [name for name, own in parameters.items() if "constexpr" not in str(own.annotation)]
    return triton.jit(function, do_not_specialize=varying)


def launch(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Launch a kernel on the device of its first argument, which is a tensor.

    Outputs must be contiguous, and inputs are made so.
    """
    given = [
        value.detach().contiguous() if isinstance(value, Tensor) else value for value in arguments
    ]
    # The interpreter also computes the masked lanes.
    with made_current(given[0].device), np.errstate(all="ignore"):
        try:
            function[(programs,)](*given, **constants)
        except Exception as error:  # A compiler and a driver can fail in any way.
            raise LaunchError(f"{type(error).__name__}: {error}") from error


def blocks(size: int, block: int) -> int:
    """Return how many blocks cover `size` values."""
    return -(-size // block)
