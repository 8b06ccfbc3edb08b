"""Run one block of the iteration through the kernel for its device, or else as plain code.

A kernel is a module with `forward(inputs, *constants)`, `backward(saved, grads, *constants)`, and:

- `OUTPUTS`: how many of `forward`'s results are outputs. The rest are saved for `backward`.
- `ADDED`: the index of an input that is only added to an output, so need not be kept, or None.
- `GRADIENTS`: how many of the first inputs `backward` serves. With 0 it needs neither of those.

A Triton kernel also has `example(draw, *constants)`, the inputs of its self-check. So the plain
code must depend on nothing but the inputs and the constants.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpwp._backend.kernels.dispatch import Tensors, can_compile
from torchpwp._backend.kernels.gpu import trust
from torchpwp._backend.modes import is_ordinary, needs_grad, tracing, transformed

Plain = Callable[..., Tensors]


class Kernels(NamedTuple):
    """A block's modules, in `kernels` and in `kernels.gpu`."""

    cpu: str | None
    gpu: str | None


def fused(names: Kernels, plain: Plain, inputs: Tensors, *constants: Any) -> Tensors:
    """The value of `plain(*inputs)`. Gradients reach the inputs, and not the constants."""
    kernel = _kernel_for(names, plain, inputs, constants)
    if kernel is None or needs_grad(*inputs[kernel.GRADIENTS :]):
        return plain(*inputs)
    try:
        if needs_grad(*inputs):
            return _Fused.apply(_Fusion(plain, kernel, constants), *inputs)
        return kernel.forward(inputs, *constants)[: kernel.OUTPUTS]
    except trust.LaunchError as error:
        trust.give_up(inputs[0].device, (f"gpu.{names.gpu}", constants), error)
    return fused(names, plain, inputs, *constants)


def _kernel_for(
    names: Kernels, plain: Plain, inputs: Tensors, constants: tuple[Any, ...]
) -> ModuleType | None:
    """Return the kernel for the inputs' device, or None if the plain code must run."""
    if tracing() or transformed():
        return None
    if names.gpu is not None and trust.wanted(*inputs):
        name, device = f"gpu.{names.gpu}", inputs[0].device
        compare = functools.partial(_beside_plain_code, name, plain, constants, device)
        if trust.trusted(device, (name, constants), compare):
            return _module(name)
    return _module(names.cpu) if names.cpu is not None and can_compile(*inputs) else None


@functools.cache
def _module(name: str) -> ModuleType:
    """Import a kernel's module."""
    return importlib.import_module(f"torchpwp._backend.kernels.{name}")


def _beside_plain_code(
    name: str, plain: Plain, constants: tuple[Any, ...], device: torch.device
) -> trust.Pairs:
    """Return a GPU kernel's outputs and gradients beside the plain code's, on its example."""
    kernel, draw = _module(name), trust.noise(device)
    inputs = tuple(tensor.clone() for tensor in kernel.example(draw, *constants))
    leaves = [tensor.requires_grad_() for tensor in inputs[: kernel.GRADIENTS]]
    with torch.enable_grad():
        both = _Fused.apply(_Fusion(plain, kernel, constants), *inputs), plain(*inputs)
    grads = [draw(*output.shape) for output in both[1]]
    found, expected = ((*outputs, *torch.autograd.grad(outputs, leaves, grads)) for outputs in both)
    return list(zip(found, expected, strict=True))


class _Fusion(NamedTuple):
    """A kernel with its plain code and its constants."""

    plain: Callable[..., Tensors]
    kernel: ModuleType
    constants: tuple[Any, ...]


class _Fused(torch.autograd.Function):
    """Runs a kernel's forward and backward pass under autograd."""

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
        again, count = torch.is_grad_enabled(), fusion.kernel.GRADIENTS
        inputs = saved[: len(ctx.needs_input_grad) - 1]
        others = (None,) * (len(inputs) - count)
        device, key = grads[0].device, (fusion.kernel.__name__, "backward")
        if not again and is_ordinary(*grads) and not trust.has_failed(device, key):
            try:
                return None, *fusion.kernel.backward(saved, grads, *fusion.constants), *others
            except trust.LaunchError as error:
                trust.give_up(device, key, error)
        # A second derivative, batched gradients or a failed kernel: differentiate the plain code.
        with torch.enable_grad():
            leaves = [
                x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
                for x in inputs[:count]
            ]
            outputs = fusion.plain(*leaves, *inputs[count:])
            return None, *torch.autograd.grad(outputs, leaves, grads, create_graph=again), *others
