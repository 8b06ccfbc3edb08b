"""Beam hardening: a measured line integral q stands for q + X·q² at a single energy."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

import numpy as np
import scipy
import torch

from torchpwp.calibration.scan.sinogram import Sinogram, bridged, mean
from torchpwp.operators.tomography.fbp import filtered_back_projection
from torchpwp.operators.tomography.geometry import Geometry, ray_lines

# Set by hand, on the development scans of experiments.cones.
_LEVEL_SIGMA = 1.5  # Cells.
_WIDTHS_ACROSS, _LEAST_WIDTH = 80, 1.2  # Of the images' smoothing, in pixels.
_EDGE, _EDGE_SIGMAS = 0.025, 2.5  # A change over that width: of the contrast, or of the noise.
_SECTORS, _SURE, _MOST = 12, 3.0, 2.0
_NEWTON_STEPS, _THICKEST = 3, 0.98  # The second is a quantile of the line integrals.
_MOST_OF_THE_DARKEST = 0.75  # Scatter that took all of a ray's counts would leave a streak.


def linearized(
    counts: np.ndarray, flux: np.ndarray, background: np.ndarray, used: np.ndarray, hardening: float
) -> tuple[np.ndarray, np.ndarray]:
    """Factors on the counts and the flux. The noise grows with the slope, and stays Poisson's."""
    beam, flux = (counts - background) * used, np.where(used, flux, 1)
    near, share = (
        scipy.ndimage.gaussian_filter1d(values, _LEVEL_SIGMA)
        for values in (beam / flux, 1.0 * used)
    )
    q, level = (
        -np.log(np.maximum(passed, 0.5 / flux)) for passed in (beam / flux, near / share.clip(1e-9))
    )
    slope = (1 + 2 * hardening * level.clip(0)).clip(0.2)
    # A lone zero must not take the weight of its neighbours.
    level = np.clip(level, q - 1, q + 1)
    on_flux = np.exp(np.minimum(hardening * level**2, 30)) / slope**2
    return on_flux * np.exp(-np.minimum(hardening * q**2, 40)), on_flux


def shared_hardening(sinograms: Sequence[Sinogram], geometries: Sequence[Geometry]) -> float:
    """Return the median X of slices that share a beam. A faint insert misleads only a few."""
    masses = np.nan_to_num([-mean(sinogram.logs) for sinogram in sinograms])
    return statistics.median_low(
        find_hardening(sinogram, geometry)
        for sinogram, geometry, mass in zip(sinograms, geometries, masses, strict=True)
        if mass >= min(masses.max() / 3, masses.max())  # Air has no vote.
    )


def find_hardening(sinogram: Sinogram, geometry: Geometry) -> float:
    """Return the X that makes each material flat, or 0 if that is unsure."""
    q = -bridged(sinogram.logs)
    found, error = _flattening(q, q * q, sinogram.order, geometry)
    return min(found, _MOST) if found > _SURE * error else 0.0


def find_scatter(sinogram: Sinogram, geometry: Geometry) -> float:
    """Return the even background that makes each material flat, as a share of the flux.

    A small share s adds s·(exp(q) − 1) to each line integral q, so this takes Newton's steps.
    """
    passed = np.exp(bridged(sinogram.logs))
    darkest = float(scipy.ndimage.gaussian_filter1d(passed, _LEVEL_SIGMA).min())
    scatter = 0.0
    for _ in range(_NEWTON_STEPS):
        q = -bridged(sinogram.less(scatter).logs)
        term = np.expm1(q.clip(max=np.quantile(q, _THICKEST)))
        scatter += (1 - scatter) * _flattening(q, term, sinogram.order, geometry)[0]
        scatter = float(np.clip(scatter, 0, _MOST_OF_THE_DARKEST * darkest))
    return scatter


def _flattening(
    q: np.ndarray, term: np.ndarray, order: np.ndarray, geometry: Geometry
) -> tuple[float, float]:
    """Return the X for which q + X·term has the flattest image, and its standard error.

    The image is linear in X, as in Kachelrieß, Sourbelle and Kalender, "Empirical cupping
    correction" (2006). Edges stand in for their template, and bound the regions that are flat.
    """
    side = max(geometry.image_shape)
    width = max(side / _WIDTHS_ACROSS, side / len(order), _LEAST_WIDTH)
    # Alternate views have their own noise, so none of it passes for cupping.
    halves = np.zeros((2, 2, *q.shape))
    for half in 0, 1:
        halves[half][:, order[half::2]] = 2 * np.stack([q, term])[:, order[half::2]]
    images = filtered_back_projection(geometry, torch.from_numpy(halves).float()).numpy()
    images = scipy.ndimage.gaussian_filter(images, width, axes=(2, 3))
    y, x = (np.indices(geometry.image_shape).T - (np.array(geometry.image_shape) - 1) / 2).T
    intercepts, slopes = ray_lines(geometry)
    seen = np.hypot(y, x) < np.abs(intercepts / np.hypot(1, slopes)).max() / geometry.pixel_size
    labels = _flat_regions(images[:, 0], seen, width)
    flat, sizes = labels[labels > 0], np.bincount(labels[labels > 0]).clip(1)
    (a, a2), (b, b2) = (
        [v - (np.bincount(flat, v) / sizes)[flat] for v in half[:, labels > 0]] for half in images
    )
    # Each sector is left out in turn, for the standard error.
    sector = (np.arctan2(y, x)[labels > 0] / (2 * np.pi) % 1 * _SECTORS).astype(int) % _SECTORS
    top, bottom = (np.bincount(sector, v, _SECTORS) for v in (-(a * b2 + b * a2) / 2, a2 * b2))
    if not (bottom.sum() - bottom > 0).all():
        return 0.0, math.inf
    error = np.std((top.sum() - top) / (bottom.sum() - bottom)) * (_SECTORS - 1) ** 0.5
    return float(top.sum() / bottom.sum()), float(error)


def _flat_regions(halves: np.ndarray, seen: np.ndarray, width: float) -> np.ndarray:
    image = halves.mean(0)
    change, noise = (width * np.hypot(*np.gradient(v)) for v in (image, halves[0] - image))
    contrast = np.quantile(image[seen], 0.95) if seen.any() else 0.0
    edges = change > max(_EDGE * contrast, _EDGE_SIGMAS * float(np.median(noise)))
    return scipy.ndimage.label(scipy.ndimage.distance_transform_edt(seen & ~edges) > width)[0]
