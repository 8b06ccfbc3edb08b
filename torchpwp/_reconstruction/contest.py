"""Choose among priors by photons that none of them has seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._core.batches import concatenate, take
from torchpwp._criteria import risk
from torchpwp._models.base import Likelihood
from torchpwp._solver.problem import Problem

_HELD_OUT = 0.2
_DAMPING = 0.05  # Little, so that the error is nearly that of the image and not of its blur.
_DOUBT = 1.0  # A lead of fewer standard errors does not unseat an earlier contestant.


class Scores(NamedTuple):
    """For one sample, or summed over several."""

    names: Sequence[str]
    errors: Tensor  # Mean squared errors, each with the same constant added.
    variances: Tensor  # Of the difference between any two.

    @property
    def winner(self) -> str:
        best = 0
        for rival in range(1, len(self.names)):
            if self._lead(rival, best)[1] > _DOUBT:
                best = rival
        return self.names[best]

    @property
    def note(self) -> str:
        best = self.names.index(self.winner)
        leads = [
            "{:+.3g} for {name} ({:+.1f} standard errors)".format(*self._lead(best, i), name=name)
            for i, name in enumerate(self.names)
            if i != best
        ]
        if not leads:
            return f"the prior is {self.winner}, the only one that serves this model"
        return (
            f"the prior {self.winner} won on held-out photons: beside its mean squared error, the "
            f"others have {' and '.join(leads)}"
        )

    def _lead(self, first: int, second: int) -> tuple[float, float]:
        lead = float(self.errors[second] - self.errors[first])
        return lead, lead / (math.sqrt(self.variances[first, second]) or math.inf)


def pooled(scores: Sequence[Scores]) -> Scores:
    errors = torch.stack([own.errors for own in scores]).mean(0)
    variances = torch.stack([own.variances for own in scores]).mean(0) / len(scores)
    return Scores(scores[0].names, errors, variances)


def hold_out(likelihood: Likelihood) -> tuple[Likelihood, Tensor]:
    """A sample's draw ignores its place in the batch."""
    parts = [
        take(likelihood, [sample]).split(_HELD_OUT, torch.Generator().manual_seed(0))
        for sample in range(len(likelihood.counts))
    ]
    return concatenate([seen for seen, _ in parts]), torch.cat([unseen for _, unseen in parts])


def score(
    problem: Problem, unseen: Tensor, names: Sequence[str], images: Callable[[str], Tensor]
) -> list[Scores]:
    """`images` come from the counts of `problem`. The errors are in the images' units."""
    found, scores = [images(name) for name in names], []
    for sample in range(len(unseen)):
        own = take(problem, [sample])
        rates = own.rate(torch.stack([image[sample] for image in found]))
        rate = rates.mean(0, keepdim=True)
        weights = own.likelihood.sensitivity(rate)
        misfits = risk.to_image(own, weights, rates - unseen[sample], _DAMPING)
        # A difference of two errors is linear in the unseen counts, so its variance is known.
        pulls = risk.from_image(own, weights, misfits, _DAMPING) * 2 / misfits[0].numel()
        noise = (rate + own.likelihood.counts) / 2 * (1 - _HELD_OUT) / _HELD_OUT
        variances = [((pulls - pull) ** 2 * noise).flatten(1).sum(1) for pull in pulls]
        errors = misfits.flatten(1).cpu().double().square().mean(1)
        scores.append(Scores(names, errors, torch.stack(variances).cpu()))
    return scores
