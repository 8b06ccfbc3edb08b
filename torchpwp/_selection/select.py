"""Choose μ for each sample, and return the reconstruction at it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.batches import restore_leading, take
from torchpwp._core.modes import full_precision
from torchpwp._criteria import fit
from torchpwp._criteria.whiteness import WhitenessLoss
from torchpwp._models.base import CountModel
from torchpwp._models.transmission import Transmission
from torchpwp._priors.base import Prior
from torchpwp._selection import descent, minimum, scorers
from torchpwp._selection.board import Board
from torchpwp._selection.curve import Curve, Scorer, Search, Trial
from torchpwp._selection.result import Selection
from torchpwp._selection.runner import Observer, Runner, Track
from torchpwp._solver.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp._solver.layer import ADMM
from torchpwp._solver.problem import Problem

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

Criterion = str | Callable[[Tensor, Tensor], Tensor]
CRITERIA = ("whiteness",)
METHODS = ("auto", "grid", "gradient")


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
) -> Selection:
    """Choose μ separately for each sample of the counts `y`. The layer is left as it is.

    Args:
        criterion: "whiteness", a `WhitenessLoss`, or a function `(rate, counts)` that returns one
            score per sample, lowest best.
        method: "auto" brackets the minimum with warm-started solves. "grid" sweeps in batches.
            Both find their own range of μ. "gradient" descends on log μ from the layer's own.
        grid: The values of μ to try, and no others.
        tol, max_iterations: For each solve, as in `ADMM.solve`.
        callback: Called with each `Trial`, for example to show progress.
        writer: A TensorBoard `SummaryWriter` to log each trial to.
    """
    if not isinstance(layer, ADMM):
        raise TypeError(f"layer must be an ADMM, not {type(layer).__name__}; see also reconstruct")
    checks.check_choice(method, "method", METHODS)
    tol = checks.check_number(tol, "tol", sign="non-negative")
    max_iterations = checks.check_integer(max_iterations, "max_iterations")
    given = None if grid is None else _checked_grid(grid)
    if given and method == "gradient":
        raise ValueError("grid does not go with method='gradient', which starts from layer.log_mu")
    counts, leading = layer._counts(y)
    observers: list[Observer] = [] if callback is None else [lambda trial, _: callback(trial)]

    with torch.inference_mode(False), torch.no_grad(), full_precision(counts.device):
        problem = layer._pose(counts.detach().clone())
        name, scorer, shape = _resolve(criterion, problem, leading)
        if writer is not None:
            observers.append(Board(writer, name, batched=len(problem.curvature) > 1))
        runner = Runner(
            layer, problem, scorer, tol, max_iterations, observers, method == "gradient"
        )
        starts = _first_guess(layer, problem)
        if method == "gradient" and not isinstance(layer, _Unstarted):
            starts = layer._mu(None, leading, counts).tolist()
        curves = [Curve(1.0, given) if given else Curve(mu) for mu in starts]
        search = minimum.sweep_given if given else _SEARCHES[method]
        positions: list[float] = []
        images: list[Tensor] = []
        for group in runner.groups():
            tracks = [Track(sample, curves[sample]) for sample in group]
            positions += runner.run(tracks, [search(track.curve, shape) for track in tracks])
            images += [
                outcome.image for outcome in runner.outcomes(tracks, positions[group.start :])
            ]
        if writer is not None:
            writer.flush()
        return _summarize(problem, torch.cat(images), curves, positions, name, leading)


class _Unstarted(ADMM):
    """A layer whose `log_mu` nobody chose, so that descent had better start from a guess."""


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
    return select_mu(
        _Unstarted(model, prior, update=update, beta=beta),
        y,
        criterion=criterion,
        method=method,
        grid=grid,
        tol=tol,
        max_iterations=max_iterations,
        callback=callback,
        writer=writer,
    )


_SEARCHES: dict[str, Callable[[Curve, minimum.Shape], Search]] = {
    "auto": minimum.bracket,
    "grid": minimum.sweep,
    "gradient": descent.descend,
}


def _checked_grid(grid: Any) -> dict[float, float]:
    values = checks.as_float(grid, "grid").detach().cpu().double()
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"grid must list values of mu, but has shape {tuple(values.shape)}")
    checks.check_values(values, "every mu in grid", sign="positive")
    return {float(np.log2(mu)): mu for mu in values.tolist()}


def _resolve(
    criterion: Criterion, problem: Problem, leading: tuple[int, ...]
) -> tuple[str, Scorer, minimum.Shape]:
    if isinstance(criterion, WhitenessLoss):
        return "whiteness", scorers.whiteness_scorer(criterion.center), minimum.WhitenessShape()
    if callable(criterion):
        name = getattr(criterion, "__name__", type(criterion).__name__)
        return name, scorers.custom_scorer(criterion, problem, leading), minimum.AnyShape()
    checks.check_choice(criterion, "criterion", CRITERIA)
    return criterion, scorers.whiteness_scorer(True), minimum.WhitenessShape()


def _first_guess(layer: ADMM, problem: Problem) -> list[float]:
    """The μ at which the noise pulls on a pixel about as hard as the prior can."""
    return ((3 if isinstance(layer.model, Transmission) else 1) * problem.scene.noise).tolist()


def _summarize(
    problem: Problem,
    images: Tensor,
    curves: Sequence[Curve],
    positions: Sequence[float],
    criterion: str,
    leading: tuple[int, ...],
) -> Selection:
    chosen = [curve.trials[position] for curve, position in zip(curves, positions, strict=True)]
    longest = max(len(curve.trials) for curve in curves)
    tried = [[curve.trials[position] for position in curve.positions()] for curve in curves]
    tried = [trials + trials[-1:] * (longest - len(trials)) for trials in tried]
    residuals, warnings = torch.empty_like(problem.likelihood.counts), []
    for sample, (curve, trial) in enumerate(zip(curves, chosen, strict=True)):
        own = take(problem, [sample])
        residuals[sample] = fit.residual(own.likelihood, own.rate(images[sample, None]))[0]
        index = ", ".join(str(i) for i in np.unravel_index(sample, leading)) if leading else ""
        label = f"sample {index}: " if len(curves) > 1 else ""
        warnings += [label + text for text in _warnings(own, curve, trial)]

    def shaped(values: Any) -> Tensor:
        return restore_leading(images.new_tensor(values), leading)

    return Selection(
        image=restore_leading(images, leading),
        mu=shaped([trial.mu for trial in chosen]),
        mus=shaped([[trial.mu for trial in trials] for trials in tried]),
        scores=shaped([[trial.score for trial in trials] for trials in tried]),
        criterion=criterion,
        converged=shaped([trial.converged for trial in chosen]).bool(),
        warnings=warnings,
        counts=restore_leading(problem.likelihood.counts, leading),
        residual=restore_leading(residuals, leading),
    )


def _warnings(problem: Problem, curve: Curve, chosen: Trial) -> list[str]:
    if not problem.likelihood.counts.any():
        return ["the counts are all zero, so there is nothing to reconstruct and no mu to choose"]
    if chosen.converged:
        return curve.warnings
    return [
        *curve.warnings,
        f"the solver did not converge in {chosen.iterations} iterations at mu = {chosen.mu:.3g}, "
        "which can also bias the choice of mu; raise max_iterations",
    ]
