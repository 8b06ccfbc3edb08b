"""The time of one iteration: with the kernels, in plain code, and on the CPU."""

from __future__ import annotations

import functools

import torch

import torchpwp as pwp
from experiments.devices.bench import Bench, Rows, Skipped, plain_code, problem
from experiments.timing import duration
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.solvers.iteration import iterate
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.state import State, initial_state, tensors_of

_MOST_ON_THE_CPU = 1 << 22  # Pixels. The time of a larger batch is scaled from so many.


def rows(bench: Bench) -> Rows:
    sizes = {"deblurring": (64, 128, 256, 512, 1024, 2048), "CT": (64, 256)}
    return {
        f"{kind}, {batch}×{size}²": functools.partial(_row, bench, kind, size, batch)
        for kind in sizes
        for size in ((16,) if bench.toy else sizes[kind])
        for batch in (1, 2 if bench.toy else 32)
    }


def _row(bench: Bench, kind: str, size: int, batch: int) -> str:
    try:
        times = {"kernels": _seconds(bench, kind, size, batch)}
        with plain_code():
            times["plain"] = _seconds(bench, kind, size, batch)
    except torch.OutOfMemoryError:
        raise Skipped("it does not fit in the device's memory") from None
    if bench.device.type != "cpu":
        few = min(batch, max(1, _MOST_ON_THE_CPU // size**2))
        measured = _seconds(bench._replace(device=torch.device("cpu")), kind, size, few)
        name = "CPU" if few == batch else f"CPU, scaled from {few}"
        times[name] = [taken * batch / few for taken in measured]
    figures = (f"{name} {' and '.join(map(duration, pair))}" for name, pair in times.items())
    return f"forward, and with backward: {'; '.join(figures)}"


def _seconds(bench: Bench, kind: str, size: int, batch: int) -> list[float]:
    """Without a graph, and then with the backward pass."""
    model, counts, _ = problem(kind, size, batch, bench.device)
    posed = problem_of_counts(model, counts, pwp.TotalVariation())
    splitting = Scheme().split(posed, posed.mu_guess)
    first = initial_state(posed, posed.mu_guess)
    leaves = [tensor.clone().requires_grad_() for tensor in tensors_of(first)]

    def forward() -> tuple[torch.Tensor, ...]:
        return tensors_of(iterate(splitting, State(*leaves))[0])

    def backward() -> tuple[torch.Tensor, ...]:
        return torch.autograd.grad(forward(), leaves, [leaf.detach() for leaf in leaves])

    if not all(gradient.isfinite().all() for gradient in backward()):
        raise ArithmeticError("a gradient is not finite")
    return [bench.seconds(torch.no_grad()(forward)), bench.seconds(backward)]
