"""The training loop, and its state in a form that survives a kill."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchpwp._backend.devices import is_full_featured
from torchpwp._backend.distributed import Ranks
from torchpwp.io.tensors import read_tensors, write_tensors
from torchpwp.priors.base import Prior
from torchpwp.selection.board import as_picture
from torchpwp.solvers.network.unrolled import is_a_stage
from torchpwp.training.frames import Frames
from torchpwp.training.objective import HALF, Objective, loss_weights
from torchpwp.training.sources import seeded

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


_KIND = "torchpwp training state"
# Validation is noisy, so losses within this share of the whole gain count as equal. A heuristic.
_TIE = 0.05
FEWEST_VALIDATION_BATCHES = 8


@dataclass
class TrainingState:
    prior: nn.Module
    optimizer: torch.optim.Optimizer
    settings: dict[str, Any]
    step: int = 0
    losses: list[float] = field(default_factory=list)
    validation: dict[int, float] = field(default_factory=dict)
    best: dict[str, Tensor] = field(default_factory=dict)

    @property
    def best_step(self) -> int:
        """The last step that ties with the lowest loss: it had the smallest learning rate."""
        lowest = min(self.validation.values())
        tie = lowest + _TIE * (self.validation[0] - lowest)
        return max(step for step, loss in self.validation.items() if loss <= tie)

    def setbacks(self) -> list[int]:
        """The steps whose validation was worse than the start's."""
        return [step for step, loss in self.validation.items() if loss > self.validation[0]]

    def record_validation(self, loss: float) -> None:
        self.validation[self.step] = loss if math.isfinite(loss) else math.inf
        if self.best_step == self.step:
            self.best = {name: value.clone() for name, value in self.prior.state_dict().items()}

    def validations_since_best(self) -> int:
        lowest = min(self.validation, key=self.validation.__getitem__)
        return sum(step > lowest for step in self.validation)

    def save(self, path: Path) -> None:
        groups = {"prior": self.prior.state_dict(), "best": self.best}
        groups |= {f"adam{i}": state for i, state in self.optimizer.state_dict()["state"].items()}
        tensors = {
            f"{group}/{name}": t for group, named in groups.items() for name, t in named.items()
        }
        facts = {"settings": self.settings, "step": self.step, "losses": self.losses}
        write_tensors(path, _KIND, tensors, facts | {"validation": list(self.validation.items())})

    def load(self, path: Path) -> None:
        tensors, stored = read_tensors(path, _KIND)
        # Losses compare only on the same crops. A file that does not say how many had the fewest.
        self.settings["validation_batches"] = stored["settings"].setdefault(
            "validation_batches", FEWEST_VALIDATION_BATCHES
        )
        # A run goes on as it began, and a network is no longer new to `adapts` once it has.
        self.settings["recipe"] = stored["settings"].setdefault("recipe", 1)
        self.settings["adapts"] = stored["settings"].setdefault("adapts", self.settings["adapts"])
        changed = [k for k, value in self.settings.items() if stored["settings"].get(k) != value]
        if changed:
            raise ValueError(
                f"{path} belongs to a run with other {' and '.join(changed)}; use the same "
                "settings to resume it, or delete it to start anew"
            )
        groups: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = tensor
        self.prior.load_state_dict(groups.pop("prior"))
        self.best = groups.pop("best")
        state = {int(group.removeprefix("adam")): named for group, named in groups.items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": state})
        self.step, self.losses = stored["step"], stored["losses"]
        self.validation = dict(stored["validation"])


# Set on the development pictures of experiments.learning.
_SHARE = 0.25  # Of the photons, held out from a network at each step.
_ADAPTING_PACE = 0.4  # The share of the learning rate that a trained network starts with.
_CUSTOM_PACE = 3.0  # And that of a user's module.
_FIRST_CHECKS = (25, 50)  # Steps at which it is validated besides, to find its pace early.
_FORMER_ADAPTING_PACE = 0.05  # Of runs that were stored before they named a recipe.
# Heuristics, with no recorded fit.
_WARM_UP_STEPS = 20
_GRADIENT_NORM = 2e-3  # Below the usual norms, so that every batch counts alike.


class Loop:
    def __init__(
        self,
        progress: TrainingState,
        sources: list[Frames],
        ranks: Ranks,
        writer: SummaryWriter | None,
    ) -> None:
        prior, settings = progress.prior, progress.settings
        self.progress, self.sources, self.ranks, self.writer = progress, sources, ranks, writer
        self.weights, present = loss_weights(settings["objective"], prior), settings["recipe"] > 1
        share = _SHARE if present and is_a_stage(prior) else HALF
        self.objective = objective = Objective(prior, settings["iterations"], share)
        self.pace = _ADAPTING_PACE if present else _FORMER_ADAPTING_PACE
        if not settings["adapts"]:
            self.pace = 1.0 if isinstance(prior, Prior) else _CUSTOM_PACE
        # We know what pace suits a new prior of our own, and no other.
        self.backs_off = present and (settings["adapts"] or not isinstance(prior, Prior))
        for frames in () if present else sources:
            frames.patches = None
        self.slots = range(ranks.rank, progress.settings["batch_size"], ranks.size)
        self.shared: nn.Module = objective
        if ranks.size > 1:
            self.shared = nn.parallel.DistributedDataParallel(
                objective, find_unused_parameters=not isinstance(prior, Prior)
            )

    def finish(self, file: Path | None, callback: Callable[[int, float], None] | None) -> None:
        progress, settings = self.progress, self.progress.settings
        while True:
            last = progress.step == settings["steps"]
            due = last or progress.step % settings["validate_every"] == 0
            due |= self.backs_off and settings["adapts"] and progress.step in _FIRST_CHECKS
            if due and progress.step not in progress.validation:
                self.validate()
                if file is not None and self.ranks.rank == 0:
                    progress.save(file)
            if last or progress.validations_since_best() == settings["patience"]:
                return
            loss = self.step()
            if callback is not None:
                callback(progress.step, loss)

    def step(self) -> float:
        progress, settings, weights = self.progress, self.progress.settings, self.weights
        decay = (1 + math.cos(math.pi * progress.step / settings["steps"])) / 2
        warmth = min(1, (progress.step + 1) / _WARM_UP_STEPS)
        pace = self.pace / 4 ** len(progress.setbacks()) if self.backs_off else self.pace
        for group in progress.optimizer.param_groups:
            group["lr"] = pace * group["pace"] * settings["learning_rate"] * decay * warmth
        progress.optimizer.zero_grad()
        turn, source = divmod(progress.step, len(self.sources))
        frames, thinning = (
            self.sources[source],
            0.0 if "supervised" in weights else self.objective.share,
        )
        batch = frames.training(progress.step, self.slots, thinning, turn * settings["batch_size"])
        with seeded(hash((settings["seed"], progress.step, self.ranks.rank)), frames.device):
            losses, _ = self.shared.train()(frames, batch, list(weights))
            total = torch.stack([weights[name] * loss for name, loss in losses.items()]).sum()
            total.backward()
        norm = nn.utils.clip_grad_norm_(progress.prior.parameters(), _GRADIENT_NORM)
        if not norm.isfinite():
            raise FloatingPointError(
                f"the gradient is not finite at step {progress.step}; lower learning_rate"
            )
        progress.optimizer.step()
        progress.step += 1
        progress.losses.append(self._mean(total))
        if self.writer is not None:
            for name, loss in losses.items():
                tag = name.replace("short_lags", "whiteness")
                self.writer.add_scalar(f"train/{tag}", loss.item(), progress.step)
        return progress.losses[-1]

    @torch.no_grad()
    def validate(self) -> None:
        size, losses = self.progress.settings["batch_size"], []
        for index in range(self.progress.settings["validation_batches"]):
            frames = self.sources[index % len(self.sources)]
            batch = frames.validation([index * size + slot for slot in self.slots], index)
            named, images = self.objective.eval()(frames, batch, ["thinning"])
            losses.append(named["thinning"])
        wide = torch.float64 if is_full_featured(losses[0].device) else torch.float32
        loss = self._mean(torch.stack(losses).to(wide).mean())
        self.progress.record_validation(loss)
        if self.backs_off and self.progress.step in self.progress.setbacks():
            self.progress.prior.load_state_dict(self.progress.best)
        if self.writer is not None:
            self.writer.add_scalar("validation/thinning", loss, self.progress.step)
            self.writer.add_image("validation/image", as_picture(images[0]), self.progress.step)
            self.writer.flush()

    def _mean(self, value: torch.Tensor) -> float:
        """Over the ranks, so that they all take the same decisions."""
        value = value.detach().clone()
        if self.ranks.size > 1:
            torch.distributed.all_reduce(value)
        return value.item() / self.ranks.size
