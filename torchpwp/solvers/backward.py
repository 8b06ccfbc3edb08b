"""Three ways to run a fixed number of iterations, which differ in what autograd keeps."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torchpwp._backend.batches import concatenate, map_tensors, take
from torchpwp._backend.heap import return_free_pages
from torchpwp._backend.kernels.dispatch import recycling
from torchpwp._backend.modes import full_precision, is_ordinary, tracing, transformed
from torchpwp.solvers.iteration import iterate
from torchpwp.solvers.splitting import Splitting
from torchpwp.solvers.state import State, tensors_of

# What stays in a CPU's cache, with the dozen images that an iteration needs for each.
_CACHED_PIXELS_PER_THREAD = 1 << 17


def unrolled(splitting: Splitting, state: State, iterations: int) -> State:
    """Run the iterations, and let autograd record them all."""
    size = cached_samples(splitting, state)
    if size < len(state.x):
        parts = (slice(start, start + size) for start in range(0, len(state.x), size))
        return concatenate(
            [unrolled(take(splitting, p), take(state, p), iterations) for p in parts]
        )
    with recycling():
        for _ in range(iterations):
            state = iterate(splitting, state)[0]
    return state


def cached_samples(splitting: Splitting, state: State) -> int:
    """Return how many samples to iterate together.

    Deblurring on a CPU waits on memory, so it is faster on a few that fit in the cache.
    """
    problem, x = splitting.problem, state.x
    if (
        torch.is_grad_enabled()
        or not x.is_cpu
        or not is_ordinary(x)
        or not (problem.regularizer.memory_bound and problem.likelihood.memory_bound)
        or state.data.shape != x.shape
    ):
        return len(x)
    return max(1, _CACHED_PIXELS_PER_THREAD * torch.get_num_threads() // x.shape[1:].numel())


def checkpointed(splitting: Splitting, state: State, iterations: int) -> State:
    """Keep one state every √iterations steps, and recompute the rest during the backward pass."""
    if transformed() or tracing() or not torch.is_grad_enabled():
        return unrolled(splitting, state, iterations)

    def segment(length: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        if tensors[0].is_cpu and tensors[0].numel() >= 1 << 16:
            return_free_pages()
        return tensors_of(unrolled(splitting, State(*tensors), length))

    length = math.ceil(math.sqrt(iterations / 2))
    for done in range(0, iterations, length):
        steps = functools.partial(segment, min(length, iterations - done))
        state = State(*checkpoint(steps, *tensors_of(state), use_reentrant=False))
    return State(*guarded(splitting, tensors_of(state)))


def implicit(splitting: Splitting, state: State, iterations: int) -> State:
    """Treat the last state as a fixed point s = T(s), and differentiate that equation."""
    if transformed() or tracing() or not torch.is_grad_enabled():
        return unrolled(splitting, state, iterations)
    with torch.no_grad():
        state = map_tensors(Tensor.detach, unrolled(splitting, state, iterations - 1))
    last, _ = iterate(splitting, state)
    tensors = _FixedPoint.apply(splitting, state, iterations, *tensors_of(last))
    return State(*guarded(splitting, tensors))


class _FixedPoint(torch.autograd.Function):
    """The identity, whose backward pass solves v = g + (∂T/∂s)ᵀ v by iterating it."""

    @staticmethod
    def forward(
        ctx: Any, splitting: Splitting, state: State, iterations: int, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.splitting, ctx.state, ctx.iterations = splitting, state, iterations
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad(), full_precision(grads[0].device):
            before = [tensor.detach().requires_grad_() for tensor in tensors_of(ctx.state)]
            constant = map_tensors(Tensor.detach, ctx.splitting)
            after = tensors_of(iterate(constant, State(*before))[0])
        adjoint = grads
        for _ in range(ctx.iterations):
            pulled = torch.autograd.grad(after, before, adjoint, retain_graph=True)
            adjoint = tuple(g + p for g, p in zip(grads, pulled, strict=True))
        return None, None, None, *adjoint


BACKWARD_MODES: dict[str, Callable[..., State]] = {
    "unrolled": unrolled,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


def guarded(record: Any, outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Return `outputs`, whose backward pass raises if a tensor in `record` has changed."""
    return _Guard.apply(record, *outputs) if any(t.requires_grad for t in outputs) else outputs


def _held(record: Any) -> Iterator[Tensor]:
    """Yield the floating-point tensors inside a module, a dataclass or a list."""
    if isinstance(record, Tensor):
        if record.is_floating_point() and not record.is_inference():
            yield record
    elif isinstance(record, nn.Module):
        yield from _held((*record.parameters(), *record.buffers()))
    elif isinstance(record, tuple | list):
        for item in record:
            yield from _held(item)
    elif dataclasses.is_dataclass(record):
        yield from _held([getattr(record, field.name) for field in dataclasses.fields(record)])


class _Guard(torch.autograd.Function):
    """The identity, whose backward pass raises if the tensors that it watches have changed."""

    @staticmethod
    def forward(ctx: Any, record: Any, *outputs: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.record, ctx.held = record, list(_held(record))
        ctx.save_for_backward(*(tensor.detach() for tensor in ctx.held))
        return tuple(tensor.view_as(tensor) for tensor in outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        ctx.saved_tensors  # noqa: B018  Autograd raises here, after an in-place edit.
        if list(map(id, _held(ctx.record))) != list(map(id, ctx.held)):
            raise RuntimeError(
                "a parameter or a buffer was replaced between the layer's call and its backward "
                "pass, which repeats the steps; use backward='unrolled'"
            )
        return None, *grads
