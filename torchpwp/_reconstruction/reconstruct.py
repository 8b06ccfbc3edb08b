"""The one call that most users need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.batches import take
from torchpwp._models.base import CountModel, Likelihood
from torchpwp._models.emission import EmissionLikelihood
from torchpwp._network.unet import Network
from torchpwp._network.views import UnservedError, views_of
from torchpwp._operators.base import LinearOperator
from torchpwp._priors.base import Prior
from torchpwp._priors.total_variation import TotalVariation
from torchpwp._reconstruction import contest
from torchpwp._reconstruction.named import NAMES, named_prior
from torchpwp._selection.curve import Trial
from torchpwp._selection.fixed import network_choices
from torchpwp._selection.result import Selection
from torchpwp._selection.select import Options, choosing
from torchpwp._selection.strategy import Criterion
from torchpwp._selection.summary import Choice, summarize
from torchpwp._solver.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp._solver.inputs import checked_counts, checked_model
from torchpwp._solver.layer import ADMM
from torchpwp._solver.photometry import debiased
from torchpwp._solver.posing import pose
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import Scheme

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_CONTEST_SLACK = 3  # The held-out photons' noise dwarfs this looser tolerance.


def reconstruct(
    y: Any,
    model: CountModel,
    prior: Prior | str | None = None,
    *,
    mu: float | None = None,
    criterion: Criterion = "whiteness",
    method: str = "auto",
    grid: Any = None,
    update: str = "auto",
    beta: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    callback: Callable[[Trial], None] | None = None,
    writer: SummaryWriter | None = None,
    debias: bool = False,
) -> Selection:
    """From counts to an image: build a layer, and call `select_mu` on it.

    `y` is a tensor or a NumPy array, and the results are tensors. `mu` skips the search.

    Args:
        prior: A `Prior`, a `Network` or a name. None and "tv" are the paper's method. "network",
            "restore" and "ct" are shipped weights. "weighted-tv" smooths less where it is bright.
            "auto" chooses among "network", "tv" and "weighted-tv" by held-out photons.
        debias: Give an emission image back the counts that the prior took from it. The result is
            then not the exact minimiser. The network always does so.

    >>> truth = torch.zeros(32, 32)
    >>> truth[8:24, 8:24] = 20
    >>> model = Emission(Blur(gaussian_psf(5, 1.0)), background=1.0)
    >>> selection = reconstruct(model.sample(truth, torch.Generator().manual_seed(0)), model)
    >>> bool((selection.image - truth).norm() < 0.2 * truth.norm()), selection.warnings
    (True, [])
    """
    if mu is not None:
        if grid is not None:
            raise ValueError("give mu or grid, not both")
        grid, method = [checks.check_number(mu, "mu")], "auto"
    options = Options.checked(criterion, method, grid, tol, max_iterations, callback, writer)
    layer = ADMM(
        checked_model(model), None if isinstance(prior, str) else prior, update=update, beta=beta
    )
    task = replace(Task.of(y, model, options, Scheme(layer.update, layer.beta)), debias=debias)
    return task.solve(prior if isinstance(prior, str) else layer.prior)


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

    @staticmethod
    def of(y: Any, model: CountModel, options: Options, scheme: Scheme) -> Task:
        counts, leading = checked_counts(y, model, torch.get_default_dtype())
        with choosing(counts):
            likelihood = model.likelihood_of(counts.detach().clone())
        return Task(model.operator, likelihood, leading, options, scheme)

    def solve(self, prior: Prior | str) -> Selection:
        with choosing(self.likelihood.counts):
            if prior == "auto":
                return self._by_contest()
            if isinstance(prior := self.resolved(prior), Network):
                self.options.refuse_for_the_network()
            problem, choices = self._choices(prior)
            return summarize(problem, choices, self.options.name, self.leading)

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
        selection = summarize(problem, ordered, self.options.name, self.leading)
        return replace(selection, priors=tuple(winners))

    def resolved(self, prior: Prior | str) -> Prior:
        if not isinstance(prior, str):
            return prior
        name = checks.check_choice(prior, "prior", NAMES)
        return named_prior(name, self.operator, self.likelihood, self.leading, self.spacing)

    def _posed(self, prior: Prior) -> Problem:
        return pose(self.operator, self.likelihood, prior, self.leading)

    def _choices(
        self, prior: Prior | str, samples: Sequence[int] | None = None
    ) -> tuple[Problem, list[Choice]]:
        if not isinstance(prior := self.resolved(prior), Network):
            problem = self._posed(prior)
            found = self.options.search(problem, self.scheme, self.leading, samples=samples)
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
