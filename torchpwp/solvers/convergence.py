"""Iterate until each sample has converged."""

from __future__ import annotations

import contextvars
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpwp._backend.batches import map_tensors, per_sample, sample_mean, sample_rms, take
from torchpwp._backend.kernels.dispatch import recycling
from torchpwp._backend.modes import readable
from torchpwp._backend.numerics import RELAXATION
from torchpwp.solvers.backward import cached_samples, unrolled
from torchpwp.solvers.iteration import iterate
from torchpwp.solvers.splitting import Penalties, Splitting, with_penalties
from torchpwp.solvers.state import State, feasible_image

DEFAULT_TOLERANCE = 1e-3
DEFAULT_MAX_ITERATIONS = 2000
# Looking at the residuals synchronizes the device, so it is done only this often.
_CHECK_EVERY = 10
# The constants below are heuristics, with no recorded fit.
# The penalties change only so often, and then rest, since ADMM converges under fixed ones.
_ADAPT_AT, _STEP, _FACTORS = range(10, 500, 20), 2.0, (1 / 8, 256)
_LEAST_CONTRAST = 0.5, 0.1  # Over the noise, in an image and in a volume, which averages more.
_CREEPING = 0.03  # A change of x between two checks, over its contrast.
_LAGGING, _HOLDING = 0.3, 0.1  # A block's violation, over that change.
_NOISE_SHARE, _DUAL_WEIGHT = 0.1, 0.1  # Of the noise in the contrast, and of the dual residual.
_BIAS_WEIGHT = 0.15  # Of the rates' bias over their noise. Without it, bright PET lost 1 dB.

# It is told the iterations that the solve at hand has done, so that a long one can be followed.
observer = contextvars.ContextVar[Callable[[int], None]]("observer", default=lambda _: None)


@dataclass(frozen=True)
class Outcome:
    """Where a solve ended, for each sample of a flat batch."""

    image: Tensor
    state: State
    converged: Tensor
    iterations: Tensor
    residuals: Tensor  # (samples, 3): the change in x, the primal and the dual residual.


def converge(splitting: Splitting, state: State, tol: float, max_iterations: int) -> Outcome:
    """Iterate until each sample has converged.

    A sample that meets `tol` leaves the batch, so it never depends on its neighbours.

    Call it under `no_grad`. As a decorator, that would hold the first state to the end.
    """
    active = torch.arange(len(state.x), device=state.x.device)
    factors, outcome = splitting.mu.new_ones(len(active), 3), None
    for done in range(0, max_iterations, _CHECK_EVERY):
        steps, earlier = min(_CHECK_EVERY, max_iterations - done), state.x
        with recycling():
            if cached_samples(splitting, state) < len(active):
                state = unrolled(splitting, state, steps - 1)
            else:  # Here, so that no caller holds the first of these states.
                for _ in range(steps - 1):
                    state = iterate(splitting, state)[0]
            before = state
            state, force = iterate(splitting, before)
        residuals, violations = _residuals(splitting, earlier, before, state, force)
        del earlier, before, force
        converged = residuals.amax(1) <= tol
        if (channels := splitting.problem.regularizer.channels) > 1:
            converged = converged.view(-1, channels).all(1).repeat_interleave(channels)
        check_finite(residuals)
        observer.get()(done + steps)
        last = done + steps == max_iterations
        if splitting.adapts and not last and done in _ADAPT_AT and not residuals.is_meta:
            # Round a nearly flat image, x swings, and a changed penalty only feeds that.
            least = _LEAST_CONTRAST[state.x.ndim > 3] * splitting.problem.noise
            free = ~converged & (_contrast(state.x) > least)
            wanted = _rebalanced(factors, residuals[:, :1], violations)
            wanted = wanted.where(free[:, None], factors)
            if not torch.equal(wanted, factors):
                new = map(torch.mul, vars(splitting.penalties).values(), (wanted / factors).T)
                splitting, factors = with_penalties(splitting, Penalties(*new)), wanted
        if not last and (residuals.is_meta or not converged.any()):
            continue
        count = torch.full_like(active, done + steps)
        latest = Outcome(feasible_image(splitting, state), state, converged, count, residuals)
        outcome = latest if outcome is None else _overwrite(outcome, active, latest)
        if last or converged.all():
            break
        (remaining,) = torch.nonzero(~converged, as_tuple=True)
        active, factors = active[remaining], factors[remaining]
        splitting, state = take(splitting, remaining), take(state, remaining)
    assert outcome is not None
    return outcome


def _rebalanced(factors: Tensor, change: Tensor, violations: Tensor) -> Tensor:
    """Stiffen a block whose constraint lags behind x, and loosen one that only holds x back.

    Much looser, x would swing, and that passes for a reason to loosen further.
    """
    lags = violations > _LAGGING * torch.maximum(change, violations.amax(1, keepdim=True))
    holds = (violations < _HOLDING * change) & (change < _CREEPING)
    steps = torch.where(lags, _STEP, torch.where(holds, 1 / _STEP, 1.0))
    return (factors * steps).clamp(*_FACTORS)


def _contrast(x: Tensor) -> Tensor:
    """Return the standard deviation of each sample."""
    return sample_rms(x - per_sample(sample_mean(x), x))


def _overwrite(outcome: Outcome, samples: Tensor, latest: Outcome) -> Outcome:
    """Copy `latest` into the rows `samples` of `outcome`."""
    return map_tensors(lambda old, new: old.index_copy_(0, samples, new), outcome, latest)


def _residuals(
    splitting: Splitting, earlier: Tensor, before: State, state: State, force: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the relative change, primal and dual residual, and each block's primal residual.

    A stall makes the change small, but not the other two. Lengths are relative to the image's
    contrast, so that a bright pedestal cannot hide an error.
    """
    problem, penalties, x = splitting.problem, splitting.penalties, state.x
    noise = problem.noise
    contrast = _contrast(x) + _NOISE_SHARE * noise
    top = problem.operator_majorant.flatten(1).amax(1).sqrt()
    violations = torch.stack(
        [
            sample_rms(state.prior - before.prior) / penalties.prior,
            sample_rms(state.data - before.data) / (penalties.data * top),
            sample_rms(state.positivity - before.positivity) / penalties.positivity,
        ],
        1,
    ) / (RELAXATION * contrast[:, None])
    # Clipping at zero errs one way, so it adds up along a ray, and can stand out of the noise.
    clipped = sample_mean(feasible_image(splitting, state) - x).abs()
    bias = _BIAS_WEIGHT * clipped * top * problem.curvature.sqrt()
    violations[:, 2] = torch.maximum(violations[:, 2], bias)
    # The prior's forces are at most about 1. Noise pulls on x with a force of μ / noise.
    pull = splitting.mu / noise
    imbalance = _DUAL_WEIGHT * sample_rms(force) * (1 + pull).sqrt() / pull
    change = sample_rms(x - earlier) / contrast
    return torch.stack([change, violations.sum(1), imbalance], 1), violations


def check_finite(values: Tensor) -> None:
    """Raise a `FloatingPointError` if the iterations gave NaN or infinity."""
    if (found := readable(values)) is not None and not found.isfinite().all():
        raise FloatingPointError(
            "the iterations reached NaN or infinity; check that the operator's adjoint is exact, "
            "that trained parameters are finite, and that mu and the counts suit the precision"
        )
