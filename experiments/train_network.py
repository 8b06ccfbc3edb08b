"""Train the network further, with the truth, on simulated counts. An interrupted run resumes."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchpwp as pwp
from experiments import records, simulated_batches
from torchpwp.training.checkpoints import shipped_file

_VALIDATION_SEEDS = range(10**8, 10**8 + 42)


def batches(pool: simulated_batches.Pool, seeds: Iterable[int]) -> Iterator[dict[str, Any]]:
    return (simulated_batches.draw(pool, seed)._asdict() for seed in seeds)


def log_error(image: Tensor, batch: dict[str, Any], _: pwp.CountModel) -> Tensor:
    """The log of each crop's squared error, so that easy and hard crops count alike."""
    error = (image - batch["truth"]) ** 2 * batch["weights"]
    return (error.mean((1, 2)) / batch["floor"]).log1p().mean()


def balance_gradients(_: object, __: object, outputs: Tensor) -> None:
    """A forward hook. Or else the flattest and dimmest crops would make most of each step."""

    def balanced(gradient: Tensor) -> Tensor:
        sizes = gradient.flatten(1).norm(dim=1)[:, None, None, None]
        return gradient * (sizes.median() / (sizes + 1e-20)).clamp_max(2)

    if outputs.requires_grad:
        outputs.register_hook(balanced)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--first", type=int, default=5 * 10**6, help="the seed of the first batch")
    parser.add_argument("--learning-rate", type=float, default=1e-3)
    parser.add_argument("--start", type=Path, default=shipped_file("network"))
    parser.add_argument("--photographs", type=Path, help="a folder of them; see docs/licences.md")
    parser.add_argument("--bfloat16", action="store_true", help="faster where the CPU has it")
    options = parser.parse_args()
    torch.set_flush_denormal(True)
    folder = options.work / "pictures"
    pool = simulated_batches.pictures(folder, options.photographs)
    held_out = simulated_batches.pictures(folder / "held-out", options.photographs, held_out=True)
    network = pwp.load_prior(options.start).to(memory_format=torch.channels_last)
    network.register_forward_hook(balance_gradients)
    network.forward = torch.autocast("cpu", enabled=options.bfloat16)(network.forward)

    def report(step: int, _: float) -> None:
        if step % 100 == 0:
            print(f"step {step}, {time.process_time() / 3600:.3f} core-hours", flush=True)

    run = pwp.train(
        batches(pool, itertools.count(options.first)),
        lambda batch: batch["model"],
        network,
        objective=log_error,
        validation=batches(held_out, _VALIDATION_SEEDS),
        steps=options.steps,
        batch_size=simulated_batches.BATCH,
        crop=None,
        learning_rate=options.learning_rate,
        validate_every=500,
        patience=None,
        directory=options.work / "network-training",
        callback=report,
    )
    print("The validation loss, by step:", run.validation)
    folder = records.ROOT / "checkpoints" if options.write else options.work
    pwp.save_prior(network.half(), folder / "network.safetensors")


if __name__ == "__main__":
    main()
