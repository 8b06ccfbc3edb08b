"""Find the strength at which a candidate best predicts the photons that it has not seen.

A strength is a factor on the μ that the candidate would start from, so it carries over from the
photons that were seen to all of them, and from a part of an image to the whole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, take
from torchpwp.criteria import risk
from torchpwp.criteria.checks import variance
from torchpwp.reconstruction.folds import DAMPING, PHOTONS
from torchpwp.reconstruction.solving import answer_of, solve_by
from torchpwp.reconstruction.task import Task
from torchpwp.selection import minimum
from torchpwp.selection.curve import Curve, Fitted, Search
from torchpwp.selection.runner import Runner, Track
from torchpwp.solvers.assembly import pilot
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor

# All set on the emission problems of `experiments.family`.
_MANY_COUNTS, _MOST_DAMPING = 1 << 15, 0.3  # Fewer counts than that need more damping.
_FIRST, _FIRST_OF_A_SCAN = 0.0, 3.0  # Octaves from the first guess to the usual least error.
_REACH = 4  # A walk gives up on a lead of so many times what its last step changed.
_PARABOLAS = 2  # Through the least error, while it is near enough to the rivals' to matter.
_NETWORK_TRIALS = 2  # Beside its trained strength.
DOUBT = 1.0  # Standard errors by which a candidate or a strength must beat an earlier one.


class Judge:
    """Scores the images of one sample by its unseen photons, in the image's units."""

    def __init__(self, problem: Problem, unseen: Tensor) -> None:
        """`problem` holds the photons that were seen."""
        likelihood, rate = problem.likelihood, problem.rate(problem.start)
        self.problem, self._unseen = problem, unseen
        self._weights = likelihood.sensitivity(rate)
        if likelihood.linear:  # Or else the noise of a few dim rays would outweigh all the others.
            self._weights = 1 / per_sample(likelihood.mean(likelihood.slope(rate)), rate)
        self._damping = float(
            np.clip(DAMPING * _MANY_COUNTS / rate.numel(), DAMPING, _MOST_DAMPING)
        )

    def in_the_image(self, difference: Tensor) -> Tensor:
        """Return a difference of rates as one of images."""
        return risk.to_image(self.problem, self._weights, difference, self._damping)

    def errors(self, rates: Tensor) -> Tensor:
        """Return the mean squared errors, each with the same constant added."""
        misfits = self.in_the_image(rates - self._unseen)
        return misfits.flatten(1).cpu().double().square().mean(1)

    def variances(self, rates: Tensor) -> Tensor:
        """Return that of the difference of any two errors, which is linear in the unseen counts."""
        images = self.in_the_image(rates - rates[:1])
        pulls = risk.from_image(self.problem, self._weights, images, self._damping)
        pulls = pulls * 2 / images[0].numel()
        rate = (rates.mean(0, keepdim=True) + self.problem.likelihood.counts) / 2
        noise = rate * (1 - PHOTONS) / PHOTONS
        return torch.stack([((pulls - one) ** 2 * noise).flatten(1).sum(1) for one in pulls]).cpu()

    def lead(self, rate: Tensor, other: Tensor) -> float:
        """Return by how many standard errors `rate` predicts better than `other`."""
        rates = torch.cat([rate, other])
        error = math.sqrt(self.variances(rates)[0, 1]) or math.inf
        return float(self.errors(rates).diff()) / error


def may_tune(task: Task) -> bool:
    """Whether held-out photons may choose μ, and not the user's criterion or a scan's views.

    Noise that is not Poisson's is partly the same in the photons seen and unseen. An image that
    follows it would seem to predict them well, so each candidate then keeps its own rule.
    """
    search = task.method.search
    if search.criterion != "whiteness" or search.method != "auto" or task.calibration is not None:
        return False
    problem = task.problem()
    singles = (take(problem, [sample]) for sample in task.samples)
    return not any(variance.check(one, pilot(one), one.denoises)[0] for one in singles)


class Entry(NamedTuple):
    """A candidate's rates from the photons that were seen, and the strength of each."""

    rates: Tensor
    strengths: Sequence[float]


