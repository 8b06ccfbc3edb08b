"""What a real instrument adds to a simulated batch: a lens, a camera's flaws, and other frames."""

from __future__ import annotations

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from experiments import scenes
from experiments.scenes import log_uniform


def through_a_lens(image: np.ndarray, rng: Generator) -> np.ndarray:
    haze = ndimage.gaussian_filter(image, log_uniform(rng, 3, 12))
    share = 0.7 * rng.random()
    return (1 - share) * ndimage.gaussian_filter(image, log_uniform(rng, 0.6, 2.5)) + share * haze


def counted(rate: Tensor, rng: Generator) -> Tensor:
    """One frame in five as `Camera` may hand them over: with a wrong gain, a correlation that
    is left over, or rounding.
    """
    frames = []
    for light in rate:
        if rng.random() < 0.8:
            frames.append(torch.poisson(light))
            continue
        gain = float(log_uniform(rng, 0.8, 1.6))
        counts = gain * torch.poisson(light / gain)
        noise = (counts - light).numpy()
        sides, chances = rng.uniform(-0.04, 0.14, 2), rng.random(2)
        # A readout correlates along one axis, and a sensor's own processing along both.
        sides = np.full(2, sides.max()) if chances[0] < 0.4 else sides * (chances > 0.7)
        for axis, side in enumerate(sides):
            noise = ndimage.convolve1d(
                noise, np.array([side, 1, side]) / np.hypot(1, 1.4 * side), axis
            )
        counts, step = light + torch.from_numpy(noise), rng.random() * float(light.mean()) ** 0.5
        frames.append((counts / step).round() * step if rng.random() < 0.15 and step else counts)
    return torch.stack(frames).clamp_min(0)


def nearly(truths: Tensor, rng: Generator) -> Tensor:
    """The mean of a scene over other frames or slices: moved, brighter in places, or unrelated."""
    others, side = [], truths.shape[-1]
    for number, truth in enumerate(truths.numpy()):
        image = truth
        if rng.random() < 0.6:
            flow = np.stack([scenes.field(rng, rng.uniform(2.5, 4), side) for _ in range(2)])
            flow *= log_uniform(rng, 0.1, 3)
            shares = (1, -1) if rng.random() < 0.6 else (1,)  # From both sides, or from one.
            places = (np.mgrid[:side, :side] + share * flow for share in shares)
            image = np.mean(
                [ndimage.map_coordinates(truth, p, order=1, mode="mirror") for p in places], 0
            )
        if rng.random() < 0.6:
            blobs = ndimage.gaussian_filter(
                rng.normal(size=(2, side, side)), (0, *[log_uniform(rng, 1.5, 7)] * 2)
            )
            lit = np.clip(
                rng.uniform(1, 5) * (blobs[0] / blobs.std() - rng.uniform(0.5, 2.5)), 0, 1
            )
            lit = lit * np.tanh(blobs[1] / blobs.std()) * log_uniform(rng, 0.2, 2)
            image = image * np.exp(lit) if rng.random() < 0.6 else image + 2 * lit * image.mean()
        if rng.random() < 0.15:
            stranger, share = np.rot90(truths[number - 1].numpy()), min(1, 2 * rng.random())
            stranger = stranger * truth.mean() / (stranger.mean() + 1e-9)
            image = (1 - share) * image + share * stranger
        others.append(image.clip(0) * (1 if rng.random() < 0.8 else rng.lognormal(0, 0.15)))
    return torch.tensor(np.array(others, np.float32))
