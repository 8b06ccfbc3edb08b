"""Train a shipped prior, from simulated counts alone. An interrupted run resumes."""

from __future__ import annotations

from pathlib import Path

import torchpwp as pwp
from experiments import records, training_data

RUNS = {"restore": (training_data.frames, 4500), "ct": (training_data.slices, 2000)}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("name", choices=RUNS)
    options = parser.parse_args()
    make, steps = RUNS[options.name]
    model, counts, _ = make()
    result = pwp.train(
        counts,
        model,
        objective="whiteness+thinning",
        steps=steps,
        batch_size=4,
        validate_every=500,
        directory=options.work / options.name,
    )
    print(result.validation)
    folder = Path(__file__).parent.parent / "checkpoints" if options.write else options.work
    pwp.save_prior(result.prior, folder / f"{options.name}.safetensors")


if __name__ == "__main__":
    main()
