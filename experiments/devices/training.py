"""Steps of training: in float32 and bfloat16, in a CUDA graph, and under `torch.compile`."""

from __future__ import annotations

import functools
import math
import time
import warnings

import torch
from torch import Tensor, nn

import torchpwp as pwp
from experiments.devices.bench import Bench, Rows, Skipped, problem, within, worst_distance
from experiments.timing import duration

_SAME, _ROUNDED = 1e-2, 0.2  # Of a gradient: in float32 by another path, and in bfloat16.
_KINDS = "deblurring", "CT"


def rows(bench: Bench) -> Rows:
    found: Rows = {}
    for kind in _KINDS:
        for prior in "TV", "a denoiser", "a module":
            name = f"{kind} with {prior}, in float32 and bfloat16"
            found[name] = functools.partial(_in_both_precisions, bench, kind, prior)
    found["train, with the network"] = functools.partial(_trained, bench)
    for kind in _KINDS:
        found[f"{kind} with TV, in a CUDA graph"] = functools.partial(_captured, bench, kind)
    found["torch.compile of a pipeline"] = functools.partial(_compiled, bench, fullgraph=False)
    if not bench.toy:
        found["torch.compile, as one graph"] = functools.partial(_compiled, bench, fullgraph=True)
    return found


class _Residual(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = nn.Conv2d(1, 32, 3, padding=1), nn.Conv2d(32, 1, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.1 * self.last(self.first(x).tanh())


def _posed(bench: Bench, kind: str, prior: str) -> tuple[nn.Module, Tensor, Tensor]:
    model, counts, truth = problem(kind, *((16, 2) if bench.toy else (128, 8)), bench.device)
    if prior == "a module":
        layer: nn.Module = pwp.Unrolled(model, _Residual())
    else:
        denoiser = None if prior == "TV" else pwp.Denoiser(_Residual())
        layer = pwp.ADMM(model, denoiser, iterations=2 if bench.toy else 20)
    return layer.to(bench.device), counts, truth


def _step(
    layer: nn.Module, counts: Tensor, truth: Tensor, *, bfloat16: bool = False
) -> tuple[Tensor, Tensor]:
    """The image, and the gradient of its squared error in all the parameters."""
    with torch.autocast(counts.device.type, torch.bfloat16, enabled=bfloat16):
        image = layer(counts)
    loss = (image - truth).square().mean()
    gradients = torch.autograd.grad(loss, list(layer.parameters()), materialize_grads=True)
    return image.detach(), torch.cat([gradient.flatten() for gradient in gradients])


def _in_both_precisions(bench: Bench, kind: str, prior: str) -> str:
    full = functools.partial(_step, *_posed(bench, kind, prior))
    half = functools.partial(full, bfloat16=True)
    error = within(worst_distance(half(), full()), _SAME if prior == "TV" else _ROUNDED, "off")
    return f"a step {bench.timed(full)}; in bfloat16 {bench.timed(half)}, {error}"


def _trained(bench: Bench) -> str:
    size, batch, steps = (16, 1, 2) if bench.toy else (128, 8, 12)
    model, counts, _ = problem("deblurring", size, batch, bench.device)
    layer, ends = pwp.pretrained("network", model).to(bench.device), []

    def note_the_time(*_: object) -> None:
        ends.append(time.perf_counter())

    sizes = {"steps": steps, "batch_size": batch}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "training returns the weights")  # After so few steps.
        losses = pwp.train(counts, model, layer, callback=note_the_time, **sizes).losses
    if len(losses) != steps or not all(map(math.isfinite, losses)):
        raise ArithmeticError(f"the losses are {losses}")
    return f"a step {duration(float(torch.tensor(ends, dtype=torch.float64).diff().median()))}"


def _captured(bench: Bench, kind: str) -> str:
    if bench.device.type != "cuda":
        raise Skipped("it needs CUDA")
    layer, counts, truth = _posed(bench, kind, "TV")
    step = functools.partial(_step, layer, counts, truth)
    aside, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    aside.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(aside):
        for _ in range(3):
            step()
    torch.cuda.current_stream().wait_stream(aside)
    with torch.cuda.graph(graph):
        found = step()
    counts.copy_(
        layer.model.sample(truth.flip(-2) / 2)
    )  # A replay must not depend on the old ones.
    graph.replay()
    error = within(worst_distance(found, step()), _SAME, "off")
    return f"a step {bench.timed(step)}; replayed {bench.timed(graph.replay)}, {error}"


def _compiled(bench: Bench, *, fullgraph: bool) -> str:
    layer, counts, truth = _posed(bench, "deblurring", "TV")
    if fullgraph:
        layer.iterations = 2  # The graph holds each of them.
    pipeline = nn.Sequential(layer, nn.Unflatten(0, (-1, 1)), _Residual(), nn.Flatten(0, 1))
    # On the CPU, Inductor would call a C++ compiler for half a minute.
    backend = "eager" if bench.toy else "inductor"
    compiled = torch.compile(pipeline.to(bench.device), fullgraph=fullgraph, backend=backend)
    eager, fast = (functools.partial(_step, own, counts, truth) for own in (pipeline, compiled))
    error = within(worst_distance(fast(), eager()), _SAME, "off")
    return f"a step {bench.timed(eager)}; compiled {bench.timed(fast)}, {error}"
