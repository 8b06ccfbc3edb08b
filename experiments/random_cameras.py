"""Restore with nothing said of the camera: on measured frames, and on random simulated cameras."""

from __future__ import annotations

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import skimage.restoration
from scipy import ndimage, signal

import torchpwp as pwp
from experiments import cases, peers, records, timing

Row = list[object]
SIDE = 160
FRAMES = ("actin", "dapi", "mitochondria", "nuclei", "widefield")
PICTURES = {
    "test": ("camera", "astronaut", "chelsea", "coins", "moon", "brick"),
    "development": ("coffee", "rocket", "grass", "gravel", "page", "hubble_deep_field"),
}
STREAMS = {"development": 1, "test": 4}  # Of random draws.
FLAWS = ("no flaw", "hot pixels", "a dead row", "fill values", "bright stars")
KINDS = {
    "counts": "True counts",
    "white": "Gain, offset and read noise",
    "spread": "With spread light or a lag",
    "8-bit": "Rounded to 8 bits, and clipped at both ends",
}


class Shot(NamedTuple):
    raw: np.ndarray
    clean: np.ndarray  # The same without its defects.
    truth: np.ndarray  # In camera units.
    name: str


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@functools.cache
def _picture(name: str) -> np.ndarray:
    return cases.picture(name, None, 256).double().numpy()


def scene(rng: np.random.Generator, pictures: tuple[str, ...]) -> tuple[np.ndarray, str]:
    """From smooth to finely textured, with a peak near 1."""
    kind = rng.choice(["texture", "picture", "stars"], p=[0.45, 0.45, 0.1])
    if kind == "texture":
        width, contrast = log_uniform(rng, 0.8, 8), rng.uniform(0.15, 1)
        field = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width)
        image = np.exp(contrast * field / field.std())
        return image / np.quantile(image, 0.99), f"texture of {width:.1f} pixels"
    if kind == "picture":
        name, blur = rng.choice(pictures), rng.choice([0, 0.8, 1.5])
        top, left = rng.integers(30, size=2)
        image = _picture(name)[top:, left:][:SIDE, :SIDE]
        return ndimage.gaussian_filter(image, blur) + rng.choice([0, 0.05]), f"{name}, blur {blur}"
    return stars(rng, rng.integers(10, 200)) + rng.uniform(0, 0.3), "stars"


def stars(rng: np.random.Generator, count: int) -> np.ndarray:
    fluxes = np.zeros((SIDE, SIDE))
    fluxes[tuple(rng.integers(SIDE, size=(2, count)))] = rng.lognormal(1, 1.2, count)
    return ndimage.gaussian_filter(fluxes, rng.uniform(0.7, 2))


def spreading(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    width, lag, side = rng.uniform(0.4, 0.7), rng.uniform(0.15, 0.55), rng.uniform(0.08, 0.22)
    return (
        lambda x: ndimage.gaussian_filter(x, width),
        lambda x: signal.lfilter([1 - lag], [1, -lag], x, zi=lag * x[:, :1])[0],
        lambda x: ndimage.convolve(x, np.outer(*[[side, 1 - 2 * side, side]] * 2)),
    )[rng.integers(3)]


def shot(kind: str, seed: int, split: str) -> Shot:
    """Draw a scene and a camera. The seeds take the flaws in turn."""
    rng, flaw = np.random.default_rng([seed, list(KINDS).index(kind), STREAMS[split]]), seed % 5
    image, name = scene(rng, PICTURES[split])
    if FLAWS[flaw] == "bright stars":
        image = image + 100 * stars(rng, 8)
    light = image * (peak := log_uniform(rng, 3, 500))
    counts, gain, offset, noise = rng.poisson(light).astype(float), 1.0, 0, 0.0
    if kind != "counts":
        gain, offset = log_uniform(rng, 0.5, 30), rng.choice([0, 100, 500])
        noise = rng.choice([0, rng.uniform(0.5, 3)])
    if kind == "8-bit":
        gain, offset = rng.uniform(60, 250) / peak, 0
    if kind == "spread":
        spread, noise = spreading(rng), noise / 2
        counts, light = spread(counts), spread(light)
    clean = np.round(offset + gain * rng.normal(counts, noise))
    raw, places = clean.copy(), tuple(rng.integers(SIDE, size=(2, rng.integers(1, 12))))
    if FLAWS[flaw] == "hot pixels":
        raw[places] = raw.max() + gain * rng.uniform(300, 5000, len(places[0]))
    elif FLAWS[flaw] == "a dead row":
        raw[places[0][0]] = 0
    if kind == "8-bit":
        raw, clean = raw.clip(0, 255), clean.clip(0, 255)
    if FLAWS[flaw] == "fill values":
        raw[places] = -9999
    name = f"{name}, peak {peak:.0f}, gain {gain:.1f}, noise {noise:.1f}, {FLAWS[flaw]}"
    return Shot(raw, clean, offset + gain * light, name)


def snr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.var() / np.mean((image - truth) ** 2)))


def best_gaussian(raw: np.ndarray, score: Callable[[np.ndarray], float]) -> float:
    return max(score(ndimage.gaussian_filter(raw, w)) for w in 2 ** np.arange(-2, 3.1, 0.25))


def outcome(kind: str, seed: int, split: str) -> dict[str, Any]:
    """The Gaussian filter and the input are scored without the defects."""
    raw, clean, truth, name = shot(kind, seed, split)
    result, score = pwp.restore(raw), functools.partial(snr, truth=truth)
    return {
        "name": name,
        "over_gaussian": score(result.image) - best_gaussian(clean, score),
        "over_input": score(result.image) - score(clean),
        "prior": result.report["prior"],
        "codes": [diagnostic.code for diagnostic in result.diagnostics],
        "warned": bool(result.warnings),
    }


