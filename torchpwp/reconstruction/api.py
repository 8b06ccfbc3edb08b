"""From counts and their model to an image."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpwp._backend import checks
from torchpwp._backend.aliases import Array
from torchpwp._backend.constants import shallow_copy
from torchpwp.models.base import CountModel
from torchpwp.reconstruction import steps
from torchpwp.reconstruction.methods import Candidate, Settings, resolve
from torchpwp.reconstruction.solving import check_search
from torchpwp.reconstruction.task import Method
from torchpwp.selection.curve import Trial
from torchpwp.selection.result import Selection
from torchpwp.selection.search import Criterion, SearchOptions
from torchpwp.solvers.admm import ADMM
from torchpwp.solvers.convergence import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from torchpwp.solvers.inputs import checked_model, flat_mu
from torchpwp.solvers.reconstructor import Reconstructor
from torchpwp.training.train import adapted

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def reconstruct(
    y: Array,
    model: CountModel,
    prior: Candidate | Sequence[Candidate] | None = None,
    *,
    mu: float | None = None,
    criterion: Criterion = "whiteness",
    method: str = "auto",
    grid: Array | Sequence[float] | None = None,
    update: str = "auto",
    beta: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    callback: Callable[[Trial], None] | None = None,
    writer: SummaryWriter | None = None,
    debias: bool | None = None,
    calibrate: bool = True,
    errors: bool = False,
) -> Selection:
    """From photon counts to an image: min over x ≥ 0 of R(x) + μ · KL(model(x); y), with μ chosen.

    The default is the method of Bevilacqua, Lanza, Pragliola and Sgallari, "Whiteness-based
    parameter selection for Poisson data in variational image processing".

    Args:
        y: The counts, in photons: a tensor or an array. Leading dimensions are a batch. What a
            masked array masks is left out.
        model: An `Emission`, a `Transmission`, or another `CountModel`.
        prior: R, or a whole method: a `Prior`, a module that `Unrolled` takes, a `Reconstructor`,
            or a name. None and "tv" are the paper's. "network", "restore" and "ct" are shipped
            weights. "adapt" first trains the network on these counts. "weighted-tv" smooths less
            where it is bright. "gaussian" is a filter of width 1/μ pixels. "mlem" is μ steps of
            Richardson–Lucy or MLEM, which held-out photons stop. "points" is point sources on a
            smooth sky. "fbp" is a scan's filtered back-projection. Among a list of these, held-out
            photons choose. "auto" lists "network", "tv", "weighted-tv", "gaussian", "points" and
            "mlem".
        mu: Use this weight, and do not search. A larger one smooths less.
        criterion: What chooses μ, as in `select_mu`.
        method: How μ is searched for, as in `select_mu`.
        grid: The values of μ to try, and no others.
        update: The image update, as in `ADMM`.
        beta: The paper's single penalty, as in `ADMM`.
        tol: The relative tolerance of each solve.
        max_iterations: The most steps of each solve.
        callback: Called with each `Trial`, for example to show progress.
        writer: A TensorBoard `SummaryWriter` to log each trial to.
        debias: Give an emission image back the counts that the prior took from it. The result is
            then not the exact minimiser. None does so under the network alone.
        calibrate: For `Transmission` through a scan, find and correct dead pixels, stripes, an
            unsteady beam and a cut-off object, and let held-out views choose μ under TV. The
            diagnostics say what was found.
        errors: Also estimate each pixel's error, as the result's `error`. For 2-D images, under the
            network, TV and "auto".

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
    search = SearchOptions(criterion, method, grid, tol, max_iterations, callback, writer)
    model = _with_the_mask_of(y, checked_model(model))
    ADMM(model, update=update, beta=beta)  # It checks them, whatever the prior.
    settings = Settings(update, beta)
    how = Method(
        resolve(prior, model.operator, settings),
        search,
        listed=isinstance(prior, list | tuple),
        calibrate=calibrate,
        debias=debias if debias is None else bool(debias),
        errors=errors,
    )
    if not how.first._adapts:
        return steps.run(steps.task_of(y, model, how))[0]
    check_search(how)
    with torch.inference_mode(False):
        network, note = adapted(y, model, calibrate=calibrate)
    how = replace(how, candidates=resolve(network, model.operator, settings))
    found = steps.run(steps.task_of(y, model, how))[0]
    return replace(
        found, notes=(note.message, *found.notes), diagnostics=(note, *found.diagnostics)
    )


