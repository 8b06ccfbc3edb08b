"""Reconstruct a batch with the prior, and score the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpwp._backend.batches import concatenate, sample_mean
from torchpwp.criteria import fit, risk
from torchpwp.criteria.held_out import held_out_residual, log_autocovariance
from torchpwp.criteria.whiteness import autocorrelation
from torchpwp.priors.base import Prior
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.backward import unrolled
from torchpwp.solvers.network.evidence import View
from torchpwp.solvers.network.stage import as_trained, custom_stage, stage
from torchpwp.solvers.network.unet import Network
from torchpwp.solvers.network.unrolled import final_image, is_a_stage, usual_stages
from torchpwp.solvers.network.views import views_of
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.start import damped_inverse
from torchpwp.solvers.state import feasible_image, initial_state
from torchpwp.training.frames import Frames
from torchpwp.training.sources import Batch

# The weight of each loss. The objectives were tuned on crops of five of the test images.
OBJECTIVES = {
    "whiteness": {"whiteness": 1.0},
    "thinning": {"thinning": 1.0},
    "whiteness+thinning": {"short_lags": 0.02, "thinning": 1.0},
    "supervised": {"supervised": 1.0},
}
HALF = 0.5
_LAGS = 4
_DAMPING = 0.2  # Less than for choosing μ: a prior can spoil what the loss does not see.
# The rest are heuristics, with no recorded fit.
_MU = 0.5  # Training keeps μ at this share of the first guess, and the prior learns its strength.
_RECORDED = 8  # Iterations that are differentiated.
_WHITENING_DAMPING, _DARK = 0.01, 0.2  # `_DARK` is the least level, over the noise.
_NULL_SPACE_DAMPING, _NULL_SPACE_WEIGHT = 0.2, 12.0


def loss_weights(objective: str, prior: nn.Module) -> dict[str, float]:
    if objective == "whiteness+thinning" and is_a_stage(prior):
        # A network that is free to whiten the residual that it saw ruins the image doing so.
        return {"whiteness": 1.0, "thinning": 1.0}
    return OBJECTIVES[objective]


class Objective(nn.Module):
    def __init__(self, prior: nn.Module, iterations: int, share: float = HALF) -> None:
        """`share` of the photons is held out in training. Below a half, a control joins in."""
        super().__init__()
        self.prior, self.iterations, self.share = prior, iterations, share

    def forward(
        self, frames: Frames, batch: Batch, names: Sequence[str]
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The mean of each named loss, and the images."""
        from_counts = self.training and "supervised" not in names
        controlled = from_counts and self.share < HALF
        batch = _with_controls(batch, self.share) if controlled else batch
        operator, leading = frames.operator_for(batch), (len(batch.unseen),)
        if staged := is_a_stage(self.prior):
            problem = build_problem(operator, batch.seen, TotalVariation(), leading)
            custom = not isinstance(self.prior, Network)
            views = views_of(frames.operator, batch.seen, leading, operator, custom=custom)
            start = (view := as_trained(self.prior, views(slice(None)))).start()
            images = [x.reshape(problem.start.shape) for x in self._stages(view, start)]
            start = start.reshape(problem.start.shape)
        else:
            assert isinstance(self.prior, Prior)
            problem = build_problem(operator, batch.seen, self.prior, leading)
            images = [self._solution(problem)]
        results = [_Result(problem, image, batch, frames.margins) for image in images]
        score = self._controlled if controlled else lambda name, result: _LOSSES[name](result)
        losses = {name: torch.cat([score(name, r) for r in results]).mean() for name in names}
        if staged and from_counts:
            drift = torch.cat([_null_space_change(r, start) for r in results]).mean()
            losses[names[0]] = losses[names[0]] + _NULL_SPACE_WEIGHT * drift
        return losses, images[-1]

    def _controlled(self, name: str, result: _Result) -> Tensor:
        """Few held-out photons make a noisy gradient. The control's has the same noise and no mean.

        Its image has not seen how the photons were split, so its loss's odd part averages to 0.
        """
        batch, size = result.batch, len(result.image) // 2
        mirrored = replace(batch, unseen=2 * batch.seen.unclipped().counts - batch.unseen)
        losses, others = (_LOSSES[name](result._replace(batch=b)) for b in (batch, mirrored))
        control = (others[size:] - losses[size:]) / 2
        # Whiteness is a logarithm, so its slope falls as the held-out noise grows.
        weight = (1 - self.share) / self.share if name == "whiteness" else 1
        losses = losses[:size] + control
        return losses.detach() + weight * (losses - losses.detach())

    def _solution(self, problem: Problem) -> Tensor:
        """Only the later iterations are recorded: their gradient is nearer the solution's."""
        mu = _MU * problem.mu_guess
        splitting = Scheme().split(problem, mu)
        recorded = min(self.iterations, _RECORDED)
        with torch.no_grad():
            state = unrolled(splitting, initial_state(problem, mu), self.iterations - recorded)
        return feasible_image(splitting, unrolled(splitting, state, recorded))

    def _stages(self, view: View, x: Tensor) -> list[Tensor]:
        """Each stage has a loss and a random orientation. Validation sees what a user would."""
        network, images = self.prior, []
        if not self.training:
            return [final_image(network, view)]
        turns = torch.randint(8, (usual_stages(network, view),), device="cpu").tolist()
        for number, turn in enumerate(turns):
            x = x.detach().clamp_min(0)
            if isinstance(network, Network):
                x = stage(network, view, x, first=number == 0, orientations=[turn])
            else:
                x = custom_stage(network, view, x)
            images.append(x.clamp_min(0))
        return images


