"""Derivatives of a user's functions: from a transpose, and by autograd under any mode."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend.modes import needs_grad, tracing, transformed

TensorMap = Callable[[Tensor], Tensor]


def apply_linear(x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
    """`function(x)`, with `transpose` as its backward pass. Both take any leading dimensions."""
    if transformed() or (needs_grad(x) and tracing()):
        return _Linear.apply(x, function, transpose)
    return _Reverse.apply(x, function, transpose) if needs_grad(x) else function(x)


def paired(forward: TensorMap, adjoint: TensorMap) -> tuple[TensorMap, TensorMap]:
    """The two maps, each with the other as its backward pass."""
    return lambda x: apply_linear(x, forward, adjoint), lambda y: apply_linear(y, adjoint, forward)


def transposed(function: TensorMap, shape: tuple[int, ...], y: Tensor) -> Tensor:
    """The transpose of a linear `function` of tensors of this shape, applied to `y`."""
    if _needs_torch_func():
        return torch.func.vjp(function, y.new_zeros(shape))[1](y)[0]
    record = torch.is_grad_enabled()
    with _recording_apart():
        x = torch.zeros(shape, dtype=y.dtype, device=y.device, requires_grad=True)
        if not (data := function(x)).requires_grad:
            raise TypeError("autograd cannot follow the operator's forward, so define adjoint(y)")
        y = y.clone() if y.is_inference() else y
        return torch.autograd.grad(data, x, y, create_graph=record)[0]


def derivatives(function: TensorMap, t: Tensor, order: int) -> list[Tensor]:
    """An element-wise `function` at `t`, and its derivatives up to `order`. Gradients pass."""
    if _needs_torch_func():
        functions = [function]
        for _ in range(order):
            functions.append(functools.partial(_slope, functions[-1]))
        return [each(t) for each in functions]
    followed = needs_grad(t)
    record = followed or (torch.is_grad_enabled() and function(t).requires_grad)
    with _recording_apart():
        t = t.clone() if followed else t.detach().clone().requires_grad_()
        found = [function(t)]
        if not found[0].requires_grad:
            raise TypeError("autograd cannot follow the response, so write it in torch operations")
        for done in range(1, order + 1):
            if not found[-1].requires_grad:
                found.append(torch.zeros_like(t))
                continue
            again = record or done < order
            found += torch.autograd.grad(
                found[-1].sum(), t, create_graph=again, materialize_grads=True
            )
    return found if record else [each.detach() for each in found]


def _slope(function: TensorMap, t: Tensor) -> Tensor:
    """Return the derivative of an element-wise function, by `torch.func`."""
    value, pull_back = torch.func.vjp(function, t)[:2]
    return pull_back(torch.ones_like(value))[0]


def _needs_torch_func() -> bool:
    """Whether plain autograd is unavailable, as under a transform or a compiler."""
    return transformed() or (tracing() and not torch.compiler.is_exporting())


@contextlib.contextmanager
def _recording_apart() -> Iterator[None]:
    """Record a small graph whatever the caller's mode, and keep it apart from a checkpoint's."""
    apart = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
    # An export has no checkpoint, and would take what the hooks save for constants.
    hooks = contextlib.nullcontext() if tracing() else apart
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        yield


class _Linear(torch.autograd.Function):
    """A linear function whose backward pass is its transpose, under any `torch.func` transform."""

    @staticmethod
    def forward(x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
        # Autograd forbids in-place edits of a view made in here; detaching hides the view.
        return function(x).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.function, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(grads[0], ctx.transpose, ctx.function), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return apply_linear(tangents[0], ctx.function, ctx.transpose)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        x, function, transpose = args
        return apply_linear(x.movedim(in_dims[0], 0), function, transpose), 0


class _Reverse(torch.autograd.Function):
    """A faster `_Linear` for plain autograd: `setup_context` inspects a signature at each call."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
        ctx.function, ctx.transpose = function, transpose
        return _Linear.forward(x, function, transpose)

    backward = _Linear.backward