def select_mu(
    layer: Reconstructor,
    y: Array,
    *,
    criterion: Criterion = "whiteness",
    method: str = "auto",
    grid: Array | Sequence[float] | None = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    callback: Callable[[Trial], None] | None = None,
    writer: SummaryWriter | None = None,
    model: CountModel | None = None,
    calibrate: bool = False,
) -> Selection:
    """Choose μ separately for each sample, and reconstruct at it. The layer is left as it is.

    By default μ minimizes the whiteness W of (y − λ)/√λ, as in Bevilacqua, Lanza, Pragliola and
    Sgallari, "Whiteness-based parameter selection for Poisson data in variational image
    processing".

    Args:
        layer: An `ADMM`, or another `Reconstructor`. An `Unrolled` keeps its own μ, and only its
            result is checked.
        y: The counts, in photons: a tensor or an array. Leading dimensions are a batch.
        criterion: "whiteness"; "risk", an estimate of the error; "held-out", the error on views
            of a scan, or else photons, that were left out; "adp" and "nedp", the approximate and
            the nearly exact discrepancy principle; a `WhitenessLoss`; or a function
            `(rate, counts)` that returns one score per sample, lowest best.
        method: "auto" brackets the minimum with warm-started solves. "grid" sweeps in batches.
            Both find their own range of μ. "gradient" descends on log μ from the layer's own.
        grid: The values of μ to try, and no others.
        tol: The relative tolerance of each solve, as in `ADMM.solve`.
        max_iterations: The most steps of each solve.
        callback: Called with each `Trial`, for example to show progress.
        writer: A TensorBoard `SummaryWriter` to log each trial to.
        model: The physics of these counts, in place of the layer's own.
        calibrate: Correct a scan's flaws, and let held-out views choose μ, as `reconstruct`
            does. The corrections are not stored in the layer's model.

    >>> counts = torch.poisson(torch.linspace(2, 40, 32).expand(3, 32, 32))
    >>> select_mu(ADMM(Emission(Identity())), counts).mu.shape
    torch.Size([3])
    """
    if not isinstance(layer, Reconstructor):
        raise TypeError(
            f"layer must be an ADMM or another Reconstructor, not {type(layer).__name__}; see also "
            "reconstruct"
        )
    search = SearchOptions(criterion, method, grid, tol, max_iterations, callback, writer)
    model = checked_model(getattr(layer, "model", None) if model is None else model)
    model = _with_the_mask_of(y, model)
    how = Method(resolve(layer, model.operator, Settings()), search, calibrate=calibrate)
    log_mu = getattr(layer, "log_mu", torch.zeros(()))
    task = steps.task_of(y, model, how, log_mu.dtype)
    with steps.without_gradients(counts := task.likelihood.counts):
        mu = flat_mu(None, log_mu, task.leading, counts)
    return steps.run(replace(task, method=replace(how, first_mu=mu)))[0]


def _with_the_mask_of(y: Any, model: CountModel) -> CountModel:
    """Return the model with what a masked array masks left out too."""
    if not np.ma.is_masked(y):
        return model
    used = torch.from_numpy(~np.ma.getmaskarray(y))
    if model.mask is not None:
        checks.check_broadcasts(model.mask, tuple(used.shape), "mask")
        used = used.to(model.mask.device) & model.mask
    masked = shallow_copy(model)
    masked.mask = used
    return masked
