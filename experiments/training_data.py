"""Simulated counts to train on, from pictures that any user has. The test pictures stay apart."""

from __future__ import annotations

import functools

import numpy as np
import skimage.draw
import skimage.filters
import torch
from torch import Tensor
from torch.nn import functional

import torchpwp as pwp
from experiments import cases

TRAINING = (
    "rocket", "stereo_motorcycle", "hubble_deep_field", "retina", "immunohistochemistry", "grass",
    "gravel", "page", "clock", "cell", "logo", "coffee", "rocket", "stereo_motorcycle", "coffee",
)  # fmt: skip
TEST = ("camera", "astronaut", "chelsea", "coins", "moon", "brick", "text")


@functools.cache
def _source(name: str) -> Tensor:
    return cases.picture(name, size=640)


def _shapes(size: int, rng: np.random.Generator) -> Tensor:
    """Overlapping shaded ellipses and polygons of all sizes."""
    side = 2 * size
    rows, columns = np.mgrid[:side, :side] / side - 0.5
    image = np.full((side, side), rng.uniform(0, 0.5) * rng.integers(2))
    for radius in np.sort(side * 0.4 * rng.uniform(0.15, 1, rng.integers(8, 50)) ** 2.5)[::-1] + 2:
        centre = rng.uniform(0, side, 2)
        if rng.random() < 0.5:
            inside = skimage.draw.ellipse(
                *centre, radius, radius * rng.uniform(0.1, 1), image.shape, rng.uniform(-3, 3)
            )
        else:
            inside = skimage.draw.polygon(
                *(centre + radius * rng.normal(size=(4, 2))).T, image.shape
            )
        shading = rng.normal(0, 0.4) * rows[inside] + rng.normal(0, 0.4) * columns[inside]
        image[inside] = np.clip(rng.uniform(0, 1) + shading, 0, 1)
    return torch.tensor(skimage.filters.gaussian(image, rng.uniform(0.3, 2))).float()


def patch(size: int, rng: np.random.Generator) -> Tensor:
    """A random zoom, crop, turn and tone curve of a training picture, or generated shapes."""
    if rng.random() < 0.25:
        image = _shapes(size, rng)
    else:
        source = _source(str(rng.choice(TRAINING)))
        side = min(len(source), int(size * rng.uniform(1, 3.5)))
        top, left = rng.integers(0, len(source) - side + 1, 2)
        image = source[top : top + side, left : left + side]
    image = functional.interpolate(image[None, None], size, mode="bilinear", antialias=True)[0, 0]
    image = image.rot90(int(rng.integers(4))).flip(0 if rng.random() < 0.5 else ())
    return (image / image.max().clamp_min(0.3)) ** rng.uniform(0.8, 1.6)


def on_black(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Bright objects on a dim or black field, as a telescope or a microscope shows them."""
    size = len(image)
    if rng.random() < 0.55:
        outline = _shapes(size, rng)[::2, ::2]
        light = 20 * (outline - outline.quantile(rng.uniform(0.4, 0.85)))
    else:
        field = skimage.filters.gaussian(rng.normal(size=(size, size)), rng.uniform(1.5, 8))
        blobs = (field / field.std() - rng.uniform(0, 1.8)) * rng.uniform(0.5, 5)
        image, light = 0.3 + 0.7 * image, torch.tensor(blobs).float()
    return image * light.clamp(rng.uniform(0, 0.1) * (rng.random() < 0.4), 1)


def in_disc(image: Tensor) -> Tensor:
    """A picture as a CT slice: an object with air round it."""
    axis = torch.linspace(-1, 1, len(image))
    return image * ((0.95 - torch.hypot(axis[:, None], axis)) * len(image) / 2).clamp(0, 1)


def _levels(low: float, high: float, count: int, rng: np.random.Generator) -> Tensor:
    return torch.tensor(np.exp(rng.uniform(np.log(low), np.log(high), (count, 1, 1)))).float()


def frames(count: int = 1500, sigma: float = 1.0, seed: int = 0) -> cases.Case:
    rng = np.random.default_rng(seed)
    patches = (patch(96, rng) for _ in range(count))
    truth = torch.stack([on_black(p, rng) if rng.random() < 0.3 else p for p in patches])
    return cases.deblurring(truth * _levels(4, 400, count, rng), 1, seed, "reflect", sigma)


def instruments() -> list[cases.Case]:
    """A prior that has seen one PSF takes another's noise for detail."""
    sigmas = (1.0, 0, 1.0, 1.8, 1.0, 0, 1.0, 0.6)
    return [frames(450, sigma, seed) for seed, sigma in enumerate(sigmas)]


def slices(count: int = 1500) -> cases.Case:
    rng = np.random.default_rng(1)
    truth = torch.stack([in_disc(patch(80, rng)) for _ in range(count)]) * _levels(
        0.15, 0.5, count, rng
    )
    model = pwp.Transmission(pwp.Radon(cases.scaled_scan(80, 72)), _levels(20, 5000, count, rng))
    return cases.Case(model, model.sample(truth, torch.Generator().manual_seed(0)), truth)
