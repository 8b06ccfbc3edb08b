"""Pictures to train the network on: bundled photographs, and many kinds of generated ones.

Each function draws one square picture with values in [0, 1]. Skies are in counts.
"""

from __future__ import annotations

import functools
import string
from pathlib import Path

import matplotlib
import numpy as np
import skimage.data
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

SIDE = 160
# How often each of scikit-image's is drawn. The test pictures of `training_data` are not here.
BUNDLED = {
    "rocket": 3, "stereo_motorcycle": 9, "coffee": 5, "hubble_deep_field": 0.7, "retina": 1,
    "immunohistochemistry": 1.5, "grass": 0.7, "gravel": 1, "page": 0.7, "clock": 0.5, "cell": 0.5,
}  # fmt: skip

Album = tuple[list[np.ndarray], np.ndarray]  # Photographs, and how often each is drawn.


def log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


@functools.cache
def _bundled() -> Album:
    import pywt.data
    from sklearn.datasets import load_sample_image

    found = [(getattr(skimage.data, name)(), weight) for name, weight in BUNDLED.items()]
    found = [(image[0] if isinstance(image, tuple) else image, weight) for image, weight in found]
    found += [(load_sample_image("china.jpg"), 5), (load_sample_image("flower.jpg"), 2.5)]
    found += [(pywt.data.ascent(), 4), (skimage.data.stereo_motorcycle()[1], 3)]
    weights = np.array([weight for _, weight in found])
    return [
        np.atleast_3d(image).astype(np.float32) / 255 for image, _ in found
    ], weights / weights.sum()


