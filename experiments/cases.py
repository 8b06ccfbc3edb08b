"""The paper's test problems, and its measure of quality."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.color
import skimage.data
import skimage.transform
import torch
from torch import Tensor

import torchpwp as pwp

PUBLIC = ("satellite", "cells", "brain")

# The modified Shepp–Logan phantom: value, half-axes, centre, and tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


class Case(NamedTuple):
    model: pwp.Emission | pwp.Transmission
    counts: Tensor
    truth: Tensor


def shepp_logan(size: int = 500) -> Tensor:
    axis = np.linspace(-1, 1, size)
    image = np.zeros((size, size))
    for value, a, b, x, y, tilt in _ELLIPSES:
        point = (axis - x + 1j * (-axis[:, None] - y)) * np.exp(-1j * math.radians(tilt))
        image += value * ((point.real / a) ** 2 + (point.imag / b) ** 2 <= 1)
    return torch.tensor(image).clamp_min(0).float()


def picture(name: str, data: Path | None = None, size: int = 256) -> Tensor:
    """A public image as it is, or the middle square of one that scikit-image bundles, in [0, 1]."""
    if name in PUBLIC:
        if data is None:
            raise SystemExit(f"{name} needs --data; see docs/data.md")
        return torch.tensor(np.load(data / name / f"{name}.npy")).float()
    image = getattr(skimage.data, name)()
    image = image[0] if isinstance(image, tuple) else image
    image = skimage.color.rgb2gray(image[..., :3]) if image.ndim == 3 else image.astype(float)
    side = min(image.shape)
    top, left = ((length - side) // 2 for length in image.shape)
    image = image[top : top + side, left : left + side]
    image = skimage.transform.resize(image, (min(size, side),) * 2, anti_aliasing=True)
    return torch.tensor(image / image.max()).float()


def paper_scan(
    shape: tuple[int, ...] = (500, 500), pixel: float = 0.02, views: int = 180, offset: float = 0
) -> pwp.FanBeam:
    """In centimetres: the paper says millimetres, but its tables come out only in these."""
    return pwp.FanBeam(
        shape,
        np.arange(views) * 2 * math.pi / views,
        500,
        source_distance=30,
        detector_distance=20,
        pixel_size=pixel,
        detector_size=1 / 30,
        detector_offset=offset,
    )


def scaled_scan(size: int, views: int) -> pwp.FanBeam:
    """The paper's field of view, at another resolution."""
    angles = np.arange(views) * 2 * math.pi / views
    sizes = {"pixel_size": 10 / size, "detector_size": 10 / size / 0.6}
    return pwp.FanBeam(
        (size, size), angles, size, source_distance=30, detector_distance=20, **sizes
    )


def deblurring(
    image: Tensor, peak: float, seed: int = 0, boundary: str = "periodic", sigma: float = 1.0
) -> Case:
    """The defaults are the paper's. With a `sigma` of 0 there is no blur."""
    psf = pwp.gaussian_psf(2 * round(2 * sigma) + 1, sigma) if sigma else None
    model = pwp.Emission(
        pwp.Identity() if psf is None else pwp.Blur(psf, boundary), background=2e-3
    )
    return _simulated(model, peak * image, seed)


def tomography(
    image: Tensor, flux: float, scan: pwp.FanBeam | pwp.ParallelBeam, seed: int = 0
) -> Case:
    return _simulated(pwp.Transmission(pwp.Radon(scan), flux), image, seed)


def confocal(data: Path, seed: int = 0) -> Case:
    """One photon in 16 is the input, and the others are the reference."""
    full = np.load(data / "confocal" / "counts.npy")
    kept = np.random.default_rng(seed).binomial(full, 1 / 16)
    counts, reference = (torch.tensor(array).float() for array in (kept, (full - kept) / 15))
    return Case(pwp.Emission(pwp.Identity()), counts, reference)


def _simulated(model: pwp.Emission | pwp.Transmission, truth: Tensor, seed: int) -> Case:
    return Case(model, model.sample(truth, torch.Generator().manual_seed(seed)), truth)


def snr(image: Tensor, truth: Tensor) -> float:
    """The paper's: the truth's variance over the squared error, in dB."""
    return 20 * math.log10((truth - truth.mean()).norm() / (truth - image).detach().norm())


def sweep(
    case: Case, around: float, prior: pwp.Prior | None = None
) -> Iterator[tuple[float, Tensor]]:
    """(μ, image) by half octaves, until the SNR has peaked and fallen on both sides of `around`."""
    layer = pwp.ADMM(case.model, prior)
    first = layer.solve(case.counts, around)
    yield around, first.image
    for factor in 2**0.5, 2**-0.5:
        solution, mu, quality = first, around, snr(first.image, case.truth)
        for _ in range(16):
            mu, before = mu * factor, quality
            solution = layer.solve(case.counts, mu, state=solution.state)
            yield mu, solution.image
            if (quality := snr(solution.image, case.truth)) < before:
                break


def best(case: Case, around: float, prior: pwp.Prior | None = None) -> tuple[float, Tensor]:
    """The μ of highest SNR, found with the truth in hand, and its image."""
    tried = sorted(sweep(case, around, prior), key=lambda pair: pair[0])
    qualities = [snr(image, case.truth) for _, image in tried]
    top = int(np.argmax(qualities))
    if 0 < top < len(tried) - 1:
        below, peak, above = qualities[top - 1 : top + 2]
        mu = tried[top][0] * 2 ** ((above - below) / (2 * peak - above - below) / 4)
        tried.append((mu, pwp.ADMM(case.model, prior).solve(case.counts, mu).image))
    return max(tried, key=lambda pair: snr(pair[1], case.truth))


def star_field(seed: int, sigma: float = 1.5, count: int = 80, size: int = 128) -> Case:
    """Stars of 10 to 10⁴ counts. With a `sigma` of 0 they are seen at 1.2 pixels and denoised."""
    rng = np.random.default_rng(seed)
    stars = torch.zeros(size, size)
    stars[tuple(rng.integers(4, size - 4, (2, count)))] = torch.tensor(
        10 ** rng.uniform(1, 4, count)
    ).float()
    blur = pwp.Blur(pwp.gaussian_psf(13, sigma or 1.2))
    if sigma:
        return _simulated(pwp.Emission(blur), stars + 0.5, seed)
    return _simulated(pwp.Emission(pwp.Identity()), blur(stars) + 0.5, seed)
