"""Log a search to TensorBoard."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchpwp._backend.batches import middle_plane
from torchpwp.solvers.convergence import Outcome

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from torchpwp.selection.curve import Trial

_SAMPLES_WITH_IMAGES = 4


@contextlib.contextmanager
def summary_writer(logdir: Path | None) -> Iterator[SummaryWriter | None]:
    """Open a TensorBoard writer on `logdir`, or yield None if there is no folder."""
    if logdir is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(logdir)) as writer:
        yield writer


def as_picture(image: Tensor) -> Tensor:
    """Return the image's middle plane as (1, H, W), scaled to [0, 1]."""
    image = middle_plane(image.detach())[None].float().cpu()
    return (image - image.min()) / (image.max() - image.min()).clamp_min(1e-30)


class Board:
    """Logs each trial of a search as one step. In a batch, each tag ends in its sample's index."""

    def __init__(self, writer: SummaryWriter, criterion: str, batched: bool) -> None:
        self._writer, self._criterion, self._batched = writer, criterion, batched
        self._steps: collections.Counter[int] = collections.Counter()

    def __call__(self, trial: Trial, outcome: Outcome) -> None:
        step, suffix = self._steps[trial.sample], f"/{trial.sample}" if self._batched else ""
        self._steps[trial.sample] += 1
        change, primal, dual = outcome.residuals[0].tolist()
        scalars = {
            "selection/risk_mu" if self._criterion == "risk" else "selection/mu": trial.mu,
            f"selection/{self._criterion}": trial.score,
            "selection/slope": trial.slope,
            "solver/iterations": trial.iterations,
            "solver/change": change,
            "solver/primal_residual": primal,
            "solver/dual_residual": dual,
        }
        for tag, value in scalars.items():
            if value is not None:
                self._writer.add_scalar(tag + suffix, value, step)
        if trial.sample < _SAMPLES_WITH_IMAGES:
            self._writer.add_image("selection/image" + suffix, as_picture(outcome.image[0]), step)
