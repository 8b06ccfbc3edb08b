"""3-D deconvolution of a simulated stack, beside 2-D slices and Richardson–Lucy."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases, peers, records

SHAPE, SPACING, SIGMAS, BACKGROUND = (32, 128, 128), (2, 1, 1), (2.0, 1.5, 1.5), 0.5


def nuclei() -> Tensor:
    """Balls that are brighter in the middle, in voxels twice as deep as they are wide."""
    rng = np.random.default_rng(0)
    points = np.moveaxis(np.indices(SHAPE), 0, -1) * SPACING
    volume = np.zeros(SHAPE)
    for _ in range(45):
        centre, radius = rng.uniform(0, 1, 3) * SHAPE * SPACING, rng.uniform(3, 13)
        depth = 1 - ((points - centre) ** 2).sum(-1) / radius**2
        volume = np.maximum(volume, (depth > 0) * rng.uniform(5, 15) * (1 + depth))
    return torch.tensor(volume).float()


def psf() -> Tensor:
    return pwp.gaussian_psf((13, 11, 11), SIGMAS)


def main() -> None:
    options = records.parser(__doc__).parse_args()
    truth, kernel = nuclei(), psf()
    model = pwp.Emission(pwp.Blur(kernel), background=BACKGROUND)
    counts = model.sample(truth, torch.Generator().manual_seed(0))
    whole = pwp.reconstruct(counts, model, pwp.TotalVariation(spacing=SPACING))
    sliced = pwp.reconstruct(counts, pwp.Emission(pwp.Blur(kernel.sum(0)), background=BACKGROUND))

    lucy = {}
    for steps in 2, 4, 6, 8, 11, 15, 20, 30:
        image = peers.lucy_in_3d("scikit-image", counts, kernel, steps)
        lucy[steps] = cases.snr((image - BACKGROUND).clamp_min(0), truth)
    steps = max(lucy, key=lucy.__getitem__)
    rows = {
        "The counts": cases.snr(counts - BACKGROUND, truth),
        f"scikit-image's Richardson–Lucy, best at {steps} iterations": lucy[steps],
        "2-D, slice by slice": cases.snr(sliced.image, truth),
        "3-D": cases.snr(whole.image, truth),
    }
    text = records.table(
        ["Method", "SNR, dB"], ([name, f"{snr:.2f}"] for name, snr in rows.items())
    )
    records.publish("volume", text, options.write)


if __name__ == "__main__":
    main()
