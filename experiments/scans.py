"""Flawed scans of exact discs: what each flaw costs, and how well the axis is found."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

import torchpwp as pwp
from experiments import cases, records
from torchpwp._app.cli.main import main as command
from torchpwp.calibration.scan.axis import find_axis

Row = list[object]
FLAWS = (
    "Two flats",
    "2.5% stripes",
    "3% flicker",
    "A beam that decays by 15%",
    "A beam 10% above its flat",
    "Dead columns, outliers and a blank view",
)


class Scan(NamedTuple):
    geometry: pwp.ParallelBeam
    transmission: np.ndarray
    truth: torch.Tensor


def discs(
    rng: Generator,
    cells: int,
    views: int,
    turn: float = math.pi,
    offset: float = 0.0,
    radius: float = 0.42,
) -> Scan:
    """A disc on the axis, with inserts. Half of the time, one of those is on the axis too."""
    size = radius * cells
    parts = [(0j, 1.0, rng.uniform(0.3, 0.7))] + [(0j, rng.uniform(0.15, 0.4), 0.4)] * rng.integers(
        2
    )
    for _ in range(rng.integers(3, 7)):
        place = rng.uniform(0.2, 0.75) * np.exp(1j * rng.uniform(0, 7))
        parts.append((place, rng.uniform(0.06, 0.2), rng.choice([-0.12, 0.4, 1.0, 1.5])))
    angles = np.arange(views) * turn / views
    along = (np.arange(cells) - (cells - 1) / 2 + offset) / size
    turned = np.exp(-1j * angles)[:, None]
    chords = sum(
        2 * v * np.sqrt((r**2 - (along - (p * turned).real) ** 2).clip(0)) for p, r, v in parts
    )
    fine = (np.arange(4 * cells) - (4 * cells - 1) / 2) / 4 / size
    image = sum(v / size * (np.abs(fine - 1j * fine[:, None] - p) < r) for p, r, v in parts)
    truth = torch.tensor(image.reshape(cells, 4, cells, 4).mean((1, 3))).float()
    return Scan(
        pwp.ParallelBeam((cells, cells), angles, cells, detector_offset=offset),
        np.exp(-chords),
        truth,
    )


def measured(scan: Scan, flaws: list[str], rng: Generator, flux: float = 1000.0) -> cases.Case:
    views, cells = scan.transmission.shape
    beam, flat = np.full((views, cells), flux), np.full(cells, flux)
    if FLAWS[0] in flaws:
        flat = rng.poisson(flux, (2, cells)).mean(0)
    gains = (
        rng.normal(1, 0.025, cells),
        rng.normal(1, 0.03, (views, 1)),
        np.linspace(1, 0.85, views)[:, None],
        1.1,
    )
    for flaw, gain in zip(FLAWS[1:], gains, strict=False):
        beam = beam * (gain if flaw in flaws else 1)
    counts = rng.poisson(beam * scan.transmission).astype(np.float32)
    if FLAWS[-1] in flaws:
        counts[rng.random(counts.shape) < 0.002] += 3 * flux
        counts[:, rng.integers(cells, size=2)] = counts[rng.integers(views)] = 0
    return cases.Case(
        pwp.Transmission(pwp.Radon(scan.geometry), flat.astype(np.float32)),
        torch.tensor(counts),
        scan.truth,
    )


def quality(case: cases.Case, calibrate: bool = True) -> float:
    return cases.snr(
        pwp.reconstruct(case.counts, case.model, calibrate=calibrate).image, case.truth
    )


def flaws(options: argparse.Namespace) -> Iterator[Row]:
    seeds = range(options.seed, options.seed + 4)
    scans = [
        discs(np.random.default_rng(s), (64, 96)[s % 2], 90, math.pi * (1 + (s % 4 == 2)))
        for s in seeds
    ]
    clean = None
    for flaw in "None", *FLAWS:
        problems = [
            measured(scan, [flaw], np.random.default_rng(s))
            for s, scan in zip(seeds, scans, strict=True)
        ]
        plain, mended = (np.array([quality(case, on) for case in problems]) for on in (False, True))
        clean = plain if clean is None else clean
        yield [
            flaw,
            *(f"{lost.mean():.1f} ({lost.max():.1f})" for lost in (clean - plain, clean - mended)),
        ]


def axes(options: argparse.Namespace) -> Iterator[Row]:
    """Each scan has each flaw with a chance of 0.4, and 100 to 10⁴ photons."""
    results: dict[str, list[tuple[float, bool]]] = {}
    for seed in range(options.seed, options.seed + 100):
        rng, kind = np.random.default_rng(seed), seed % 5
        cells, full = int(rng.choice([64, 96, 160])), kind >= 3 or (kind == 2 and seed % 2 == 1)
        offset = (
            rng.uniform(0.3, 0.42) * rng.choice([-1, 1]) if kind == 4 else rng.uniform(-0.1, 0.1)
        )
        radius = {2: rng.uniform(0.6, 0.8), 4: 0.75}.get(kind, 0.36)
        scan = discs(rng, cells, 120, math.pi * (1 + full), offset * cells, radius)
        case = measured(
            scan, [f for f in FLAWS if rng.random() < 0.4], rng, 10 ** rng.uniform(2, 4)
        )
        axis = find_axis(case.model.likelihood_of(case.counts), scan.geometry)
        label = ("180°", "180°", "Wider than the detector", "360°", "360°, the axis near an edge")[
            kind
        ]
        results.setdefault(label, []).append(
            (abs(axis.column - (cells - 1) / 2 + offset * cells), axis.is_sure)
        )
    for label, found in results.items():
        errors, sure = np.array(found).T
        off = errors > 0.5
        yield [
            label,
            len(found),
            f"{np.median(errors):.2f}",
            int((~off).sum()),
            int((off & (sure > 0)).sum()),
            int((sure == 0).sum()),
        ]


def draw(options: argparse.Namespace) -> None:
    """Both measured scans from the command line, beside FBP after algotom's stripe filter."""
    import h5py
    import tifffile
    from algotom.prep.removal import remove_all_stripe
    from matplotlib.figure import Figure

    work, neutron, tooth = (
        options.work / "scans",
        options.data / "neutron/sinogram.tif",
        options.data / "tooth/tooth.h5",
    )
    work.mkdir(parents=True, exist_ok=True)
    np.savetxt(work / "angles.txt", np.linspace(0, 360, 459))
    counts = tifffile.imread(neutron).astype(np.float32)
    with h5py.File(tooth) as file:
        data, flat, dark = (file[f"exchange/data{name}"][:, 0] for name in ("", "_white", "_dark"))
        shares, degrees = (
            (data - dark.mean(0)) / (flat - dark.mean(0)).mean(0),
            file["exchange/theta"][()],
        )
    scans = {
        "neutron": (
            counts / counts[:, :60].mean(),
            np.linspace(0, 360, 459),
            [neutron, "--angles", work / "angles.txt"],
        ),
        "tooth": (shares, degrees, [tooth, "--rows", "0:1"]),
    }
    figure = Figure(figsize=(12, 8.2), layout="constrained")
    for row, (name, (shares, degrees, given)) in zip(
        figure.subplots(2, 3), scans.items(), strict=True
    ):
        if not (output := work / f"{name}.npy").exists():
            command(["ct", *map(str, given), "-o", str(output)])
        cells, ours = shares.shape[1], np.load(output).squeeze()
        offset = (cells - 1) / 2 - json.loads(output.with_suffix(".json").read_text())["center"]
        radon = pwp.Radon(
            pwp.ParallelBeam(ours.shape, np.radians(degrees), cells, detector_offset=offset)
        )
        integrals = -np.log(shares.clip(1e-3))
        images = {
            "FBP": radon.fbp(integrals),
            "FBP after a stripe filter": radon.fbp(remove_all_stripe(integrals)),
            "torchpwp": ours,
        }
        middle, top = slice(cells // 2 - 170, cells // 2 + 170), 0.7 * np.quantile(ours, 0.999)
        for axes, (title, image) in zip(row, images.items(), strict=True):
            axes.imshow(image[middle, middle], cmap="gray", vmin=-0.15 * top, vmax=top)
            axes.set(title=f"{name}: {title}", xticks=[], yticks=[])
    figure.savefig((records.ROOT / "docs" if options.write else options.work) / "rings.jpg")


TABLES = {
    "flaws": (flaws, ["Flaw", "`calibrate=False`", "By default"]),
    "axes": (
        axes,
        [
            "Scan",
            "Cases",
            "Median error, cells",
            "Within 0.5",
            "Further, with no warning",
            "With a warning",
        ],
    ),
}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*TABLES, "picture"], default=[*TABLES, "picture"]
    )
    parser.add_argument("--seed", type=int, default=1000, help="the method was tuned on seed 0")
    options = parser.parse_args()
    for name in options.only:
        if name in TABLES:
            rows, header = TABLES[name]
            records.publish(f"scans-{name}", records.table(header, rows(options)), options.write)
        elif options.data:
            draw(options)


if __name__ == "__main__":
    main()
