"""Generated slices of bodies, as CT and as emission tomography see them."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from experiments import scenes
from experiments.scenes import SIDE, field, log_uniform

WATER = 0.3  # In `anatomy`.


def _depth(rng: Generator) -> np.ndarray:
    """0 at the middle of a body, and 1 on its skin."""
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE * 2 - 1
    depth = np.hypot(rows / rng.uniform(0.5, 0.92), columns / rng.uniform(0.65, 0.92))
    return depth + 0.04 * rng.random() * field(rng, 3.5)


def _organs(rng: Generator, count: int, least: float, most: float) -> np.ndarray:
    radii = np.sort(log_uniform(rng, least, most, count))[::-1]
    return scenes.shapes_on_top(rng, radii, SIDE, 0.3)


def anatomy(rng: Generator) -> np.ndarray:
    """Attenuation: fat, organs and vessels within a tenth of water, with bone, lungs and gas."""
    depth, organs = _depth(rng), _organs(rng, rng.integers(5, 70), 1, 35)
    image = np.where(organs > 0, 1.04 + rng.normal(0, 0.04, organs.max() + 1)[organs], 0.9)
    image = image if rng.random() < 0.6 else np.where(organs > 0, image, 1.02)
    image = np.where(depth + 0.03 * field(rng, 2) > rng.uniform(0.75, 1), 0.9, image)
    image = image + log_uniform(rng, 0.002, 0.025) * field(rng, rng.uniform(0.5, 2))
    if rng.random() < 0.6:
        vessels = 0.15 * (field(rng, 1) - 1).clip(0)
        lungs = _organs(rng, rng.integers(1, 5), 2, 35) > 0
        image = np.where(lungs & (depth < 0.8), rng.uniform(0, 0.25) + vessels, image)
    bones = _organs(rng, rng.integers(12), 1.5, 14) > 0
    if rng.random() < 0.3:  # A skull.
        bones |= abs(depth - 0.89) < rng.uniform(0.02, 0.07)
    marrow = ndimage.binary_erosion(bones, iterations=int(rng.integers(1, 4)))
    image = np.where(bones, rng.uniform(1.4, 2.6), image)
    image = np.where(marrow, rng.uniform(1.1, 1.5) + 0.1 * field(rng, 1), image)
    return WATER * ndimage.gaussian_filter(image * (depth < 1), rng.uniform(0.3, 1)).clip(0)


def tracer(rng: Generator) -> np.ndarray:
    """Activity: an uneven uptake, organs that are hot or cold, and small lesions."""
    depth, organs = _depth(rng), _organs(rng, rng.integers(1, 14), 5, 35)
    uptake = np.where(organs > 0, rng.lognormal(0, 0.8, organs.max() + 1)[organs], 1.0)
    uptake[(organs > 0) & (rng.random(organs.max() + 1) < 0.15)[organs]] = 0
    if rng.random() < 0.2:  # A cortex.
        uptake = np.where(depth + 0.12 * field(rng, 1.8) > 0.7, rng.uniform(2, 4), uptake)
    lesions = _organs(rng, rng.integers(6), 2, 10)
    uptake = np.where(lesions > 0, log_uniform(rng, 2, 8, lesions.max() + 1)[lesions], uptake)
    texture = ndimage.gaussian_filter(field(rng, rng.uniform(0, 2)), log_uniform(rng, 1.5, 8))
    uptake = uptake * np.exp(0.45 * rng.random() * texture / texture.std()) * (depth < 1)
    uptake = ndimage.gaussian_filter(uptake, log_uniform(rng, 0.3, 3))
    return uptake / (uptake.max() + 1e-6)