class Contest:
    """Candidates enter one by one, and each search gains from what the earlier ones found."""

    def __init__(self, task: Task, judges: Sequence[Judge]) -> None:
        """`task` holds the photons that were seen."""
        self._task, self._judges = task, judges
        self._least = [math.inf] * len(judges)  # Of the errors so far.
        self._ended: dict[tuple[int, float], float] = {}  # Positions, by sample and first μ.

    def enter(self, solver: Reconstructor, tunes: bool) -> Entry:
        """Run a candidate at its best strength or, unless `tunes`, by its own rule."""
        task, ones = self._task, [1.0] * len(self._judges)
        if solver.mu_choice == "search" and tunes:
            entry = self._searched(solver)
        elif solver.mu_choice == "search":
            entry = Entry(self._rates([c.image for c in solve_by(solver, task).choices]), ones)
        elif solver._is_network and tunes and not task.is_blurred_emission:
            entry = self._adjusted(solver)  # Under a blur or none, its own strength is as good.
        else:
            entry = Entry(self._rates(answer_of(solver, task).images.split(1)), ones)
        for sample, judge in enumerate(self._judges):
            error = float(judge.errors(entry.rates[sample, None]))
            self._least[sample] = min(self._least[sample], error)
        return entry

    def _rates(self, images: Sequence[Tensor]) -> Tensor:
        pairs = zip(self._judges, images, strict=True)
        return torch.cat([judge.problem.rate(image) for judge, image in pairs])

    def _errors(self, fitted: Fitted) -> Tensor:
        pairs = zip(fitted.samples, fitted.rate.split(1), strict=True)
        return torch.cat([self._judges[sample].errors(rate) for sample, rate in pairs])

    def _searched(self, solver: Reconstructor) -> Entry:
        """Search for the μ of least error, with warm starts."""
        problem, method = solver._problem(self._task), self._task.method
        runner = Runner(
            solver, problem, self._errors, method.search.tol, method.search.max_iterations
        )
        guesses, images, strengths = solver._first_mu(problem).tolist(), [], []
        for group in runner.groups():
            tracks = [Track(sample, Curve(guesses[sample])) for sample in group]
            positions = runner.run(tracks, [self._walk(t.sample, t.curve) for t in tracks])
            outcomes = runner.outcomes(tracks, positions)
            images += [image for outcome in outcomes for image in outcome.image.split(1)]
            strengths += [2**position for position in positions for _ in range(runner.channels)]
        if method.debias and problem.likelihood.linear:
            for sample, judge in enumerate(self._judges):
                physics = judge.problem.operator, judge.problem.likelihood
                images[sample] = debiased(*physics, images[sample], problem.basis.periodic)
        return Entry(self._rates(images), strengths)

    def _walk(self, sample: int, curve: Curve) -> Search:
        """Walk by octaves to the least error, but give up once that cannot be the least of all."""
        shape, key, rival = minimum.AnyShape(), (sample, curve.origin), self._least[sample]
        first = self._ended.get(key, _FIRST if self._task.is_blurred_emission else _FIRST_OF_A_SCAN)
        yield [first - 1]
        yield [first]
        for wanted in minimum.widen(curve, shape, [1.0]):
            best, second = sorted(curve.trials.values(), key=lambda trial: trial.score)[:2]
            # An image that is still flat says nothing of what a larger μ would gain.
            moves = not math.isclose(best.dispersion, second.dispersion, rel_tol=0.01)
            if moves and best.score - rival > _REACH * (second.score - best.score):
                break
            yield wanted
        self._ended[key] = min(curve.trials, key=curve.score)
        for _ in range(_PARABOLAS):
            if (lowest := shape.minimum(curve)) is None:
                break
            positions = curve.positions()
            before, after = positions[positions.index(lowest) - 1 :][:3:2]
            rise = max(curve.score(before), curve.score(after)) - curve.score(lowest)
            vertex = round(4 * minimum.parabola_vertex(curve, before, lowest, after)) / 4
            if vertex in curve.trials or curve.score(lowest) - rise / 4 > rival:
                break
            yield [vertex]
        return min(curve.trials, key=curve.score)

    def _adjusted(self, network: Reconstructor) -> Entry:
        """Walk by octaves from a network's trained strength, while the gain is beyond doubt."""

        def rates_at(strengths: Sequence[float]) -> Tensor:
            method = replace(self._task.method, strengths=tuple(strengths))
            return self._rates(
                answer_of(network, replace(self._task, method=method)).images.split(1)
            )

        strengths, factors = [1.0] * len(self._judges), dict.fromkeys(self._task.samples, 2.0)
        rates = rates_at(strengths)
        for _ in range(_NETWORK_TRIALS):
            others = rates_at(tried := [s * factors.get(i, 1) for i, s in enumerate(strengths)])
            for sample in list(factors):
                lead = self._judges[sample].lead(others[sample, None], rates[sample, None])
                if lead > DOUBT:
                    rates[sample], strengths[sample] = others[sample], tried[sample]
                elif lead < -DOUBT and tried[sample] == 2:
                    factors[sample] = 0.5
                else:
                    del factors[sample]
            if not factors:
                break
        return Entry(rates, strengths)