def album(folder: Path | None, held_out: bool) -> Album:
    """Every tenth photograph under `folder`, or else the others and the bundled ones."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file()) if folder else []
    found = []
    for path in (path for n, path in enumerate(paths) if (n % 10 == 5) == held_out):
        picture = Image.open(path)
        picture.thumbnail((900, 900), Image.Resampling.LANCZOS)  # Small enough to be sharp.
        found.append(np.asarray(picture.convert("RGB"), np.float32) / 255)
    images, weights = ([], []) if held_out and found else _bundled()
    weights = np.r_[25 * np.array(weights), np.ones(len(found))]
    return images + found, weights / weights.sum()


def _resized(image: np.ndarray, side: int, rng: Generator) -> np.ndarray:
    kind = rng.choice(
        [
            Image.Resampling.BILINEAR,
            Image.Resampling.BICUBIC,
            Image.Resampling.LANCZOS,
            Image.Resampling.BOX,
        ]
    )
    return np.array(Image.fromarray(image.astype(np.float32)).resize((side, side), int(kind))).clip(
        0
    )


def photograph(rng: Generator, side: int = SIDE, sources: Album | None = None) -> np.ndarray:
    """A random zoom, turn, shear and mixture of colours."""
    images, weights = sources or _bundled()
    image = images[rng.choice(len(images), p=weights)]
    grey = image @ rng.dirichlet([0.7] * image.shape[2]).astype(np.float32)
    span = int(side * log_uniform(rng, 0.95, max(1, min(4, 1.1 * min(grey.shape) / side))))
    if rng.random() < 0.2:
        span = side
    matrix = np.diag(np.exp(rng.normal(0, 0.1, 2)))
    if turned := span > 1.3 * side and rng.random() < 0.6:
        angle = rng.uniform(0, 2 * np.pi)
        matrix = matrix @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    grey = np.pad(grey, span // 3, "reflect") if turned or span > min(grey.shape) else grey
    corner = [rng.integers(max(1, size - span + 1)) for size in grey.shape]
    if turned:
        offset = np.add(corner, span / 2) - matrix.sum(1) * span / 2
        piece = ndimage.affine_transform(grey, matrix, offset, (span, span), order=1, mode="mirror")
    else:
        piece = grey[corner[0] : corner[0] + span, corner[1] : corner[1] + span]
    return _resized(piece, side, rng).clip(0, 1)


def developed(rng: Generator, sources: Album) -> np.ndarray:
    """A photograph, seldom a featureless one, and at times sharpened or grainy."""
    image = photograph(rng, SIDE, sources)
    while np.abs(ndimage.laplace(image)).mean() < 0.025 * rng.random() ** 2:
        image = photograph(rng, SIDE, sources)
    if rng.random() < 0.3:
        image = image + rng.random() * (image - ndimage.gaussian_filter(image, rng.uniform(0.6, 2)))
    if rng.random() < 0.2:
        grain = ndimage.gaussian_filter(rng.normal(size=image.shape), rng.uniform(0.5, 0.9))
        image = image + log_uniform(rng, 0.002, 0.012) * grain / grain.std()
    return image.clip(0, 1)


def field(rng: Generator, slope: float, side: int = SIDE, stretch: float = 1.0) -> np.ndarray:
    """Gaussian noise of variance 1, whose amplitude falls as a power of the frequency."""
    rows, columns = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    turned = (rows + 1j * columns) * np.exp(1j * rng.uniform(0, np.pi))
    radius = np.hypot(turned.real * stretch, turned.imag) + 1 / side
    values = np.fft.irfft2(
        np.fft.rfft2(rng.normal(size=(side, side))) * radius**-slope, (side,) * 2
    )
    return ((values - values.mean()) / values.std()).astype(np.float32)


def texture(rng: Generator, side: int = SIDE) -> np.ndarray:
    """Clouds, fibres, or bent stripes and lattices."""
    if rng.random() < 0.5:
        values = field(rng, rng.uniform(0.8, 2.2), side, float(log_uniform(rng, 1, 8)))
        if rng.random() < 0.5:
            warp = np.mgrid[:side, :side] + [rng.uniform(2, 14) * field(rng, 3, side) for _ in "yx"]
            values = ndimage.map_coordinates(values, warp, order=1, mode="wrap")
        return 0.5 + 0.5 * np.tanh(values * log_uniform(rng, 0.3, 2) + rng.normal(0, 0.5))
    rows, columns = np.mgrid[:side, :side] / side
    depth = 1 + rng.uniform(0, 0.6) * rows
    place = (
        (rows + 1j * columns) / depth * np.exp(1j * rng.uniform(0, np.pi) * (rng.random() < 0.6))
    )
    place = place * side / log_uniform(rng, 4, 40) + log_uniform(rng, 0.01, 0.7) * field(
        rng, 3, side
    )
    waves = np.cos(2 * np.pi * place.real)
    if rng.random() < 0.6:
        across = place.imag * log_uniform(rng, 0.25, 1) + rng.choice([0, 0.5]) * np.floor(
            place.real
        )
        waves = (np.maximum, np.multiply)[rng.integers(2)](waves, np.cos(2 * np.pi * across))
    sharp = np.tanh((waves - rng.uniform(-0.3, 0.9)) * log_uniform(rng, 0.5, 5)) * rng.choice(
        [-1, 1]
    )
    shade = 0.8 + 0.08 * field(rng, rng.uniform(1, 2.5), side)
    return (ndimage.gaussian_filter(0.5 + 0.45 * sharp, 0.5) * shade).clip(0, 1)


def _outline(rng: Generator, radius: float) -> np.ndarray:
    """An ellipse, a box, a polygon or a blob, as complex points round 0."""
    kind, angles = rng.random(), np.linspace(0, 2 * np.pi, 48, endpoint=False)
    if kind < 0.3:
        points = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j]) * 0.8
    elif kind < 0.45:
        points = np.exp(1j * np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 7)))) * 1.3
    else:
        wobble = sum(
            rng.normal(0, 0.3 / k) * np.cos(k * angles + rng.uniform(0, 7)) for k in range(2, 9)
        )
        points = np.exp(1j * angles + wobble * rng.random() * (kind < 0.75))
    points = points.real + 1j * points.imag * log_uniform(
        rng, 0.04 if rng.random() < 0.3 else 0.5, 1
    )
    return radius * points * np.exp(1j * rng.uniform(0, np.pi) * (rng.random() < 0.8))


def shapes_on_top(rng: Generator, radii: np.ndarray, side: int, spread: float = 0.55) -> np.ndarray:
    """Which of some overlapping shapes lies on top, counted from 1."""
    canvas = Image.new("I", (side, side))
    draw = ImageDraw.Draw(canvas)
    for label, radius in enumerate(radii, 1):
        points = _outline(rng, radius) + side * complex(*(0.5 + rng.uniform(-spread, spread, 2)))
        draw.polygon([(p.real, p.imag) for p in points], fill=label)
    return np.array(canvas)


def _painted(rng: Generator, labels: np.ndarray, roughness: float) -> np.ndarray:
    """Each shape gets its own grey, shading and texture."""
    count, side = labels.max() + 1, len(labels)
    rows, columns = np.mgrid[:side, :side]
    sources = np.stack(
        [
            photograph(rng, side),
            photograph(rng, side),
            texture(rng, side),
            0.5 + 0.2 * field(rng, 2.5, side),
        ]
    )
    sources = sources - sources.mean((1, 2), keepdims=True)
    pick, down, right = (rng.integers(n, size=count)[labels] for n in (4, side, side))
    mirrored = [
        np.abs((index + side) % (2 * side - 2) - side + 1)
        for index in (rows + down, columns + right)
    ]
    strength = (roughness * rng.random(count) ** 2)[labels]
    return (rng.beta(1.3, 1.5, count)[labels] * (1 + 2 * strength * sources[pick, *mirrored])).clip(
        0, 1
    )


def leaves(rng: Generator) -> np.ndarray:
    """Dead leaves of all sizes, with the far ones out of focus."""
    side = 2 * SIDE
    radii = (
        side
        * 0.7
        * (1 + log_uniform(rng, 0.1, 4) * np.arange(int(log_uniform(rng, 15, 300)))) ** -0.6
    )
    radii = radii[np.argsort(np.log(radii) + rng.normal(0, 0.6, len(radii)))[::-1]]
    labels = shapes_on_top(rng, radii + 1, side)
    image = _painted(rng, labels, rng.uniform(0.3, 1.3))
    near = ndimage.gaussian_filter((labels > rng.uniform(0, 0.5) * len(radii)).astype(float), 0.7)
    image = near * image + (1 - near) * ndimage.gaussian_filter(image, log_uniform(rng, 0.3, 5))
    return _resized(ndimage.gaussian_filter(image, log_uniform(rng, 0.3, 1.5)), SIDE, rng)


def lettering(rng: Generator) -> np.ndarray:
    fonts = sorted((Path(matplotlib.get_data_path()) / "fonts/ttf").glob("DejaVuS*-*.ttf"))
    size, canvas = int(log_uniform(rng, 16, 90)), Image.new("L", (2 * SIDE,) * 2)
    font = ImageFont.truetype(fonts[rng.integers(len(fonts))], size)
    for top in range(0, 2 * SIDE, int(size * rng.uniform(1.1, 2.5))):
        line = "".join(rng.choice(list(string.ascii_letters + string.digits + " " * 14), 40))
        ImageDraw.Draw(canvas).text((-size, top), line, 255, font)
    ink = _resized(
        np.array(canvas.rotate(rng.normal(0, 15), Image.Resampling.BICUBIC)) / 255, SIDE, rng
    )
    paper = 0.4 + rng.uniform(0, 0.5) * photograph(rng)
    return paper + rng.uniform(0.4, 1) * ink * (rng.integers(2) - paper)


def _strands(rng: Generator, count: int, side: int) -> np.ndarray:
    canvas, heading = Image.new("F", (side, side)), rng.uniform(0, 7)
    for _ in range(count):
        turns = np.cumsum(rng.normal(0, log_uniform(rng, 0.02, 0.3), rng.integers(4, 70)))
        path = np.cumsum(4 * np.exp(1j * (heading + rng.normal() + turns))) + complex(
            *rng.uniform(0, side, 2)
        )
        points = [(p.real, p.imag) for p in path]
        ImageDraw.Draw(canvas).line(points, rng.uniform(0.2, 1), int(log_uniform(rng, 1, 6)))
    return np.array(canvas)


def cells(rng: Generator) -> np.ndarray:
    """Mottled bodies, filaments and spots, as a microscope shows them, in a haze."""
    side, radius = 2 * SIDE, log_uniform(rng, 6, 110)
    count = int(min(150, log_uniform(rng, 0.05, 0.6) * (side / radius) ** 2)) + 1
    labels = shapes_on_top(rng, radius * log_uniform(rng, 0.6, 1.4, count), side)
    bodies = np.r_[0, log_uniform(rng, 0.15, 1, count)][labels]
    bodies = ndimage.gaussian_filter(bodies, log_uniform(rng, 0.5, 5))
    bodies = bodies * np.exp(rng.uniform(0.05, 0.6) * field(rng, rng.uniform(1, 2.2), side))
    spots = (rng.random((side, side)) < log_uniform(rng, 1e-4, 5e-3)) * rng.lognormal(
        0, 0.6, (side, side)
    )
    width = log_uniform(rng, 0.8, 5)
    parts = [
        bodies,
        _strands(rng, int(log_uniform(rng, 3, 120)), side),
        6 * width**2 * ndimage.gaussian_filter(spots, width),
    ]
    inside = 1 if rng.random() < 0.5 else 0.05 + 2 * ndimage.gaussian_filter(bodies, 4)
    shares = rng.dirichlet([0.9, 0.5, 0.5])
    image = shares[0] * parts[0] + inside * (shares[1] * parts[1] + shares[2] * parts[2])
    image = ndimage.gaussian_filter(image, log_uniform(rng, 0.6, 3.5))
    image = _resized(image + rng.random() ** 2 * ndimage.gaussian_filter(image, 12), SIDE, rng)
    return (image / np.quantile(image, 0.999).clip(1e-3) + 0.15 * rng.random() ** 4).clip(0, 2)


def on_black(rng: Generator) -> np.ndarray:
    """A few objects with sharp outlines, and nothing round them."""
    side = 2 * SIDE
    labels = shapes_on_top(
        rng, log_uniform(rng, 3, 110, rng.integers(3, 30)), side, rng.uniform(0.15, 0.5)
    )
    image = _painted(rng, labels, rng.uniform(0, 1.5)) * (labels > 0)
    image = np.maximum(image, _strands(rng, rng.integers(4), side))
    return image[::2, ::2] if rng.random() < 0.3 else _resized(image, SIDE, rng)


def phantom(rng: Generator) -> np.ndarray:
    """A body in air, with a shell, inserts of low and high contrast, and folded tissue."""
    side = 2 * SIDE
    rows, columns = np.mgrid[:side, :side] / side * 2 - 1
    depth = np.hypot(rows / rng.uniform(0.6, 1), columns / rng.uniform(0.6, 1))
    depth = depth + 0.05 * rng.random() * field(rng, 3.5, side)
    labels = shapes_on_top(
        rng, np.sort(log_uniform(rng, 2, 80, rng.integers(3, 40)))[::-1], side, 0.35
    )
    level = rng.uniform(0.15, 0.6)
    contrasts = log_uniform(rng, 0.03, 0.7, labels.max() + 1) * rng.choice(
        [-1, 1], labels.max() + 1
    )
    image = level + contrasts[labels] * (labels > 0)
    if rng.random() < 0.5:
        folds = ndimage.gaussian_filter(rng.normal(size=(side, side)), log_uniform(rng, 2.5, 10))
        image = image + rng.uniform(0.03, 0.25) * np.tanh(
            folds / folds.std() * log_uniform(rng, 1, 6) + rng.normal()
        )
    if rng.random() < 0.6:
        image = np.where(depth > rng.uniform(0.8, 0.92), rng.uniform(0.5, 1), image)
    image = image.clip(0, 1) * (depth < 0.95)
    return image[::2, ::2] if rng.random() < 0.3 else _resized(image, SIDE, rng)


def sky(rng: Generator) -> np.ndarray:
    """Stars, galaxies and nebulae over five decades of brightness, in counts."""
    image = np.zeros((SIDE, SIDE))
    count = int(log_uniform(rng, 6, 400))
    faintest = log_uniform(rng, 3, 100)
    fluxes = (faintest * rng.random(count) ** -rng.uniform(0.7, 2.5)).clip(
        0, log_uniform(rng, 1e3, 3e6)
    )
    places = rng.uniform(0, SIDE - 1, (2, count))
    if rng.random() < 0.5:
        places = places.round().clip(0, SIDE - 2)
    whole, part = places.astype(int), places % 1
    for dy, dx in (0, 0), (0, 1), (1, 0), (1, 1):
        share = np.abs(1 - dy - part[0]) * np.abs(1 - dx - part[1])
        np.add.at(image, (whole[0] + dy, whole[1] + dx), fluxes * share)
    if rng.random() < 0.35:
        image = ndimage.gaussian_filter(image, log_uniform(rng, 0.5, 2.5))
    rows, columns = np.mgrid[:SIDE, :SIDE]
    for _ in range(rng.integers(8) * (rng.random() < 0.5)):
        place = (rows + 1j * columns - complex(*rng.uniform(0, SIDE, 2))) * np.exp(
            1j * rng.uniform(0, 7)
        )
        place = (place.real + 1j * place.imag / rng.uniform(0.2, 1)) / log_uniform(rng, 1, 15)
        arms = 1 + rng.random() * np.cos(
            2 * np.angle(place) + 5 * np.log(0.5 + np.abs(place))
        ) * np.tanh(np.abs(place))
        image += (
            log_uniform(rng, 1, 2000)
            * arms
            * np.exp(-((np.abs(place) + 0.05) ** rng.uniform(0.6, 1.5)))
        )
    if rng.random() < 0.25:
        image += log_uniform(rng, 0.1, 30) * np.exp(field(rng, rng.uniform(1.4, 2.2)))
    return image + log_uniform(rng, 0.01, 100) * (rng.random() < 0.8)


def spots(rng: Generator) -> np.ndarray:
    """Round spots in haze, as a lens draws them."""
    image = np.zeros((SIDE, SIDE))
    for width in log_uniform(rng, 0.7, 3, rng.integers(1, 3)):
        points = rng.random((2 * SIDE, 2 * SIDE)) < log_uniform(rng, 1e-3, 2e-2) / width**2
        points = points * rng.lognormal(0, rng.uniform(0.1, 0.9), points.shape)
        image += 25 * width**2 * ndimage.gaussian_filter(points, 2 * width)[::2, ::2]
    image *= np.exp(rng.random() * field(rng, 3))
    haze = log_uniform(rng, 0.02, 1.5) * np.exp(
        0.5 * rng.random() * field(rng, rng.uniform(2, 3.5))
    )
    image += haze + 3 * rng.random() * ndimage.gaussian_filter(image, log_uniform(rng, 3, 12))
    return image / np.quantile(image, 0.998)


def plain(rng: Generator) -> np.ndarray:
    """Nothing to see, so that nothing is invented."""
    return (0.7 + 0.1 * rng.random() * (rng.random() < 0.4) * field(rng, 3.5)).clip(0)
