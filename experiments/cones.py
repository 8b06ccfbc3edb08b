"""Cone-beam scans of exact ellipsoids, beside RTK, mbirjax and ASTRA, on a quiet machine."""

from __future__ import annotations

import argparse
import functools
import json
import time
from collections.abc import Callable, Iterator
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
