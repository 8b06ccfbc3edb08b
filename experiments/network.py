"""Score the shipped network beside its peers, on pictures that were fixed before it was trained."""

from __future__ import annotations

import argparse
import functools
import hashlib
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import torchpwp as pwp
from experiments import benchmark, cases, family, peers, records, training_data
from torchpwp.training.checkpoints import shipped_file

_SLICES = {"Abdomen": "explicit_VR-UN.dcm", "Head": "693_UNCR.dcm", "Spine": "CT_small.dcm"}
_WATER = 0.02  # Its attenuation in a millimetre.

Row = list[object]
Method = Callable[[cases.Case], Tensor]


def with_prior(prior: object) -> Method:
    return lambda case: pwp.reconstruct(case.counts, case.model, prior).image


METHODS: dict[str, Method] = {
    **{name: with_prior(name) for name in ("tv", "weighted-tv", "network", "auto")},
    "bm3d": lambda case: peers.anscombe_bm3d(case.counts),
    "richardson-lucy": peers.best_richardson_lucy,
    "fbp": lambda case: case.model.operator.fbp(peers.line_integrals(case)),
    "svmbir": peers.best_svmbir,
}


def solver(options: argparse.Namespace, method: str) -> Method:
    return with_prior(pwp.load_prior(options.weights)) if method == "network" else METHODS[method]


def counts_of(rate: Tensor, correlation: float) -> Tensor:
    """Poisson's variance, with about this correlation between neighbours along each axis."""
    noise = (torch.poisson(rate, torch.Generator().manual_seed(0)) - rate).numpy()
    taps = np.array([correlation / 2, 1, correlation / 2])
    noise = ndimage.convolve(noise, np.outer(taps, taps) / (taps @ taps))
    return (rate + torch.from_numpy(noise)).clamp_min(0)


def scores(
    options: argparse.Namespace, key: str, method: str, problems: list[cases.Case]
) -> np.ndarray:
    """What depends on the weights is scored again when they change."""
    weights = options.weights.read_bytes()
    version = hashlib.sha256(weights).hexdigest()[:8] * (method in ("network", "auto"))
    return np.array(
        records.remembered(
            options.work / "network",
            f"{key}-{len(problems)}-{method}{version}",
            lambda: [cases.snr(solver(options, method)(case), case.truth) for case in problems],
        )
    )


def pictures(options: argparse.Namespace, peak: float, sigma: float) -> list[cases.Case]:
    names = [*training_data.TEST, *(cases.PUBLIC if options.data else [])]
    return [
        cases.deblurring(cases.picture(n, options.data), peak, 0, "reflect", sigma) for n in names
    ]


def compared(label: str, found: list[np.ndarray], rival: int) -> Row:
    """The last of `found` is the network's."""
    gains = found[-1] - found[rival]
    means = ["" if f is None else f"{f.mean():.2f}" for f in found]
    return [label, *means, f"**{gains.mean():+.2f}**", f"{gains.min():+.2f}"]


def denoising(options: argparse.Namespace) -> Iterator[Row]:
    groups = {f"Peak {peak}": pictures(options, peak, 0) for peak in (2, 10, 100)}
    if options.data:
        groups["Measured confocal counts"] = [cases.confocal(options.data, seed) for seed in (1, 2)]
    for label, problems in groups.items():
        yield compared(
            label, [scores(options, label, m, problems) for m in ("tv", "bm3d", "network")], 1
        )


def deblurring(options: argparse.Namespace) -> Iterator[Row]:
    for sigma, peak in (1, 2), (1, 10), (1, 100), (2, 10):
        problems, methods = pictures(options, peak, sigma), ("richardson-lucy", "tv", "network")
        found = [scores(options, f"blur-{sigma}-{peak}", m, problems) for m in methods]
        yield compared(f"σ {sigma}, peak {peak}", found, 1)


def tomography(options: argparse.Namespace) -> Iterator[Row]:
    images = [training_data.in_disc(cases.picture(n, size=128)) for n in training_data.TEST[:4]]
    images = [0.4 * image for image in images] + [cases.shepp_logan(128)]
    if options.data:
        brain = cases.picture("brain", options.data)[None, None]
        images.append(0.4 * torch.nn.functional.adaptive_avg_pool2d(brain, 128)[0, 0])
    sizes = {"pixel_size": 10 / 128, "detector_size": 10 / 128}
    parallel = pwp.ParallelBeam((128, 128), np.arange(96) * math.pi / 96, 128, **sizes)
    for beam, scan in ("Parallel", parallel), ("Fan", cases.scaled_scan(128, 96)):
        for flux in 100, 2000:
            problems = [cases.tomography(image, float(flux), scan) for image in images]
            found = [
                None
                if (m, beam) == ("svmbir", "Fan")
                else scores(options, f"{beam}-{flux}", m, problems)
                for m in ("fbp", "svmbir", "tv", "network")
            ]
            yield compared(f"{beam}, flux {flux}", found, 2)


