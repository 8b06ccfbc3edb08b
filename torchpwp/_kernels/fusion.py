"""Run one block of the iteration through the kernel for its device, or else as plain code.

A kernel is a module with `forward(inputs, *constants)`, `backward(saved, grads, *constants)`, and:

- `OUTPUTS`: how many of `forward`'s results are outputs. The rest are saved for `backward`.
- `ADDED`: the index of an input that is only added to an output, so need not be kept, or None.

A kernel with no `backward` serves only where no gradient is needed.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpwp._core.modes import needs_grad
from torchpwp._kernels.dispatch import can_compile, can_fuse

Tensors = tuple[Tensor, ...]


def fused(name: str, plain: Callable[..., Tensors], inputs: Tensors, *constants: Any) -> Tensors:
    """The value of `plain(*inputs)`. Gradients reach the inputs, and not the constants."""
    kernel = _kernel_for(name, inputs)
    if kernel is None:
        return plain(*inputs)
    if needs_grad(*inputs):
        if not hasattr(kernel, "backward"):
            return plain(*inputs)
        return _Fused.apply(_Fusion(plain, kernel, constants), *inputs)
    return kernel.forward(inputs, *constants)[: kernel.OUTPUTS]


def _kernel_for(name: str, inputs: Tensors) -> ModuleType | None:
    """The one place that chooses by device."""
    return _cpu_kernel(name) if can_fuse(*inputs) else None


@functools.cache
def _cpu_kernel(name: str) -> ModuleType:
    return importlib.import_module(f"torchpwp._kernels.{name}")


class _Fusion(NamedTuple):
    plain: Callable[..., Tensors]
    kernel: ModuleType
    constants: tuple[Any, ...]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fusion: _Fusion, *inputs: Tensor) -> Tensors:
        ctx.fusion = fusion
        results = fusion.kernel.forward(inputs, *fusion.constants)
        outputs = results[: fusion.kernel.OUTPUTS]
        needed = [
            inputs[0] if index == fusion.kernel.ADDED else x for index, x in enumerate(inputs)
        ]
        ctx.save_for_backward(*needed, *results[len(outputs) :])
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        fusion, saved = ctx.fusion, ctx.saved_tensors
        again = torch.is_grad_enabled()
        if not again and can_compile(*grads):
            return None, *fusion.kernel.backward(saved, grads, *fusion.constants)
        # A second derivative, or batched gradients: differentiate the plain code.
        inputs = saved[: len(ctx.needs_input_grad) - 1]
        with torch.enable_grad():
            leaves = [
                x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs
            ]
            return None, *torch.autograd.grad(
                fusion.plain(*leaves), leaves, grads, create_graph=again
            )