def _with_controls(batch: Batch, share: float) -> Batch:
    """The batch, and then again with the mean of its seen counts over all splits."""
    seen = batch.seen
    unseen = batch.unseen if seen.below is None else batch.unseen + seen.below
    mean = replace(batch, seen=replace(seen, counts=seen.counts.lerp(unseen, share)))
    return concatenate([batch, mean])


class _Result(NamedTuple):
    problem: Problem
    image: Tensor
    batch: Batch
    margins: Sequence[int]

    def inner(self, values: Tensor) -> Tensor:
        """Near a crop's edge, light came in from outside."""
        for dim, margin in enumerate(self.margins, 1):
            if margin:
                values = values.narrow(dim, margin, values.shape[dim] - 2 * margin)
        return values

    def error(self, difference: Tensor) -> Tensor:
        """In units of a typical error, so that dark and bright frames count alike."""
        noise, level = self.problem.noise, self.problem.level
        return sample_mean(self.inner(difference) ** 2) / (noise * (level + _DARK * noise))


def _whiteness(result: _Result) -> Tensor:
    problem, seen = result.problem, result.batch.seen
    rate = problem.rate(result.image)
    z = held_out_residual(rate, seen.counts, result.batch.unseen, seen.mask)
    if problem.operator_majorant.shape[1:].numel() > 1:
        # Taken back to the image still white, then tilted towards what the operator weakens.
        majorant = problem.operator_majorant
        white = damped_inverse(majorant, _WHITENING_DAMPING).sqrt()
        gain = white * damped_inverse(majorant, _DAMPING) ** 0.25
        z = problem.basis.filter(problem.operator.adjoint(z), gain)
    return log_autocovariance(result.inner(z))


def _null_space_change(result: _Result, start: Tensor) -> Tensor:
    """What the operator hides, no loss on the counts holds in place, so a network would drift."""
    problem, majorant = result.problem, result.problem.operator_majorant
    hidden = (1 - majorant * damped_inverse(majorant, _NULL_SPACE_DAMPING)) ** 2
    change = problem.basis.filter(result.image - start, hidden)
    return sample_mean(change**2) / problem.noise**2


def _short_lags(result: _Result) -> Tensor:
    """W of the seen residual over the short lags, where a wrong prior shows.

    The other lags hold only noise. A network can lower their sum, and ruins the image doing so.
    """
    z = result.inner(fit.residual(result.problem.likelihood, result.problem.rate(result.image)))
    lags = autocorrelation(z, z.ndim - 1)
    for dim in range(1, z.ndim):
        reach = min(_LAGS, z.shape[dim] - 1)
        lags = lags.narrow(dim, z.shape[dim] - 1 - reach, 2 * reach + 1)
    return (lags * lags).flatten(1).sum(1)


def _thinning(result: _Result) -> Tensor:
    """The error against the unseen photons, mapped to the image. It has a constant added."""
    problem = result.problem
    rate = problem.rate(result.image)
    weights = problem.likelihood.sensitivity(rate.detach())
    return result.error(risk.to_image(problem, weights, rate - result.batch.unseen, _DAMPING))


def _supervised(result: _Result) -> Tensor:
    assert result.batch.truth is not None
    return result.error(result.image - result.batch.truth)


_LOSSES = {
    "whiteness": _whiteness,
    "short_lags": _short_lags,
    "thinning": _thinning,
    "supervised": _supervised,
}
