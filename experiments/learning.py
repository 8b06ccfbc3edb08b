"""Learning from counts alone: the gap to supervised training."""

from __future__ import annotations

import argparse
import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases, records, scenes, training_data

Row = list[object]
Restorer = Callable[[Tensor], Tensor]
PEAK = 12


def photographs(count: int, side: int) -> Tensor:
    drawn = [scenes.photograph(np.random.default_rng([5, i]), side) for i in range(count)]
    return torch.tensor(np.stack(drawn)).float()


def quality(restore: Restorer, model: Any, truths: Tensor) -> float:
    """The mean SNR of the test pictures, which may come in tiles."""
    counts = model.sample(truths, torch.Generator().manual_seed(1))
    with torch.no_grad():
        return statistics.fmean(
            map(
                cases.snr,
                *(x.reshape(len(training_data.TEST), -1) for x in (restore(counts), truths)),
            )
        )


def gap(options: argparse.Namespace) -> Iterator[Row]:
    model, truth = pwp.Emission(pwp.Identity()), PEAK * photographs(100, 180)
    counts = model.sample(truth, torch.Generator().manual_seed(0))
    tests = PEAK * torch.stack([cases.picture(name, size=160) for name in training_data.TEST])
    tv = quality(lambda y: pwp.reconstruct(y, model).image, model, tests)

    def trained(objective: str, steps: int) -> float:
        torch.manual_seed(0)
        given: dict[str, Any] = {"truth": truth} if objective == "supervised" else {}
        given["directory"] = options.work / "learning" / f"{objective}-{steps}"
        network = pwp.Network((48, 64, 96), 1)
        pwp.train(counts, model, network, objective=objective, steps=steps, **given)
        return quality(pwp.Unrolled(model, network), model, tests)

    for steps in options.steps:
        ours, supervised = (
            records.remembered(
                options.work / "learning",
                f"{name}-{steps}",
                functools.partial(trained, name, steps),
            )
            for name in ("whiteness", "supervised")
        )
        yield [steps, f"{ours - tv:+.2f}", f"{supervised - tv:+.2f}", f"{supervised - ours:.2f}"]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[500, 2000])
    options = parser.parse_args()
    torch.set_flush_denormal(True)
    header = ["Steps", "Whiteness", "Supervised", "Gap"]
    records.publish("learning-gap", records.table(header, gap(options)), options.write)


if __name__ == "__main__":
    main()
