"""Choose μ for each sample of a problem, by the score and the method that the options name."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import restore_leading, take
from torchpwp.criteria import fit
from torchpwp.criteria.checks.diagnosis import Diagnosis, diagnose
from torchpwp.criteria.discrepancy import approximate_discrepancy, nearly_exact_discrepancy
from torchpwp.criteria.whiteness import WhitenessLoss, precise_whiteness
from torchpwp.selection import descent, minimum, risk_search, roots
from torchpwp.selection.board import Board
from torchpwp.selection.curve import Curve, Fitted, Scorer, Search, Trial
from torchpwp.selection.runner import Observer, Runner, Track
from torchpwp.solvers.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor
from torchpwp.solvers.state import State

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


Criterion = str | Callable[[Tensor, Tensor], Tensor]
CRITERIA = ("whiteness", "risk", "held-out", "adp", "nedp")
_METHODS: dict[str, Callable[..., Search]] = {
    "auto": minimum.bracket,
    "grid": minimum.sweep,
    "gradient": descent.descend,
}
# In deblurring, all solves but the last have this factor on `tol`, up to this limit. Set by hand.
_SCOUTING, _LOOSEST = 10, 0.01


@dataclass(frozen=True)
class SearchOptions:
    """The checked arguments of `select_mu` that say how to search."""

    criterion: Criterion = "whiteness"
    method: str = "auto"
    grid: Any = None  # The only values of μ to try.
    tol: float = DEFAULT_TOLERANCE
    max_iterations: int = DEFAULT_MAX_ITERATIONS
    callback: Callable[[Trial], None] | None = None
    writer: SummaryWriter | None = None
    slack: float = 1.0  # A factor on `tol` for the solves on all the data, and not for a fold's.

    def __post_init__(self) -> None:
        checks.check_choice(self.method, "method", _METHODS)
        tol = checks.check_number(self.tol, "tol", sign="non-negative")
        steps = checks.check_integer(self.max_iterations, "max_iterations")
        vars(self).update(tol=tol, max_iterations=steps)
        if self.given and self.method == "gradient":
            raise ValueError(
                "grid does not go with method='gradient', which starts from layer.log_mu"
            )
        if self.criterion == "held-out" and self.method == "gradient":
            raise ValueError("criterion='held-out' has no gradient; use method='auto', or a grid")
        if not callable(self.criterion):
            checks.check_choice(self.criterion, "criterion", CRITERIA)

    @property
    def name(self) -> str:
        """The criterion's name, as `Selection` reports it."""
        if isinstance(self.criterion, str | WhitenessLoss):
            return self.criterion if isinstance(self.criterion, str) else "whiteness"
        return getattr(self.criterion, "__name__", type(self.criterion).__name__)

    @property
    def whitens(self) -> bool:
        """Whether solves are scored by whiteness, if only to start from or to check the model."""
        criterion = self.criterion
        return isinstance(criterion, WhitenessLoss) or criterion in CRITERIA[:3]

    @functools.cached_property
    def given(self) -> dict[float, float]:
        """The grid, by position."""
        if self.grid is None:
            return {}
        values = checks.as_float(self.grid, "grid").detach().cpu().double()
        if values.ndim != 1 or len(values) == 0:
            raise ValueError(f"grid must list values of mu, but has shape {tuple(values.shape)}")
        checks.check_values(values, "every mu in grid", sign="positive")
        return {float(np.log2(mu)): mu for mu in values.tolist()}


class Start(NamedTuple):
    """What the caller knows about one sample beforehand."""

    mu: float | None = None
    state: State | None = None
    # Takes the place of the search, which it is handed, so that it may cut it short or overrule it.
    supervise: Callable[[Track, Callable[..., Search]], Search] | None = None


class Choice(NamedTuple):
    """How one sample's search ended."""

    curve: Curve
    position: float
    image: Tensor
    whitest: Tensor | None = None  # The image whose residual speaks of the model, if any does.
    diagnosis: Diagnosis | None = None  # Of that image, if the search needed it.

    @property
    def trial(self) -> Trial:
        return self.curve.trials[self.position]


def search_mu(
    solver: Reconstructor,
    problem: Problem,
    options: SearchOptions,
    leading: tuple[int, ...],
    starts: Sequence[Start] = (),
    samples: Sequence[int] | None = None,
) -> list[Choice]:
    """Choose μ for each of `samples`, or of all, and solve there."""
    scorer, search = _scorer_and_search(options, problem, leading)
    descends = options.method == "gradient" and options.criterion not in ("adp", "nedp")
    observers = _observers(options, "whiteness" if options.whitens else options.name, problem)
    limits = options.slack * options.tol, options.max_iterations
    runner = Runner(solver, problem, scorer, *limits, observers, descends)
    scout = runner
    if _may_scout(options, problem) and options.tol < _LOOSEST:
        scout = replace(runner, tol=min(_SCOUTING * options.tol, _LOOSEST))
    guesses, given, choices = solver._first_mu(problem).tolist(), options.given, []
    for group in runner.groups(samples):
        tracks, searches = [], []
        for sample in group:
            mu, state, supervise = starts[sample] if starts else Start()
            curve = Curve(1.0, given) if given else Curve(mu or guesses[sample])
            tracks.append(Track(sample, curve, first=state))
            searches.append(supervise(tracks[-1], search) if supervise else search(curve))
        positions = scout.run(tracks, searches)
        if scout is not runner:
            runner.serve(list(zip(tracks, positions, strict=True)))
        choices += _finished(runner, options, tracks, positions)
    if options.writer is not None:
        options.writer.flush()
    return choices


