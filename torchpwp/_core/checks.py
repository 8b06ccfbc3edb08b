"""Convert and check user input, once, at the boundary."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._core.modes import readable


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor from a tensor, a number or an array of any byte order and strides."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype.name} values")
        native = np.float64 if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
        value = torch.from_numpy(np.array(array, dtype=native, order="C"))
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, not complex ones")
    return value


def as_float(value: Any, name: str, dtype: torch.dtype = torch.float32) -> Tensor:
    """Keep float32 and float64, widen half precision, and convert integers to `dtype`."""
    tensor = as_tensor(value, name)
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.float64 if dtype == torch.float64 else torch.float32)


def check_values(tensor: Tensor, name: str, *, sign: str = "any", advice: str = "") -> None:
    """Require finite values that are "positive", "non-negative" or of "any" sign."""
    values = readable(tensor)
    if values is None or values.numel() == 0:
        return
    low, high = (float(bound) for bound in torch.aminmax(values))
    if math.isnan(low):
        fault = f"must be finite, but holds NaN ({int(values.isnan().sum())} of {values.numel()})"
    elif math.isinf(low) or math.isinf(high):
        fault = "must be finite, but holds infinite values"
    elif sign == "positive" and low <= 0:
        fault = f"must be positive, but its smallest value is {low:g}"
    elif sign == "non-negative" and low < 0:
        fault = f"must not be negative, but its smallest value is {low:g}"
    else:
        return
    raise ValueError(f"{name} {fault}{advice}")


def check_number(value: Any, name: str, *, sign: str = "positive") -> float:
    tensor = as_tensor(value, name)
    if tensor.numel() != 1 or tensor.dtype == torch.bool:
        raise ValueError(f"{name} must be a single number, not {value!r}")
    check_values(tensor.double(), name, sign=sign)
    return float(tensor.detach())


def check_integer(value: Any, name: str, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def check_shape(value: Any, name: str) -> tuple[int, ...]:
    sizes = value if isinstance(value, Sequence | np.ndarray) else [value]
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one dimension")
    return tuple(check_integer(size, f"each size in {name}") for size in sizes)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(repr(choice) for choice in choices)
    raise ValueError(
        f"unknown {name} {value!r}{nearest(str(value), choices)}; choose from {listed}"
    )


def nearest(word: str, choices: Collection[str]) -> str:
    """A "did you mean" clause, or nothing when no choice is close."""
    matches = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" (did you mean {matches[0]!r}?)" if matches else ""


def check_ndim(tensor: Tensor, ndim: int, name: str) -> None:
    if tensor.ndim < ndim:
        raise ValueError(
            f"{name} must have at least {ndim} dimensions, but has shape {tuple(tensor.shape)}"
        )
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")


def check_trailing(tensor: Tensor, shape: tuple[int, ...], name: str) -> None:
    found = tuple(tensor.shape[-len(shape) :])
    if found != shape:
        hint = "; it looks transposed" if found == shape[::-1] else ""
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but its last dimensions must be {shape}{hint}"
        )
    check_ndim(tensor, len(shape), name)


def check_broadcasts(tensor: Tensor, shape: Sequence[int], name: str) -> None:
    """Require that `tensor` stretches to `shape` without enlarging it."""
    pairs = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not fit shape {tuple(shape)}"
        )
