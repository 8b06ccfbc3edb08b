"""Iterate until each sample has converged."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._core.batches import map_tensors, per_sample, sample_mean, sample_rms, take
from torchpwp._core.modes import readable
from torchpwp._core.relaxation import RELAXATION
from torchpwp._solver.backward import unrolled
from torchpwp._solver.iteration import iterate
from torchpwp._solver.splitting import Splitting
from torchpwp._solver.state import State, feasible_image

DEFAULT_TOLERANCE = 1e-3
DEFAULT_MAX_ITERATIONS = 2000
# Looking at the residuals synchronizes the device, so it is done only this often.
_CHECK_EVERY = 10


@dataclass(frozen=True)
class Outcome:
    image: Tensor
    state: State
    converged: Tensor
    iterations: Tensor
    residuals: Tensor  # (samples, 3): the change in x, the primal and the dual residual.


@torch.no_grad()
def converge(splitting: Splitting, state: State, tol: float, max_iterations: int) -> Outcome:
    """A sample that meets `tol` leaves the batch, so it never depends on its neighbours."""
    active = torch.arange(len(state.x), device=state.x.device)
    outcome = None
    for done in range(0, max_iterations, _CHECK_EVERY):
        steps = min(_CHECK_EVERY, max_iterations - done)
        earlier = state.x
        before = unrolled(splitting, state, steps - 1)
        state, force = iterate(splitting, before)
        residuals = _residuals(splitting, earlier, before, state, force)
        converged = residuals.amax(1) <= tol
        if (channels := splitting.problem.regularizer.channels) > 1:
            converged = converged.view(-1, channels).all(1).repeat_interleave(channels)
        check_finite(residuals)
        last = done + steps == max_iterations
        if not last and (residuals.is_meta or not converged.any()):
            continue
        count = torch.full_like(active, done + steps)
        latest = Outcome(feasible_image(splitting, state), state, converged, count, residuals)
        outcome = latest if outcome is None else _overwrite(outcome, active, latest)
        if last or converged.all():
            break
        (remaining,) = torch.nonzero(~converged, as_tuple=True)
        active, splitting, state = (
            active[remaining],
            take(splitting, remaining),
            take(state, remaining),
        )
    assert outcome is not None
    return outcome


def _overwrite(outcome: Outcome, samples: Tensor, latest: Outcome) -> Outcome:
    return map_tensors(lambda old, new: old.index_copy_(0, samples, new), outcome, latest)


def _residuals(
    splitting: Splitting, earlier: Tensor, before: State, state: State, force: Tensor
) -> Tensor:
    """Three relative measures. A stall makes the change small, but not the other two.

    Lengths are relative to the image's contrast, so that a bright pedestal cannot hide an error.
    """
    problem, penalties, x = splitting.problem, splitting.penalties, state.x
    noise = problem.noise
    contrast = sample_rms(x - per_sample(sample_mean(x), x)) + 0.1 * noise
    top = problem.operator_majorant.flatten(1).amax(1).sqrt()
    violation = (
        sample_rms(state.prior - before.prior) / penalties.prior
        + sample_rms(state.data - before.data) / (penalties.data * top)
        + sample_rms(state.positivity - before.positivity) / penalties.positivity
    )
    # The prior's forces are at most about 1. Noise pulls on x with a force of μ / noise.
    pull = splitting.mu / noise
    imbalance = 0.1 * sample_rms(force) * (1 + pull).sqrt() / pull
    change = sample_rms(x - earlier) / contrast
    return torch.stack([change, violation / (RELAXATION * contrast), imbalance], 1)


def check_finite(values: Tensor) -> None:
    if (found := readable(values)) is not None and not found.isfinite().all():
        raise FloatingPointError(
            "the iterations reached NaN or infinity; check that the operator's adjoint is exact, "
            "that trained parameters are finite, and that mu and the counts suit the precision"
        )
