"""Make a PSF that the solver can use: from a microscope's optics, or from measured beads.

See Richards and Wolf, "Electromagnetic diffraction in optical systems, II" (1959).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.base import LinearOperator

# Set by hand, to trade the PSF's faint tails and finest detail against time.
_SAMPLES_PER_AIRY_RADIUS, _MOST_SAMPLES, _MOST_SUBPIXELS = 24, 3000, 15
_AIRY_RADII, _WIDEST_SINE = 6, 0.95
_WIDEFIELD_DEPTHS, _SECTIONING_DEPTHS = 6, 3


class Lens(NamedTuple):
    """The optics from which a PSF is computed."""

    aperture: float
    refractive_index: float
    emission: float  # In nm, as is the next.
    excitation: float
    pinhole: float | None  # Its diameter in Airy units. None for a widefield microscope.
    photons: int = 1  # That excite a molecule together.


def computed_psf(lens: Lens, voxel: Sequence[float], shape: Sequence[int]) -> np.ndarray:
    """Compute a lens' PSF on voxels of this size in µm, to fit inside `shape`.

    With two axes, it is the plane of focus.
    """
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
    """Return the PSF's intensity as (radii, depths), for radii and depths in µm."""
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
    """Return the intensity near the focus of an evenly filled aperture, as (radii, depths)."""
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


# Set by hand, on simulated beads.
_LEVEL_TO, _STANDS_OUT = 0.1, 8  # A share of the pedestal, and standard deviations of its noise.
_MATTERS = 0.005  # The pedestal's share of all the light.
_SMALLEST_BEAD = 7  # Pixels across. A smaller array has no room round its PSF.


def without_pedestal(psf: np.ndarray, notes: list[Diagnostic]) -> np.ndarray:
    """Take off the camera's offset, and the noise round the bead.

    The offset shows in the plane of focus, since the haze of the others may reach the border.
    """
    if min(psf.shape[-2:]) < _SMALLEST_BEAD:
        return psf
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in psf.shape[-2:])
    depth, width = np.minimum.outer(rows, columns), max(1, min(psf.shape[-2:]) // 10)
    is_raw = psf.min() > 1  # In camera units. The faint rings of a clean PSF are no pedestal.
    focus = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]] if is_raw else psf
    border, inner = focus[..., depth < width], focus[..., (depth >= width) & (depth < 2 * width)]
    level = float(np.median(border))
    noise = 1.4826 * float(np.median(np.abs(np.diff(border, 2)))) / 6**0.5
    if noise > 0:
        level = float(border.clip(level - 3 * noise, level + 3 * noise).mean())
    is_level = abs(np.median(inner) - level) <= _LEVEL_TO * abs(level) + noise
    # A border that still falls is that of a close crop.
    if is_raw and np.median(inner) - level > noise:
        beneath = min(_level_under_wings(focus), border.min() + 3 * noise, level)
        if beneath > border.min() / 2:
            level, is_level = beneath, True
    stands_out = psf.max() - level > max(_STANDS_OUT * noise, 0.05 * level)
    matters = abs(level) * psf.size + noise * psf.size**0.5 > _MATTERS * np.abs(psf).sum()
    if not (is_level and stands_out and matters):
        return psf
    psf = psf - level
    # Far from the bead there is only noise, and clipping that would make a pedestal again.
    smooth = scipy.ndimage.gaussian_filter(psf, 1)
    parts, _ = scipy.ndimage.label(smooth > 2 * noise * (4 * np.pi) ** (-psf.ndim / 4))
    bead = scipy.ndimage.binary_dilation(parts == parts.flat[smooth.argmax()])
    notes.append(finding("psf-pedestal", level=level))
    return np.where(bead, psf, 0).clip(0)


def _level_under_wings(plane: np.ndarray) -> float:
    """Fit an elliptical Moffat profile on a constant to a bead, and return the constant."""
    rows, columns = np.indices(plane.shape)
    values = plane / plane.max()

    def misfit(p: np.ndarray) -> np.ndarray:
        level, height, row, column, down, across, skew, wings = p
        y, x = rows - row, columns - column
        squared = (down * y + skew * x) ** 2 + (across * x) ** 2
        profile = level + height * (1 + wings * squared) ** (-1 / wings)
        return ((profile - values) / np.sqrt(values)).ravel()

    start = [values.min(), 1, *np.unravel_index(plane.argmax(), plane.shape), 0.5, 0.5, 0, 0.2]
    bounds = [-np.inf] * 7 + [1e-3], [np.inf] * 7 + [1]
    return float(scipy.optimize.least_squares(misfit, start, bounds=bounds).x[0] * plane.max())


