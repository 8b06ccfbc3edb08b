"""The types that public functions take. Importing this loads no PyTorch."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import numpy as np


class Array(Protocol):
    """A NumPy array, a tensor, or anything else that converts to one."""

    def __array__(self) -> np.ndarray: ...


FileName = str | os.PathLike
