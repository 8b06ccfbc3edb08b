"""Restore with nothing said of the camera: on measured frames, and on random simulated cameras."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import skimage.restoration
from scipy import ndimage, signal

import torchpwp as pwp
from experiments import cases, peers, records, timing
from torchpwp.calibration.camera.whitening import FREQUENCIES, LOWEST

Row = list[object]
SIDE = 160
_FRESH = 1000  # The first seed of the draws with defects.
FRAMES = ("actin", "dapi", "mitochondria", "nuclei", "widefield")
PICTURES = {
    "test": ("camera", "astronaut", "chelsea", "coins", "moon", "brick"),
    "development": ("coffee", "rocket", "grass", "gravel", "page", "hubble_deep_field"),
}
STREAMS = {"development": 1, "test": 2}  # Of random draws.
KINDS = {
    "counts": "True counts",
    "white": "Gain, offset and read noise",
    "spread": "With spread light or a lag",
    "8-bit": "Rounded to 8 bits, and clipped at both ends",
}


class Shot(NamedTuple):
    raw: np.ndarray
    truth: np.ndarray  # In camera units.
    camera: pwp.Camera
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
    stars, count = np.zeros((SIDE, SIDE)), rng.integers(10, 200)
    stars[tuple(rng.integers(SIDE, size=(2, count)))] = rng.lognormal(1, 1.2, count)
    return ndimage.gaussian_filter(stars, rng.uniform(0.7, 2)) + rng.uniform(0, 0.3), "stars"


def spreading(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    width, lag, side = rng.uniform(0.4, 0.7), rng.uniform(0.15, 0.55), rng.uniform(0.08, 0.22)
    return (
        lambda x: ndimage.gaussian_filter(x, width),
        lambda x: signal.lfilter([1 - lag], [1, -lag], x, zi=lag * x[:, :1])[0],
        lambda x: ndimage.convolve(x, np.outer(*[[side, 1 - 2 * side, side]] * 2)),
    )[rng.integers(3)]


def shot(kind: str, seed: int, split: str) -> Shot:
    rng = np.random.default_rng([seed, list(KINDS).index(kind), STREAMS[split]])
    image, name = scene(rng, PICTURES[split])
    light = image * (peak := log_uniform(rng, 3, 500))
    counts, name = rng.poisson(light).astype(float), f"{name}, peak {peak:.0f}"
    if kind == "counts":
        return Shot(counts, light, pwp.Camera(), name)
    gain, offset = log_uniform(rng, 0.5, 30), rng.choice([0, 100, 500])
    noise, spectrum = rng.choice([0, rng.uniform(0.5, 3)]), None
    if kind == "8-bit":
        gain, offset = rng.uniform(60, 250) / peak, 0
    if kind == "spread":
        spread, noise, size = spreading(rng), noise / 2, 2 * len(FREQUENCIES) - 2
        counts, light = spread(counts), spread(light)
        power = np.abs(np.fft.rfft2(spread(signal.unit_impulse((size, size), "mid")))) ** 2
        spectrum = np.median(light) * power[: len(FREQUENCIES)] + noise**2 + 1 / 12 / gain**2
        spectrum = (spectrum / spectrum[0, 0]).clip(LOWEST)
    raw = np.round(offset + gain * rng.normal(counts, noise))
    camera = pwp.Camera(gain, offset, np.hypot(noise, 12**-0.5 / gain), spectrum=spectrum)
    raw = raw.clip(0, 255) if kind == "8-bit" else raw
    return Shot(raw, offset + gain * light, camera, f"{name}, gain {gain:.1f}, noise {noise:.1f}")


def with_defects(raw: np.ndarray, gain: float, seed: int) -> np.ndarray:
    """Add hot pixels, a dead row or fill values, or none, in turn."""
    rng, raw = np.random.default_rng(seed), raw.copy()
    places = tuple(rng.integers(SIDE, size=(2, rng.integers(1, 12))))
    if seed % 4 == 1:
        raw[places] = raw.max() + gain * rng.uniform(300, 5000, len(places[0]))
    elif seed % 4 == 2:
        raw[places[0][0]] = 0
    elif seed % 4 == 3:
        raw[places] = -9999
    return raw


def flawed(options: argparse.Namespace) -> Iterator[Row]:
    """The Gaussian filter and the input are scored without the defects."""
    for kind in options.kinds:
        leads = []
        for seed in range(_FRESH, _FRESH + options.draws):
            raw, truth, camera, _ = shot(kind, seed, options.split)
            score = functools.partial(snr, truth=truth)
            ours = score(pwp.restore(with_defects(raw, float(camera.gain), seed)).image)
            leads.append((ours - best_gaussian(raw, score), ours - score(raw)))
        figures = np.mean(leads, 0)[0], *np.min(leads, 0)
        yield [KINDS[kind], *(f"{figure:+.2f}" for figure in figures)]


def snr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.var() / np.mean((image - truth) ** 2)))


def best_gaussian(raw: np.ndarray, score: Callable[[np.ndarray], float]) -> float:
    return max(score(ndimage.gaussian_filter(raw, w)) for w in 2 ** np.arange(-2, 3.1, 0.25))


def outcome(kind: str, seed: int, split: str) -> dict[str, Any]:
    raw, truth, camera, name = shot(kind, seed, split)
    fitted, score = pwp.restore(raw, prior="auto"), functools.partial(snr, truth=truth)
    found = [diagnostic.code for diagnostic in fitted.diagnostics]
    as_it_is = not {"noise-fitted", "line-noise"} & set(found)
    told = (
        fitted if kind == "counts" and as_it_is else pwp.restore(raw, prior="auto", camera=camera)
    )
    scores = {"fitted": score(fitted.image), "told": score(told.image)}
    said = {"codes": found, "warned": bool(fitted.warnings), "name": name}
    return scores | {"gaussian": best_gaussian(raw, score)} | said


def simulated(options: argparse.Namespace) -> Iterator[Row]:
    for kind in options.kinds:
        folder, draws = options.work / "random-cameras" / options.split, range(options.draws)
        work = (functools.partial(outcome, kind, seed, options.split) for seed in draws)
        found = [records.remembered(folder, f"{kind}-{i}", one) for i, one in enumerate(work)]
        lost = np.array([one["told"] - one["fitted"] for one in found])
        ahead = np.array([one["fitted"] - one["gaussian"] for one in found])
        yield [
            KINDS[kind],
            f"{lost.mean():.2f}",
            f"{lost.max():.2f}",
            f"{ahead.mean():+.2f}",
            f"{ahead.min():+.2f}",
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
        gaussian, ours = best_gaussian(raw, score), pwp.restore(raw, prior="auto")
        plain = pwp.restore(raw, prior="auto", calibrate=False)
        noise = skimage.restoration.estimate_sigma(raw)
        peers = [score(bm3d.bm3d(raw, factor * noise)) for factor in (1, 1.5, 2.25, 3.4)]
        scores = [score(plain.image), peers[0], max(peers), score(ours.image)]
        leads.append(np.array(scores) - gaussian)
        correlation = "{:.2f}, {:.2f}".format(*ours.cameras[0].correlation)
        yield [f"`{name}`", correlation, f"{gaussian:.2f}", *(f"{v:+.2f}" for v in leads[-1])]
    yield ["Mean", "", "", *(f"{lead:+.2f}" for lead in np.mean(leads, 0))]


def speed(options: argparse.Namespace) -> Iterator[Row]:
    light = 30 * np.kron(cases.picture("camera", None, 512), np.ones((4, 4)))
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 2)).astype(float)
    raw = np.round(100 + 8 * ndimage.gaussian_filter(counts, 0.5)).astype("u2")
    pwp.restore(raw[:128, :128], prior="auto")
    (fit,) = timing.race(lambda: pwp.Camera.fit(raw), rounds=3)
    for prior in "tv", "auto":
        whole = timing.seconds(functools.partial(pwp.restore, raw, prior=prior))
        yield [f"`{prior}`", timing.duration(fit), timing.duration(whole), f"{fit / whole:.1%}"]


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
        ["Camera", "Lost to being told", "At worst", "Over a Gaussian", "At worst", "Warned"],
    ),
    "flawed": (flawed, ["Camera", "Over a Gaussian", "At worst", "Over the input, at worst"]),
    "measured": (
        measured,
        [
            *("Frame", "Correlation down, across", "Best Gaussian, dB", "`--no-calibrate`"),
            *("BM3D, estimated σ", "BM3D, best σ", "torchpwp"),
        ],
    ),
    "speed": (speed, ["Prior", "`Camera.fit`", "`restore`", "Share"]),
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
