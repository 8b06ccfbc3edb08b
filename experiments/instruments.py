"""What a real instrument adds to a simulated batch: a lens, a camera's flaws, and other frames."""

from __future__ import annotations

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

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
