"""Time torchpwp and its peers in one run. Run it on an otherwise idle machine."""

from __future__ import annotations

import functools
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchpwp as pwp
from experiments import cases, jobs, large_pictures, peers, records, training_step
from experiments.memory import in_fresh_process, peak_megabytes
from experiments.timing import Row, Work, at_least, at_most, duration, race, seconds


def our_pair(scan: pwp.FanBeam | pwp.ParallelBeam, batch: int = 1) -> Work:
    radon, images = pwp.Radon(scan), torch.rand(batch, *scan.image_shape)
    return lambda: radon.adjoint(radon(images))


def paper_ct() -> cases.Case:
    return cases.tomography(cases.shepp_logan(), 1000.0, cases.paper_scan())


def paper_deblurring(boundary: str = "periodic") -> cases.Case:
    return cases.deblurring(cases.picture("camera"), 20, boundary=boundary)


def first_projection() -> float:
    return seconds(lambda: our_pair(cases.paper_scan())())


def first_deblurring() -> float:
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, 1.0), "periodic"), background=2e-3)
    counts = torch.poisson(20 * cases.picture("camera"))
    return seconds(lambda: pwp.reconstruct(counts, model))


def first_ct() -> tuple[float, float]:
    model, counts, _ = paper_ct()
    return seconds(lambda: pwp.reconstruct(counts, model)), peak_megabytes()