def resampled(psf: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
    """Resample a PSF whose pixels have these sizes, measured in the image's pixels.

    Each new pixel gets the light that falls on its area.
    """
    for axis, size in enumerate(sizes):
        if size != 1:
            length = psf.shape[axis]
            edges = (np.arange(length + 1) - length // 2 - 0.5) * size
            reach = max(0, int(np.ceil(np.abs(edges).max() - 0.5 - 1e-6)))
            wanted = (np.arange(-reach, reach + 2) - 0.5).clip(edges[0], edges[-1])
            below = np.insert(psf.cumsum(axis), 0, 0, axis)
            psf = np.diff(
                scipy.interpolate.PchipInterpolator(edges, below, axis)(wanted), axis=axis
            )
    return psf


def shift_of(psf: np.ndarray) -> np.ndarray:
    """Return the offset of the PSF's bright part from its centre.

    A ring or a streak may straddle the centre.
    """
    bright = (psf - 0.5 * psf.max()).clip(0)
    peak, middle = np.unravel_index(psf.argmax(), psf.shape), np.array(psf.shape) // 2
    if is_in_fft_order(psf):
        return np.array(peak) - middle
    return np.array(scipy.ndimage.center_of_mass(bright)) - middle


def is_in_fft_order(psf: np.ndarray) -> bool:
    """Whether the peak is in a corner and its flanks are in the others, as an FFT keeps them."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    in_corner = all(place in (0, size - 1) for place, size in zip(peak, psf.shape, strict=True))
    return (
        in_corner
        and min(psf.shape[-2:]) >= 5
        and psf[tuple(n // 2 for n in psf.shape)] < 0.1 * psf.max()
    )


def centred(psf: np.ndarray) -> np.ndarray:
    """Centre the PSF by whole pixels, which costs no sharpness."""
    shift = shift_of(psf).round().astype(int)
    if not is_in_fft_order(psf):
        psf = np.pad(psf, [(abs(s), abs(s)) for s in shift])
    return np.roll(psf, -shift, range(psf.ndim))


def cropped(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Crop the PSF about its centre, to fit inside `shape`."""
    reaches = [
        None if n <= size else (size - 1) // 2 for n, size in zip(psf.shape, shape, strict=True)
    ]
    return psf[
        tuple(
            slice(None) if r is None else slice(n // 2 - r, n // 2 + r + 1)
            for n, r in zip(psf.shape, reaches, strict=True)
        )
    ]


_HAZY = 0.25  # The light in the PSF's outermost planes, over that in its brightest. Set by hand.
_NEGLIGIBLE = 0.02  # A share of the PSF's light.


def is_hazy(psf: np.ndarray) -> bool:
    """Whether the PSF only spreads what is out of focus, and does not dim it as a pinhole does."""
    light = psf.sum((-2, -1))
    return psf.ndim == 3 and len(psf) > 4 and bool(light[[0, -1]].mean() > _HAZY * light.max())


def usable_depth(psf: np.ndarray, depth: int, reflects: bool) -> int:
    """How many planes of the PSF a stack of this depth can use."""
    if psf.ndim < 3 or not reflects:
        return depth
    first = max((len(psf) - depth + 1) // 2, 0)
    lost = 1 - psf[first : len(psf) - first].sum() / psf.sum()
    return 3 * depth if is_hazy(psf) or lost > _NEGLIGIBLE else depth


def overhang(operator: LinearOperator, depth: int, plane: tuple[int, ...] = (128, 128)) -> int:
    """Return how many planes to add on either side of a stack.

    Args:
        operator: Only a 3-D blur that takes images of any size gets any.
        depth: The stack's planes.
        plane: A plane's shape in pixels, on which a PSF that is not stated is probed.
    """
    shape = depth, *plane
    if operator.image_ndim != 3 or operator.periodic or operator._deepened(shape, 0) is None:
        return 0
    if (psfs := operator._shared_psfs(shape)) is None:
        return 0
    for_haze = min(psfs.shape[1] // 2, depth) if any(map(is_hazy, to_numpy(psfs))) else 0
    return max(for_haze, (psfs.shape[1] - depth + 1) // 2)


def extended(values: Tensor, planes: int) -> Tensor:
    """Add planes at both ends of a map that varies in depth, by repeating its outermost ones."""
    if values.ndim < 3 or len(values) == 1:
        return values
    return values[torch.arange(-planes, len(values) + planes).clamp(0, len(values) - 1)]
