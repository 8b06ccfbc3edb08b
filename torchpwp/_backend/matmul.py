"""A matrix product that `torch.set_float32_matmul_precision` does not round.

That setting is meant for networks. An operator that is rounded to 10 bits is not linear, and a
solve under it stalls short of `tol`.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.modes import autocast_dtype, tracing

_lock = threading.RLock()  # PyTorch's flags belong to the process.


def matmul(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second` of matrices, with its derivatives. A graph or autocast may still round."""
    if tracing() or autocast_dtype(first.device) is not None or not _rounds():
        return first @ second
    return _Unrounded.apply(first, second)


def _backends() -> list[Any]:
    """Return the backends that have a precision flag of their own, as from PyTorch 2.9."""
    mkldnn = getattr(torch.backends.mkldnn, "matmul", None)
    return [] if mkldnn is None else [torch.backends.cuda.matmul, mkldnn]


def _rounds() -> bool:
    """Whether PyTorch's settings now round float32 matrix products."""
    with _lock:  # Another thread may be in `_in_full_precision`.
        if backends := _backends():
            return any(own.fp32_precision not in ("none", "ieee") for own in backends)
        return torch.get_float32_matmul_precision() != "highest"


@contextlib.contextmanager
def _in_full_precision() -> Iterator[None]:
    """Turn the rounding of matrix products off inside the block.

    The older flag is set beside the newer ones, since PyTorch raises if they disagree.
    """
    with _lock, contextlib.ExitStack() as restore:
        for own in _backends():
            inherits = own.fp32_precision == torch.backends.fp32_precision  # type: ignore[attr-defined]
            restore.callback(
                setattr, own, "fp32_precision", "none" if inherits else own.fp32_precision
            )
        with contextlib.suppress(RuntimeError):  # Only the newer flags were set.
            restore.callback(
                torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
            )
        torch.set_float32_matmul_precision("highest")
        yield


class _Unrounded(torch.autograd.Function):
    """A matrix product whose derivatives are in full precision too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(first: Tensor, second: Tensor) -> Tensor:
        with _in_full_precision():
            return first @ second

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (first, second), (grad,) = ctx.saved_tensors, grads
        return (
            matmul(grad, second.mH) if ctx.needs_input_grad[0] else None,
            matmul(first.mH, grad) if ctx.needs_input_grad[1] else None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        first, second = ctx.saved_tensors
        return matmul(tangents[0], second) + matmul(first, tangents[1])