def physics(options: argparse.Namespace) -> Iterator[Row]:
    """Problems of `family`, whose bodies and scenes are not drawn as those for training are."""
    for kind in "PET", "SPECT", "A varying blur", "A limited angle", "Few views", "Metal":
        problems = [family.drawn(kind, seed) for seed in range(500, 508)]
        found = [scores(options, kind, m, problems) for m in ("tv", "network")]
        yield compared(kind, found, 0)


def patients(options: argparse.Namespace) -> Iterator[Row]:
    """New scans of pydicom's CT slices. Soft tissue is within 100 HU of water, away from edges."""
    import pydicom.data

    scan = pwp.ParallelBeam((128, 128), np.arange(180) * math.pi / 180, 182, pixel_size=1)
    for label, name in _SLICES.items():
        stored = pydicom.dcmread(pydicom.data.get_testdata_file(name))
        water = _WATER * stored.PixelSpacing[0] * stored.Rows / 128
        units = torch.tensor(stored.pixel_array * float(stored.RescaleSlope)).float()
        units = (units + float(stored.RescaleIntercept)).clamp_min(-1000)
        units = torch.nn.functional.adaptive_avg_pool2d(units[None], 128)[0]
        soft = torch.from_numpy(ndimage.binary_erosion(units.abs() < 100, iterations=2))
        for flux in 1e4, 1e5:
            case = cases.tomography(water * (1 + units / 1000), flux, scan)
            images = [solver(options, method)(case) for method in ("tv", "network")]
            tv, network = (cases.snr(image, case.truth) for image in images)
            errors = (1000 * (image - case.truth)[soft].mean() / water for image in images)
            snrs = f"{tv:.2f}", f"{network:.2f}", f"**{network - tv:+.2f}**"
            yield [f"{label}, flux {flux:.0f}", *snrs, *(f"{error:+.1f}" for error in errors)]


def automatic(options: argparse.Namespace) -> Iterator[Row]:
    groups = {
        "Photographs": [
            cases.deblurring(cases.picture(n), *how)
            for n, how in zip(
                training_data.TEST[:4],
                [
                    (2, 0, "reflect", 0),
                    (100, 0, "reflect", 0),
                    (10, 0, "reflect", 1),
                    (1000, 0, "reflect", 2),
                ],
                strict=True,
            )
        ],
        "Stars": [cases.star_field(seed, sigma) for seed in (1, 2) for sigma in (0, 1.5)],
    }
    if options.data:
        satellite = cases.picture("satellite", options.data)
        groups["`satellite`"] = [
            cases.deblurring(satellite, p, 0, "reflect", s) for p in (5, 200) for s in (0, 1)
        ]
        groups["Measured confocal counts"] = [cases.confocal(options.data, seed) for seed in (1, 2)]
    for label, problems in groups.items():
        methods = ("tv", "weighted-tv", "network", "auto")
        *choices, auto = (scores(options, f"auto-{label[1:5]}", m, problems) for m in methods)
        behind = np.max(choices, 0) - auto
        means = [f"{found.mean():.2f}" for found in (*choices, auto)]
        yield [
            label,
            len(problems),
            *means,
            f"{behind.mean():.2f}",
            f"{(auto - choices[0]).min():+.2f}",
        ]


def sources(options: argparse.Namespace) -> Iterator[Row]:
    """A source counts as found where a peak reaches half of its true height."""
    bell, model = pwp.gaussian_psf(13, 1.5), pwp.Emission(pwp.Identity())
    grid = torch.zeros(256, 256)
    grid[16::32, 16::32] = 1
    sky, noise = 2.0, (2.0 / float(bell.square().sum())) ** 0.5

    def peaks(image: Tensor, sigmas: float) -> np.ndarray:
        values = image.numpy()
        high = values > sky + 0.5 * sigmas * noise * float(bell.max())
        return high & (values == ndimage.maximum_filter(values, 7))

    methods = [("TV", "tv", 0.0), ("BM3D", "bm3d", 0.0), ("Network", "network", 0.0)]
    methods += [(f"{name}, correlated", method, 0.2) for name, method, _ in methods[1:]]
    for name, method, correlation in methods:

        def restored(truth: Tensor, method: str = method, shared: float = correlation) -> Tensor:
            return solver(options, method)(cases.Case(model, counts_of(truth, shared), truth))

        flat, lost, invented = restored(torch.full_like(grid, sky)), [], 0
        for sigmas in 5, 8:
            found = peaks(restored(sky + sigmas * noise * pwp.Blur(bell)(grid)), sigmas)
            lost.append(int((~ndimage.maximum_filter(found, 7))[grid > 0].sum()))
            invented += int((found & ~ndimage.maximum_filter(grid.numpy() > 0, 7)).sum())
        yield [
            name,
            f"{float(flat.std()) / sky**0.5:.1%}",
            int(peaks(flat, 5).sum()),
            invented,
            *lost,
        ]


