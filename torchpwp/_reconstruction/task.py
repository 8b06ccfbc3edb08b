"""Carry one reconstruction through: calibration, the choice of prior, the search and debias."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._calibration.calibrate import SMALLEST, calibrate
from torchpwp._calibration.extent import widened
from torchpwp._calibration.sinogram import Sinogram, coarse_noise_factor
from torchpwp._core import checks
from torchpwp._core.batches import take
from torchpwp._criteria import fit
from torchpwp._criteria.whiteness import WhitenessLoss
from torchpwp._models.base import CountModel, Likelihood
from torchpwp._models.emission import EmissionLikelihood
from torchpwp._network.unet import Network
from torchpwp._network.views import UnservedError, views_of
from torchpwp._operators.base import LinearOperator
from torchpwp._operators.tomography.radon import Radon
from torchpwp._priors.base import Prior
from torchpwp._priors.total_variation import TotalVariation
from torchpwp._reconstruction import contest
from torchpwp._reconstruction.named import NAMES, named_prior
from torchpwp._selection.curve import Guard, Lead
from torchpwp._selection.fixed import network_choices
from torchpwp._selection.result import Selection
from torchpwp._selection.select import Options, choosing
from torchpwp._selection.strategy import COLOURED
from torchpwp._selection.summary import Choice, summarize
from torchpwp._solver.inputs import checked_counts
from torchpwp._solver.photometry import debiased
from torchpwp._solver.posing import pose
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import Scheme
from torchpwp._solver.state import State

_NEARLY_WHITE = 2.25
_USUAL_MU = 0.4  # Over the first guess, for a scan.
_CONTEST_SLACK = 3  # The held-out photons' noise dwarfs this looser tolerance.

# A smaller slice is quick to search, and its μ scatters too much to serve others.
_RAYS_TO_LEAD = 1 << 15


@dataclass(frozen=True)
class Task:
    """Counts, their model and the options of the search: all but the prior."""

    operator: LinearOperator
    likelihood: Likelihood
    leading: tuple[int, ...]
    options: Options
    scheme: Scheme
    spacing: tuple[float, ...] | None = None  # For the kinds of TV that have names.
    debias: bool = False
    margin: int = 0  # Pixels round the image that are solved for, and then cut off.
    notes: Sequence[Sequence[str]] = ()  # For each sample.
    is_scan: bool = False  # And calibrated.
    starts: Sequence[State | None] = ()  # For each sample of a scan.
    lead: Lead | None = None
    mean_weight: float | None = None  # Of "weighted-tv", over the image that this is a part of.

    @staticmethod
    def of(y: Any, model: CountModel, options: Options, scheme: Scheme) -> Task:
        counts, leading = checked_counts(y, model, torch.get_default_dtype())
        with choosing(counts):
            likelihood = model.likelihood_of(counts.detach().clone())
        return Task(model.operator, likelihood, leading, options, scheme)

    def calibrated(self, prior: Prior | str = "tv") -> Task:
        # A map of weights fits only the image that was asked for.
        may_widen = not isinstance(getattr(prior, "weights", None), Tensor)
        if type(self.operator) is not Radon or isinstance(self.likelihood, EmissionLikelihood):
            return self
        with choosing(self.likelihood.counts):
            found = calibrate(self.operator, self.likelihood, may_widen=may_widen)
        operator = widened(self.operator, found.margin)
        return replace(
            self,
            operator=operator,
            likelihood=found.likelihood,
            margin=found.margin,
            notes=found.notes,
            is_scan=True,
            starts=found.starts,
        )

    def solve(self, prior: Prior | str) -> Selection:
        with choosing(self.likelihood.counts):
            if prior == "auto":
                return self._by_contest()
            if isinstance(prior := self.resolved(prior), Network):
                self.options.refuse_for_the_network()
            problem, choices = self._choices(prior)
            return self._summary(problem, choices)

    def scores(self) -> list[contest.Scores]:
        """How well each prior predicts the photons that it has not seen, for each sample."""
        if self.options.given:
            raise ValueError(
                'mu and grid do not go with the prior "auto", as each prior has its own'
            )
        with choosing(self.likelihood.counts):
            seen, unseen = contest.hold_out(self.likelihood)
            tol = _CONTEST_SLACK * self.options.tol
            quiet = replace(self.options, tol=tol, callback=None, writer=None)
            trial = replace(self, likelihood=seen, options=quiet)

            def images(name: str) -> Tensor:
                return torch.cat([choice.image for choice in trial._choices(name)[1]])

            problem = trial._posed(TotalVariation())
            return contest.score(problem, unseen, self._contestants(), images)

    def _contestants(self) -> list[str]:
        """The likeliest winner comes first."""
        names = ["tv", "weighted-tv"] if isinstance(self.likelihood, EmissionLikelihood) else ["tv"]
        try:
            views_of(self.operator, self.likelihood, self.leading)
        except UnservedError:
            return names
        return ["network", *names]

    def _by_contest(self) -> Selection:
        scores = self.scores()
        choices: dict[int, Choice] = {}
        winners = [own.winner for own in scores]
        for name in dict.fromkeys(winners):
            samples = [sample for sample, winner in enumerate(winners) if winner == name]
            problem, found = self._choices(name, samples)
            choices.update(zip(samples, found, strict=True))
        ordered = [
            choices[sample]._replace(notes=(own.note, *choices[sample].notes))
            for sample, own in enumerate(scores)
        ]
        selection = self._summary(problem, ordered)
        return replace(selection, priors=tuple(winners))

    def _guards(self) -> list[Guard]:
        counts, angles = self.likelihood.counts, self.operator.geometry.angles  # type: ignore[union-attr]
        if min(counts.shape[1:]) < SMALLEST or isinstance(self.options.criterion, WhitenessLoss):
            return []
        white = _NEARLY_WHITE + 10 / counts[0].numel() ** 0.5
        factors = (
            coarse_noise_factor(Sinogram.of(take(self.likelihood, [i]), angles))
            for i in range(len(counts))
        )
        return [
            Guard(white, math.log2(_USUAL_MU / factor**0.5), self.lead, start)
            for factor, start in itertools.zip_longest(factors, self.starts)
        ]

    def as_lead(self, selection: Selection) -> Lead | None:
        """For one slice of a scan and its result, what the other slices may start from."""
        if not self.is_scan or self.options.name != "whiteness" or selection.scores.numel() < 2:
            return None
        if self.likelihood.counts.numel() < _RAYS_TO_LEAD:
            return None
        with choosing(self.likelihood.counts):
            position = math.log2(selection.mu / self._posed(TotalVariation()).mu_guess)
        score = float(selection.scores[(selection.mus - selection.mu).abs().argmin()])
        coloured = any(note.startswith(COLOURED) for note in selection.notes)
        usual = coloured or (abs(position) < 5 and not selection.warnings)
        correlation = float(fit.neighbour_correlation(selection.residual[None]))
        return Lead(round(8 * position) / 8, score, coloured, correlation) if usual else None

    def _summary(self, problem: Problem, choices: list[Choice]) -> Selection:
        for sample, notes in enumerate(self.notes):
            choices[sample] = choices[sample]._replace(notes=(*notes, *choices[sample].notes))
        selection = summarize(problem, choices, self.options.name, self.leading)
        if not (margin := self.margin):
            return selection
        return replace(
            selection, image=selection.image[..., margin:-margin, margin:-margin].contiguous()
        )

    def resolved(self, prior: Prior | str) -> Prior:
        if not isinstance(prior, str):
            return prior
        name = checks.check_choice(prior, "prior", NAMES)
        return named_prior(
            name, self.operator, self.likelihood, self.leading, self.spacing, self.mean_weight
        )

    def _posed(self, prior: Prior) -> Problem:
        return pose(self.operator, self.likelihood, prior, self.leading)

    def _choices(
        self, prior: Prior | str, samples: Sequence[int] | None = None
    ) -> tuple[Problem, list[Choice]]:
        if not isinstance(prior := self.resolved(prior), Network):
            problem = self._posed(prior)
            plain = type(prior) is TotalVariation and prior.weights is None
            guards = self._guards() if plain and self.is_scan else ()
            found = self.options.search(
                problem, self.scheme, self.leading, samples=samples, guards=guards
            )
            if self.debias:
                pairs = zip(samples or range(len(found)), found, strict=True)
                found = [_debiased(take(problem, [sample]), choice) for sample, choice in pairs]
            return problem, found
        problem = self._posed(TotalVariation())
        mu = torch.full_like(problem.noise, *(self.options.given or {0: 1.0}).values())
        found = network_choices(prior, self.operator, problem, self.leading, mu)
        return problem, found if samples is None else [found[sample] for sample in samples]


def _debiased(problem: Problem, choice: Choice) -> Choice:
    likelihood = problem.likelihood
    if not isinstance(likelihood, EmissionLikelihood):
        return choice._replace(notes=("debias was left out: attenuation holds no counts",))
    image = debiased(problem.operator, likelihood, choice.image, problem.basis.periodic)
    before, after = float(choice.image.sum()), float(image.sum())
    change = after / before - 1 if before else 0
    note = f"debias changed the total by {change:+.1%}, to keep the counts"
    return choice._replace(image=image, notes=(note,))
