"""Each kernel against the plain code, in odd sizes and in multiples of 16."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases, peers
from experiments.devices.bench import (
    Bench,
    Rows,
    Skipped,
    by,
    circular_cone,
    plain_code,
    within,
    worst_distance,
)
from torchpwp.operators.basis import Basis
from torchpwp.priors.total_variation import Gradient

Block = tuple[Callable[..., tuple[Tensor, ...]], list[Tensor]]  # A step, and its inputs.

_VALUES, _DOT_TEST = 1e-4, 1e-4
_GRADIENTS = 5e-3  # Among millions of pixels, rounding puts a few on the other side of a kink.


def rows(bench: Bench) -> Rows:
    even = [(16, 16), (16, 16, 16)] if bench.toy else [(512, 512), (2048, 2048), (64, 256, 256)]
    found: Rows = {}
    for shape in [own for each in even for own in (each, _odd(each))]:
        for name, block in _BLOCKS.items():
            found[f"{name}, {by(shape)}"] = functools.partial(_compared_block, bench, block, shape)
        if len(shape) == 2:
            for name, scan in _scans(shape, 5 if bench.toy else 32).items():
                found[f"{name}, {by(shape)}"] = functools.partial(_compared_projector, bench, scan)
    for size, views in ((16, 2), (7, 3)) if bench.toy else ((256, 16), (255, 15)):
        cone = circular_cone(size, views)
        found[f"cone, {size}³, {views} views"] = functools.partial(_compared_projector, bench, cone)
    found["the paper's fan beam, beside ASTRA"] = functools.partial(_beside_astra, bench)
    return found


def _odd(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*(size - 1 for size in shape[:-1]), shape[-1] + 1)


def _scans(shape: tuple[int, ...], views: int) -> dict[str, pwp.ParallelBeam | pwp.FanBeam]:
    views, side = views - shape[0] % 2, shape[1]
    scan = shape, np.arange(views) * 2 * np.pi / views, side
    fan = pwp.FanBeam(*scan, source_distance=2 * side, detector_distance=side, detector_size=1.5)
    return {"parallel beam": pwp.ParallelBeam(*scan), "fan beam": fan}


def _counts(transmits: bool, draw: Callable[..., Tensor], shape: tuple[int, ...]) -> Block:
    operator, counts = pwp.Identity(ndim=len(shape)), (20 * draw(2, *shape)).floor()
    model = pwp.Transmission(operator, 30.0) if transmits else pwp.Emission(operator, exposure=9.0)
    inputs = [2 * draw(2, *shape), draw(2, *shape) - 0.5, 1 + draw(2), 1 + draw(2)]
    return model.likelihood_of(counts).update, inputs


def _variation(draw: Callable[..., Tensor], shape: tuple[int, ...]) -> Block:
    x, bound, force = draw(3, 2, *shape) - 0.5
    inputs = [x, draw(2, len(shape), *shape) - 0.5, bound, force, 1 + draw(2), 1 + draw(2)]
    return Gradient((1.0,) * len(shape), False).update, inputs


def _image_update(draw: Callable[..., Tensor], shape: tuple[int, ...]) -> Block:
    basis, like = Basis(shape, False), draw(1)
    gain = 1 / (1 + Gradient((1.0,) * len(shape), False).majorant(basis, like))

    def step(x: Tensor, force: Tensor, strength: Tensor) -> tuple[Tensor]:
        return (basis.descend(x, force, strength.view(2, *[1] * len(shape)) * gain),)

    return step, [draw(2, *shape), draw(2, *shape), 2 + draw(2)]


_BLOCKS = {
    "emission": functools.partial(_counts, False),
    "transmission": functools.partial(_counts, True),
    "TV": _variation,
    "image update": _image_update,
}


def _compared_block(bench: Bench, block: Callable[..., Block], shape: tuple[int, ...]) -> str:
    step, inputs = block(lambda *size: torch.rand(size, device=bench.device), shape)
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]

    def both_ways() -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        outputs = step(*inputs)
        # With the outputs as their own weights, the gradients of μ and β sum without cancelling.
        return outputs, torch.autograd.grad(outputs, inputs, [own.detach() for own in outputs])

    found, taken = both_ways(), bench.timed(both_ways)
    with plain_code():
        expected, plain = both_ways(), bench.timed(both_ways)
    values, gradients = map(worst_distance, found, expected)
    errors = within(values, _VALUES, "values off"), within(gradients, _GRADIENTS, "gradients off")
    return f"{', '.join(errors)}; forward and backward {taken}, plain {plain}"


def _compared_projector(bench: Bench, scan: pwp.ParallelBeam | pwp.FanBeam | pwp.ConeBeam) -> str:
    radon = pwp.Radon(scan)
    x, y = (torch.rand(s, device=bench.device) for s in (scan.image_shape, scan.sinogram_shape))

    def both_ways() -> tuple[Tensor, Tensor]:
        return radon(x), radon.adjoint(y)

    found, taken = both_ways(), bench.timed(both_ways)
    with plain_code():
        expected, plain = both_ways(), bench.timed(both_ways)
    gaps = []
    for mean in 0, 0.5:  # A positive image shows a wrong scale, and noise a wrong pixel.
        data = radon(image := x - mean)
        pairs = (data, data), (image, radon.adjoint(data))
        there, back = (float((a.cpu().double() * b.cpu()).sum()) for a, b in pairs)
        gaps.append(abs(back / there - 1))
    values = within(worst_distance(found, expected), _VALUES, "values off")
    dot_test = within(np.max(gaps), _DOT_TEST, "dot test off")
    return f"{values}, {dot_test}; H and Hᵀ {taken}, plain {plain}"


def _beside_astra(bench: Bench) -> str:
    if importlib.util.find_spec("astra") is None or not importlib.import_module("astra").use_cuda():
        raise Skipped("ASTRA's CUDA projector is not there")
    radon = pwp.Radon(scan := cases.paper_scan())
    image = torch.rand(scan.image_shape, device=bench.device)
    ours, theirs = lambda: radon.adjoint(radon(image)), peers.astra_pair(scan, cuda=True)
    return f"H and Hᵀ {bench.timed(ours)}, ASTRA with its copies {bench.timed(theirs)}"
