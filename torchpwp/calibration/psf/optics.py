"""Compute a microscope's PSF, for unpolarized light and a lens with no aberration.

See Richards and Wolf, "Electromagnetic diffraction in optical systems, II" (1959).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

# Set by hand, to trade the PSF's faint tails and finest detail against time.
_SAMPLES_PER_AIRY_RADIUS, _MOST_SAMPLES, _MOST_SUBPIXELS = 24, 3000, 15
_AIRY_RADII, _WIDEST_SINE = 6, 0.95
_WIDEFIELD_DEPTHS, _SECTIONING_DEPTHS = 6, 3


class Lens(NamedTuple):
    aperture: float
    refractive_index: float
    emission: float  # In nm, as is the next.
    excitation: float
    pinhole: float | None  # Its diameter in Airy units. None for a widefield microscope.
    photons: int = 1  # That excite a molecule together.


def computed_psf(lens: Lens, voxel: Sequence[float], shape: Sequence[int]) -> np.ndarray:
    """`voxel` is in µm. With two axes it is the plane of focus. It fits inside `shape`."""
    index, sections = lens.refractive_index, lens.pinhole is not None or lens.photons > 1
    wavelength = 1e-3 * (lens.excitation if lens.photons > 1 else lens.emission)
    airy = 0.61 * wavelength / lens.aperture
    depth = 2 * wavelength * index / lens.aperture**2  # To the first dark point on the axis.
    far = (_SECTIONING_DEPTHS if sections else _WIDEFIELD_DEPTHS) * depth
    planes = min(math.ceil(far / voxel[0]), (shape[0] - 1) // 2) if len(shape) == 3 else 0
    spread = 0 if sections else math.tan(math.asin(min(lens.aperture / index, _WIDEST_SINE)))
    extent = _AIRY_RADII * airy + planes * voxel[0] * spread
    sides = list(zip(voxel[-2:], shape[-2:], strict=True))
    reaches = [min(math.ceil(extent / size), (length - 1) // 2) for size, length in sides]

    # A pixel gathers the light on its whole area. One quadrant serves for all.
    fine = min(_MOST_SUBPIXELS, 2 * math.ceil(2 * max(voxel[-2:]) / airy) + 1)
    rows, columns = (
        ((np.arange((reach + 1) * fine) + 0.5) / fine - 0.5) * size
        for reach, (size, _) in zip(reaches, sides, strict=True)
    )
    distances = np.hypot(rows[:, None], columns)
    radius = min(distances.max(), 1.5 * extent) + airy * (1 + (lens.pinhole or 0))
    count = min(math.ceil(_SAMPLES_PER_AIRY_RADIUS * radius / airy), _MOST_SAMPLES)
    radii = np.linspace(0, radius, count + 1)
    octant = [
        np.interp(distances, radii, line, right=0)
        .reshape(-1, fine, len(columns) // fine, fine)
        .mean((1, 3))
        for line in _by_radius(lens, radii, voxel[0] * np.arange(planes + 1)).T
    ]
    volume = np.pad(octant, [(reach, 0) for reach in (planes, *reaches)], "reflect")
    return volume / volume.max() if len(shape) == 3 else volume[0] / volume.max()


def _by_radius(lens: Lens, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """(radii, depths), both in µm."""
    if lens.photons > 1:
        return _focus(lens, lens.excitation, radii, depths) ** lens.photons
    emitted = _focus(lens, lens.emission, radii, depths)
    if lens.pinhole is None:
        return emitted
    # The emitted light that falls within a disc about each radius, ring by ring.
    hole, step = lens.pinhole * 0.61e-3 * lens.emission / lens.aperture, radii[1]
    rings = (np.arange(4 * len(radii)) + 0.5) * min(step, hole) / 4
    if hole > step:
        apart = radii[:, None].clip(1e-9)
        arcs = np.arccos(((rings**2 + apart**2 - hole**2) / (2 * rings * apart)).clip(-1, 1))
        finer = np.stack([np.interp(rings, radii, line) for line in emitted.T], 1)
        emitted = arcs * rings @ finer
    return emitted * _focus(lens, lens.excitation, radii, depths)


def _focus(lens: Lens, wavelength: float, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The energy near the focus of an evenly filled aperture."""
    number = 2e3 * math.pi * lens.refractive_index / wavelength
    widest = math.asin(lens.aperture / lens.refractive_index)
    swings = number * widest * (radii[-1] + depths[-1] * math.sin(widest))
    nodes, weights = scipy.special.roots_legendre(math.ceil(swings / 2) + 24)
    cos, sin = np.cos(angles := (nodes + 1) * widest / 2), np.sin(angles)
    waves = (weights * np.sqrt(cos) * sin)[:, None] * np.exp(1j * number * np.outer(cos, depths))
    phases = (number * np.outer(radii, sin)).clip(1e-4)
    j0, j1 = scipy.special.j0(phases), scipy.special.j1(phases)
    terms = j0 * (1 + cos), 2**0.5 * j1 * sin, (2 * j1 / phases - j0) * (1 - cos)
    return np.sum([np.abs(term @ waves) ** 2 for term in terms], 0)
