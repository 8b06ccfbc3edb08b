"""Check what `train` is given and set a run up, or adapt the shipped network to some counts."""

from __future__ import annotations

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
from torchpwp.models.base import CountModel
from torchpwp.operators.base import LinearOperator
from torchpwp.priors.base import Prior
from torchpwp.priors.denoiser import Denoiser
from torchpwp.priors.filter_bank import FilterBank
from torchpwp.solvers.network.unet import Network
from torchpwp.solvers.network.unrolled import is_a_stage
from torchpwp.training.checkpoints import pretrained
from torchpwp.training.frames import frames_by_model
from torchpwp.training.loop import FEWEST_VALIDATION_BATCHES, Loop, TrainingState
from torchpwp.training.muon import ADAM_BETAS, Muon
from torchpwp.training.objective import OBJECTIVES
from torchpwp.training.raw import mended, through_camera
from torchpwp.training.sources import seeded

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


@dataclass(frozen=True)
class Training:
    """The result of `train`.

    Attributes:
        prior: With the weights of `best_step`.
        best_step: The last step that ties with the best validation.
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
    model: CountModel | Sequence[CountModel],
    prior: nn.Module | None = None,
    *,
    objective: str = "whiteness",
    truth: Any = None,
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
    """Train a prior in place, through the solver, on the device of the counts.

    Under `torchrun`, the ranks share each batch through `DistributedDataParallel`.

    Args:
        counts: Frames of photons along the leading dimensions, or a list of such arrays. A
            `Dataset` or a `DataLoader` is streamed, with counts or (counts, truth) pairs as items.
        model: One for all frames, or a list with one for each entry of `counts`. They take turns.
        prior: A `Prior`, a `Network`, or any module that `Unrolled` takes. None means a new
            `FilterBank`.
        objective: "whiteness", "thinning", "whiteness+thinning", or "supervised" with `truth`.
        truth: The true image of each frame, in the model's units.
        camera: Makes `counts` raw frames, which this `Camera` takes to photons. "auto" fits one.
        calibrate: Mend each scan's dead pixels, stripes and unsteady beam, as `reconstruct` does.
        steps: The most steps of the optimizer.
        batch_size: Crops in a step, over all ranks.
        crop: The random crops' side in pixels, under any convolution, and under a `Radon`
            of over twice that size. None, and any other operator, takes whole frames.
        iterations: ADMM's steps in each reconstruction.
        learning_rate: The peak of a cosine schedule. A trained `Network` gets 0.4 of it, and a
            module of your own 3 times. Both go back and slow down if they fall behind their start.
        validate_every: Steps between scores on a fifth of the photons, which training never sees.
        patience: Stop after this many validations with no improvement. None never stops early.
        seed: Of the crops, the splits of the photons and a new prior's weights.
        directory: Save the run here at each validation, and resume from it.
        writer: A TensorBoard `SummaryWriter`, for the losses and a validation image.
        callback: Called with the step's number and its loss.

    >>> len(train(torch.ones(16, 16), Emission(Identity()), steps=2, batch_size=1).losses)
    2
    """
    checks.check_choice(objective, "objective", OBJECTIVES)
    if truth is not None and objective != "supervised":
        raise ValueError("truth goes with objective='supervised', and with no other")
    sizes = {"steps": steps, "batch_size": batch_size, "crop": crop, "iterations": iterations}
    sizes |= {"validate_every": validate_every, "patience": patience}
    settings: dict[str, Any] = {
        k: v if v is None else checks.check_integer(v, k) for k, v in sizes.items()
    }
    settings["learning_rate"] = checks.check_number(learning_rate, "learning_rate")
    settings["seed"] = seed = checks.check_integer(seed, "seed", minimum=0)
    if camera is not None:
        counts, model = through_camera(counts, model, camera)
    if calibrate:
        counts, model = mended(counts, model)
    sources = frames_by_model(counts, model, truth, crop, seed)
    if objective == "supervised" and not all(frames.has_truth for frames in sources):
        raise ValueError(
            "truth goes with objective='supervised': give it, or (counts, truth) pairs"
        )
    if objective != "supervised" and any(frames.has_truth for frames in sources):
        warnings.warn(
            f"the items are (counts, truth) pairs, but objective={objective!r} uses only the "
            "counts; objective='supervised' uses both",
            stacklevel=2,
        )
    # Too few crops cannot tell two good priors apart, and every model must have its turn.
    batches = max(FEWEST_VALIDATION_BATCHES, validate_every // 4, len(sources))
    if all(s.operator.image_ndim == 3 and s.operator.scan_geometry() for s in sources):
        batches = max(2, len(sources))  # A cone's volume is many slices already.
    settings["validation_batches"] = batches
    device = sources[0].device
    if prior is None:
        with seeded(seed):
            prior = FilterBank()
    if not (isinstance(prior, Prior) or is_a_stage(prior)):
        raise TypeError(
            f"prior must be a Prior or a plain nn.Module, not {type(prior).__name__}; of a layer, "
            "give its .prior"
        )
    prior.to(device)
    if isinstance(prior, Denoiser) and prior.channels > 1:
        raise ValueError("train draws single channels; train this Denoiser through an ADMM layer")
    trainable = [parameter for parameter in prior.parameters() if parameter.requires_grad]
    if not trainable:
        raise ValueError(f"{type(prior).__name__} has no parameter to train")
    settings |= {"objective": objective, "prior": repr(prior)}
    if directory is not None:  # This reads a dataset through.
        settings["data"] = "".join(frames.fingerprint() for frames in sources)
    settings["operator"] = [
        fact
        for operator in (frames.operator for frames in sources)
        for fact in (repr(operator), *(float(buffer.norm()) for buffer in operator.buffers()))
    ]
    settings |= {
        "recipe": 2,
        "adapts": isinstance(prior, Network) and bool(prior.last.weight.any()),
    }
    progress = TrainingState(prior, _optimizer(prior, trainable), settings)
    file = None if directory is None else Path(directory) / "training.safetensors"

    with joined(device) as ranks, torch.enable_grad():
        if batch_size % ranks.size:
            raise ValueError(f"batch_size {batch_size} cannot be shared among {ranks.size} ranks")
        if file is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
            if file.exists():
                progress.load(file)
            ranks.wait()
        Loop(progress, sources, ranks, writer if ranks.rank == 0 else None).finish(file, callback)
    prior.load_state_dict(progress.best)
    return Training(prior.eval(), progress.best_step, progress.losses, progress.validation)


def _optimizer(prior: nn.Module, trainable: list[nn.Parameter]) -> torch.optim.Optimizer:
    if is_a_stage(prior):
        return Muon(prior)
    # One group each, which keeps the order that a stored optimizer state relies on.
    return torch.optim.Adam([{"params": [p], "pace": 1.0} for p in trainable], betas=ADAM_BETAS)


STEPS = 200


def check_adaptable(operator: LinearOperator) -> None:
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
    first = model[0] if isinstance(model, list | tuple) else model
    check_adaptable(first.operator)
    network = pretrained("network").prior
    with alone():
        run = train(counts, model, network, steps=steps, calibrate=calibrate, callback=callback)
    if run.best_step == 0:
        return network, finding("not-adapted", steps=len(run.losses))
    return network, finding("adapted", steps=run.best_step)