def cold_and_cached(function: Callable[[], float]) -> list[float]:
    """A new process that has to compile its kernels, then one that finds them on disk."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        return [in_fresh_process(function) for _ in range(2)]


def ct_rows(work: Path) -> Iterator[Row]:
    scan, skew = cases.paper_scan(), cases.paper_scan((512, 512), views=181, offset=0.3)
    ours, astra = race(our_pair(scan), peers.astra_pair(scan))
    yield at_least("Projection + back-projection, the paper's fan beam", ours, astra, "ASTRA")
    with mock.patch.dict(os.environ, TORCHPWP_KERNELS="0"):
        (plain,) = race(our_pair(scan), rounds=3)
    yield at_most("The same, as plain tensor code", plain, ours, "times the kernels")
    if (deepinv := peers.deepinv_pair(scan)) is not None:
        yield at_least("The kernels again", *race(our_pair(scan), deepinv, rounds=3), "deepinv")
    beam = pwp.ParallelBeam((512, 512), np.arange(181) * math.pi / 181, 512, detector_offset=2.3)
    ours, peer = race(our_pair(beam), peers.astra_pair(beam))
    yield at_least("A parallel beam, 512×512, 181 views, offset", ours, peer, "ASTRA")
    with mock.patch.dict(os.environ, TORCHPWP_KERNELS="0"):
        (plain,) = race(our_pair(beam), rounds=3)
    yield at_most("The same, as plain tensor code", plain, ours, "times the kernels")
    one, eight, peer = race(our_pair(skew), our_pair(skew, 8), peers.astra_pair(skew))
    yield at_least("A fan with no symmetry: 512×512, 181 views, offset", one, peer, "ASTRA")
    yield at_least("The same, per image of 8", eight / 8, peer, "ASTRA")
    cold, cached = cold_and_cached(first_projection)
    yield at_most("Building it and a first pair, compiling", cold, astra, "ASTRA pairs")
    yield at_most("The same, kernels on disk", cached, astra, "ASTRA pairs")
    in_fresh_process(first_ct)  # It compiles the kernels.
    taken, megabytes = in_fresh_process(first_ct)
    row = at_most("`reconstruct`, the paper's CT, flux 1000", taken, astra, "ASTRA pairs")
    yield [
        row[0],
        f"{row[1]}, {megabytes:.0f} MB",
        row[2],
    ]
    steps = records.remembered(
        work, "linearized", lambda: peers.linearized_iterations(paper_ct(), 0.138)
    )
    name = f"the paper's sweep of 20 × {steps['iterations']} steps at β = {steps['beta']:g}"
    name += ", extrapolated"
    yield at_least("The same", taken, 20 * steps["iterations"] * astra, name)


def deblurring_rows() -> Iterator[Row]:
    model, counts, _ = paper_deblurring()
    mirrored, layer = paper_deblurring("reflect"), pwp.ADMM(model, mu=4.0, iterations=200)
    pair, steps, periodic, reflect = race(
        lambda: torch.fft.irfft2(torch.fft.rfft2(counts)),
        torch.no_grad()(lambda: layer(counts)),
        lambda: pwp.reconstruct(counts, model),
        lambda: pwp.reconstruct(mirrored.counts, mirrored.model),
    )
    yield at_most("One 256×256 periodic deblurring iteration", steps / 200, pair, "FFT pairs")
    yield at_most("`reconstruct` on that problem", periodic, pair, "FFT pairs")
    yield at_most("With the reflect boundary", reflect, periodic, "times periodic")
    cold, cached = cold_and_cached(first_deblurring)
    yield at_most("A first periodic call, compiling", cold, pair, "FFT pairs")
    yield at_most("A first periodic call, kernels on disk", cached, pair, "FFT pairs")

    model, batch, _ = cases.deblurring(cases.picture("camera", size=128).expand(16, -1, -1), 20)
    short = pwp.ADMM(model, mu=4.0, iterations=20)

    def train(kernels: str) -> None:
        with mock.patch.dict(os.environ, TORCHPWP_KERNELS=kernels):
            short(batch).square().mean().backward()

    fused, plain = race(functools.partial(train, "1"), functools.partial(train, "0"))
    yield at_least("Forward + backward, 20 iterations, 16×128×128", fused, plain, "plain code")


def physics_rows() -> Iterator[Row]:
    for size, training in (64, False), (64, True), (256, False), (256, True):
        batch, loop = race(*batch_and_loop(size, training), rounds=3)
        work = f"8×{size}×{size}" + ", with gradients to the PSFs" * training
        yield at_least(work, batch, loop, "the loop")


def batch_and_loop(size: int, training: bool) -> tuple[Work, Work]:
    psfs = torch.stack([pwp.gaussian_psf(7, sigma) for sigma in torch.linspace(0.6, 1.5, 8)])
    exposures = torch.linspace(5, 50, 8)[:, None, None]
    model = pwp.Emission(pwp.Blur(psfs, ndim=2), exposure=exposures)
    counts, layer = model.sample(cases.picture("camera", size=size)), pwp.ADMM(iterations=20)
    psfs = psfs.clone().requires_grad_(training)

    @torch.set_grad_enabled(training)
    def run(*samples: int | slice) -> None:
        for own in samples:
            physics = pwp.Emission(pwp.Blur(psfs[own], ndim=2), exposure=exposures[own])
            image = layer(counts[own], model=physics)
            if training:
                image.square().sum().backward()

    return functools.partial(run, slice(None)), functools.partial(run, *range(8))


def per_iteration(kind: str, size: int, views: int, batch: int) -> tuple[float, float]:
    """Seconds per iteration, and the memory that the solve added to the process."""

    def prepared(size: int, views: int, batch: int) -> tuple[pwp.ADMM, torch.Tensor]:
        truth = cases.shepp_logan(size).expand(batch, -1, -1)
        scan = cases.scaled_scan(size, views)
        case = cases.tomography(truth, 100.0, scan) if kind == "CT" else cases.deblurring(truth, 20)
        return pwp.ADMM(case.model, iterations=2), case.counts

    with torch.no_grad():
        layer, counts = prepared(16, 16, 1)
        layer(counts)
        before = peak_megabytes()
        layer, counts = prepared(size, views, batch)
        longer = pwp.ADMM(layer.model, iterations=22)
        two, many = race(lambda: layer(counts), lambda: longer(counts), rounds=3)
    return (many - two) / 20, peak_megabytes() - before


def large_selection() -> tuple[float, float]:
    model, counts, _ = cases.deblurring(cases.shepp_logan(2048), 20, boundary="reflect")
    return seconds(lambda: pwp.reconstruct(counts, model)), peak_megabytes()


def large_projection() -> tuple[float, float]:
    layer = pwp.ADMM(pwp.Transmission(pwp.Radon(cases.scaled_scan(1600, 900)), 100.0))
    counts = layer.model.sample(cases.shepp_logan(1600))
    layer.solve(counts, max_iterations=5)
    peak, scan = peak_megabytes(), layer.model.operator.geometry
    return seconds(peers.astra_pair(scan)) / seconds(our_pair(scan), 2), peak


def scale_rows() -> Iterator[Row]:
    for kind, size, views in ("Deblurring", 256, 1), ("Deblurring", 1024, 1), ("CT", 256, 128):
        base = None
        for side, batch in (size, 1), (round(size * 10**0.5 / 10) * 10, 1), (size, 10):
            taken, megabytes = in_fresh_process(per_iteration, kind, side, views, batch)
            base = base or taken
            work = f"{batch * (side / size) ** 2:.0f}×"
            yield [
                f"{kind}, {batch}×{side}×{side}",
                work,
                duration(taken),
                f"{taken / base:.1f}×",
                f"{megabytes:.0f}",
            ]


def large_rows() -> Iterator[Row]:
    ratio, megabytes = in_fresh_process(large_projection)
    yield [
        "CT iterations, 1600×1600, 900 views",
        f"projector {ratio:.0f}× ASTRA",
        f"{megabytes:.0f}",
    ]
    taken, megabytes = in_fresh_process(large_selection)
    yield ["`reconstruct`, 2048×2048 deblurring", duration(taken), f"{megabytes:.0f}"]


def main() -> None:
    parser = records.parser(__doc__)
    names = ["speed", "pictures", "jobs", "training-step", "physics", "scale", "large"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "2"
    torch.set_num_threads(2)
    print(f"Vector instructions: {torch.backends.cpu.get_cpu_capability()}")
    tables = {
        "speed": (
            ["Work", "Time", "Against its peer"],
            lambda: [*ct_rows(options.work / "benchmark"), *deblurring_rows()],
        ),
        "jobs": (
            ["Job", "Time", "Against its peer", "SNR, dB"],
            lambda: jobs.rows(options.work / "jobs", options.data),
        ),
        "pictures": (["Call", "Time", "Against its peer", "SNR, dB"], large_pictures.rows),
        "training-step": (
            ["Problem", "Time", "Against its peer", "Added memory, MB", "deepinv's"],
            training_step.rows,
        ),
        "physics": (["Work", "Time", "Against its peer"], physics_rows),
        "scale": (["Problem", "Work", "Iteration", "Growth", "Added memory, MB"], scale_rows),
        "large": (["Problem", "Speed", "Peak memory, MB"], large_rows),
    }
    for name in options.only:
        header, rows = tables[name]
        records.publish(name, records.table(header, rows()), options.write)


if __name__ == "__main__":
    main()
