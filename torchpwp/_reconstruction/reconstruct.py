"""The one call that most users need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torchpwp._core import checks
from torchpwp._models.base import CountModel
from torchpwp._priors.base import Prior
from torchpwp._reconstruction.task import Task
from torchpwp._selection.curve import Trial
from torchpwp._selection.result import Selection
from torchpwp._selection.select import Options
from torchpwp._selection.strategy import Criterion
from torchpwp._solver.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp._solver.inputs import checked_model
from torchpwp._solver.layer import ADMM
from torchpwp._solver.splitting import Scheme

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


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
    calibrate: bool = True,
) -> Selection:
    """From counts to an image: build a layer, and call `select_mu` on it.

    `y` is a tensor or a NumPy array, and the results are tensors. `mu` skips the search.

    Args:
        prior: A `Prior`, a `Network` or a name. None and "tv" are the paper's method. "network",
            "restore" and "ct" are shipped weights. "weighted-tv" smooths less where it is bright.
            "auto" chooses among "network", "tv" and "weighted-tv" by held-out photons.
        debias: Give an emission image back the counts that the prior took from it. The result is
            then not the exact minimiser. The network always does so.
        calibrate: For `Transmission` through a `Radon`, find and mend dead pixels, stripes, an
            unsteady beam and a cut-off object. `notes` say what was found.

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
    chosen = prior if isinstance(prior, str) else layer.prior
    return (task.calibrated(chosen) if calibrate else task).solve(chosen)
