"""The benchmark's rows for whole jobs: μ is chosen, and the default corrections are on."""

from __future__ import annotations

import functools
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch

import torchpwp as pwp
from experiments import cases, peers, volume
from experiments.commands import blurred_volume, command, saved, striped_scan
from experiments.timing import Row, at_most, duration, race, seconds
from torchpwp._app import memory

_FURTHER_SLICES = 8


def rows(folder: Path, data: Path | None) -> Iterator[Row]:
    folder.mkdir(parents=True, exist_ok=True)
    yield from _scans(folder, data)
    yield from _volume(folder)
    yield from _tiles(folder)
    yield from _stars()
    yield from _starting(folder)


def _snr(image: torch.Tensor, truth: torch.Tensor) -> str:
    return f"{cases.snr(image, truth):.2f}"


def _svmbir(scan: pwp.ParallelBeam, transmission: np.ndarray) -> tuple[float, torch.Tensor]:
    """Its time leaves out the matrix that it first builds, and keeps on disk."""
    solve = functools.partial(peers.svmbir_slices, scan, transmission.clip(1e-4))
    images = solve()
    return seconds(solve), images


def _scans(folder: Path, data: Path | None) -> Iterator[Row]:
    file, truth, options, scan = striped_scan(folder, 1 + _FURTHER_SLICES)
    (pair,) = race(peers.astra_pair(scan), rounds=3)
    middle = len(truth) // 2
    command("ct", file, options, folder)  # It compiles the kernels, for one slice and for several.
    if data is None:
        print("tooth is left out: it needs --data; see docs/data.md")
    else:
        with h5py.File(tooth := data / "tooth" / "tooth.h5") as parts:
            views, flat, dark = (parts[f"exchange/data{k}"][:] for k in ("", "_white", "_dark"))
        run = command("ct", tooth, "--center auto", folder)
        work = "`torchpwp ct tooth.h5 --center auto`: two measured slices"
        yield [*at_most(work, run.seconds, pair, "ASTRA pairs"), "no truth"]
        theirs, _ = _svmbir(scan, (views - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
        yield [*at_most("The same", run.seconds, theirs, "svmbir solves"), ""]
    one, every = (command("ct", file, options + rows, folder) for rows in (f" --rows {middle}", ""))
    work = "One simulated slice of that size, with stripes"
    yield [*at_most(work, one.seconds, pair, "ASTRA pairs"), _snr(one.image, truth[middle])]
    further = (every.seconds - one.seconds) / _FURTHER_SLICES
    work = "Each further slice"
    yield [*at_most(work, further, pair, "ASTRA pairs"), _snr(every.image, truth)]
    theirs, image = _svmbir(scan, np.load(file)[:, [middle]] / 5000)
    yield [
        *at_most("The same", further, theirs, "svmbir solves"),
        f"svmbir {_snr(image[0], truth[middle])}",
    ]


def _volume(folder: Path) -> Iterator[Row]:
    truth, psf = volume.nuclei(), volume.psf()
    model = pwp.Emission(pwp.Blur(psf), background=volume.BACKGROUND)
    counts = model.sample(truth, torch.Generator().manual_seed(0))
    prior, names = pwp.TotalVariation(spacing=volume.SPACING), ("scikit-image", "RedLionfish")
    solve = functools.partial(pwp.reconstruct, counts, model, prior, debias=True)
    lucys = [functools.partial(peers.lucy_in_3d, name, counts, psf, 11) for name in names]
    ours, pair, *theirs = race(
        solve, lambda: torch.fft.irfftn(torch.fft.rfftn(counts)), *lucys, rounds=3
    )
    work = "3-D deconvolution, 32×128×128"
    yield [*at_most(work, ours, pair, "FFT pairs"), _snr(solve().image, truth)]
    best = int(np.argmin(theirs))
    image = (lucys[best]() - volume.BACKGROUND).clamp_min(0)
    peer = f"times 11 Richardson–Lucy steps by {names[best]}"
    yield [
        *at_most("The same", ours, theirs[best], peer),
        f"{names[best]} {_snr(image, truth)}",
    ]
    shapes, runs = [volume.SHAPE, (64, 256, 256)], []
    for shape in shapes:
        file, truth, options = blurred_volume(folder, shape)
        runs.append(command("restore", file, options, folder))
    added = 2**20 * (runs[1].megabytes - runs[0].megabytes) / np.ptp(np.prod(shapes, 1))
    yield [
        "The command, 64×256×256",
        duration(runs[1].seconds),
        f"{added:.0f} bytes for each further voxel",
        _snr(runs[1].image, truth),
    ]


def _tiles(folder: Path) -> Iterator[Row]:
    names = "camera", "astronaut", "coins", "moon"
    strip = torch.cat([cases.picture(name).repeat(1, 2) for name in names], 1)
    truth = torch.cat([strip.roll(300 * turn, 1) for turn in range(8)])
    case = cases.deblurring(truth, 20, boundary="reflect")
    file, options = saved(folder, "large", case.counts.short()), "--sigma 1 --background 0.002"
    whole = command("restore", file, options, folder)
    limit = (memory._LIBRARIES >> 20) + 220  # About a third of what the counts would need.
    tiled = command("restore", file, f"{options} --max-memory {limit}M", folder)
    work = f"2048×2048 in tiles: {tiled.megabytes:.0f} MB under a limit of {limit}"
    row = at_most(work, tiled.seconds, whole.seconds, "times the whole")
    scores = f"{_snr(tiled.image, case.truth)}; whole {_snr(whole.image, case.truth)}"
    yield [*row, scores]


def _stars() -> Iterator[Row]:
    stars = cases.star_field(0, count=150, size=256)
    photograph = cases.deblurring(cases.picture("camera"), 20, boundary="reflect", sigma=1.5)
    works = [
        functools.partial(pwp.reconstruct, case.counts, case.model, debias=True)
        for case in (stars, photograph)
    ]
    row = at_most("150 stars of 10 to 10⁴ counts", *race(*works), "times a photograph")
    yield [*row, _snr(works[0]().image, stars.truth)]


def _starting(folder: Path) -> Iterator[Row]:
    case = cases.deblurring(cases.picture("camera", size=64), 20, boundary="reflect")
    file = saved(folder, "small", case.counts.short())

    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], capture_output=True)

    small = functools.partial(command, "restore", file, "--sigma 1", folder)
    ours, bare, refused = race(
        small,
        lambda: python("-c", "import torch"),
        lambda: python("-m", "torchpwp", "restore", str(file), "-o", str(folder / "no" / "x.tif")),
    )
    yield [
        "A 64×64 file, from the shell",
        duration(ours),
        f"{duration(ours - bare)} more than `import torch` ({duration(bare)})",
        _snr(small().image, case.truth),
    ]
    yield ["A bad output path", duration(refused), "", ""]