def _may_scout(options: SearchOptions, problem: Problem) -> bool:
    """Return whether the search may try each μ at a looser tolerance.

    In deblurring, W settles long before the image. That is less sure for a scan, or for the risk.
    """
    usual = options.criterion == "whiteness" and options.method == "auto" and not options.given
    picture = problem.start.ndim == 3 and problem.starter.convolves
    return usual and picture and problem.likelihood.linear and not problem.denoises


def _scorer_and_search(
    options: SearchOptions, problem: Problem, leading: tuple[int, ...]
) -> tuple[Scorer, Callable[..., Search]]:
    """Return the function that scores a solution, and the search that suits it."""
    criterion = options.criterion
    search = minimum.sweep_given if options.given else _METHODS[options.method]
    if options.whitens:
        if criterion == "risk" and search is minimum.bracket:  # Its start need not be exact.
            search = functools.partial(search, resolutions=(1 / 4,))
        scorer = whiteness_scorer(getattr(criterion, "center", True))
        return scorer, functools.partial(search, shape=minimum.WhitenessShape())
    if callable(criterion):
        scorer = custom_scorer(criterion, problem, leading)
        return scorer, functools.partial(search, shape=minimum.AnyShape())
    # KL falls as μ grows, so ADP has one root at most. NEDP's target moves with μ too.
    margin, dense = 2 * (criterion == "nedp"), options.method == "grid"
    search = functools.partial(roots.find_root, margin=margin, dense=dense)
    return discrepancy_scorer(criterion), search


def _finished(
    runner: Runner, options: SearchOptions, tracks: list[Track], positions: list[float]
) -> list[Choice]:
    """Return each sample's choice, after the risk estimate has refined the whitest μ.

    That happens under `criterion="risk"`, and in denoising where the noise is as modelled.
    """
    whitest = {
        row: image
        for track, position, row, image in _by_row(runner, tracks, positions)
        # At a μ that the user forced, a coloured residual says nothing about the model.
        if options.whitens and (not (grid := track.curve.exact) or min(grid) < position < max(grid))
    }
    diagnoses: dict[int, Diagnosis] = {}
    if options.criterion == "risk":
        observers = _observers(options, "risk", runner.problem)
        tracks, positions = risk_search.refine(runner, tracks, positions, observers)
    elif options.criterion == "whiteness" and not options.given:
        problems = {row: take(runner.problem, [row]) for row in whitest}
        diagnoses = {row: diagnose(p, whitest[row]) for row, p in problems.items() if p.denoises}
        factors = {row: found.noise_factor for row, found in diagnoses.items()}
        positions = risk_search.correct_denoising(runner, tracks, positions, factors)
    return [
        Choice(track.curve, position, image, whitest.get(row), diagnoses.get(row))
        for track, position, row, image in _by_row(runner, tracks, positions)
    ]


def _by_row(
    runner: Runner, tracks: Sequence[Track], positions: Sequence[float]
) -> Iterator[tuple[Track, float, int, Tensor]]:
    """Yield the track, the chosen position, the index and the image of each row of the batch."""
    outcomes = runner.outcomes(tracks, positions)
    for track, position, outcome in zip(tracks, positions, outcomes, strict=True):
        for row, image in zip(runner.rows(track.sample), outcome.image.split(1), strict=True):
            yield track, position, row, image


def _observers(options: SearchOptions, score: str, problem: Problem) -> list[Observer]:
    """Return what is to be called after each trial: the user's callback, and TensorBoard."""
    callback, writer = options.callback, options.writer
    observers: list[Observer] = [] if callback is None else [lambda trial, _: callback(trial)]
    batched = len(problem.curvature) > 1
    return observers if writer is None else [*observers, Board(writer, score, batched)]


def whiteness_scorer(center: bool) -> Scorer:
    """Return the scorer of W, with the residual's mean subtracted if `center`."""

    def score(fitted: Fitted) -> Tensor:
        z = fit.residual(fitted.problem.likelihood, fitted.rate, center=center)
        return precise_whiteness(z, z.ndim - 1)

    return score


def discrepancy_scorer(name: str) -> Scorer:
    """Return the scorer of the discrepancy principle "adp" or "nedp"."""
    principle = approximate_discrepancy if name == "adp" else nearly_exact_discrepancy
    return lambda fitted: principle(fitted.problem.likelihood, fitted.rate)


def custom_scorer(
    criterion: Callable[[Tensor, Tensor], Tensor], whole: Problem, leading: tuple[int, ...]
) -> Scorer:
    """Return a scorer that calls the user's function `(rate, counts)`.

    The function always sees the user's own batch shape, so it may close over a reference. Samples
    that are not being scored, and masked pixels, have the rate equal to the counts.
    """
    counts, mask = whole.likelihood.measured(), whole.likelihood.mask

    def score_distinct(rate: Tensor, samples: list[int]) -> Tensor:
        index = torch.tensor(samples, device=rate.device)
        rates = counts.index_copy(0, index, rate)
        pair = [rates, counts] if mask is None else [t.where(mask > 0, 1) for t in (rates, counts)]
        scores = torch.as_tensor(criterion(*(restore_leading(tensor, leading) for tensor in pair)))
        if scores.numel() != len(counts):
            raise ValueError(
                f"the criterion must return one score per sample, shape {leading}, but returned "
                f"shape {tuple(scores.shape)}"
            )
        return scores.reshape(-1)[samples]

    def score(fitted: Fitted) -> Tensor:
        rate, samples = fitted.problem.likelihood.unshifted(fitted.rate), fitted.samples
        if len(set(samples)) == len(samples):
            return score_distinct(rate, samples)
        return torch.cat([score_distinct(rate[i : i + 1], [s]) for i, s in enumerate(samples)])

    return score
