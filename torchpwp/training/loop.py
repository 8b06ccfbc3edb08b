"""The training loop, and its state in a form that survives a kill."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchpwp._backend.batches import map_tensors
from torchpwp._backend.devices import is_full_featured
from torchpwp._backend.distributed import Ranks
from torchpwp.io.tensors import read_tensors, write_tensors
from torchpwp.priors.base import Prior
from torchpwp.selection.board import as_picture
from torchpwp.solvers.network.unet import Network
from torchpwp.training.batch import Batch
from torchpwp.training.frames import Frames
from torchpwp.training.loss import HALF, TrainingLoss
from torchpwp.training.sources import seeded

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


_KIND = "torchpwp training state"
# Validation is noisy, so losses within this share of the whole gain count as equal. A heuristic.
_TIE = 0.05
FEWEST_VALIDATION_BATCHES = 8


# Recipe 1 held out half of the photons and had no warm-up checks. Recipes 1 and 2 validated a
# supervised run on held-out photons. A stored run goes on by the recipe that it began with.
_RECIPE = 3


def recipe_of(file: Path | None) -> int:
    """The recipe of the run in this file, or today's if there is none yet."""
    if file is None or not file.exists():
        return _RECIPE
    return read_tensors(file, _KIND)[1]["settings"].get("recipe", 1)


@dataclass
class TrainingState:
    """All that a run needs to go on."""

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
        """Record this step's validation loss, and keep the best weights."""
        self.validation[self.step] = loss if math.isfinite(loss) else math.inf
        if self.best_step == self.step:
            self.best = {name: value.clone() for name, value in self.prior.state_dict().items()}

    def validations_since_best(self) -> int:
        """Return how many validations came after the lowest loss."""
        lowest = min(self.validation, key=self.validation.__getitem__)
        return sum(step > lowest for step in self.validation)

    def save(self, path: Path) -> None:
        """Write the weights, the optimizer's state and the history, atomically."""
        groups = {"prior": self.prior.state_dict(), "best": self.best}
        groups |= {f"adam{i}": state for i, state in self.optimizer.state_dict()["state"].items()}
        tensors = {
            f"{group}/{name}": t for group, named in groups.items() for name, t in named.items()
        }
        facts = {"settings": self.settings, "step": self.step, "losses": self.losses}
        write_tensors(path, _KIND, tensors, facts | {"validation": list(self.validation.items())})

    def load(self, path: Path) -> None:
        """Resume from a saved state, or raise if it has other settings."""
        tensors, stored = read_tensors(path, _KIND)
        # Losses compare only on the same crops. An older file had the fewest batches.
        self.settings["validation_batches"] = stored["settings"].setdefault(
            "validation_batches", FEWEST_VALIDATION_BATCHES
        )
        # A resumed run keeps its recipe, and whether its network was already trained at step 0.
        stored["settings"].setdefault("recipe", 1)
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
_ADAPTING_LR_FACTOR = 0.4  # The share of the learning rate that a trained network starts with.
_NEW_LR_FACTOR = 3.0  # That of a new network, and in recipes 1 and 2 of a user's module.
_CUSTOM_LR_FACTOR = 1.5  # And that of a user's module, set on simulated volumes and colour frames.
_FIRST_CHECKS = (25, 50)  # Steps at which it is also validated, to lower its rate early.
_FORMER_ADAPTING_LR_FACTOR = 0.05  # Of runs that were stored before they named a recipe.
# Heuristics, with no recorded fit.
_WARM_UP_STEPS = 20
_GRADIENT_NORM = 2e-3  # Below the usual norms, so that every batch counts alike.


class _Terms(nn.Module):
    """The loss's terms as a module, since `DistributedDataParallel` hooks only into `forward`."""

    def __init__(self, loss: TrainingLoss) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, batches: list[Batch]) -> tuple[dict[str, Tensor], Tensor]:
        return self.loss._terms(batches)


