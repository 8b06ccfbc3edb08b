"""Make an operator from a forward function and its adjoint."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpwp._backend import checks
from torchpwp._backend.linear import apply_linear
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.majorant import dot_test
from torchpwp.operators.maps import Shared

_EXACT = 1e-3  # The error allowed in a dot test. A heuristic, well above rounding in float32.


class Foreign(LinearOperator):
    """An operator from two functions of a flat batch, which autograd need not follow."""

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        image_shape: Sequence[int],
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self._functions, self._device, self._dtype = (forward, adjoint), device, dtype
        self.image_shape = checks.check_shape(image_shape, "image_shape")
        try:
            probe = self._probe()
        except RuntimeError as error:
            if device is not None or (held := _device_held(self._probe)) is None:
                error.add_note(
                    "If the functions need a device or a precision, give device or dtype."
                )
                raise
            self._device = held
            probe = self._probe()
        warn_if_inexact(self, probe)

    def _probe(self) -> Tensor:
        """Find the data's shape, try both functions, and return the image that they took."""
        image = torch.ones(1, *self.image_shape, device=self._device, dtype=self._dtype)
        self.data_shape = tuple((data := self._functions[0](image.clone())).shape[1:])
        self.image_ndim, self.data_ndim = len(self.image_shape), len(self.data_shape)
        self._adjoint(data.to(image))
        return image

    def forward(self, x: Tensor) -> Tensor:
        x = checks.as_float(x, "image")
        checks.check_trailing(x, self.image_shape, "image")
        return apply_linear(x, self._forward, self._adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        y = checks.as_float(y, "data")
        checks.check_trailing(y, self.data_shape, "data")
        return apply_linear(y, self._adjoint, self._forward)

    def extra_repr(self) -> str:
        return f"{self.image_shape} -> {self.data_shape}"

    def _forward(self, x: Tensor) -> Tensor:
        return self._call(self._functions[0], x, self.image_shape, self.data_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._call(self._functions[1], y, self.data_shape, self.image_shape)

    def _call(
        self,
        function: Callable[[Tensor], Tensor],
        x: Tensor,
        given: tuple[int, ...],
        wanted: tuple[int, ...],
    ) -> Tensor:
        """Apply one of the functions to `x`, on the device and in the precision that it needs."""
        # Copies both ways: foreign code may write into its input, or reuse its output.
        batch = x.detach().reshape(-1, *given).to(self._device, self._dtype, copy=True).contiguous()
        result = function(batch).detach()
        if result.shape != (len(batch), *wanted):
            raise ValueError(f"the function returned shape {tuple(result.shape[1:])}, not {wanted}")
        return result.to(x, copy=True).reshape(*x.shape[: -len(given)], *wanted)


def _device_held(failing: Callable[[], object]) -> torch.device | None:
    """The device of a tensor off the CPU that this call uses before it fails, if there is one."""
    found: list[torch.device] = []

    class Watch(TorchFunctionMode):
        def __torch_function__(
            self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            for given in (*args, *(kwargs or {}).values()):
                parts = given if isinstance(given, list | tuple) else [given]
                found.extend(t.device for t in parts if isinstance(t, Tensor) and not t.is_cpu)
            return func(*args, **kwargs or {})

    with contextlib.suppress(RuntimeError), Watch():
        failing()
    return found[-1] if found else None


@torch.no_grad()
def warn_if_inexact(operator: LinearOperator, like: Tensor) -> None:
    """Warn if the adjoint fails the dot test, on a positive image or on noise."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(like.shape, generator=generator, device="cpu").to(like)
    ready = Shared(operator, operator.adjoint)
    errors = [dot_test(ready, x)[0] or 0.0 for x in (noise, noise - 0.5)]
    if not all(error <= _EXACT for error in errors):
        warnings.warn(
            f"the adjoint is inexact: a dot test is off by {errors[0]:.2%} on a smooth image and "
            f"{errors[1]:.2%} on noise; gradients may be off by far more, and a large error can "
            "keep the solver from converging",
            stacklevel=5,
        )


def _call(function: Callable[[Tensor], Any], batched: bool, batch: Tensor) -> Tensor:
    """Apply a user's function to a batch, sample by sample unless it is `batched`."""
    if batched:
        return checks.as_float(function(batch), "the result")
    return torch.stack([checks.as_float(function(x), "the result").clone() for x in batch])


def _on_flat_array(function: Callable[[Any], Any], shape: tuple[int, ...], x: Tensor) -> Any:
    """Apply a function of a flat NumPy array, and reshape its result."""
    return function(x.numpy().ravel()).reshape(shape)


def from_functions(
    forward: Callable[[Tensor], Any],
    adjoint: Callable[[Tensor], Any],
    image_shape: Sequence[int],
    *,
    batched: bool = False,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> LinearOperator:
    """A batched, differentiable operator from two linear functions.

    Args:
        forward: H. It takes a tensor, and returns a tensor or an array.
        adjoint: Hᵀ, likewise.
        image_shape: Of one image, in pixels.
        batched: They take a batch along the first axis, and not one sample.
        device: The device that they need. None means the caller's, unless they work only on that of
            the tensors that they hold.
        dtype: The precision that they need. None means the caller's.

    >>> row_sums = from_functions(lambda x: x.sum(1), lambda y: y[:, None].expand(2, 3), (2, 3))
    >>> row_sums(torch.ones(2, 3))
    tensor([3., 3.])
    """
    # Partials, unlike closures, pickle whenever the functions do.
    pair = [functools.partial(_call, function, batched) for function in (forward, adjoint)]
    return Foreign(pair[0], pair[1], image_shape, device, dtype)


def from_scipy(
    operator: Any, image_shape: Sequence[int], data_shape: Sequence[int]
) -> LinearOperator:
    """A `scipy.sparse.linalg.LinearOperator` on row-major images.

    Args:
        operator: H, with its `rmatvec`.
        image_shape: Of one image, in pixels.
        data_shape: Of one measurement, in detector cells.

    >>> from scipy.sparse.linalg import aslinearoperator
    >>> from_scipy(aslinearoperator(torch.ones(1, 4).numpy()), (2, 2), (1,))(torch.ones(2, 2))
    tensor([4.])
    """
    image = checks.check_shape(image_shape, "image_shape")
    data = checks.check_shape(data_shape, "data_shape")
    if tuple(operator.shape) != (needed := (torch.Size(data).numel(), torch.Size(image).numel())):
        raise ValueError(
            f"the operator has shape {operator.shape}, but the two shapes need {needed}"
        )
    return from_functions(
        functools.partial(_on_flat_array, operator.matvec, data),
        functools.partial(_on_flat_array, operator.rmatvec, image),
        image,
        device="cpu",
        dtype=torch.float32 if operator.dtype == "float32" else torch.float64,
    )
