"""Find a scan's rotation axis: from the centre of mass, then by whiteness."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpwp._criteria.whiteness import WhitenessLoss
from torchpwp._models.base import Likelihood
from torchpwp._models.transmission import Transmission
from torchpwp._operators.tomography.geometry import FanBeam, ParallelBeam
from torchpwp._operators.tomography.radon import Radon
from torchpwp._solver.layer import ADMM
from torchpwp._solver.posing import pose_counts

_MOST_CELLS = 256  # Wider detectors are binned for the search.
_ITERATIONS = 60
_MOST_STEPS = 12


@torch.no_grad()
def find_detector_offset(
    counts: Tensor, model: Transmission, geometry: ParallelBeam | FanBeam
) -> float:
    """For one sinogram. The geometry's own offset is only a second candidate to start from."""
    likelihood = model.likelihood_of(counts)
    factor = math.ceil(geometry.detectors / _MOST_CELLS)
    cells = geometry.detectors // factor
    cut_off = (geometry.detectors - cells * factor) / 2
    used = torch.ones_like(counts) if likelihood.mask is None else likelihood.mask[0]

    def binned(values: Tensor) -> Tensor:
        values = (values * used).expand(1, *counts.shape)[0, :, : cells * factor]
        return values.unflatten(-1, (cells, factor)).sum(-1)

    y, flux, background = map(binned, (likelihood.counts, likelihood.scale, likelihood.background))
    mask = flux > 0

    @functools.cache
    def score(offset: float) -> float:
        coarse = dataclasses.replace(
            geometry,
            image_shape=tuple(math.ceil(size / factor) for size in geometry.image_shape),
            pixel_size=geometry.pixel_size * factor,
            detectors=cells,
            detector_size=geometry.detector_size * factor,
            detector_offset=(offset - cut_off) / factor,
        )
        scanner = Transmission(Radon(coarse), flux, background=background, mask=mask)
        layer = ADMM(scanner, iterations=_ITERATIONS)
        # On the smooth side, where the image cannot bend to hide a wrong axis.
        image = layer(y, 0.3 * pose_counts(scanner, y, layer.prior).mu_guess)
        return float(WhitenessLoss()(scanner(image), y, mask))

    best = min(_centre_of_mass_offset(likelihood, geometry), geometry.detector_offset, key=score)
    step = 0.5 * factor
    for _ in range(_MOST_STEPS):
        lowest = min(best, best - step, best + step, key=score)
        if lowest == best and step <= 0.5 * factor:
            below, middle, above = score(best - step), score(best), score(best + step)
            return best + step * (below - above) / max(2 * (below + above - 2 * middle), 1e-12)
        best, step = lowest, step / 2 if lowest == best else min(2 * step, geometry.detectors / 16)
    return best


def _centre_of_mass_offset(likelihood: Likelihood, geometry: ParallelBeam | FanBeam) -> float:
    """Each view's centre of mass traces a sinusoid round the axis, if the object stays in view."""
    integrals = likelihood.masked(likelihood.rough_inverse())[0].cpu().double().numpy()
    cells = np.arange(geometry.detectors) - (geometry.detectors - 1) / 2
    masses, angles = integrals.sum(1), np.asarray(geometry.angles)
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    axis = np.linalg.lstsq(terms * masses[:, None], integrals @ cells)[0][0]
    return float(np.clip(-axis, cells[0], cells[-1]).round(2))
