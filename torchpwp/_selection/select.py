"""Choose μ for each sample, and return the reconstruction at it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.modes import full_precision
from torchpwp._display.board import Board
from torchpwp._models.base import CountModel
from torchpwp._network.layer import Unrolled
from torchpwp._priors.total_variation import TotalVariation
from torchpwp._selection.curve import Curve, Guard, Trial
from torchpwp._selection.fixed import network_choices
from torchpwp._selection.result import Selection
from torchpwp._selection.runner import Observer, Runner, Track
from torchpwp._selection.strategy import METHODS, Criterion, criterion_name, strategy
from torchpwp._selection.summary import Choice, summarize
from torchpwp._solver.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp._solver.inputs import checked_counts, checked_model, flat_mu
from torchpwp._solver.layer import ADMM
from torchpwp._solver.posing import pose_counts
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import Scheme

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def select_mu(
    layer: ADMM | Unrolled,
    y: Any,
    *,
    criterion: Criterion = "whiteness",
    method: str = "auto",
    grid: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    callback: Callable[[Trial], None] | None = None,
    writer: SummaryWriter | None = None,
    model: CountModel | None = None,
) -> Selection:
    """Choose μ separately for each sample of the counts `y`. The layer is left as it is.

    An `Unrolled` layer keeps its own μ, and only its result is judged.

    Args:
        criterion: "whiteness"; "risk", an estimate of the error; the discrepancy principles "adp"
            and "nedp"; a `WhitenessLoss`; or a function `(rate, counts)` that returns one score
            per sample, lowest best.
        method: "auto" brackets the minimum with warm-started solves. "grid" sweeps in batches.
            Both find their own range of μ. "gradient" descends on log μ from the layer's own.
        grid: The values of μ to try, and no others.
        tol, max_iterations: For each solve, as in `ADMM.solve`.
        callback: Called with each `Trial`, for example to show progress.
        writer: A TensorBoard `SummaryWriter` to log each trial to.
        model: The physics of these counts, in place of the layer's own.
    """
    if not isinstance(layer, ADMM | Unrolled):
        raise TypeError(f"layer must be an ADMM, not {type(layer).__name__}; see also reconstruct")
    options = Options.checked(criterion, method, grid, tol, max_iterations, callback, writer)
    model = checked_model(layer.model if model is None else model)
    counts, leading = checked_counts(y, model, layer.log_mu.dtype)
    with choosing(counts):
        counts, mu = counts.detach().clone(), flat_mu(None, layer.log_mu, leading, counts)
        if isinstance(layer, Unrolled):
            options.refuse_for_the_network()
            problem = pose_counts(model, counts, TotalVariation())
            found = network_choices(layer.prior, model.operator, problem, leading, mu, layer.stages)
            return summarize(problem, found, "whiteness", leading)
        scheme = Scheme(layer.update, layer.beta)
        scheme.check(model.operator)
        problem = pose_counts(model, counts, layer.prior)
        starts = mu.tolist() if method == "gradient" else None
        found = options.search(problem, scheme, leading, starts=starts, unrolled=layer.iterations)
        return summarize(problem, found, options.name, leading)


@contextlib.contextmanager
def choosing(counts: Tensor) -> Iterator[None]:
    """No gradient is recorded, but a search may turn that on."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(counts.device):
        yield


@dataclass(frozen=True)
class Options:
    """The user's options for choosing μ."""

    criterion: Criterion
    method: str
    given: dict[float, float] | None  # The user's own values of μ, by position.
    tol: float
    max_iterations: int
    callback: Callable[[Trial], None] | None = None
    writer: SummaryWriter | None = None

    @staticmethod
    def checked(
        criterion: Criterion,
        method: str,
        grid: Any,
        tol: float,
        max_iterations: int,
        *watchers: Any,
    ) -> Options:
        checks.check_choice(method, "method", METHODS)
        tol = checks.check_number(tol, "tol", sign="non-negative")
        max_iterations = checks.check_integer(max_iterations, "max_iterations")
        given = None if grid is None else _checked_grid(grid)
        if given and method == "gradient":
            raise ValueError(
                "grid does not go with method='gradient', which starts from layer.log_mu"
            )
        criterion_name(criterion)
        return Options(criterion, method, given, tol, max_iterations, *watchers)

    @property
    def name(self) -> str:
        return criterion_name(self.criterion)

    def refuse_for_the_network(self) -> None:
        if self.name != "whiteness" or self.method != "auto" or len(self.given or ()) > 1:
            raise ValueError(
                "the network runs at its trained strength, so criterion, method and grid do not "
                'apply; give mu to change its strength, or search with the prior "tv"'
            )

    def search(
        self,
        problem: Problem,
        scheme: Scheme,
        leading: tuple[int, ...],
        *,
        samples: Sequence[int] | None = None,
        starts: list[float] | None = None,
        unrolled: int = 0,
        guards: Sequence[Guard] = (),
    ) -> list[Choice]:
        """For `samples`, or for all. Without `starts`, each search starts from a guess."""
        callback, writer, given = self.callback, self.writer, self.given
        observers: list[Observer] = [] if callback is None else [lambda trial, _: callback(trial)]
        plan = strategy(self.criterion, self.method, problem, leading, given=bool(given))

        def observed_as(name: str) -> list[Observer]:
            batched = len(problem.curvature) > 1
            return observers if writer is None else [*observers, Board(writer, name, batched)]

        first = observed_as("whiteness" if plan.whitens else plan.name)
        depth = unrolled if plan.differentiates else None
        runner = Runner(scheme, problem, plan.scorer, self.tol, self.max_iterations, first, depth)
        starts, choices = starts or _first_guess(problem), []
        for group in runner.groups(samples):
            tracks = [
                Track(
                    i,
                    Curve(1.0, given)
                    if given
                    else Curve(starts[i], guard=guards[i] if guards and plan.whitens else None),
                    first=guards[i].start if guards else None,
                )
                for i in group
            ]
            choices += plan.choose(runner, tracks, observed_as(plan.name))
        if writer is not None:
            writer.flush()
        return choices


def _checked_grid(grid: Any) -> dict[float, float]:
    values = checks.as_float(grid, "grid").detach().cpu().double()
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"grid must list values of mu, but has shape {tuple(values.shape)}")
    checks.check_values(values, "every mu in grid", sign="positive")
    return {float(np.log2(mu)): mu for mu in values.tolist()}


def _first_guess(problem: Problem) -> list[float]:
    return problem.mu_guess.tolist()
