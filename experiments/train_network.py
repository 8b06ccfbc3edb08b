"""Train the network further, with the truth, on simulated counts. An interrupted run resumes."""

from __future__ import annotations

import argparse
import copy
import itertools
import json
import multiprocessing
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

import torchpwp as pwp
from experiments import records, simulated_batches
from experiments.simulated_batches import Pool
from torchpwp._backend.heap import keep_temporaries
from torchpwp.solvers.network.stage import as_trained, stage
from torchpwp.solvers.network.views import views_of
from torchpwp.training.checkpoints import shipped_file
from torchpwp.training.muon import Muon

_WARM_UP = 200
_DECAY = 0.8  # The share of the run over which the learning rate falls to zero.
_SAVE_EVERY, _VALIDATE_EVERY, _VALIDATION_BATCHES = 100, 2000, 48
_AVERAGED = 500  # Batches. The running mean of the weights is what is scored and written.
_FORK = multiprocessing.get_context("fork")


def losses(
    network: pwp.Network,
    simulated: simulated_batches.SimulatedBatch,
    seed: int,
) -> Iterator[Tensor]:
    """One for each stage. Each stage is a step of its own, on the detached image of the last."""

    model, counts = simulated.model, simulated.counts
    with torch.no_grad():
        view = views_of(model.operator, model.likelihood_of(counts), (len(counts),))(slice(None))
        x = as_trained(network, view).start()
    # Now and then a stage more, so that it learns to leave a good image alone.
    further = torch.rand(()) < 0.2
    for number in range(pwp.Unrolled(None, network)._stage_count(view) + int(further)):
        x = stage(network, view, x, first=number == 0)
        # A pixel that is clamped at 0 still gets a little gradient, to bring it back.
        error = (functional.leaky_relu(x, 0.1) - simulated.truth) ** 2 * simulated.weights
        yield (error.mean((1, 2)) / simulated.floor + 1).log().mean()
        x = x.detach().clamp_min(0)


def balance_gradients(_: object, __: object, outputs: Tensor) -> None:
    """A forward hook. Or else the flattest and dimmest crops would make most of each step."""

    def balanced(gradient: Tensor) -> Tensor:
        sizes = gradient.flatten(1).norm(dim=1)[:, None, None, None]
        return gradient * (sizes.median() / (sizes + 1e-20)).clamp_max(2)

    outputs.register_hook(balanced)


def save(state: dict[str, object], path: Path) -> None:
    torch.save(state, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


def extended(start: pwp.Network) -> pwp.Network:
    """The same weights in a tempered network."""
    network = pwp.Network(start.widths, start.blocks, tempered=True)
    network.load_state_dict(network.state_dict() | start.state_dict())
    return network.to(memory_format=torch.channels_last)


@torch.no_grad()
def validation(network: pwp.Network, pool: Pool, pixels: int) -> dict[str, float]:
    """The last stage's loss on fixed batches."""
    found: dict[str, list[float]] = {}
    for seed in range(_VALIDATION_BATCHES):
        simulated = simulated_batches.draw(pool, 10**8 + seed, pixels)
        kind = type(simulated.model.operator).__name__
        found.setdefault(kind, []).append(float([*losses(network, simulated, seed)][-1]))
    return {kind: round(statistics.fmean(values), 4) for kind, values in sorted(found.items())}


class Run:
    """Workers share the weights without locks, and each has its own optimizer (Hogwild; Recht, Ré,
    Wright and Niu, 2011). That wastes less of a core than threads do, but is not repeatable.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.file = options, options.work / f"{options.name}.pt"
        folder, given = options.work / "pictures", options.photographs
        self.pool = simulated_batches.pictures(folder, given)
        self.held_out = simulated_batches.pictures(folder / "held-out", given, held_out=True)
        torch.manual_seed(0)
        self.network = extended(pwp.load_prior(options.start))
        self.mean, self.optimizer = copy.deepcopy(self.network), Muon(self.network)
        self.network.register_forward_hook(balance_gradients)
        self.parts = {"network": self.network, "mean": self.mean, "optimizer": self.optimizer}
        state = {"done": 0, "seconds": 0.0, "curve": []}
        if self.file.exists():
            state = torch.load(self.file, weights_only=True)
            for name, part in self.parts.items():
                part.load_state_dict(state[name])
        self.network.share_memory(), self.mean.share_memory()
        self.curve = state["curve"]
        self.done = _FORK.Value("q", state["done"])
        self.seconds = _FORK.Value("d", state["seconds"])

    def work(self, records_it: bool) -> None:
        for own in itertools.count():
            if records_it and own % _SAVE_EVERY == 0:
                self.record()
            began = time.process_time()
            with self.done.get_lock():
                if (batch := self.done.value) >= self.options.batches:
                    return
                self.done.value += 1
            self.learn(batch)
            with self.seconds.get_lock():
                self.seconds.value += time.process_time() - began

    def learn(self, batch: int) -> None:
        options, network, optimizer = self.options, self.network, self.optimizer
        rate = min(1, (batch + 1) / _WARM_UP, (1 - batch / options.batches) / _DECAY)
        for group in optimizer.param_groups:
            group.update(lr=group["pace"] * options.learning_rate * rate, shrink=options.shrink)
        simulated = simulated_batches.draw(self.pool, options.first + batch, options.pixels)
        for loss in losses(network, simulated, batch):
            optimizer.zero_grad()
            loss.backward()
            if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
                optimizer.step()
        for kept, present in zip(self.mean.parameters(), network.parameters(), strict=True):
            kept.data.lerp_(present.data, max(1 / _AVERAGED, 8 / (batch + 8)))

    def record(self) -> None:
        options, done, seconds = self.options, self.done.value, self.seconds.value
        mean, last = copy.deepcopy(self.mean), done >= options.batches
        latest = self.curve[-1]["batch"] if self.curve else -1
        if done // _VALIDATE_EVERY > latest // _VALIDATE_EVERY or (last and done > latest):
            point = {"batch": done, "core-hours": round(seconds / 3600, 2)}
            self.curve.append(point | validation(mean, self.held_out, options.pixels))
            print(json.dumps(self.curve[-1]), flush=True)
        state = {"done": done, "seconds": seconds, "curve": self.curve}
        save(state | {name: part.state_dict() for name, part in self.parts.items()}, self.file)
        folder = records.ROOT / "checkpoints" if options.write and last else options.work
        pwp.save_prior(mean.half(), folder / f"{options.name}.safetensors")


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--batches", type=int, default=68000)
    parser.add_argument("--first", type=int, default=2 * 10**6, help="the seed of the first batch")
    parser.add_argument("--pixels", type=int, default=12 * 64 * 64, help="in a batch")
    parser.add_argument("--learning-rate", type=float, default=0.0006)
    parser.add_argument("--shrink", type=float, default=0.02, help="the weight decay")
    parser.add_argument("--start", type=Path, default=shipped_file("network"))
    parser.add_argument("--photographs", type=Path, help="a folder of them; see docs/licences.md")
    parser.add_argument("--workers", type=int, default=1, help="processes, of one core each")
    parser.add_argument("--name", default="network", help="of the run's files")
    options = parser.parse_args()
    keep_temporaries()
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)
    run = Run(options)
    others = [
        _FORK.Process(target=run.work, args=[False], daemon=True) for _ in range(1, options.workers)
    ]
    for worker in others:
        worker.start()
    run.work(records_it=True)
    for worker in others:
        worker.join()
    run.record()
    header = list(run.curve[0])
    rows = [point.values() for point in run.curve[:-1:4] + run.curve[-1:]]
    records.publish("network-curve", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
