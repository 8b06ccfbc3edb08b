"""Contrast recovery against noise on a PET phantom at low counts, beside MLEM with a filter.

Results are kept in `--work`. Those of the network and of auto are made anew if the weights change.
"""

from __future__ import annotations

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchpwp as pwp
from experiments import cases, records
from torchpwp.training.checkpoints import shipped_file

SIDE, DRAWS, TRUES = 64, 4, (50_000, 300_000)
DIAMETERS, UPTAKE = (3, 4.5, 7), 4  # In pixels, and over the body's. There are three of each.
STEPS, WIDTHS = (5, 10, 20, 40, 80), np.arange(0, 3.01, 0.25)  # Of MLEM, and the filter's σ.
METHODS: dict[str, dict[str, Any]] = {
    '`"mlem"`': {"prior": "mlem"},
    '`"tv"`': {},
    '`"tv"`, `criterion="risk"`': {"criterion": "risk"},
    '`"network"`': {"prior": "network"},
    '`"auto"`': {"prior": "auto"},
}


def ellipse(centre: complex, width: float, height: float) -> Tensor:
    """The share of each pixel that it covers."""
    axis = (torch.arange(4 * SIDE) + 0.5) / 4 - SIDE / 2
    radii = torch.hypot((axis - centre.real) / width, (axis[:, None] - centre.imag) / height)
    return torch.nn.functional.avg_pool2d((radii < 0.5).float()[None], 4)[0]


BODY = ellipse(0j, 58, 46)
_ANGLES = 2 * np.pi * np.arange(9).reshape(3, 3).T / 9
LESIONS = [
    sum((ellipse(complex(19 * np.cos(a), 14 * np.sin(a)), d, d) for a in angles), 0 * BODY)
    for d, angles in zip(DIAMETERS, _ANGLES, strict=True)
]
TRUTH = BODY + (UPTAKE - 1) * sum(LESIONS)
BACKGROUND = ellipse(0j, 24, 15) == 1


def scan(trues: int, seed: int) -> cases.Case:
    """With attenuation, a resolution of 1.5 cells, and a third of scatter and randoms."""
    lines = pwp.Radon(pwp.ParallelBeam((SIDE, SIDE), np.arange(SIDE) * math.pi / SIDE, SIDE))
    operator = pwp.Blur(pwp.gaussian_psf((1, 7), 0.65)) @ lines
    passed = torch.exp(-3.5 / SIDE * lines(BODY))
    exposure = passed * trues / (passed * operator(TRUTH)).sum()
    model = pwp.Emission(operator, exposure=exposure, background=trues / 2 / SIDE**2)
    return cases.Case(model, model.sample(TRUTH, torch.Generator().manual_seed(1 + seed)), TRUTH)


def figures(image: Tensor) -> list[float]:
    """The SNR, the background's roughness, and the share of each size's contrast that is kept."""
    level = image[BACKGROUND].mean()
    kept = [((image / level - 1) * one).sum() / ((TRUTH - 1) * one).sum() for one in LESIONS]
    return [cases.snr(image, TRUTH), float(image[BACKGROUND].std() / level), *map(float, kept)]


def ours(arguments: dict[str, Any], case: cases.Case) -> list[float]:
    return figures(pwp.reconstruct(case.counts, case.model, **arguments).image)


def filtered_mlem(case: cases.Case) -> list[list[float]]:
    """The figures for every count of steps with every width."""
    images = {n: pwp.reconstruct(case.counts, case.model, "mlem", mu=n).image for n in STEPS}
    return [
        figures(torch.from_numpy(ndimage.gaussian_filter(images[count].numpy(), width)))
        for count, width in itertools.product(STEPS, WIDTHS)
    ]


def rows(trues: int, remembered: Callable[..., Any]) -> Iterator[list[object]]:
    def mean(key: str, measure: Callable[[cases.Case], Any]) -> np.ndarray:
        draws = (scan(trues, seed) for seed in range(DRAWS))
        return np.mean(remembered(f"{trues} {key}", lambda: list(map(measure, draws))), 0)

    rivals = mean("filtered", filtered_mlem)
    found = {"MLEM with a tuned filter": rivals[rivals[:, 0].argmax()]}
    weights = hashlib.sha256(shipped_file("network").read_bytes()).hexdigest()[:8]
    for label, arguments in METHODS.items():
        version = [weights] if arguments.get("prior") in ("network", "auto") else []
        key = " ".join([*arguments.values(), *version]) or "tv"
        found[label] = mean(key, functools.partial(ours, arguments))
    for label, (snr, noise, *kept) in found.items():
        quiet = rivals[rivals[:, 1] <= noise, 2]
        rival = f"{quiet.max():.2f}" if len(quiet) else "None is as quiet"
        yield [
            f"{trues:,}",
            label,
            f"{snr:.1f}",
            f"{noise:.1%}",
            *map("{:.2f}".format, kept),
            rival,
        ]


def main() -> None:
    options = records.parser(__doc__).parse_args()
    remembered = functools.partial(records.remembered, options.work / "lesions")
    sizes = [f"{diameter} pixels" for diameter in DIAMETERS]
    header = "True counts", "Method", "SNR, dB", "Noise", *sizes, "MLEM at that noise"
    table = records.table(header, (row for trues in TRUES for row in rows(trues, remembered)))
    records.publish("lesions", table, options.write)


if __name__ == "__main__":
    main()
