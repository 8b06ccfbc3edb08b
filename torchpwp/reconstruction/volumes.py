"""The 2-D network on a volume: it denoises the planes along each axis, and TV undoes the blur."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchpwp._backend.batches import map_tensors
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import Identity, LinearOperator
from torchpwp.operators.blur import Blur
from torchpwp.solvers.assembly import with_likelihood
from torchpwp.solvers.convergence import Outcome, converge
from torchpwp.solvers.network.unrolled import unroll
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.state import initial_state

# The μ for denoised counts, over the whitest for the raw ones. Set by hand, on two made-up volumes.
MU_FACTOR = 10


def serves(operator: LinearOperator, likelihood: Likelihood) -> bool:
    simple = type(operator) in (Identity, Blur) and likelihood.linear
    return simple and operator.image_ndim == 3


def denoised(network: nn.Module, likelihood: Likelihood) -> Tensor:
    """Hx for one volume. Planes that are wholly masked are left to the other axes."""
    counts = likelihood.counts
    total, votes = torch.zeros_like(counts[0]), torch.zeros_like(counts[0])
    for axis in range(3):
        used = likelihood.masked(torch.ones_like(counts))[0].movedim(axis, 0).flatten(1).any(1)

        def cut(values: Tensor, axis: int = axis, used: Tensor = used) -> Tensor:
            return (
                values[0]
                if values.numel() == 1
                else values.expand_as(counts)[0].movedim(axis, 0)[used]
            )

        planes = map_tensors(cut, likelihood)
        total.movedim(axis, 0)[used] += unroll(network, Identity(), planes, (int(used.sum()),))
        votes.movedim(axis, 0)[used] += 1
    return (total / votes.clamp_min(1))[None]


def deconvolved(
    problem: Problem, blurred: Tensor, mu: float, tol: float, max_iterations: int
) -> Outcome:
    likelihood, weight = problem.likelihood, blurred.new_tensor([mu])
    clean = replace(likelihood, counts=likelihood.masked(likelihood.rate(blurred)), below=None)
    problem = with_likelihood(problem, clean)
    splitting = Scheme().split(problem, weight)
    return converge(splitting, initial_state(problem, weight), tol, max_iterations)
