"""What the defaults lose on random clean scans of exact ellipses, against the best μ."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator

import torchpwp as pwp
from experiments import cases, records

KINDS = ("Inserts", "Centred inserts", "Layers", "Many small parts", "Faint", "Cut off")
METHODS: dict[str, dict[str, Any]] = {
    "`calibrate=False`": {"calibrate": False},
    '`criterion="held-out"`': {"criterion": "held-out"},
    "By default": {},
}
_RAYS = 4  # To a cell, and to a pixel's side.


class Ellipse(NamedTuple):
    centre: complex  # In pixels, as are the half-axes.
    width: float
    height: float
    tilt: float
    attenuation: float


def phantom(rng: Generator, kind: str, size: int) -> list[Ellipse]:
    radius = size * (rng.uniform(0.52, 0.7) if kind == "Cut off" else rng.uniform(0.27, 0.45))
    level, centred = rng.uniform(0.5, 2.5) / 2 / radius, kind == KINDS[1] or rng.random() < 0.4
    level *= 0.04 if kind == "Faint" else 1
    middle = 0j if centred else complex(*rng.uniform(-0.03, 0.03, 2) * size)
    if kind == "Layers":
        contrast, pitch = rng.uniform(0.1, 0.6), rng.uniform(2.5, 6)
        rings = enumerate(np.arange(radius - pitch, 3, -pitch))
        layers = [Ellipse(middle, r, r, 0, level * contrast * (-1) ** k) for k, r in rings]
        return [Ellipse(middle, radius, radius, 0, level), *layers]
    parts = [Ellipse(middle, radius, radius * (1 if centred else rng.uniform(0.7, 1)), 0, level)]
    many = kind == KINDS[3]
    for number in range(rng.integers(20, 60) if many else rng.integers(1, 8)):
        on_axis = kind == KINDS[1] and number < 2
        place = 0 if on_axis else radius * 0.55 * rng.random() ** 0.5 * np.exp(7j * rng.random())
        width = rng.uniform(1.5, radius / (8 if many else 4))
        height = width * (1 if on_axis else rng.uniform(0.5, 1))
        contrast = rng.uniform(-0.15, 1) if many else rng.uniform(-0.3, 2)
        parts.append(Ellipse(middle + place, width, height, rng.uniform(0, 7), level * contrast))
    return parts


def integrals(parts: list[Ellipse], angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Along the lines x cos(angle) + y sin(angle) = distance."""
    total = np.zeros(np.broadcast_shapes(angle.shape, distance.shape))
    for centre, width, height, tilt, attenuation in parts:
        reach = (width * np.cos(angle - tilt)) ** 2 + (height * np.sin(angle - tilt)) ** 2
        off = distance - (centre * np.exp(-1j * angle)).real
        total += 2 * attenuation * width * height * np.sqrt((reach - off**2).clip(0)) / reach
    return total


def sinogram(parts: list[Ellipse], geometry: pwp.ParallelBeam | pwp.FanBeam) -> np.ndarray:
    count = _RAYS * geometry.detectors
    cells = (np.arange(count) - (count - 1) / 2) / _RAYS + geometry.detector_offset
    distance, angles = cells * geometry.detector_size, np.array(geometry.angles)[:, None]
    if isinstance(geometry, pwp.FanBeam):
        slant = np.arctan(distance / (geometry.source_distance + geometry.detector_distance))
        distance = geometry.source_distance * np.sin(slant) - geometry.axis_offset * np.cos(slant)
        angles = angles - slant
    return integrals(parts, angles, distance).reshape(len(angles), -1, _RAYS).mean(-1)


def picture(parts: list[Ellipse], size: int) -> torch.Tensor:
    fine = (np.arange(_RAYS * size) - (_RAYS * size - 1) / 2) / _RAYS
    image = np.zeros((len(fine),) * 2)
    for centre, width, height, tilt, attenuation in parts:
        point = (fine - 1j * fine[:, None] - centre) * np.exp(-1j * tilt)
        image += attenuation * ((point.real / width) ** 2 + (point.imag / height) ** 2 < 1)
    return torch.tensor(image.reshape(size, _RAYS, size, _RAYS).mean((1, 3))).float()


def scan(seed: int) -> tuple[cases.Case, str]:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, views = int(rng.choice([64, 96])), int(rng.choice([30, 45, 60, 90, 180, 360]))
    turn = rng.choice([1, 2]) * math.pi
    flux = float(10 ** rng.uniform(4 if kind == "Faint" else 2, 6))
    given = (size, size), np.arange(views) * turn / views, size
    offset = rng.uniform(-1, 1) * (rng.random() < 0.3)
    geometry: pwp.ParallelBeam | pwp.FanBeam = pwp.ParallelBeam(*given, detector_offset=offset)
    if turn > math.pi and rng.random() < 0.4:
        distances = {"source_distance": 1.5 * size, "detector_distance": 1.5 * size}
        geometry = pwp.FanBeam(*given, detector_size=2.15, detector_offset=offset, **distances)
    parts = phantom(rng, kind, size)
    counts = torch.tensor(rng.poisson(flux * np.exp(-sinogram(parts, geometry)))).float()
    case = cases.Case(pwp.Transmission(pwp.Radon(geometry), flux), counts, picture(parts, size))
    name = f"{kind}, {type(geometry).__name__}, {size}, {views} views of {turn:.1f}, {flux:.0f}"
    return case, name


def outcome(seed: int) -> dict[str, Any]:
    case, name = scan(seed)
    found = {k: pwp.reconstruct(case.counts, case.model, **given) for k, given in METHODS.items()}
    scores = {method: cases.snr(result.image, case.truth) for method, result in found.items()}
    default = found["By default"]
    best = cases.snr(cases.best(case, float(default.mu))[1], case.truth)
    codes = [diagnostic.code for diagnostic in default.diagnostics]
    return {"name": name, "codes": codes, "scores": scores, "best": max(best, *scores.values())}


def rows(found: list[dict[str, Any]]) -> Iterator[list[object]]:
    groups = {kind: [one for one in found if one["name"].startswith(kind)] for kind in KINDS}
    for label, members in (groups | {"All": found}).items():
        lost = np.array([[one["best"] - one["scores"][m] for m in METHODS] for one in members])
        yield [label, len(members), *(f"{c.mean():.2f} ({c.max():.2f})" for c in lost.T)]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--seed", type=int, default=2000, help="it was tuned on lower seeds")
    parser.add_argument("--scans", type=int, default=100)
    options = parser.parse_args()
    found = [
        records.remembered(options.work / "clean-scans", str(s), functools.partial(outcome, s))
        for s in range(options.seed, options.seed + options.scans)
    ]
    table = records.table(["Object", "Scans", *METHODS], rows(found))
    records.publish("scans-clean", table, options.write)


if __name__ == "__main__":
    main()
