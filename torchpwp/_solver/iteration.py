"""One whole iteration. Steps that have a fused CPU kernel use it; the results are the same."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpwp._core.modes import needs_grad
from torchpwp._kernels.dispatch import can_compile, can_fuse
from torchpwp._models.emission import EmissionLikelihood
from torchpwp._priors.total_variation import Gradient
from torchpwp._solver import steps
from torchpwp._solver.splitting import RELAXATION, Splitting
from torchpwp._solver.steps import State

Tensors = tuple[Tensor, ...]


def iterate(splitting: Splitting, state: State) -> tuple[State, Tensor]:
    """The next state, and the net force on x, which vanishes at the solution."""
    operator = splitting.problem.operator
    data, push = _data_step(splitting, operator.forward(state.x), state.data)
    prior, positivity, force = _image_constraints(splitting, state, operator.adjoint(push))
    return State(_image_step(splitting, state.x, force), prior, data, positivity), force


def _data_step(splitting: Splitting, t: Tensor, old: Tensor) -> Tensors:
    likelihood = splitting.problem.likelihood

    def plain(t: Tensor, old: Tensor, counts: Tensor, mu: Tensor, beta: Tensor) -> Tensors:
        problem = dataclasses.replace(
            splitting.problem, likelihood=dataclasses.replace(likelihood, counts=counts)
        )
        penalties = dataclasses.replace(splitting.penalties, data=beta)
        return steps.data_step(Splitting(problem, mu, penalties, splitting.image_gain), t, old)

    inputs = (t, old, likelihood.counts, splitting.mu, splitting.penalties.data)
    constants = (likelihood.scale, likelihood.background)
    if not (
        isinstance(likelihood, EmissionLikelihood)
        and likelihood.mask is None
        and all(constant.shape[1:].numel() == 1 for constant in constants)
        and not needs_grad(*constants)
        and can_fuse(*inputs)
    ):
        return steps.data_step(splitting, t, old)
    from torchpwp._kernels import emission

    return _run(
        _Fusion(plain, emission.forward, emission.backward, (*constants, RELAXATION)), inputs
    )


def _image_constraints(splitting: Splitting, state: State, force: Tensor) -> Tensors:
    """The prior's and the positivity's multipliers, with their pushes added to `force`."""
    regularizer, penalties = splitting.problem.regularizer, splitting.penalties

    def plain(
        x: Tensor, prior: Tensor, positivity: Tensor, force: Tensor, *betas: Tensor
    ) -> Tensors:
        prior, prior_push = steps.prior_step(regularizer, x, prior, betas[0])
        positivity, positivity_push = steps.positivity_step(x, positivity, betas[1])
        return prior, positivity, force + prior_push + positivity_push

    inputs = (state.x, state.prior, state.positivity, force, penalties.prior, penalties.positivity)
    if not (type(regularizer) is Gradient and regularizer.factors == (1, 1) and can_fuse(*inputs)):
        return plain(*inputs)
    from torchpwp._kernels import total_variation as tv

    constants = (regularizer.periodic, RELAXATION)
    return _run(_Fusion(plain, tv.forward, tv.backward, constants, added=3), inputs)


def _image_step(splitting: Splitting, x: Tensor, force: Tensor) -> Tensor:
    basis = splitting.problem.basis

    def plain(x: Tensor, force: Tensor, gain: Tensor) -> Tensors:
        return (steps.image_step(dataclasses.replace(splitting, image_gain=gain), x, force),)

    inputs = (x, force, splitting.image_gain)
    if len(basis.shape) != 2 or inputs[2].shape[1:].numel() == 1 or not can_fuse(*inputs):
        return steps.image_step(splitting, x, force)
    from torchpwp._kernels import spectral

    fusion = _Fusion(plain, spectral.forward, spectral.backward, (basis.periodic,), outputs=1)
    return _run(fusion, inputs)[0]


class _Fusion(NamedTuple):
    plain: Callable[..., Tensors]
    forward: Callable[..., Tensors]
    backward: Callable[..., Tensors]
    constants: tuple[Any, ...]
    outputs: int | None = None  # What `forward` returns beyond these is for `backward`.
    added: int | None = None  # An input that is only added to an output, so need not be kept.


def _run(fusion: _Fusion, inputs: Tensors) -> Tensors:
    if needs_grad(*inputs):
        return _Fused.apply(fusion, *inputs)
    return fusion.forward(inputs, *fusion.constants)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fusion: _Fusion, *inputs: Tensor) -> Tensors:
        ctx.fusion = fusion
        results = fusion.forward(inputs, *fusion.constants)
        outputs = results[: fusion.outputs]
        needed = [inputs[0] if index == fusion.added else x for index, x in enumerate(inputs)]
        ctx.save_for_backward(*needed, *results[len(outputs) :])
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        fusion, saved = ctx.fusion, ctx.saved_tensors
        again = torch.is_grad_enabled()
        if not again and can_compile(*grads):
            return None, *fusion.backward(saved, grads, *fusion.constants)
        # A second derivative, or batched gradients: differentiate the plain code.
        inputs = saved[: len(ctx.needs_input_grad) - 1]
        with torch.enable_grad():
            leaves = [
                x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs
            ]
            return None, *torch.autograd.grad(
                fusion.plain(*leaves), leaves, grads, create_graph=again
            )
