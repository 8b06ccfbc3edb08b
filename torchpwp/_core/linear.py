"""Make a pair of opaque linear functions differentiable, to any order and in either mode."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpwp._core.modes import needs_grad, transformed, untraced

TensorMap = Callable[[Tensor], Tensor]


def apply_linear(x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
    """`function(x)`, with `transpose` as its backward pass. Both take any leading dimensions."""
    return untraced(_apply)(x, function, transpose)


def _apply(x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
    if needs_grad(x) or transformed():
        return _Linear.apply(x, function, transpose)
    return function(x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, function: TensorMap, transpose: TensorMap) -> Tensor:
        # Autograd forbids in-place edits of a view made in here; detaching hides the view.
        return function(x).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.function, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _apply(grads[0], ctx.transpose, ctx.function), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _apply(tangents[0], ctx.function, ctx.transpose)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        x, function, transpose = args
        return _apply(x.movedim(in_dims[0], 0), function, transpose), 0
