"""The one way that Triton kernels are launched."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from torch import Tensor

from torchpwp._backend.devices import made_current

# The interpreter pays for each instruction, and hardly for its width.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
BLOCK = 2048 if INTERPRETED else 256


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """The first argument is a tensor. Outputs must be contiguous, and inputs are made so."""
    given = [
        value.detach().contiguous() if isinstance(value, Tensor) else value for value in arguments
    ]
    # The interpreter also computes the masked lanes.
    with made_current(given[0].device), np.errstate(all="ignore"):
        kernel[(programs,)](*given, **constants)


def blocks(size: int, block: int) -> int:
    return -(-size // block)
