"""Cone-beam scans of exact ellipsoids, beside RTK, mbirjax and ASTRA, on a quiet machine."""

from __future__ import annotations

import argparse
import functools
import json
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
import torch

import torchpwp as pwp
from experiments import ellipsoids, records, timing
from experiments.commands import command
from experiments.cone_peers import Mbirjax, Rtk
from experiments.ellipsoids import circle, snr

Row = list[object]
_CUTS = (0.0, 1.0, 0.7, 0.5, 0.35, 0.25)
_SHARPNESSES = -5, -4, -3


def scanned(
    cone: pwp.ConeBeam, seed: int, flux: float, **shape: float
) -> tuple[np.ndarray, np.ndarray]:
    """The truth and its counts. Seeds below 100 served in development."""
    rng = np.random.default_rng(seed)
    body = ellipsoids.body(rng, cone.image_shape[-1], **shape)
    counts = rng.poisson(flux * np.exp(-ellipsoids.integrals(body, cone)))
    return ellipsoids.voxels(body, cone), counts


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def accuracy(options: argparse.Namespace) -> Iterator[Row]:
    cone, small = circle(128, 180), circle(16, 12)
    pwp.ct(scanned(small, 0, 100)[1], geometry=small, flux=100)  # Compile the kernels.

    def scores(flux: int) -> list[float]:
        (truth, counts), rtk = scanned(cone, 100, flux), Rtk(cone)
        lines = -np.log(counts.clip(0.5) / flux)
        found = [max(snr(rtk.fdk(lines, cut), truth) for cut in _CUTS)]
        ours = functools.partial(pwp.ct, counts, geometry=cone, flux=flux)
        for method in lambda: ours().image, lambda: ours(prior="network").image:
            image, seconds = timed(method)
            found += [snr(image, truth), seconds]
        return found

    for flux in 100, 2000:
        work = functools.partial(scores, flux)
        fdk, *others = records.remembered(options.work / "cones", f"scores-{flux}", work)
        pairs = zip(others[::2], others[1::2], strict=True)
        yield [flux, f"{fdk:.1f}", *(f"{score:.1f} in {seconds:.0f} s" for score, seconds in pairs)]


def job(options: argparse.Namespace) -> Iterator[Row]:
    """The whole job at 64³ in our own pairs, and one solve by mbirjax at each sharpness."""
    cone, flux = circle(64, 96), 500
    (truth, counts), radon, peer = scanned(cone, 100, flux), pwp.Radon(cone), Mbirjax(cone)
    ours = functools.partial(pwp.ct, counts, geometry=cone, flux=flux)
    volume = torch.rand(cone.image_shape)
    whole, pair = timing.race(ours, lambda: radon.adjoint(radon(volume)), rounds=3)
    score = snr(ours().image, truth)
    yield [*timing.at_most("Ours, with the choice of μ", whole, pair, "pairs"), f"{score:.1f}"]
    lines = -np.log(counts.clip(0.5) / flux)
    solves = {s: timed(functools.partial(peer.reconstruct, lines, s)) for s in _SHARPNESSES}
    best = max(solves, key=lambda sharpness: snr(solves[sharpness][0], truth))
    (image, _), quickest = solves[best], min(seconds for _, seconds in solves.values())
    row = timing.at_most(f"mbirjax at a sharpness of {best}", quickest, whole, "times ours")
    yield [*row, f"{snr(image, truth):.1f}"]


def agreement(options: argparse.Namespace) -> Iterator[Row]:
    for name, cone in ("A circle", circle(64, 60)), ("A helix", ellipsoids.helix(64, 30, 20, 3)):
        body = ellipsoids.body(np.random.default_rng(100), 64)
        truth, exact = ellipsoids.voxels(body, cone), ellipsoids.integrals(body, cone)
        ours, peer = pwp.Radon(cone)(torch.tensor(truth)).numpy(), Rtk(cone).project(truth)
        pairs = (ours, peer), (ours, exact), (peer, exact)
        yield [name, *(f"{np.linalg.norm(a - b) / np.linalg.norm(b):.1%}" for a, b in pairs)]


