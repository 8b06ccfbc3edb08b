"""Convert and check user input, once, at the boundary."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.messages import nearest
from torchpwp._backend.modes import is_differentiated, readable


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor from a tensor, a number or an array of any byte order and strides.

    What a masked array masks becomes NaN.
    """
    value = unmasked(value)
    if isinstance(value, (list, tuple)) and any(_carries_gradient(item) for item in value):
        like = next(filter(_carries_gradient, value))
        value = torch.stack([as_tensor(item, name).to(like) for item in value])
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype.name} values")
        native = np.float64 if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
        value = torch.from_numpy(np.array(array, dtype=native, order="C"))
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, not complex ones")
    return value


def unmasked(value: Any) -> Any:
    """Return a masked array as a plain one with NaN under its mask, and anything else as it is."""
    if isinstance(value, Tensor) or not np.ma.isMaskedArray(value):  # Graph tools cannot ask NumPy.
        return value
    if not np.ma.is_masked(value):
        return value.data
    return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)


def _carries_gradient(value: Any) -> bool:
    """Whether the value is a tensor that requires a gradient."""
    return isinstance(value, Tensor) and value.requires_grad


def warn_if_detached(tensor: Tensor, name: str, instead: str = "") -> None:
    """Warn if a tensor that needs a gradient is about to become a constant."""
    if is_differentiated(tensor):
        alternative = f"{instead}, or " if instead else ""
        warnings.warn(
            f"{name} requires a gradient, but is kept as a constant, so none will reach it; "
            f"{alternative}detach it if that is what you mean",
            stacklevel=3,
        )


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
    low, high = map(float, torch.stack(torch.aminmax(values)).cpu())
    if math.isnan(low):
        fault = f"must be finite, but holds NaN ({int(values.isnan().sum())} of {values.numel()})"
        fault += _first_place(values.isnan())
    elif math.isinf(low) or math.isinf(high):
        fault = "must be finite, but holds infinite values" + _first_place(values.isinf())
    elif sign == "positive" and low <= 0:
        fault = f"must be positive, but its smallest value is {low:g}"
    elif sign == "non-negative" and low < 0:
        fault = f"must not be negative, but its smallest value is {low:g}"
        fault += _first_place(values < 0)
    else:
        return
    raise ValueError(f"{name} {fault}{advice}")


def _first_place(faults: Tensor) -> str:
    """Return a clause for a message, with the index of the first True."""
    return f", first at index {tuple(faults.nonzero()[0].tolist())}" if faults.ndim else ""


def check_number(value: Any, name: str, *, sign: str = "positive", instead: str = "") -> float:
    """Return a single finite number as a float, or raise an error that names it.

    `instead` says what to do with a value that should get a gradient.
    """
    tensor = as_tensor(value, name)
    if tensor.numel() != 1 or tensor.dtype == torch.bool:
        raise ValueError(f"{name} must be a single number, not {value!r}")
    check_values(tensor.cpu().double(), name, sign=sign)
    if isinstance(value, Tensor):
        warn_if_detached(value, name, instead)
    return float(tensor.detach())


def check_integer(value: Any, name: str, *, minimum: int = 1) -> int:
    """Return an integer of at least `minimum`, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def check_shape(value: Any, name: str) -> tuple[int, ...]:
    """Return one size or several as a tuple of positive integers, or raise."""
    sizes = value if isinstance(value, Sequence | np.ndarray) else [value]
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one dimension")
    return tuple(check_integer(size, f"each size in {name}") for size in sizes)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, and otherwise raise with a suggestion."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(repr(choice) for choice in choices)
    raise ValueError(
        f"unknown {name} {value!r}{nearest(str(value), choices)}; choose from {listed}"
    )


def check_ndim(tensor: Tensor, ndim: int, name: str) -> None:
    """Require a tensor that is not empty, and has at least `ndim` dimensions."""
    if tensor.ndim < ndim:
        raise ValueError(
            f"{name} must have at least {ndim} dimensions, but has shape {tuple(tensor.shape)}"
        )
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")


def check_trailing(tensor: Tensor, shape: tuple[int, ...], name: str) -> None:
    """Require that the tensor's last dimensions are `shape`."""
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
    if tensor.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not fit shape {tuple(shape)}"
        )


def aligned(given: Sequence[int], leading: Sequence[int], name: str) -> tuple[int, ...]:
    """Pad the leading dimensions of per-sample physics with ones, to go with the data's.

    They go to the left, as samples. If they fit only to the right, as channels, they go there.
    """
    given = tuple(given)
    while len(given) > len(leading) and 1 in (given[0], given[-1]):
        given = given[:-1] if given[-1] == 1 else given[1:]
    ones = (1,) * (len(leading) - len(given))
    fitting = [
        shape
        for shape in dict.fromkeys((given + ones, ones + given))
        if len(shape) == len(leading)
        and all(n in (1, m) for n, m in zip(shape, leading, strict=True))
    ]
    if not fitting:
        raise ValueError(
            f"{name} has leading dimensions {given}, which do not fit the data's, {tuple(leading)}"
        )
    if len(fitting) > 1:
        warnings.warn(
            f"{name} has the leading dimensions {given}, which are ambiguous against the data's, "
            f"{tuple(leading)}; they are read as {fitting[0]}, and not as {fitting[1]}",
            stacklevel=3,
        )
    return fitting[0]
