"""How often a right model gets a warning, and how often a costly error gets the right one."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases, records

SIDE = 96
# The checks were set on the first half, and the second was run afterwards.
PICTURES = {
    "development": ("rocket", "gravel", "hubble_deep_field"),
    "held out": ("camera", "brick", "moon"),
}
LEVELS = (0.1, 1, 10, 100, 3e3, 1e5)
RIGHT_WORDS = {
    "Gain": "wrong gain",
    "Offset": "offset",
    "Read noise": "read noise",
    "Hot pixels": "hot pixels",
    "PSF too wide": "wrong PSF",
    "PSF too narrow": "wrong PSF",
}


def scenes(half: str, options: Any) -> Iterator[tuple[str, str, Tensor]]:
    """Each has a typical bright value of 1."""
    seed = list(PICTURES).index(half)
    for name in PICTURES[half]:
        yield "Photographs", name, cases.picture(name, size=SIDE)
    yield "Stars", "stars", cases.star_field(seed, 1.5, 30, SIDE).truth / 300
    sparse = cases.shepp_logan(SIDE)
    if seed and options.data:
        sparse = torch.nn.functional.adaptive_avg_pool2d(
            cases.picture("satellite", options.data)[None], SIDE
        )[0]
    yield "Sparse objects", "sparse", sparse


def blur(sigma: float) -> pwp.LinearOperator:
    return pwp.Blur(pwp.gaussian_psf(2 * round(4 * sigma) + 1, sigma)) if sigma else pwp.Identity()


def judged(counts: Tensor, model: Any, truth: Tensor, prior: str) -> dict[str, Any]:
    found = pwp.reconstruct(counts, model, prior, debias=True)
    return {"snr": cases.snr(found.image, truth), "warnings": found.warnings}


def flawed(case: cases.Case, sigma: float) -> Iterator[tuple[str, str, Tensor, Any]]:
    counts, model, rng = case.counts, case.model, torch.Generator().manual_seed(1)
    yield "Gain", "2", 2 * counts, model
    yield "Gain", "0.5", 0.5 * counts, model
    yield "Offset", "10", counts + 10, model
    yield (
        "Read noise",
        "2",
        (counts + 2 * torch.randn(counts.shape, generator=rng)).clamp_min(0),
        model,
    )
    hot = torch.rand(counts.shape, generator=rng) < 0.002
    yield "Hot pixels", "", counts + hot * (100 + 5 * case.truth.flatten().quantile(0.99)), model
    if sigma:
        yield "PSF too wide", "1.6", counts, pwp.Emission(blur(1.6 * sigma))
        yield "PSF too narrow", "0.6", counts, pwp.Emission(blur(0.6 * sigma))


def results(
    half: str, options: Any
) -> Iterator[tuple[str, str, dict[str, Any], dict[str, Any] | None]]:
    """The kind, the key, the result, and for a wrong model the right one's result."""

    def remembered(key: str, *problem: Any) -> dict[str, Any]:
        folder = options.work / "warnings" / options.prior / half
        return records.remembered(folder, key, functools.partial(judged, *problem, options.prior))

    generator = torch.Generator().manual_seed(0)
    for (kind, name, image), level, sigma in itertools.product(
        scenes(half, options), LEVELS, (0, 1.3)
    ):
        model, key = pwp.Emission(blur(sigma)), f"{name}-{level:g}-{sigma}"
        case = cases.Case(model, model.sample(level * image, generator), level * image)
        right = remembered(key, case.counts, model, case.truth)
        yield kind, key, right, None
        if level in (10, 3e3):
            for flaw, size, counts, wrong in flawed(case, sigma):
                own = f"{key}-{flaw}{size}"
                yield flaw, own, remembered(own, counts, wrong, case.truth), right
    slices = [cases.shepp_logan(64), 0.3 * cases.picture(PICTURES[half][0], size=64)]
    for (number, image), flux in itertools.product(enumerate(slices), LEVELS):
        model, key = (
            pwp.Transmission(pwp.Radon(cases.scaled_scan(64, 60)), float(flux)),
            f"ct{number}-{flux:g}",
        )
        yield "CT", key, remembered(key, model.sample(image, generator), model, image), None


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--half", choices=list(PICTURES), default="held out")
    parser.add_argument("--prior", default="tv")
    options = parser.parse_args()
    alarms, found = collections.defaultdict(list), collections.defaultdict(list)
    for kind, key, result, right in results(options.half, options):
        said = " ".join(result["warnings"])
        if right is None:
            alarms[kind].append(bool(said))
            miss = bool(said)
        elif miss := right["snr"] - result["snr"] > 1:
            found[kind].append(RIGHT_WORDS[kind] in said)
            miss = not found[kind][-1]
        if miss:
            print(f"{key}: {said[:150] or 'no warning'}", flush=True)

    def rows(groups: dict[str, list[bool]]) -> list[list[object]]:
        groups = {**groups, "**All**": list(itertools.chain(*groups.values()))}
        return [[k, len(v), f"{sum(v)} ({np.mean(v):.0%})"] for k, v in groups.items()]

    text = records.table(["Right model", "Cases", "With a warning"], rows(alarms))
    text += "\n\n" + records.table(["Error", "Cases that cost over 1 dB", "Named"], rows(found))
    records.publish("warnings", text, options.write)


if __name__ == "__main__":
    main()
