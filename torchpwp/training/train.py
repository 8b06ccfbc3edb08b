"""Check what `train` is given and set a run up, or adapt the shipped network to some counts."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import nn

from torchpwp._backend import checks
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.distributed import alone, joined
from torchpwp.calibration.camera.camera import Camera
from torchpwp.operators.base import LinearOperator
from torchpwp.priors.filter_bank import FilterBank
from torchpwp.solvers.network.unet import Network
from torchpwp.solvers.network.unrolled import is_a_stage
from torchpwp.training.checkpoints import pretrained
from torchpwp.training.frames import Frames
from torchpwp.training.items import Physics, Reader
from torchpwp.training.loop import FEWEST_VALIDATION_BATCHES, Loop, TrainingState, recipe_of
from torchpwp.training.loss import Objective, TrainingLoss
from torchpwp.training.muon import ADAM_BETAS, Muon
from torchpwp.training.raw import through_camera, with_scans_calibrated
from torchpwp.training.sources import seeded

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


@dataclass(frozen=True)
class Training:
    """The result of `train`.

    Attributes:
        prior: The prior, or the layer's, with the weights of `best_step`.
        best_step: The last step that ties with the best validation. At 0, nothing was learned.
        losses: The objective at each step.
        validation: The validation loss, by step.

    >>> list(train(torch.ones(16, 16), Emission(Identity()), steps=1, batch_size=1).validation)
    [0, 1]
    """

    prior: nn.Module
    best_step: int
    losses: list[float] = field(repr=False)
    validation: dict[int, float] = field(repr=False)


def train(
    counts: Any,
    model: Physics | Sequence[Physics] | None,
    prior: nn.Module | None = None,
    *,
    objective: Objective = "whiteness",
    equivariant: bool = False,
    truth: Any = None,
    validation: Any = None,
    camera: Camera | Literal["auto"] | None = None,
    calibrate: bool = False,
    steps: int = 1000,
    batch_size: int = 8,
    crop: int | None = 64,
    iterations: int = 24,
    learning_rate: float = 8e-3,
    validate_every: int = 100,
    patience: int | None = 5,
    seed: int = 0,
    directory: str | os.PathLike[str] | None = None,
    writer: SummaryWriter | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Training:
    """Train a prior or a layer in place, by lowering its `TrainingLoss`.

    It runs on the prior's device, or on that of the counts if the prior is on the CPU.
    Under `torchrun`, the ranks share each batch through `DistributedDataParallel`.

    Args:
        counts: Frames of photons along the leading dimensions, or a list of such arrays. Or items:
            a list, a `Dataset` or a `DataLoader`. An item is counts, a (counts, truth) pair, or a
            dict with the keys "counts", "truth", "guide" and any of your own.
        model: One for all frames, or a function that takes a batch, as a dict, and returns its
            model. A dataset's items come to it as batches of one. A list of models has one for each
            entry of `counts`, and they take turns. None means the layer's.
        prior: An `Unrolled` or an `ADMM`, or a module or a `Prior` for one of them. None means a
            new `FilterBank`.
        objective: "whiteness", "thinning", "whiteness+thinning", "supervised", or a function
            `(image, batch, model)` that returns a loss.
        equivariant: Also learn what the operator cannot see, as at a limited angle.
        truth: The true image of each frame, in the model's units, if the items do not hold it.
        validation: Other frames or items to validate on, in any form that `counts` may have. None
            validates on the training frames: on their truth or your own loss if the objective uses
            that, and otherwise on a fifth of their photons, which training then never sees.
        camera: Makes `counts` raw frames, which this `Camera` takes to photons. "auto" fits one.
        calibrate: Correct each scan's dead pixels, stripes and beam, as `reconstruct` does.
        steps: The most steps of the optimizer.
        batch_size: Crops in a step, over all ranks.
        crop: The random crops' side in pixels, along each axis, under any convolution and under a
            `Radon` of over twice that size. None, and any other operator, takes whole frames.
        iterations: ADMM's steps in each reconstruction, for a bare `Prior`.
        learning_rate: The peak of a cosine schedule. A trained `Network` gets 0.4 of it, a new
            one 3 times, and a module of your own 1.5 times. If any of these validates worse than
            at its start, training restores the best weights and divides the rate by 4.
        validate_every: Steps between validations.
        patience: Stop after this many validations with no improvement. None never stops early.
        seed: Of the crops, the splits of the photons and a new prior's weights.
        directory: Save the run here at each validation, and resume from it.
        writer: A TensorBoard `SummaryWriter`, for the losses and a validation image.
        callback: Called with the step's number and its loss.

    >>> len(train(torch.ones(16, 16), Emission(Identity()), steps=2, batch_size=1).losses)
    2
    """
    if truth is not None and objective != "supervised" and not callable(objective):
        raise ValueError("truth goes with objective='supervised' or with a loss of your own")
    sizes = {"steps": steps, "batch_size": batch_size, "crop": crop, "iterations": iterations}
    sizes |= {"validate_every": validate_every, "patience": patience}
    settings: dict[str, Any] = {
        k: v if v is None else checks.check_integer(v, k) for k, v in sizes.items()
    }
    settings["learning_rate"] = checks.check_number(learning_rate, "learning_rate")
    settings["seed"] = seed = checks.check_integer(seed, "seed", minimum=0)
    if prior is None:
        with seeded(seed):
            prior = FilterBank()
    loss = TrainingLoss(prior, objective, equivariant=equivariant, iterations=iterations)
    file = None if directory is None else Path(directory) / "training.safetensors"
    settings["recipe"] = recipe_of(file)

    def frames_of(counts: Any, truth: Any, role: str) -> list[Frames]:
        physics = loss.layer.model if model is None else model
        if camera is not None:
            counts, physics = through_camera(counts, physics, camera)
        if calibrate:
            counts, physics = with_scans_calibrated(counts, physics)
        holds_back = (loss._from_counts or settings["recipe"] < 3) and role != "training"
        readers = (
            (y, x, Reader(one, loss._channels, keeps_extras=callable(objective)))
            for y, x, one in _by_model(counts, truth, physics)
        )
        return [Frames(*each, crop, seed, holds_back=holds_back, role=role) for each in readers]

    sources = frames_of(counts, truth, "both" if validation is None else "training")
    held_out = None if validation is None else frames_of(validation, None, "validation")
    if loss._from_counts and any(frames.first.truth is not None for frames in sources):
        warnings.warn(
            f"the items are (counts, truth) pairs or hold a truth, but objective={objective!r} "
            "uses only the counts; objective='supervised' uses both",
            stacklevel=2,
        )
    settings["validation_batches"] = _validation_batches(sources, held_out, settings)
    progress = _first_state(loss, sources, held_out, settings, is_stored=file is not None)

    with joined(next(progress.prior.parameters()).device) as ranks, torch.enable_grad():
        if batch_size % ranks.size:
            raise ValueError(f"batch_size {batch_size} cannot be shared among {ranks.size} ranks")
        if file is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
            if file.exists():
                progress.load(file)
            ranks.wait()
        writer = writer if ranks.rank == 0 else None
        Loop(progress, loss, sources, held_out, ranks, writer).finish(file, callback)
    progress.prior.load_state_dict(progress.best)
    loss.eval()
    if progress.best_step == 0:
        warnings.warn(
            f"training returns the weights that it began with, as none validated better in "
            f"{len(progress.losses)} steps; try more steps or a lower learning_rate",
            stacklevel=2,
        )
    return Training(loss.layer.prior, progress.best_step, progress.losses, progress.validation)


def _by_model(counts: Any, truth: Any, model: Any) -> list[tuple[Any, Any, Any]]:
    """The counts, the truth and the model of each source."""
    if not isinstance(model, list | tuple):
        return [(counts, truth, model)]
    truths = [None] * len(model) if truth is None else truth
    for name, given in ("counts", counts), ("truth", truths):
        if not isinstance(given, list | tuple) or not 0 < len(given) == len(model):
            raise ValueError(f"with a list of {len(model)} models, {name} must be a list as long")
    return list(zip(counts, truths, model, strict=True))


def _validation_batches(
    sources: list[Frames], held_out: list[Frames] | None, settings: dict[str, Any]
) -> int:
    """Return how many batches each validation takes.

    Too few crops cannot tell two good priors apart, and every model must have its turn.
    """
    batches = max(FEWEST_VALIDATION_BATCHES, settings["validate_every"] // 4, len(sources))
    if held_out is not None:
        each = math.ceil(max(map(len, held_out)) / settings["batch_size"]) * len(held_out)
        return max(batches, each) if any(frames.is_cropped() for frames in held_out) else each
    operators = [frames.first.operator for frames in sources]
    if all(operator.image_ndim == 3 and operator.scan_geometry() for operator in operators):
        return max(2, len(sources))  # A cone's volume is many slices already.
    return batches


def _first_state(
    loss: TrainingLoss,
    sources: list[Frames],
    held_out: list[Frames] | None,
    settings: dict[str, Any],
    is_stored: bool,
) -> TrainingState:
    """Put what trains on its device, and record all that a resumed run must agree with."""
    layer, prior = loss.layer, loss.layer.prior
    trained = prior if loss._guesses_mu else nn.ParameterDict({"log_mu": layer.log_mu})
    if trained is not prior:
        trained.add_module("prior", prior)
    devices = (parameter.device for parameter in prior.parameters() if not parameter.is_cpu)
    layer.to(next(devices, sources[0].first.unseen.device))
    trainable = [parameter for parameter in trained.parameters() if parameter.requires_grad]
    if not trainable:
        raise ValueError(f"{type(prior).__name__} has no parameter to train")
    settings |= {"objective": loss._name, "prior": repr(prior)}
    settings["adapts"] = isinstance(prior, Network) and bool(prior.last.weight.any())
    settings["equivariant"] = loss.equivariant or None
    settings["stages"] = getattr(layer, "stages", None)
    if is_stored:
        settings["data"] = "".join(frames.fingerprint() for frames in sources)
        settings["validation"] = held_out and "".join(frames.fingerprint() for frames in held_out)
        settings["operator"] = [
            fact
            for operator in (frames.first.model.operator for frames in sources)
            for fact in (repr(operator), *(float(buffer.norm()) for buffer in operator.buffers()))
        ]
    return TrainingState(trained, _optimizer(prior, trainable), settings)


def _optimizer(prior: nn.Module, trainable: list[nn.Parameter]) -> torch.optim.Optimizer:
    """Return Muon for a module of `Unrolled`, and Adam for a prior of `ADMM`."""
    if is_a_stage(prior):
        return Muon(prior)
    # One group each, which keeps the order that a stored optimizer state relies on.
    return torch.optim.Adam(
        [{"params": [p], "lr_factor": 1.0} for p in trainable], betas=ADAM_BETAS
    )


STEPS = 200


def check_adaptable(operator: LinearOperator) -> None:
    """Raise if the prior "adapt" cannot serve this operator."""
    if operator.image_ndim == 3 and operator.scan_geometry() is not None:
        raise ValueError(
            'the prior "adapt" does not serve a cone, as each of its steps would hold whole '
            'volumes; use "network", or train on a small scan with batch_size=1'
        )


def adapted(
    counts: Any,
    model: Any,
    steps: int = STEPS,
    *,
    calibrate: bool,
    callback: Callable[[int, float], None] | None = None,
) -> tuple[nn.Module, Diagnostic]:
    """Train the shipped network on these counts, and return it with a note on the outcome."""
    first = model[0] if isinstance(model, list | tuple) else model
    check_adaptable(first.operator)
    network = pretrained("network").prior
    with alone():
        run = train(counts, model, network, steps=steps, calibrate=calibrate, callback=callback)
    if run.best_step == 0:
        return network, finding("not-adapted", steps=len(run.losses))
    return network, finding("adapted", steps=run.best_step)