def photometry(options: argparse.Namespace) -> Iterator[Row]:
    fluxes = [30, 100, 1e3, 1e4, 1e6]
    truth = torch.full((8 * 32, 5 * 32), 0.1)
    truth[16::32, 16::32] += torch.tensor(fluxes)
    for sigma in 0, 1, 2.5:
        case = cases.deblurring(truth, 1, 0, "reflect", sigma)
        image = solver(options, "network")(case)
        found, seen = (
            (t - 0.1).view(8, 32, 5, 32)[:, 6:27, :, 6:27].sum((1, 3)) for t in (image, case.counts)
        )
        errors = ((found - seen) / torch.tensor(fluxes)).T
        yield [sigma, *(f"{own.mean():+.1%} ({own.abs().max():.1%})" for own in errors)]


def speed(options: argparse.Namespace) -> Iterator[Row]:
    case = pictures(options, 10, 0)[0]
    works = [functools.partial(METHODS[name], case) for name in ("network", "bm3d")]
    yield benchmark.at_least(
        "`reconstruct`, 256×256 denoising", *benchmark.race(*works, rounds=3), "BM3D"
    )


def adaptation(options: argparse.Namespace) -> Iterator[Row]:
    model, rng = pwp.Emission(pwp.Identity()), np.random.default_rng(0)

    def row(label: str, frames: object, tests: list[cases.Case]) -> Row:
        adapted = pwp.train(frames, model, pwp.pretrained("network").prior, steps=200).prior
        found = (
            statistics.mean(cases.snr(with_prior(p)(c), c.truth) for c in tests)
            for p in ("network", adapted)
        )
        return [label, *(f"{score:.2f}" for score in found)]

    places = np.arange(160) + 1j * np.arange(160)[:, None]
    turned = places * np.exp(1j * rng.uniform(0, 7, (13, 1, 1))) * 2 * np.pi / 7.5
    crystals = torch.tensor(0.3 + 3 * (np.cos(turned.real / 2) * np.cos(turned.imag / 2)) ** 6)
    counts = model.sample(crystals.float(), torch.Generator().manual_seed(0))
    tests = [cases.Case(model, *pair) for pair in zip(counts[10:], crystals[10:], strict=True)]
    yield row("Ten frames of a simulated crystal, at a peak of 3", counts[:10], tests)
    if options.data:
        seen, other = np.split(np.load(options.data / "confocal" / "counts.npy"), 2)
        inputs = [rng.binomial(other, 1 / 16) for _ in range(4)]
        tests = [cases.Case(model, torch.tensor(y), torch.tensor((other - y) / 15)) for y in inputs]
        frames = rng.multinomial(seen, [1 / 6] * 6).transpose(2, 0, 1)
        yield row("Half of a measured confocal frame", frames, tests)


_GAIN = ["Network", "Gain", "Least gain"]
TABLES = {
    "denoising": (denoising, ["Denoising", "TV", "BM3D", *_GAIN]),
    "deblurring": (deblurring, ["Deblurring", "Richardson–Lucy", "TV", *_GAIN]),
    "ct": (tomography, ["CT", "FBP", "svmbir", "TV", *_GAIN]),
    "physics": (physics, ["Physics", "TV", *_GAIN]),
    "patients": (patients, ["Slice", "TV", "Network", "Gain", "TV's error, HU", "The network's"]),
    "auto": (
        automatic,
        [
            "Problems",
            "Cases",
            "tv",
            "weighted-tv",
            "network",
            "auto",
            "Behind the best",
            "Least over TV",
        ],
    ),
    "sources": (
        sources,
        [
            "Method",
            "Noise left in a flat field",
            "Invented there",
            "Invented among sources",
            "Lost of 64, at 5σ",
            "At 8σ",
        ],
    ),
    "photometry": (photometry, ["σ", "30 counts", "100", "10³", "10⁴", "10⁶"]),
    "speed": (speed, ["Work", "Time", "Against its peer"]),
    "adaptation": (adaptation, ["Adapted on", "Before", "After"]),
}


def parser(description: str | None, tables: dict[str, Any]) -> argparse.ArgumentParser:
    options = records.parser(description)
    options.add_argument("--only", nargs="+", choices=list(tables), default=list(tables))
    options.add_argument("--weights", type=Path, default=shipped_file("network"))
    return options


def publish(options: argparse.Namespace, tables: dict[str, Any]) -> None:
    for name in options.only:
        rows, header = tables[name]
        records.publish(f"network-{name}", records.table(header, rows(options)), options.write)


if __name__ == "__main__":
    publish(parser(__doc__, TABLES).parse_args(), TABLES)
