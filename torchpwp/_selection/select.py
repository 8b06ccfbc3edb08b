"""Choose μ for each sample, and return the reconstruction at it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpwp._core import checks
from torchpwp._core.modes import full_precision
from torchpwp._display.board import Board
from torchpwp._models.base import CountModel
from torchpwp._priors.base import Prior
from torchpwp._selection.curve import Curve, Trial
from torchpwp._selection.result import Selection
from torchpwp._selection.runner import Observer, Runner, Track
from torchpwp._selection.strategy import METHODS, Criterion, strategy
from torchpwp._selection.summary import summarize
from torchpwp._solver.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp._solver.inputs import checked_counts, checked_model, flat_mu
from torchpwp._solver.layer import ADMM
from torchpwp._solver.posing import pose_counts
from torchpwp._solver.problem import Problem
from torchpwp._solver.splitting import Scheme

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def select_mu(
    layer: ADMM,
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
    if not isinstance(layer, ADMM):
        raise TypeError(f"layer must be an ADMM, not {type(layer).__name__}; see also reconstruct")
    return _select(
        layer,
        y,
        checked_model(layer.model if model is None else model),
        layer.log_mu,
        criterion,
        method,
        grid,
        tol,
        max_iterations,
        callback,
        writer,
    )


def reconstruct(
    y: Any,
    model: CountModel,
    prior: Prior | None = None,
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
) -> Selection:
    """From counts to an image: build the `ADMM` layer, and call `select_mu` on it.

    `y` is a tensor or a NumPy array, and the results are tensors. `mu` skips the search.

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
    layer = ADMM(model, prior, update=update, beta=beta)
    return _select(
        layer,
        y,
        checked_model(model),
        None,
        criterion,
        method,
        grid,
        tol,
        max_iterations,
        callback,
        writer,
    )


def _select(
    layer: ADMM,
    y: Any,
    model: CountModel,
    log_start: torch.Tensor | None,
    criterion: Criterion,
    method: str,
    grid: Any,
    tol: float,
    max_iterations: int,
    callback: Callable[[Trial], None] | None,
    writer: SummaryWriter | None,
) -> Selection:
    """Descent starts from `log_start`, or from a guess if that is None."""
    checks.check_choice(method, "method", METHODS)
    tol = checks.check_number(tol, "tol", sign="non-negative")
    max_iterations = checks.check_integer(max_iterations, "max_iterations")
    given = None if grid is None else _checked_grid(grid)
    if given and method == "gradient":
        raise ValueError("grid does not go with method='gradient', which starts from layer.log_mu")
    counts, leading = checked_counts(y, model, layer.log_mu.dtype)
    scheme = Scheme(layer.update, layer.beta)
    scheme.check(model.operator)
    observers: list[Observer] = [] if callback is None else [lambda trial, _: callback(trial)]

    with torch.inference_mode(False), torch.no_grad(), full_precision(counts.device):
        problem = pose_counts(model, counts.detach().clone(), layer.prior)
        plan = strategy(criterion, method, problem, leading, given=bool(given))

        def observed_as(name: str) -> list[Observer]:
            batched = len(problem.curvature) > 1
            return observers if writer is None else [*observers, Board(writer, name, batched)]

        first = observed_as("whiteness" if plan.whitens else plan.name)
        unrolled = layer.iterations if plan.differentiates else None
        runner = Runner(scheme, problem, plan.scorer, tol, max_iterations, first, unrolled)
        starts = _first_guess(problem)
        if method == "gradient" and log_start is not None:
            starts = flat_mu(None, log_start, leading, counts).tolist()
        choices = []
        for group in runner.groups():
            tracks = [Track(i, Curve(1.0, given) if given else Curve(starts[i])) for i in group]
            choices += plan.choose(runner, tracks, observed_as(plan.name))
        if writer is not None:
            writer.flush()
        return summarize(problem, choices, plan.name, leading)


def _checked_grid(grid: Any) -> dict[float, float]:
    values = checks.as_float(grid, "grid").detach().cpu().double()
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"grid must list values of mu, but has shape {tuple(values.shape)}")
    checks.check_values(values, "every mu in grid", sign="positive")
    return {float(np.log2(mu)): mu for mu in values.tolist()}


def _first_guess(problem: Problem) -> list[float]:
    return problem.mu_guess.tolist()
