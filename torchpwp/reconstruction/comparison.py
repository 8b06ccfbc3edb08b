"""Choose among priors by photons that none of them has seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._backend.batches import concatenate, take
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.criteria import risk
from torchpwp.models.base import Likelihood
from torchpwp.reconstruction.folds import DAMPING, PHOTONS, split_photons
from torchpwp.reconstruction.solving import solve_by
from torchpwp.reconstruction.task import Task
from torchpwp.solvers.problem import Problem

_SLACK = 3  # On the tolerance, which the held-out photons' noise dwarfs. Set by hand.
_MOST_STEPS = 300  # Of one solve, since MLEM sharpens stars for thousands. Set by hand.
_DOUBT = 1.0  # Standard errors by which a candidate must beat an earlier one. Set by hand.


class Verdict(NamedTuple):
    """How well each candidate predicted the unseen photons of one sample, or of several."""

    names: Sequence[str]
    errors: Tensor  # Mean squared errors, each with the same constant added.
    variances: Tensor  # Of the difference between any two.

    @property
    def winner(self) -> str:
        best = 0
        for rival in range(1, len(self.names)):
            if self._excess(rival, best)[1] > _DOUBT:
                best = rival
        return self.names[best]

    @property
    def note(self) -> Diagnostic:
        best = self.names.index(self.winner)
        others = [i for i in range(len(self.names)) if i != best]
        excess, sigmas = ([self._excess(best, i)[k] for i in others] for k in (0, 1))
        names = [self.names[i] for i in others]
        return finding(
            "prior-chosen", prior=self.winner, others=names, excess=excess, sigmas=sigmas
        )

    def _excess(self, first: int, second: int) -> tuple[float, float]:
        """Of the second's error over the first's, also in standard errors."""
        excess = float(self.errors[second] - self.errors[first])
        return excess, excess / (math.sqrt(self.variances[first, second]) or math.inf)


def pooled(verdicts: Sequence[Verdict]) -> Verdict:
    errors = torch.stack([verdict.errors for verdict in verdicts]).mean(0)
    variances = torch.stack([verdict.variances for verdict in verdicts]).mean(0) / len(verdicts)
    return Verdict(verdicts[0].names, errors, variances)


def compare_priors(task: Task) -> list[Verdict]:
    """How well each prior predicts the photons that it has not seen, for each sample."""
    search, candidates = task.method.search, task.method.candidates
    seen, unseen = hold_out(task.likelihood)
    quiet = replace(search, tol=_SLACK * search.tol, callback=None, writer=None)
    if task.likelihood.linear:
        quiet = replace(quiet, max_iterations=min(search.max_iterations, _MOST_STEPS))
    trial = replace(task, likelihood=seen, method=replace(task.method, search=quiet))

    def images(name: str) -> Tensor:
        return torch.cat([choice.image for choice in solve_by(candidates[name], trial).choices])

    return score(trial.problem(), unseen, list(candidates), images)


def hold_out(likelihood: Likelihood) -> tuple[Likelihood, Tensor]:
    parts = [split_photons(take(likelihood, [s])) for s in range(len(likelihood.counts))]
    return concatenate([seen for seen, _ in parts]), torch.cat([unseen for _, unseen in parts])


def score(
    problem: Problem, unseen: Tensor, names: Sequence[str], images: Callable[[str], Tensor]
) -> list[Verdict]:
    """`images` come from the counts of `problem`. The errors are in the images' units."""
    found, scores = [images(name) for name in names], []
    for sample in range(len(unseen)):
        single = take(problem, [sample])
        rates = single.rate(torch.stack([image[sample] for image in found]))
        rate = rates.mean(0, keepdim=True)
        weights = single.likelihood.sensitivity(rate)
        misfits = risk.to_image(single, weights, rates - unseen[sample], DAMPING)
        # A difference of two errors is linear in the unseen counts, so its variance is known.
        pulls = risk.from_image(single, weights, misfits, DAMPING) * 2 / misfits[0].numel()
        noise = (rate + single.likelihood.counts) / 2 * (1 - PHOTONS) / PHOTONS
        variances = [((pulls - pull) ** 2 * noise).flatten(1).sum(1) for pull in pulls]
        errors = misfits.flatten(1).cpu().double().square().mean(1)
        scores.append(Verdict(names, errors, torch.stack(variances).cpu()))
    return scores
