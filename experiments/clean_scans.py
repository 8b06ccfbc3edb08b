"""What `ct` loses on random scans of exact ellipses: clean ones, and ones set up wrongly."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

import torchpwp as pwp
from experiments import cases, records

KINDS = ("Inserts", "Centred inserts", "Layers", "Many small parts", "Faint", "Cut off")
METHODS: dict[str, dict[str, Any]] = {"By default": {}, "auto": {"prior": "auto"}}
FLAWS = ("The axis", "The direction", "8 bits", "From 0 to 1", "Transposed", "Scatter", "Hardening")
_SPECTRUM = (0.3, 1.5), (0.4, 1.0), (0.3, 0.5)  # Shares of the beam, and their attenuations.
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


class Scan(NamedTuple):
    kind: str
    parts: list[Ellipse]
    geometry: pwp.ParallelBeam | pwp.FanBeam
    flux: float
    counts: np.ndarray


def scan(seed: int) -> Scan:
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
    return Scan(kind, parts, geometry, flux, rng.poisson(flux * np.exp(-sinogram(parts, geometry))))


def scores(image: Any, drawn: Scan) -> tuple[float, float]:
    """Return the SNR in the field of view, and the relative error of the object's mean there."""
    size, image = drawn.geometry.detectors, torch.as_tensor(image).squeeze()
    margin, places = (len(image) - size) // 2, torch.arange(size) - (size - 1) / 2
    image, truth = image[margin:, margin:][:size, :size], picture(drawn.parts, size)
    seen = torch.hypot(places, places[:, None]) < (size / 2 if drawn.kind == "Cut off" else size)
    inside = seen & torch.tensor(ndimage.binary_erosion(truth > 0, iterations=3))
    return cases.snr(image[seen], truth[seen]), float(image[inside].sum() / truth[inside].sum() - 1)


def outcome(seed: int) -> dict[str, Any]:
    """Score each method on a clean scan, and find the best SNR of TV under the true model."""
    drawn = scan(seed)
    given: dict[str, Any] = {"geometry": drawn.geometry, "flux": drawn.flux}
    found = {name: pwp.ct(drawn.counts, **given, **own) for name, own in METHODS.items()}
    side = max(drawn.geometry.detectors, 2 * math.ceil(1.05 * drawn.parts[0].width))
    side = side if drawn.kind == "Cut off" else drawn.geometry.detectors
    model = pwp.Transmission(
        pwp.Radon(replace(drawn.geometry, image_shape=(side,) * 2)), drawn.flux
    )
    case = cases.Case(model, torch.tensor(drawn.counts).float(), picture(drawn.parts, side))
    tried = cases.sweep(case, float(found["By default"].mu))
    scored = {name: scores(result.image, drawn) for name, result in found.items()}
    best = max(scored["By default"][0], *(scores(image, drawn)[0] for _, image in tried))
    codes = [diagnostic.code for diagnostic in found["By default"].diagnostics]
    return {"kind": drawn.kind, "codes": codes, "scores": scored, "best": best}


def flawed(seed: int, flaw: str) -> list[float] | None:
    """Return the dB that an unstated flaw costs by default, or None if it cannot occur."""
    drawn, rng = scan(seed), np.random.default_rng(seed)
    true, flux, counts = drawn.geometry, drawn.flux, drawn.counts
    given: dict[str, Any] = {"geometry": true, "flux": flux}
    if flaw == "The direction" and not isinstance(true, pwp.FanBeam):
        return None
    clean = scores(pwp.ct(counts, **given).image, drawn)[0]
    integrals = sinogram(drawn.parts, true)
    match flaw:
        case "The axis":
            moved = replace(true, detector_offset=true.detector_offset + rng.uniform(-3, 3))
            counts = rng.poisson(flux * np.exp(-sinogram(drawn.parts, moved)))
        case "The direction":
            given["geometry"] = replace(true, angles=np.negative(true.angles))
        case "8 bits":
            counts, given["flux"] = np.round(180 * counts / flux).clip(0, 255).astype(np.uint8), 180
            gain = 180 / flux + 1 / (12 * 90)  # Rounding adds a variance of 1/12, at about 90.
            stated = pwp.ct(counts, geometry=true, flux=180 / gain, gain=gain)
            clean = scores(stated.image, drawn)[0]
        case "From 0 to 1":
            counts, given["flux"] = counts / flux, 1
        case "Transposed":
            counts = counts.T
        case "Scatter":
            counts = rng.poisson(flux * (0.05 + 0.95 * np.exp(-integrals)))
        case "Hardening":
            counts = rng.poisson(flux * sum(s * np.exp(-a * integrals) for s, a in _SPECTRUM))
    return [clean - scores(pwp.ct(counts, **given).image, drawn)[0]]


def _mean_and_worst(losses: Any) -> list[str]:
    return [f"{column.mean():.2f} ({column.max():.2f})" for column in np.transpose(losses)]


def rows(found: list[dict[str, Any]]) -> Iterator[list[object]]:
    groups = {kind: [one for one in found if one["kind"] == kind] for kind in KINDS}
    for label, members in (groups | {"All": found}).items():
        snrs, levels = np.array([list(one["scores"].values()) for one in members]).T
        best = np.array([one["best"] for one in members])
        tv, auto = _mean_and_worst(np.transpose([best - snrs[0], snrs[0] - snrs[1]]))
        worst = [f"{np.abs(level).max():.1%}" for level in levels]
        yield [label, len(members), tv, worst[0], auto, worst[1]]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--seed", type=int, default=3000, help="it was tuned on lower seeds")
    parser.add_argument("--scans", type=int, default=100)
    parser.add_argument("--flawed", type=int, default=18, help="the scans for each flaw")
    options = parser.parse_args()

    def each(count: int, compute: Callable[..., Any], *names: str) -> list[Any]:
        folder = options.work.joinpath("clean-scans", *names)
        return [
            records.remembered(folder, str(seed), functools.partial(compute, seed, *names))
            for seed in range(options.seed, options.seed + count)
        ]

    header = [
        "Object",
        "Scans",
        "By default",
        "Its level",
        '`"auto"` behind the default',
        "Its level",
    ]
    table = records.table(header, rows(each(options.scans, outcome)))
    records.publish("scans-clean", table, options.write)
    lines = []
    for flaw in FLAWS:
        count = options.flawed * (4 if flaw == "The direction" else 1)
        if losses := list(filter(None, each(count, flawed, flaw))):
            lines.append([flaw, len(losses), *_mean_and_worst(losses)])
    table = records.table(["What is not stated", "Scans", "dB lost"], lines)
    records.publish("scans-set-up", table, options.write)


if __name__ == "__main__":
    main()