class Loop:
    """Steps of the optimizer on a `TrainingLoss`, with validations between them."""

    def __init__(
        self,
        progress: TrainingState,
        loss: TrainingLoss,
        sources: list[Frames],
        validation: list[Frames] | None,
        ranks: Ranks,
        writer: SummaryWriter | None,
    ) -> None:
        prior, settings = loss.layer.prior, progress.settings
        self.progress, self.loss, self.ranks, self.writer = progress, loss, ranks, writer
        self.sources, self.validation, self.validation_loss = sources, validation, loss
        self.device = next(progress.prior.parameters()).device
        is_fast = isinstance(prior, Network) or settings["recipe"] < 3
        factor = _NEW_LR_FACTOR if is_fast else _CUSTOM_LR_FACTOR
        self.lr_factor = 1.0 if isinstance(prior, Prior) else factor
        self.lr_factor = _ADAPTING_LR_FACTOR if settings["adapts"] else self.lr_factor
        # We know what learning rate suits a new prior of our own, and no other.
        self.backs_off = settings["adapts"] or not isinstance(prior, Prior)
        if settings["recipe"] < 3:
            self.validation_loss = TrainingLoss(prior, iterations=settings["iterations"])
        if settings["recipe"] < 2:
            loss._share, self.backs_off = HALF, False
            self.lr_factor = _FORMER_ADAPTING_LR_FACTOR if settings["adapts"] else self.lr_factor
            for frames in sources:
                frames.take_scans_whole()
        self.slots = range(ranks.rank, settings["batch_size"], ranks.size)
        self.shared: nn.Module = _Terms(loss)
        if ranks.size > 1:
            self.shared = nn.parallel.DistributedDataParallel(
                self.shared, find_unused_parameters=True
            )

    def finish(self, file: Path | None, callback: Callable[[int, float], None] | None) -> None:
        """Step and validate until the steps or the patience run out, saving to `file`."""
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
        """Take one step of the optimizer, and return its loss."""
        progress, settings = self.progress, self.progress.settings
        decay = (1 + math.cos(math.pi * progress.step / settings["steps"])) / 2
        warm_up = min(1, (progress.step + 1) / _WARM_UP_STEPS)
        factor = self.lr_factor
        if self.backs_off:
            factor /= 4 ** len(progress.setbacks())
        for group in progress.optimizer.param_groups:
            group["lr"] = factor * group["lr_factor"] * settings["learning_rate"] * decay * warm_up
        progress.optimizer.zero_grad()
        turn, source = divmod(progress.step, len(self.sources))
        thinning = self.loss._share if self.loss._from_counts else 0.0
        drawn = turn * settings["batch_size"]
        batches = self.sources[source].training(progress.step, self.slots, thinning, drawn)
        with seeded(hash((settings["seed"], progress.step, self.ranks.rank)), self.device):
            terms, _ = self.shared.train()(self._on_device(batches))
            total = torch.stack([*terms.values()]).sum()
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
            for name, loss in terms.items():
                tag = name.replace("short_lags", "whiteness")
                self.writer.add_scalar(f"train/{tag}", loss.item(), progress.step)
        return progress.losses[-1]

    @torch.no_grad()
    def validate(self) -> None:
        """Record the validation loss, and go back to the best weights after a setback."""
        settings, sources = self.progress.settings, self.validation or self.sources
        size, losses = settings["batch_size"], []
        for index in range(settings["validation_batches"]):
            turn, source = divmod(index, len(sources))
            first = size * (turn if self.validation else index)
            batches = sources[source].validation([first + slot for slot in self.slots], index)
            with seeded(hash((settings["seed"], -1, index, self.ranks.rank)), self.device):
                terms, image = self.validation_loss.eval()._terms(self._on_device(batches))
            losses.append(torch.stack([*terms.values()]).sum())
        wide = torch.float64 if is_full_featured(losses[0].device) else torch.float32
        loss = self._mean(torch.stack(losses).to(wide).mean())
        self.progress.record_validation(loss)
        if self.backs_off and self.progress.step in self.progress.setbacks():
            self.progress.prior.load_state_dict(self.progress.best)
        if self.writer is not None:
            self.writer.add_scalar(f"validation/{next(iter(terms))}", loss, self.progress.step)
            self.writer.add_image("validation/image", as_picture(image), self.progress.step)
            self.writer.flush()

    def _on_device(self, batches: list[Batch]) -> list[Batch]:
        """Move the batches to the device that trains."""
        return [map_tensors(lambda tensor: tensor.to(self.device), batch) for batch in batches]

    def _mean(self, value: torch.Tensor) -> float:
        """Return the mean over the ranks, so that they all take the same decisions."""
        value = value.detach().clone()
        if self.ranks.size > 1:
            torch.distributed.all_reduce(value)
        return value.item() / self.ranks.size
