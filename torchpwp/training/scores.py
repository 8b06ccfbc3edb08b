"""The scores of a reconstruction, from which the objectives of training are made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchpwp._backend.batches import sample_mean
from torchpwp.criteria import fit, risk
from torchpwp.criteria.held_out import held_out_residual, log_autocovariance
from torchpwp.criteria.whiteness import autocorrelation
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.start import damped_inverse
from torchpwp.training.batch import Batch

# The weight of each loss. The objectives were tuned on crops of five of the test images.
OBJECTIVES = {
    "whiteness": {"whiteness": 1.0},
    "thinning": {"thinning": 1.0},
    "whiteness+thinning": {"short_lags": 0.02, "thinning": 1.0},
    "supervised": {"supervised": 1.0},
}
_LAGS = 4
_DAMPING = 0.2  # Less than for choosing μ: a prior can spoil what the loss does not see.
# The rest are heuristics, with no recorded fit.
_WHITENING_DAMPING, _DARK = 0.01, 0.2  # `_DARK` is the least level, over the noise.
_NULL_SPACE_DAMPING, _NULL_SPACE_WEIGHT = 0.2, 12.0
_GUIDED_WEIGHT = 1.5  # A guide tells of what the operator hides, so the tie is looser.


class Result(NamedTuple):
    """The images of a batch, with all that is needed to score them."""

    problem: Problem
    image: Tensor
    batch: Batch

    def inner(self, values: Tensor) -> Tensor:
        """Cut off a crop's margins, into which light came from outside."""
        for dim, margin in enumerate(self.batch.margins, 1):
            if margin:
                values = values.narrow(dim, margin, values.shape[dim] - 2 * margin)
        return values

    def error(self, difference: Tensor) -> Tensor:
        """Return each sample's mean squared difference.

        In units of a typical error, so that dark and bright frames count alike.
        """
        noise, level = self.problem.noise, self.problem.level
        return sample_mean(self.inner(difference) ** 2) / (noise * (level + _DARK * noise))


def _whiteness(result: Result) -> Tensor:
    """Return the log of the held-out residual's summed squared autocovariance."""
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


def drift(result: Result, start: Tensor) -> Tensor:
    """Penalize changes from `start` in the frequencies that the operator hides.

    No loss on the counts holds those in place, so a network would drift there.
    """
    problem, majorant = result.problem, result.problem.operator_majorant
    hidden = (1 - majorant * damped_inverse(majorant, _NULL_SPACE_DAMPING)) ** 2
    change = problem.basis.filter(result.image - start, hidden)
    weight = _NULL_SPACE_WEIGHT if result.batch.guide is None else _GUIDED_WEIGHT
    return weight * sample_mean(change**2) / problem.noise**2


def _short_lags(result: Result) -> Tensor:
    """W of the seen residual over the short lags, where a wrong prior shows.

    The other lags hold only noise. A network can lower their sum, and ruins the image doing so.
    """
    z = result.inner(fit.residual(result.problem.likelihood, result.problem.rate(result.image)))
    lags = autocorrelation(z, z.ndim - 1)
    for dim in range(1, z.ndim):
        reach = min(_LAGS, z.shape[dim] - 1)
        lags = lags.narrow(dim, z.shape[dim] - 1 - reach, 2 * reach + 1)
    return (lags * lags).flatten(1).sum(1)


def _thinning(result: Result) -> Tensor:
    """The error against the unseen photons, mapped to the image. It has a constant added."""
    problem = result.problem
    rate = problem.rate(result.image)
    weights = problem.likelihood.sensitivity(rate.detach())
    return result.error(risk.to_image(problem, weights, rate - result.batch.unseen, _DAMPING))


def _supervised(result: Result) -> Tensor:
    """Return the squared error against the truth."""
    assert result.batch.truth is not None
    return result.error(result.image - result.batch.truth)


SCORES = {
    "whiteness": _whiteness,
    "short_lags": _short_lags,
    "thinning": _thinning,
    "supervised": _supervised,
}


def controlled(score: Callable[[Result], Tensor], share: float) -> Callable[[Result], Tensor]:
    """The score of a batch whose second half are controls, with less noise in its gradient.

    Few held-out photons make a noisy gradient. A control's image has not seen how the photons were
    split, so the odd part of its loss has the same noise and averages to 0.
    """

    def steadied(result: Result) -> Tensor:
        batch, size = result.batch, len(result.image) // 2
        mirrored = replace(batch, unseen=2 * batch.seen.unclipped().counts - batch.unseen)
        losses, others = (score(result._replace(batch=b)) for b in (batch, mirrored))
        losses = losses[:size] + (others[size:] - losses[size:]) / 2
        # Whiteness is a logarithm, so its slope falls as the held-out noise grows.
        weight = (1 - share) / share if score is _whiteness else 1
        return losses.detach() + weight * (losses - losses.detach())

    return steadied