def simulated(options: argparse.Namespace) -> Iterator[Row]:
    for kind in options.kinds:
        folder, draws = options.work / "random-cameras" / options.split, range(options.draws)
        work = (functools.partial(outcome, kind, seed, options.split) for seed in draws)
        found = [records.remembered(folder, f"{kind}-{i}", one) for i, one in enumerate(work)]
        ahead = np.array([one["over_gaussian"] for one in found])
        gains = np.array([one["over_input"] for one in found])
        yield [
            KINDS[kind],
            *(f"{figure:+.2f}" for figure in (np.median(ahead), ahead.min(), gains.min())),
            f"{sum(one['warned'] for one in found)} of {len(found)}",
        ]


def scaled_snr(image: np.ndarray, reference: np.ndarray) -> float:
    """After the best scale and level, which a reference need not share."""
    return float(-10 * np.log10(1 - np.corrcoef(image.ravel(), reference.ravel())[0, 1] ** 2))


def measured(options: argparse.Namespace) -> Iterator[Row]:
    import bm3d

    if options.data is None:
        raise SystemExit("the measured frames need --data; see docs/data.md")
    leads = []
    for name in FRAMES:
        pair = np.load(options.data / "frames" / f"{name}.npz")
        raw = pair["frame"].astype(float)
        score = functools.partial(scaled_snr, reference=pair["reference"].astype(float))
        gaussian, ours = best_gaussian(raw, score), pwp.restore(raw)
        plain = pwp.restore(raw, prior="auto", calibrate=False)
        noise = skimage.restoration.estimate_sigma(raw)
        peers = [score(bm3d.bm3d(raw, factor * noise)) for factor in (1, 1.5, 2.25, 3.4)]
        scores = [score(plain.image), peers[0], max(peers), score(ours.image)]
        leads.append(np.array(scores) - gaussian)
        correlation = "{:.2f}, {:.2f}".format(*ours.cameras[0].correlation)
        yield [f"`{name}`", correlation, f"{gaussian:.2f}", *(f"{v:+.2f}" for v in leads[-1])]
    yield ["Mean", "", "", *(f"{lead:+.2f}" for lead in np.mean(leads, 0))]


def speed(options: argparse.Namespace) -> Iterator[Row]:
    """The default's processor time, beside that of BM3D or of its own winner."""
    import bm3d

    def timed(work: Callable[..., Any], *arguments: Any, **named: Any) -> tuple[float, Any]:
        start, result = time.process_time(), work(*arguments, **named)
        return time.process_time() - start, result

    rng = np.random.default_rng(0)
    light = 30 * np.kron(cases.picture("camera", None, 512), np.ones((2, 2)))
    raw = np.round(100 + 8 * rng.normal(rng.poisson(ndimage.gaussian_filter(light, 1.5)), 1.2))
    field = ndimage.gaussian_filter(rng.normal(size=(32, 192, 192)), 3)
    volume = rng.poisson(ndimage.gaussian_filter(1 + 20.0 * (field > field.std()), 1.2))
    for name, frames, blur in (
        ("256×256", raw[::4, ::4], {}),
        ("1024×1024", raw, {}),
        ("1024×1024, with a PSF", raw, {"sigma": 1.5}),
        ("32×192×192, with a PSF", volume, {"sigma": (1.2,) * 3}),
    ):
        pwp.restore(frames[(slice(24),) * frames.ndim], **blur)  # It loads the kernels.
        ours, result = timed(pwp.restore, frames, **blur)
        if frames.size > 256**2:
            peer = f"`{result.report['prior']}`"
            theirs, _ = timed(pwp.restore, frames, prior=result.report["prior"], **blur)
        else:
            peer, (theirs, _) = "BM3D", timed(bm3d.bm3d, frames, 30)
        yield [name, timing.duration(ours), peer, timing.duration(theirs), f"{ours / theirs:.2f}"]


def draw(options: argparse.Namespace) -> None:
    """The README's picture."""
    from matplotlib.figure import Figure

    _, counts, truth = cases.confocal(options.data)
    raw, score = counts.numpy(), functools.partial(snr, truth=truth.numpy())
    filtered = (ndimage.gaussian_filter(raw, width) for width in 2 ** np.arange(-2, 3.1, 0.25))
    images = {
        "Measured counts": raw,
        "The best Gaussian filter": max(filtered, key=score),
        "Anscombe + BM3D": peers.anscombe_bm3d(counts).numpy(),
        'torchpwp, prior="auto"': pwp.restore(raw, prior="auto").image,
    }
    figure = Figure(figsize=(12, 3.25), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(truth, 0.998))
        axes.set(title=f"{title}: {score(image):.1f} dB", xticks=[], yticks=[])
    figure.savefig((records.ROOT / "docs" if options.write else options.work) / "comparison.png")


TABLES = {
    "simulated": (
        simulated,
        ["Camera", "Over a Gaussian, median", "At worst", "Over the input, at worst", "Warned"],
    ),
    "measured": (
        measured,
        [
            *("Frame", "Correlation down, across", "Best Gaussian, dB", "`--no-calibrate`"),
            *("BM3D, estimated σ", "BM3D, best σ", "torchpwp"),
        ],
    ),
    "speed": (speed, ["Counts", "The default", "Beside", "Its time", "Ratio"]),
}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--split", choices=list(PICTURES), default="test")
    parser.add_argument("--draws", type=int, default=100, help="of each kind of camera")
    options = parser.parse_args()
    for name in options.only:
        rows, header = TABLES[name]
        records.publish(f"noise-{name}", records.table(header, rows(options)), options.write)
    if "measured" in options.only:
        draw(options)


if __name__ == "__main__":
    main()
