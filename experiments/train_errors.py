"""Train the network that states each pixel's error further. An interrupted run resumes."""

from __future__ import annotations

import copy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import records, simulated_batches
from torchpwp.operators.blur import smoothed
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.solvers.network.evidence import View
from torchpwp.solvers.network.stage import expected_error
from torchpwp.solvers.network.views import views_of
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.splitting import TRAITS
from torchpwp.training.checkpoints import shipped_file
from torchpwp.training.muon import Muon

_LEARNING_RATE, _REPLAYED = 0.003, 64


@torch.no_grad()
def restored(
    network: pwp.Network, batch: simulated_batches.SimulatedBatch, rng: np.random.Generator
) -> tuple[View, Tensor, bool]:
    """By the network, or else as its rivals would, at strengths round their usual ones."""
    model, counts = batch.model, batch.counts
    view = views_of(model.operator, model.likelihood_of(counts), (len(counts),))(slice(None))
    if rng.random() < 0.6:
        return view, pwp.Unrolled(None, network)._final_image(view), True
    problem = problem_of_counts(model, counts, pwp.TotalVariation())
    if type(model.operator) is pwp.Identity and model.mask is None and rng.random() < 0.2:
        raw = problem.likelihood.rough_inverse()
        return view, smoothed(raw, float(rng.lognormal(0.2, 0.5))).clamp_min(0), False
    factors = counts.new_tensor(rng.lognormal(0 if view.stages < 3 else -0.5, 0.5, len(counts)))
    mu = (
        factors
        * problem.mu_guess
        * (1 + problem.traits[:, TRAITS.index("edges")].exp())
        * (1, 1.5, 1)[view.stages - 1]
    )
    image = pwp.ADMM(model, iterations=40)(counts, mu)
    if isinstance(model, pwp.Emission) and rng.random() < 0.5:
        image = debiased(view.operator, view.likelihood, image, view.periodic)
    return view, image, False


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--batches", type=int, default=1200)
    parser.add_argument("--weights", type=Path, default=shipped_file("network"))
    options = parser.parse_args()
    torch.set_flush_denormal(True)
    pool = simulated_batches.pictures(options.work / "pictures")
    torch.manual_seed(0)
    judge, network = pwp.load_prior(shipped_file("errors")), pwp.load_prior(options.weights)
    optimizer, done, recent = Muon(judge.to(memory_format=torch.channels_last)), 0, []
    if (file := options.work / "errors.pt").exists():
        state = torch.load(file, weights_only=True)
        judge.load_state_dict(state["network"])
        optimizer.load_state_dict(state["optimizer"])
        done = state["done"]
    for number in range(done, options.batches):
        rate = min(1, (number + 1) / 20, 2 * (1 - number / options.batches))
        for group in optimizer.param_groups:
            group["lr"] = group["lr_factor"] * _LEARNING_RATE * rate
        rng = np.random.default_rng([9, number])
        batch = simulated_batches.draw(pool, 2 * 10**8 + number)
        recent = [(*restored(network, batch, rng), batch.truth), *recent[:_REPLAYED]]
        optimizer.zero_grad()
        # Restoring is the costly part, so each step takes an earlier batch again, turned anew.
        for view, image, learned, truth in recent[0], recent[rng.integers(len(recent))]:
            turn = int(rng.integers(8))
            stated = expected_error(judge, view, image, learned=learned, orientation=turn)
            ratios = ((image - truth) / stated) ** 2
            # Beyond ten deviations the loss grows slowly, or one star would be the whole gradient.
            (stated.log() + 50 * (ratios / 100).log1p()).mean().backward()
        if torch.nn.utils.clip_grad_norm_(judge.parameters(), 1.0).isfinite():
            optimizer.step()
        if (number + 1) % 100 == 0:
            parts = {"network": judge.state_dict(), "optimizer": optimizer.state_dict()}
            torch.save(parts | {"done": number + 1}, file.with_suffix(".partial"))
            file.with_suffix(".partial").replace(file)
    folder = records.ROOT / "checkpoints" if options.write else options.work
    pwp.save_prior(copy.deepcopy(judge).half(), folder / "errors.safetensors")


if __name__ == "__main__":
    main()
