"""Train a shipped prior, from simulated counts alone. An interrupted run resumes."""

from __future__ import annotations

from pathlib import Path

import torch

import torchpwp as pwp
from experiments import records, training_data

# The data, the prior's size and the training's settings.
RUNS = {
    "restore": (
        training_data.instruments,
        {"width": 48, "depth": 4},
        {"steps": 13000, "learning_rate": 4e-3, "validate_every": 1300},
    ),
    "ct": (lambda: [training_data.slices()], {}, {"steps": 3000, "validate_every": 500}),
}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("name", choices=RUNS)
    options = parser.parse_args()
    make, size, settings = RUNS[options.name]
    models, counts, _ = zip(*make(), strict=True)
    torch.manual_seed(0)
    result = pwp.train(
        counts,
        models,
        pwp.FilterBank(**size),
        objective="whiteness+thinning",
        batch_size=4,
        directory=options.work / options.name,
        **settings,
    )
    print(result.validation)
    folder = Path(__file__).parent.parent / "checkpoints" if options.write else options.work
    pwp.save_prior(result.prior, folder / f"{options.name}.safetensors")


if __name__ == "__main__":
    main()
