"""Choose among priors by photons that none of them has seen."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._backend.batches import concatenate, take
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.models.base import Likelihood
from torchpwp.reconstruction import strengths
from torchpwp.reconstruction.folds import split_photons
from torchpwp.reconstruction.strengths import DOUBT, Contest, Judge
from torchpwp.reconstruction.task import Task
from torchpwp.solvers.problem import Problem

_SLACK = 3  # On the tolerance, which the held-out photons' noise dwarfs. Set by hand.
_MOST_STEPS = 300  # Of one solve, since MLEM sharpens stars for thousands. Set by hand.


class Verdict(NamedTuple):
    """How well each candidate predicted the unseen photons of one sample, or of several."""

    names: Sequence[str]
    errors: Tensor  # Mean squared errors, each with the same constant added.
    variances: Tensor  # Of the difference between any two.
    strengths: Sequence[float] = ()  # At which each did best, unless each chose its own μ.

    @property
    def winner(self) -> str:
        best = 0
        for rival in range(1, len(self.names)):
            if self._excess(rival, best)[1] > DOUBT:
                best = rival
        return self.names[best]

    @property
    def strength(self) -> tuple[float, ...]:
        """The winner's, or none."""
        return tuple(self.strengths[self.names.index(self.winner) :][:1])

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
    each = zip(*(verdict.strengths for verdict in verdicts), strict=False)
    return Verdict(verdicts[0].names, errors, variances, list(map(statistics.median, each)))


def compare_priors(task: Task) -> list[Verdict]:
    """How well each prior, at its best, predicts the photons that it has not seen, by sample."""
    search, candidates, tunes = task.method.search, task.method.candidates, strengths.may_tune(task)
    seen, unseen = hold_out(task.likelihood)
    quiet = replace(search, tol=_SLACK * search.tol, callback=None, writer=None)
    if task.likelihood.linear:
        quiet = replace(quiet, max_iterations=min(search.max_iterations, _MOST_STEPS))
    trial = replace(task, likelihood=seen, method=replace(task.method, search=quiet, tuned=False))
    judges = _judges(trial.problem(), unseen)
    contest, rates, found = Contest(trial, judges), dict[str, Tensor](), {}
    # A search comes last, since it gives up once it cannot catch up with the others.
    for name in sorted(candidates, key=lambda name: candidates[name].mu_choice == "search"):
        rates[name], found[name] = contest.enter(candidates[name], tunes)
    verdicts = []
    for sample, judge in enumerate(judges):
        verdict = _verdict(judge, list(candidates), [rates[n][sample, None] for n in candidates])
        best = [found[name][sample] for name in candidates] if tunes else []
        verdicts.append(verdict._replace(strengths=best))
    return verdicts


def hold_out(likelihood: Likelihood) -> tuple[Likelihood, Tensor]:
    parts = [split_photons(take(likelihood, [s])) for s in range(len(likelihood.counts))]
    return concatenate([seen for seen, _ in parts]), torch.cat([unseen for _, unseen in parts])


def score(
    problem: Problem, unseen: Tensor, names: Sequence[str], images: Callable[[str], Tensor]
) -> list[Verdict]:
    """`images` come from the counts of `problem`. The errors are in the images' units."""
    found = [images(name) for name in names]
    return [
        _verdict(judge, names, [judge.problem.rate(image[sample, None]) for image in found])
        for sample, judge in enumerate(_judges(problem, unseen))
    ]


def _judges(problem: Problem, unseen: Tensor) -> list[Judge]:
    return [Judge(take(problem, [s]), one) for s, one in enumerate(unseen.split(1))]


def _verdict(judge: Judge, names: Sequence[str], rates: list[Tensor]) -> Verdict:
    stacked = torch.cat(rates)
    return Verdict(names, judge.errors(stacked), judge.variances(stacked))