def speed(options: argparse.Namespace) -> Iterator[Row]:
    import astra

    volume = np.random.default_rng(0).random((128,) * 3, np.float32)
    for views in 180, 181:
        cone = circle(128, views)
        fan = astra.create_proj_geom("fanflat", 2.0, 128, np.array(cone.angles), 384, 384)
        flat = astra.OpTomo(astra.create_projector("line_fanflat", fan, astra.create_vol_geom(128)))
        radon, rtk, jax = pwp.Radon(cone), Rtk(cone), Mbirjax(cone)
        pairs: list[Callable[[], Any]] = [
            lambda radon=radon: radon.adjoint(radon(torch.from_numpy(volume))),
            lambda flat=flat: [flat.BP(flat.FP(plane)) for plane in volume],
            *(lambda peer=peer: peer.back_project(peer.project(volume)) for peer in (rtk, jax)),
        ]
        ours, *peers = (min(timed(pair)[1] for _ in range(3)) for pair in pairs)
        yield [views, timing.duration(ours), *(f"{peer / ours:.1f}×" for peer in peers)]


def large(options: argparse.Namespace) -> Iterator[Row]:
    folder, cone = options.work / "cones", circle(256, 360)
    folder.mkdir(parents=True, exist_ok=True)
    truth, counts = scanned(cone, 101, 500)
    tifffile.imwrite(file := folder / "large.tif", counts.astype("u2"))
    del counts
    keys = {"beam": "cone", "image_shape": [256] * 3, "detectors": [256] * 2, "detector_size": 2}
    keys |= {"source_distance": 768, "detector_distance": 768, "angles_deg": list(range(360))}
    (geometry := folder / "large.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    )
    run = command("ct", file, f"--geometry {geometry} --flux 500", folder)
    score = snr(run.image.numpy(), truth)
    yield ["256³, 360 views", timing.duration(run.seconds), f"{run.megabytes:.0f}", f"{score:.1f}"]


def first_look(options: argparse.Namespace) -> Iterator[Row]:
    """360 views of 512×512, binned by 4, in processor time beside RTK on the binned views."""
    coarse, flux = circle(128, 360), 3000
    lines = ellipsoids.integrals(ellipsoids.body(np.random.default_rng(100), 128), coarse, fine=1)
    rates = (flux * np.exp(-lines)).repeat(4, 1).repeat(4, 2)
    counts = np.stack(
        [np.random.default_rng(k).poisson(v).astype("u2") for k, v in enumerate(rates)]
    )
    summed = counts.reshape(360, 128, 4, 128, 4).sum((2, 4))
    sizes = {"image_shape": (512,) * 3, "detectors": (512, 512)}
    fine, rtk = replace(coarse, **sizes, pixel_size=0.25, detector_size=0.5), Rtk(coarse)
    works: dict[str, Callable[[], Any]] = {
        "RTK's FDK of the binned views": lambda: rtk.fdk(-np.log(summed / (16 * flux)), 0),
        "Ours, of the binned views": lambda: pwp.ct(
            summed, geometry=coarse, flux=16 * flux, prior="fbp"
        ),
        "Ours, with reading and binning": lambda: pwp.ct(
            counts, geometry=fine, flux=flux, prior="fbp", bin=4
        ),
    }
    times = [
        min(timeit.repeat(w, timer=time.process_time, repeat=2, number=1)) for w in works.values()
    ]
    for name, seconds in zip(works, times, strict=True):
        yield [name, timing.duration(seconds), f"{seconds / times[0]:.1f}"]


def measured(options: argparse.Namespace) -> Iterator[Row]:
    """Score the measured bones on views that no image has seen, and draw them."""
    from matplotlib.figure import Figure

    scan = np.load(options.data / "cone" / "bones.npz")
    distances = {"source_distance": float(scan["source_distance"]), "detector_distance": 0}
    cone = pwp.ConeBeam((50,) * 3, np.radians(scan["degrees"]), (50, 50), **distances)
    flux = np.median(scan["held_counts"][..., [1, -2]], (1, 2), keepdims=True)
    unseen, ct = -np.log(scan["held_counts"] / flux), functools.partial(pwp.ct, scan["counts"])

    def error(result: pwp.Restoration) -> float:
        offset, angles = 24.5 - result.report["center"], np.radians(scan["held_degrees"])
        radon = pwp.Radon(replace(cone, angles=angles, detector_offset=offset))
        hardening = sum(found.values.get("hardening", 0) for found in result.diagnostics)
        missed = radon(torch.tensor(result.image)).numpy() - unseen - hardening * unseen**2
        return float(missed[:, 5:-5].std())

    results = {
        "FDK": min((ct(geometry=cone, prior="fbp", mu=mu) for mu in (1, 0.7, 0.6, 0.5)), key=error),
        "By default": ct(geometry=cone),
        '`prior="auto"`': ct(geometry=cone, prior="auto"),
    }
    yield from ([name, f"{error(result):.4f}"] for name, result in results.items())
    figure = Figure(figsize=(8, 8.3), layout="constrained")
    top = np.quantile(results["By default"].image, 0.999)
    for column, name in zip(figure.subplots(2, 2).T, ["FDK", "By default"], strict=True):
        volume = results[name].image
        for axes, plane in zip(column, (volume[25], volume[:, 19]), strict=True):
            axes.imshow(plane, cmap="gray", vmin=-0.1 * top, vmax=top)
            axes.set(title=name, xticks=[], yticks=[])
    figure.savefig((records.ROOT / "docs" if options.write else options.work) / "bones.png", dpi=80)


def clean(options: argparse.Namespace) -> Iterator[Row]:
    """What each default or correction loses on random scans that have no flaw."""

    def losses(seed: int) -> list[float]:
        rng = np.random.default_rng([1, seed])
        cone, flux = (
            circle(40, int(rng.integers(30, 100)), rng.uniform(1.5, 4)),
            10 ** rng.uniform(2, 4.5),
        )
        truth, counts = scanned(cone, seed, flux)
        ct = functools.partial(pwp.ct, counts, geometry=cone, flux=flux)
        ours = snr((default := ct()).image, truth)
        best = max(
            snr(ct(mu=default.mu * 2**k, calibrate=False).image, truth)
            for k in (-1, -0.5, 0, 0.5, 1)
        )
        others = (ct(mu=default.mu, **{name: "auto"}) for name in ("center", "hardening"))
        return [best - ours, *(ours - snr(other.image, truth) for other in others)]

    found = np.array(
        [
            records.remembered(
                options.work / "cones", f"clean-{seed}", functools.partial(losses, seed)
            )
            for seed in range(100, 100 + options.scans)
        ]
    )
    names = "The default, against the best μ", "`--center auto`", "`--hardening auto`"
    for name, lost in zip(names, found.T, strict=True):
        yield [name, f"{lost.mean():.2f}", f"{lost.max():.2f}"]


TABLES = {
    "accuracy": (accuracy, ["Flux", "RTK's FDK", "TV", "Network"]),
    "job": (job, ["Method", "Time", "Against its peer", "SNR, dB"]),
    "agreement": (agreement, ["Scan", "Ours from RTK's", "Ours from exact", "RTK's from exact"]),
    "speed": (speed, ["Views", "Time", "Over ASTRA", "Over RTK", "Over mbirjax"]),
    "large": (large, ["Scan", "Time", "Peak memory, MB", "SNR, dB"]),
    "first-look": (first_look, ["Method", "Processor time", "Over RTK's"]),
    "measured": (measured, ["Method", "Error in unseen line integrals"]),
    "clean": (clean, ["dB lost", "Mean", "Worst"]),
}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--scans", type=int, default=12, help="random clean ones")
    options = parser.parse_args()
    for name in options.only:
        rows, header = TABLES[name]
        records.publish(f"cones-{name}", records.table(header, rows(options)), options.write)


if __name__ == "__main__":
    main()
