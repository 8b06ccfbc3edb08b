"""Our losses beside the truth and deepinv's, on the same layer, optimizer and processor time."""

from __future__ import annotations

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchpwp as pwp
from experiments import cases, records, training_data
from experiments.learning import Restorer, photographs, quality
from torchpwp.training.muon import Muon

SIDE, BATCH, FRAMES = 48, 4, 300
RATES = 0.003, 0.012, 0.048
TASKS = "Deblurring", "PET", "Few views", "Limited angle"
OURS = {
    "Truth": {"objective": "supervised"},
    "Whiteness": {},
    "Whiteness, equivariant": {"equivariant": True},
}
PEERS = "R2R", "Splitting", "R2R, equivariant"
Step = Callable[[Tensor, Tensor], Tensor]  # From counts and their truth to a loss.


def convolutions() -> nn.Module:
    torch.manual_seed(0)
    hidden = [m for _ in range(3) for m in (nn.Conv2d(24, 24, 3, padding=2, dilation=2), nn.ReLU())]
    first, last = nn.Conv2d(1, 24, 5, padding=2), nn.Conv2d(24, 1, 3, padding=1)
    return nn.Sequential(first, nn.ReLU(), *hidden, last)


def radon(views: int, turn: float) -> pwp.Radon:
    return pwp.Radon(pwp.ParallelBeam((SIDE, SIDE), np.arange(views) * turn / views, SIDE))


def problem(task: str) -> tuple[Callable[..., pwp.CountModel], Callable[[Tensor], Tensor]]:
    """A function from a mask to the model, and one from pictures to the task's images."""
    if task == "Deblurring":
        blur = pwp.Blur(pwp.gaussian_psf(7, 1.0))
        return functools.partial(pwp.Emission, blur), lambda pictures: 12 * pictures

    def in_discs(pictures: Tensor) -> Tensor:
        return 4 / SIDE * torch.stack([training_data.in_disc(picture) for picture in pictures])

    if task == "PET":
        lines = radon(SIDE, math.pi)
        exposure = 150 * torch.exp(-0.6 * lines(in_discs(torch.ones(1, SIDE, SIDE))[0]))
        operator = pwp.Blur(pwp.gaussian_psf((1, 7), 0.65)) @ lines
        return functools.partial(
            pwp.Emission, operator, exposure=exposure, background=8.0
        ), in_discs
    scan = radon(12, math.pi) if task == "Few views" else radon(36, math.pi / 2)
    return functools.partial(pwp.Transmission, scan, 5000.0), in_discs


def test_pictures() -> Tensor:
    pictures = [cases.picture(name, size=2 * SIDE) for name in training_data.TEST]
    tiles = torch.stack(pictures).unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE)
    return tiles.reshape(-1, SIDE, SIDE)


class Scaled(nn.Module):
    """Our layer as deepinv calls a model, on images and counts whose means are 1."""

    def __init__(self, layer: pwp.Unrolled, model_of: Any, units: tuple[float, float]) -> None:
        super().__init__()
        self.layer, self.model_of, (self.level, self.photons) = layer, model_of, units

    def forward(self, y: Tensor, physics: Any, **_: Any) -> Tensor:
        masks = [
            part.mask for part in getattr(physics, "physics_list", ()) if hasattr(part, "mask")
        ]
        model = self.model_of(mask=masks[0] > 0 if masks else None)
        return self.layer(self.photons * y.clamp_min(0), model=model) / self.level

    def rate(self, x: Tensor, **_: Any) -> Tensor:
        return self.model_of()(self.level * x.clamp_min(0)) / self.photons


def by_a_peer(name: str, scaled: Scaled) -> tuple[Step, Restorer]:
    """deepinv's loss with its defaults, and its way to apply the trained model."""
    import deepinv

    noise = deepinv.physics.PoissonNoise(1 / scaled.photons)
    physics = deepinv.physics.Physics(A=scaled.rate, noise_model=noise)
    loss = deepinv.loss.SplittingLoss() if name == "Splitting" else deepinv.loss.R2RLoss()
    network = loss.adapt_model(scaled)
    turns = deepinv.transform.Rotate(interpolation_mode="bilinear") * deepinv.transform.Reflect(
        dim=[-1]
    )
    equivariance = deepinv.loss.EILoss(turns, no_grad=True)

    def step(counts: Tensor, _: Tensor) -> Tensor:
        y = counts[:, None] / scaled.photons
        image = network(y, physics, update_parameters=True)
        total = loss(x_net=image, y=y, physics=physics, model=network).mean()
        if name.endswith("equivariant"):
            total = total + equivariance(x_net=image, physics=physics, model=scaled).mean()
        return total

    def restore(counts: Tensor) -> Tensor:
        return scaled.level * network.eval()(counts[:, None] / scaled.photons, physics)[:, 0]

    return step, restore


def trained(task: str, name: str, rate: float, seconds: float, tests: Tensor) -> float:
    """The SNR on the test pictures, after training for so much processor time."""
    model_of, images_of = problem(task)
    model, truth = model_of(), images_of(photographs(FRAMES, SIDE))
    counts = model.sample(truth, torch.Generator().manual_seed(0))
    layer = pwp.Unrolled(model, convolutions())
    layer.log_mu.requires_grad_(False)
    if name in OURS:
        ours = pwp.TrainingLoss(layer, **OURS[name])  # type: ignore[arg-type]
        step, restore = (lambda y, x: ours(y, truth=x)), layer
    else:
        units = float(truth.mean()), float(counts.mean())
        step, restore = by_a_peer(name, Scaled(layer, model_of, units))
    step(counts[:BATCH], truth[:BATCH]).backward()  # Compile the kernels before the clock starts.
    optimizer, began = Muon(layer.prior), time.process_time()
    while (done := (time.process_time() - began) / seconds) < 1:
        for group in optimizer.param_groups:
            schedule = min(1, 20 * done) * (1 + math.cos(math.pi * done)) / 2
            group["lr"] = group["lr_factor"] * rate * schedule
        chosen = torch.randint(FRAMES, (BATCH,))
        optimizer.zero_grad()
        step(counts[chosen], truth[chosen]).backward()
        if nn.utils.clip_grad_norm_(layer.parameters(), 1e-4).isfinite():
            optimizer.step()
    return quality(restore, model, images_of(tests))


def rows(options: argparse.Namespace) -> Iterator[list[str]]:
    tests = test_pictures()
    for task in options.tasks:
        model_of, images_of = problem(task)
        restore = functools.partial(pwp.reconstruct, model=model_of(), calibrate=False)
        tv = quality(lambda y, restore=restore: restore(y).image, model_of(), images_of(tests))
        truth, *best = (
            max(
                records.remembered(
                    options.work / "losses",
                    f"{task} {name} {rate}",
                    functools.partial(trained, task, name, rate, options.seconds, tests),
                )
                for rate in RATES
            )
            for name in (*OURS, *PEERS)
        )
        marked = (f"**{snr:.2f}**" if snr == max(best) else f"{snr:.2f}" for snr in best)
        yield [task, f"{tv:.2f}", f"{truth:.2f}", *marked]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of training, for each run")
    parser.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS)
    options = parser.parse_args()
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", module="deepinv")
    table = records.table(["Task", "TV", *OURS, *PEERS], rows(options))
    records.publish("learning-losses", table, options.write)


if __name__ == "__main__":
    main()
